"""A channel that the transmitter knows only in part."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics

NUM_DRAWS = 128
"""How many draws stand for a channel that the transmitter does not know exactly."""


class EstimationError(NamedTuple):
    """An error with the share `variance * SNR^-exponent` of the channel's second moments, and at most all."""

    variance: float = 0.0
    exponent: float = 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that the transmitter knows of a slot: the truth is `h_hat` plus an uncorrelated error.

    Attributes:
        h_hat: `[users, subcarriers, antennas]`.
        share: the error's share of the channel's second moments, `[users, 1, 1]`.
    """

    h_hat: Complex
    share: Real
    statistics: Statistics

    @classmethod
    def of(
        cls, h: Complex, statistics: Statistics, error: EstimationError, snr: float | Real, seed: int
    ) -> Self:
        """The linear MMSE estimate of `h`. `snr` is that of a channel of gain 1.

        With the error's share `e` it is `(1 - e) h + sqrt(e (1 - e)) z`, where `z` is an independent draw
        from `statistics`. Built this way round, every curve faces the same true channel whatever its `e`.
        """
        gain: Real = np.einsum("kmm->k", statistics.covariance).real / h.shape[-1]
        share = np.minimum(error.variance * np.maximum(gain * snr, 1e-30) ** -error.exponent, 1)[
            :, None, None
        ]
        if error.variance:
            h = (1 - share) * h + np.sqrt(share * (1 - share)) * statistics.draw(seed, 1)[0]
        return cls(h, share, statistics)

    @property
    def error_covariance(self) -> Complex:
        """`[users, antennas, antennas]`."""
        return self.share * self.statistics.covariance

    def possible_channels(self, draws: Complex) -> Complex:
        """Channels that the slot may have, one for each of the `draws` from `statistics`.

        Both are `[samples, users, subcarriers, antennas]`.
        """
        return np.asarray(self.h_hat + np.sqrt(self.share) * draws)

    def aged(self, correlation: Real) -> "Estimate":
        """What this tells of a later channel, whose correlation with the estimated one is `[users]`."""
        rho = correlation[:, None, None]
        return Estimate(rho * self.h_hat, 1 - rho**2 * (1 - self.share), self.statistics)


def num_drop_samples(num_subcarriers: int) -> int:
    """How many draws stand for the error in the slots of a drop. A wide band averages within each draw."""
    return min(max(2**15 // num_subcarriers, 16), NUM_DRAWS)
