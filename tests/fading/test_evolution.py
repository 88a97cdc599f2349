import numpy as np
import pytest
from scipy.special import j0

from grs_sionna import Mobility
from grs_sionna.fading import one_ring
from grs_sionna.fading.channel_statistics import of_rayleigh
from grs_sionna.fading.evolution import JakesEvolution
from grs_sionna.fading.mobility import SlotClock

COVARIANCE = one_ring(2, [10, 50], 20, gain_db=[0, -10])


def test_the_correlation_in_time_is_jakes_for_each_users_speed():
    clock = SlotClock(Mobility([5, 30], csi_delay_s=3e-3, carrier_frequency_hz=2e9), 1e-4, 10, 10)
    statistics = of_rayleigh(COVARIANCE, np.arange(500), 30e3, None)
    drops = [JakesEvolution(statistics, clock, seed) for seed in range(12)]
    seen = np.stack([drop.slot(0).seen for drop in drops])
    h = np.stack([np.concatenate([drop.slot(place).h for place in range(8)], axis=1) for drop in drops])
    found = np.einsum("dutnm,dunm->ut", h, seen.conj()) / (seen[:, 0].size * np.array([[1], [0.1]]))
    doppler_hz = np.array([[5], [30]]) * 2e9 / 2.998e8
    np.testing.assert_allclose(found, j0(2 * np.pi * doppler_hz * (3e-3 + 1e-4 * np.arange(80))), atol=0.04)


@pytest.mark.parametrize("bins", [np.arange(4), np.arange(40), np.array([-3, -2, 1, 2])])
@pytest.mark.slow
def test_a_moving_channel_keeps_its_covariance_over_antennas_and_subcarriers(bins):
    statistics = of_rayleigh(COVARIANCE, bins, 1e6, 5e-8)
    clock = SlotClock(Mobility(30), 1e-1, 14, 14)
    h = np.concatenate([JakesEvolution(statistics, clock, seed).slot(3).h[0] for seed in range(300)])[:, :4]
    over_band = 1 / (1 + 2j * np.pi * 5e-2 * np.subtract.outer(bins[:4], bins[:4]))
    expected = np.einsum("nk,ml->nmkl", over_band, COVARIANCE[0])
    np.testing.assert_allclose(np.einsum("snm,skl->nmkl", h, h.conj()) / len(h), expected, atol=0.07)


@pytest.mark.parametrize(
    "bad",
    [
        {"speed_m_s": -1},
        {"speed_m_s": []},
        {"speed_m_s": [[1, 2]]},
        {"speed_m_s": "fast"},
        {"csi_delay_s": np.nan},
        {"slots_per_drop": 0},
        {"carrier_frequency_hz": 0},
    ],
)
def test_bad_motion_is_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Mobility(**{"speed_m_s": 1} | bad)
