"""The linear MMSE equaliser of a user with several antennas.

The matrices are tiny and many, so their axes come first, and each step is one operation on all of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real


class Equalizer(NamedTuple):
    """Its output for a stream is `gain` times the symbol, plus all else with the power `gain * error`.

    Attributes:
        weights: `[rx antennas, streams, ...]`.
        gain, error: `[streams, ...]`. They add up to 1, and each is exact where it is small.
    """

    weights: Complex
    gain: Real
    error: Real

    @classmethod
    def of(cls, own: Complex, rest: Complex) -> "Equalizer":
        """For the gains `[rx antennas, streams, ...]`, and the `covariance` of the noise and other layers."""
        whitened = _solve(rest, own)
        identity = _diagonal(np.ones((own.shape[1], *[1] * (own.ndim - 2))))
        errors = _solve(identity + _products(own, whitened), identity)
        weights = (whitened[:, :, None] * errors).sum(axis=1)
        gain = np.maximum((weights.conj() * own).real.sum(axis=0), 0.0)
        return cls(weights * (gain > 0), gain, np.einsum("ss...->s...", errors).real)

    @property
    def sinr(self) -> Real:
        return self.gain / self.error

    def outputs(self, signals: Complex) -> Complex:
        """`[rx antennas, signals, ...]` -> `[streams, signals, ...]`."""
        return _products(self.weights, signals)


def covariance(floor: Real, gains: Sequence[Complex]) -> Complex:
    """That of noise with the powers `[rx antennas, ...]` and of the gains `[rx antennas, streams, ...]`."""
    return sum((_outer(one) for one in gains), _diagonal(floor))


def successive(gain: Complex, floor: Real, order: Sequence[Sequence[int]]) -> list[Equalizer]:
    """The equaliser of each layer in `order`, given by its streams, after those before it are cancelled.

    Args:
        gain: of all streams that are sent, `[rx antennas, streams, ...]`.
        floor: as in a `GainEstimate`, `[rx antennas, ...]`.
    """
    rest = covariance(floor, [np.delete(gain, [s for streams in order for s in streams], axis=1)])
    found = []
    for turn in reversed(range(len(order))):
        own = gain[:, order[turn]]
        found.append(Equalizer.of(own, rest))
        rest = rest + _outer(own) if turn else rest
    return found[::-1]


def _diagonal(values: Real) -> Complex:
    return np.asarray(
        np.eye(len(values), dtype=complex).reshape(-1, len(values), *[1] * (values.ndim - 1)) * values
    )


def _outer(a: Complex) -> Complex:
    """`a a^H`."""
    return np.asarray(np.einsum("is...,js...->ij...", a, a.conj()))


def _products(a: Complex, b: Complex) -> Complex:
    """`a^H b`."""
    return np.asarray(np.einsum("ri...,rj...->ij...", a.conj(), b))


def _solve(definite: Complex, columns: Complex) -> Complex:
    """Gauss-Jordan elimination, which needs no pivots on a positive definite matrix."""
    size, others = len(definite), np.broadcast_shapes(definite.shape[2:], columns.shape[2:])
    rows = np.empty((size, size + columns.shape[1], *others), dtype=complex)
    rows[:, :size], rows[:, size:] = definite, columns
    for i in range(size):
        rows[i, i + 1 :] *= 1 / rows[i, i].real
        for j in range(size):
            if j != i:
                rows[j, i + 1 :] -= rows[j, i] * rows[i, i + 1 :]
    return rows[:, size:]
