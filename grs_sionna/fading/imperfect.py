"""A channel that the transmitter knows only in part."""

from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics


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

    @property
    def error_covariance(self) -> Complex:
        """`[users, antennas, antennas]`."""
        return self.share * self.statistics.covariance

    def belief(self, draws: Complex) -> Complex:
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
    return min(max(2**15 // num_subcarriers, 16), 128)
