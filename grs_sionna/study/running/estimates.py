"""A transmitter's imperfect knowledge of one slot."""

from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.study.running.channel_statistics import Statistics
from grs_sionna.study.running.slot_channels import Stream, slot_seed
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sections import Curve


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

    def belief(self, seed: int, count: int) -> Complex:
        """Channels that the slot may have, given the estimate: `[count, users, subcarriers, antennas]`."""
        return np.asarray(self.h_hat + np.sqrt(self.share) * self.statistics.draw(seed, count))


def estimate(scenario: Scenario, curve: Curve, h: Complex, statistics: Statistics, slot: int) -> Estimate:
    """The linear MMSE estimate of `h` whose error has the share `e` of the channel's second moments.

    It is `(1 - e) h + sqrt(e (1 - e)) z`, with `z` an independent draw from `statistics`. Built this way
    round, every curve faces the same true channel whatever its `e`.
    """
    system = scenario.system
    gain: Real = np.einsum("kmm->k", statistics.covariance).real / system.antennas
    snr = np.maximum(gain * system.power / system.subcarriers / system.no, 1e-30)
    share = np.minimum(curve.error_variance * snr**-curve.error_exponent, 1)[:, None, None]
    z = statistics.draw(slot_seed(scenario, Stream.ESTIMATE, slot), 1)[0]
    return Estimate((1 - share) * h + np.sqrt(share * (1 - share)) * z, share, statistics)
