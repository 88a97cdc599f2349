"""What a transmitter may know of a channel without seeing the slot: its second moments.

Each class holds them in the form that one kind of model gives. Users are independent of each other.
Where they have several antennas, "antennas" are the pairs of `receivers.py`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.fading.covariance import iid
from grs_sionna.fading.draws import draw_channels, square_root

_LONGEST_DELAY = 12  # In delay spreads. Later paths hold 6e-6 of the power.


class Statistics(Hashable, Protocol):
    @property
    def covariance(self) -> Complex:
        """`E[h h^H]`, as a mean over the subcarriers: `[users, antennas, antennas]`."""

    def draw(self, seed: int, count: int) -> Complex:
        """Zero-mean Gaussian draws with the channel's joint correlation over subcarriers and antennas.

        Returns `[count, users, subcarriers, antennas]`.
        """


@dataclass(frozen=True, eq=False)
class Separable:
    """One covariance over the antennas, and an exponential delay profile or independent subcarriers."""

    covariance: Complex
    num_subcarriers: int
    spacing_hz: float
    delay_spread_s: float | None

    def draw(self, seed: int, count: int) -> Complex:
        return draw_channels(
            self.covariance,
            self.num_subcarriers,
            rng=seed,
            num_slots=count,
            delay_spread=self.delay_spread_s,
            subcarrier_spacing=self.spacing_hz,
        )


@dataclass(frozen=True, eq=False)
class Multipath:
    """Uncorrelated paths, each with its own delay and its own covariance over the antennas.

    Attributes:
        factors: `[users, paths, antennas, rank]`. A path with the factor `F` has the covariance `F F^H`.
        delays: `[users, paths]`, in seconds.
        frequencies: `[subcarriers]`, in Hz from the carrier.
    """

    factors: Complex
    delays: Real
    frequencies: Real

    @cached_property
    def covariance(self) -> Complex:
        return np.stack([_outer(np.hstack(list(paths)).T) for paths in self.factors])

    def draw(self, seed: int, count: int) -> Complex:
        num_users, num_paths, _, rank = self.factors.shape
        gains = self.factors @ _white(seed, count, num_users, num_paths, rank).transpose(1, 2, 3, 0)
        turns = np.exp(-2j * np.pi * self.frequencies[:, None] * self.delays[:, None])
        return np.asarray(turns @ np.ascontiguousarray(gains.transpose(3, 0, 1, 2)))


@dataclass(frozen=True, eq=False)
class Sampled:
    """The second moments of `samples`, `[samples, users, subcarriers, antennas]`.

    A sum of the samples with Gaussian weights has them, so the joint covariance is never formed.
    """

    samples: Complex

    @cached_property
    def covariance(self) -> Complex:
        rows = [h.reshape(-1, h.shape[-1]) for h in self.samples.swapaxes(0, 1)]
        return np.stack([_outer(h) / len(h) for h in rows])

    def draw(self, seed: int, count: int) -> Complex:
        num_samples, num_users, *sizes = self.samples.shape
        weights = _white(seed, count, num_users, num_samples).swapaxes(0, 1) / np.sqrt(num_samples)
        sums = weights @ self.samples.reshape(num_samples, num_users, -1).swapaxes(0, 1)
        return np.asarray(sums.swapaxes(0, 1).reshape(count, num_users, *sizes))


@dataclass(frozen=True, eq=False)
class SampledWhite:
    """The mean gain of `samples` and their correlation over the subcarriers, on uncorrelated antennas."""

    samples: Complex

    @cached_property
    def covariance(self) -> Complex:
        gains = np.mean(np.abs(self.samples) ** 2, axis=(0, 2, 3))
        return np.asarray(gains[:, None, None] * iid(self.samples.shape[-1], len(gains)))

    def draw(self, seed: int, count: int) -> Complex:
        _, *sizes, num_antennas = self.samples.shape
        one_antenna = Sampled(np.moveaxis(self.samples, -1, 0).reshape(-1, *sizes, 1))
        draws = one_antenna.draw(seed, count * num_antennas).reshape(count, num_antennas, *sizes)
        return np.moveaxis(draws, 1, -1)


@dataclass(frozen=True, eq=False)
class SideBySide:
    """The users of several `parts`, one after another."""

    parts: Sequence[Statistics]

    @cached_property
    def covariance(self) -> Complex:
        return np.concatenate([part.covariance for part in self.parts])

    def draw(self, seed: int, count: int) -> Complex:
        rng = np.random.default_rng(seed)
        return np.concatenate([part.draw(int(rng.integers(2**63)), count) for part in self.parts], axis=1)


def exponential_profile(spread: float, spacing_hz: float, bandwidth_hz: float) -> tuple[Real, Real]:
    """Delays and relative powers: Gauss-Legendre quadrature of the profile's Fourier transform.

    Paths at whole samples cannot hold a spread that is shorter than a sample. On the subcarriers, delays
    one symbol apart look alike, and the profile folded into one symbol is the same exponential.
    """
    from scipy.special import roots_legendre

    if spread == 0:
        return np.zeros(1), np.ones(1)
    span = min(_LONGEST_DELAY * spread, 1 / spacing_hz)
    # The rule needs pi / 2 nodes for each turn of the phase between the band's edges, and a few more.
    nodes, weights = roots_legendre(int(1.6 * span * bandwidth_hz) + 10)
    delays = span * (nodes + 1) / 2
    return delays, weights * np.exp(-delays / spread)


def of_rayleigh(covariance: Complex, bins: Index, spacing_hz: float, spread: float | None) -> Statistics:
    """The moments of `Separable` on the subcarriers `bins`, as paths, which on a wide band are far fewer."""
    if spread is None:
        return Separable(covariance, len(bins), spacing_hz, None)
    delays, powers = exponential_profile(spread, spacing_hz, (int(np.ptp(bins)) + 1) * spacing_hz)
    if len(delays) > len(bins) == np.ptp(bins) + 1:
        return Separable(covariance, len(bins), spacing_hz, spread)
    factors = np.sqrt(powers / powers.sum())[:, None, None] * square_root(covariance)[:, None]
    return Multipath(factors, np.tile(delays, (len(covariance), 1)), bins.astype(np.float64) * spacing_hz)


def num_recorded_samples(num_slots: int, num_antennas: int) -> int:
    """How many slots of a recording give its second moments."""
    return min(max(256, 4 * num_antennas), num_slots)


def of_samples(samples: Complex) -> Statistics:
    """What the finite ones of `[samples, users, subcarriers, (rx antennas,) antennas]` can tell."""
    samples = samples.reshape(*samples.shape[:3], -1)
    finite = np.isfinite(samples).all(axis=(1, 2, 3))
    if not finite.any():
        raise ValueError("the channel's statistics are unknown, since no sampled slot is finite throughout")
    if not finite.all():
        samples = samples[finite]
    # Fewer span so little of the antennas' space that their covariance would give the channel away.
    return Sampled(samples) if len(samples) >= 2 * samples.shape[-1] else SampledWhite(samples)


def _outer(rows: Complex) -> Complex:
    """The sum of `h h^H` over the rows `h`."""
    return np.asarray(rows.T @ rows.conj())


def _white(seed: int, *shape: int) -> Complex:
    parts = np.random.default_rng(seed).standard_normal((*shape, 2))
    return np.asarray(parts.view(np.complex128)[..., 0] / np.sqrt(2))
