"""What a transmitter may know of a channel without seeing the slot: its second moments.

Each class holds them in the form that one kind of model gives. Users are independent of each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading import draw_channels, iid


class Statistics(Protocol):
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


def of_samples(samples: Complex) -> Statistics:
    """The statistics that `[samples, users, subcarriers, antennas]` can tell, from those that are finite."""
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
