"""A transmitter's imperfect knowledge of one slot."""

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.imperfect import Estimate
from grs_sionna.study.running.slot_channels import slot_seed
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.seeds import Stream
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.sections import Curve


def estimate(scenario: Scenario, curve: Curve, h: Complex, statistics: Statistics, slot: int) -> Estimate:
    """The linear MMSE estimate of a slot, from the channel `h` that the transmitter looked at.

    The look has an error with the share `e` of the channel's second moments. It gives
    `(1 - e) h + sqrt(e (1 - e)) z`, with `z` an independent draw from `statistics`. Built this way round,
    every curve faces the same true channel whatever its `e`. If users move, the estimate then ages.
    """
    system = scenario.system
    gain: Real = np.einsum("kmm->k", statistics.covariance).real / system.antennas
    snr = np.maximum(gain * system.power / system.subcarriers / system.no, 1e-30)
    share = np.minimum(curve.error_variance * snr**-curve.error_exponent, 1)[:, None, None]
    if curve.error_variance:
        z = statistics.draw(slot_seed(scenario, Stream.ESTIMATE, slot), 1)[0]
        h = (1 - share) * h + np.sqrt(share * (1 - share)) * z
    known = Estimate(h, share, statistics)
    if scenario.clock is None:
        return known
    recorded = isinstance(scenario.channel, FileChannel)
    return known.aged(scenario.clock.correlation(len(h), within_slot=not recorded))
