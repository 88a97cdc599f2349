import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import j0
from sionna.phy.channel import RayleighBlockFading, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMi

from grs_sionna import Mobility
from grs_sionna.fading import draw_channels, iid
from grs_sionna.fading.imperfect import EstimationError
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.seeds import derived_seed
from grs_sionna.link.slot import at_start
from grs_sionna.optimizer.csit import KnownChannel
from grs_sionna.phy import CorrelatedRayleigh, from_h_freq, to_h_freq
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.channels.doppler import sample_paths
from grs_sionna.phy.channels.h_freq import on_all_bins
from grs_sionna.phy.channels.slot_source import SlotSource
from grs_sionna.phy.grid import band_options
from tests.phy.common import band

CARRIER, SPEED = 3.5e9, 20.0
DOPPLER_HZ = SPEED * CARRIER / 2.998e8
GRID = band(4, 12, 30e3, (2, 1), True, 4)
SYMBOL_S = 1.25 / 30e3


def array(num_antennas):
    return AntennaArray(1, num_antennas, "single", "V", "omni", CARRIER)


def tdl(speed=SPEED, num_antennas=2):
    return TDL("A", 3e-7, CARRIER, min_speed=speed, max_speed=speed, num_tx_ant=num_antennas)


def cdl():
    return CDL("C", 3e-7, CARRIER, array(1), array(2), "downlink", min_speed=SPEED, max_speed=SPEED)


def umi():
    model = UMi(CARRIER, "low", array(1), array(2), "downlink")
    model.set_topology(*gen_single_sector_topology(1, 2, "umi", min_ut_velocity=SPEED, max_ut_velocity=SPEED))
    return model


def slots(channel, mobility, num_slots, grid=GRID, extra_symbols=0):
    config = LinkConfig(pilots=True, **band_options(grid))
    clock = config.clock(mobility, int(grid.num_effective_subcarriers), 30e3, extra_symbols)
    source = SlotSource(channel, grid, lambda *use: derived_seed(0, *use) % 2**31, has_error=False)
    for [(h, measurement, _)] in source.moving(num_slots, clock):
        csit = measurement.csit(EstimationError(), 1.0, 0) if measurement else KnownChannel(at_start(h))
        yield SimpleNamespace(h_freq=on_all_bins(h, grid), h_hat=csit.h, csit=csit)


@pytest.mark.slow
@pytest.mark.parametrize("make", [tdl, cdl, umi])
def test_a_drop_of_sionnas_is_the_one_that_a_single_long_call_gives(make):
    model, steps = make(), np.array([57, 0, 3, 99])
    with backend.seeded(1):
        whole = backend.to_numpy(model(1, 100, 2e3)[0])[0, :, 0, 0].transpose(0, 3, 2, 1)
    with backend.seeded(1):
        gains, _ = sample_paths(model, steps / 2e3)
    scale = np.abs(whole).max()
    np.testing.assert_allclose(gains, whole[:, steps], atol=1e-3 * scale)
    assert np.abs(gains[:, 0] - gains[:, 1]).max() > 0.05 * scale


@pytest.mark.slow
def test_a_cdl_user_also_climbs_and_sinks_so_its_channel_ages_more_slowly_than_jakes():
    with backend.seeded(0):
        a = backend.to_numpy(cdl()(200, 5, 2 * np.pi * DOPPLER_HZ / 0.5)[0]).reshape(-1, 5)
    found = (a[:, 0].conj() @ a).real / np.sum(np.abs(a[:, 0]) ** 2)
    np.testing.assert_allclose(found, j0(0.5 * np.arange(5) / 2) ** 2, atol=0.07)


@pytest.mark.slow
def test_slots_follow_each_other_and_the_transmitter_sees_an_earlier_one():
    mobility = Mobility(SPEED, csi_delay_s=2 * 4 * SYMBOL_S, slots_per_drop=6)
    found = list(slots([cdl(), tdl()], mobility, 7, extra_symbols=1))
    assert found[0].h_freq.shape == (1, 2, 1, 1, 2, 6, 16)
    rho = j0(2 * np.pi * DOPPLER_HZ * SYMBOL_S * np.arange(8, 12)).mean()
    for early, late in zip(found[:4], found[2:6], strict=True):
        np.testing.assert_allclose(late.h_hat, rho * from_h_freq(early.h_freq, GRID)[0], atol=1e-3)
    np.testing.assert_allclose(found[3].h_freq[..., 4, :], found[4].h_freq[..., 0, :], atol=1e-4)
    assert np.abs(found[5].h_freq[..., 4, :] - found[6].h_freq[..., 0, :]).max() > 0.3


@pytest.mark.parametrize("kind", ["tdl", "rayleigh"])
@pytest.mark.slow
def test_the_error_is_what_the_transmitter_takes_it_for(kind):
    model = tdl(num_antennas=64) if kind == "tdl" else CorrelatedRayleigh(iid(64, 1), GRID, 3e-7)
    found = list(slots(model, Mobility(SPEED, csi_delay_s=1e-3, slots_per_drop=1), 6))
    share = 1 - j0(2 * np.pi * DOPPLER_HZ * (1e-3 + SYMBOL_S * np.arange(4))).mean() ** 2
    h_hat = np.stack([slot.h_hat for slot in found])
    error = np.stack([[from_h_freq(slot.h_freq, GRID, s)[0] for slot in found] for s in range(4)]) - h_hat
    assert np.mean(np.abs(error) ** 2) == pytest.approx(share, rel=0.12)
    assert abs(np.mean(error * h_hat.conj())) < 0.05
    assert np.sum(np.abs(found[0].csit.error) ** 2) / 64 == pytest.approx(share, rel=0.1)
    assert np.mean(np.abs(found[0].csit.draws - found[0].h_hat) ** 2) == pytest.approx(share, rel=0.1)


def test_users_who_stand_still_are_known_exactly():
    channel = [CorrelatedRayleigh(iid(2, 2), GRID), tdl(0.0)]
    first, *_, last = slots(channel, Mobility(0, csi_delay_s=1.0), 6)
    assert isinstance(last.csit, KnownChannel)
    np.testing.assert_array_equal(last.csit.draws, from_h_freq(first.h_freq, GRID))
    np.testing.assert_array_equal(last.csit.draws[0], last.h_hat)


@pytest.mark.parametrize("sionnas_layout", [False, True])
def test_an_array_gives_its_slots_in_order(sionnas_layout):
    h, delay_s = draw_channels(iid(2, 2), 12, rng=0, num_slots=7), 2 * 4 * SYMBOL_S
    found = list(slots(to_h_freq(h, GRID) if sionnas_layout else h, Mobility(SPEED, delay_s, 3), 5))
    np.testing.assert_array_equal([from_h_freq(slot.h_freq, GRID)[0] for slot in found], h[2:])
    rho = j0(2 * np.pi * DOPPLER_HZ * delay_s)
    np.testing.assert_allclose([slot.h_hat for slot in found], rho * h[:5], rtol=1e-4)


@pytest.mark.parametrize("kind", ["tdl", "rayleigh"])
@pytest.mark.slow
def test_ten_times_the_slots_in_a_drop_need_no_more_memory(kind):
    grid = band(14, 120, 30e3, (0, 0), False, 0)
    model = tdl() if kind == "tdl" else CorrelatedRayleigh(iid(2, 1), grid, 1e-7)

    def peak(length):
        tracemalloc.start()
        for _ in slots(model, Mobility(SPEED, slots_per_drop=length), length, grid):
            pass
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(60) < 1.1 * peak(6)


@pytest.mark.parametrize(
    ("make", "mobility", "reason"),
    [
        (lambda: tdl(0.0), Mobility(SPEED), "its TDL has 0 Hz"),
        (cdl, Mobility(SPEED, carrier_frequency_hz=2e9), "same carrier and speed"),
        (umi, Mobility([SPEED, 1]), "its UMi has 233.5 Hz"),
        (tdl, Mobility([SPEED, SPEED]), "each of 1 users"),
        (lambda: [tdl(), tdl(num_antennas=3)], Mobility(SPEED), "same number of antennas"),
        (lambda: RayleighBlockFading(1, 1, 1, 2), Mobility(SPEED), "no drops that go on in time"),
        (lambda: np.ones((2, 12, 2)), Mobility(SPEED), "3 consecutive slots"),
        (lambda: np.ones((9, 2, 12, 2)), Mobility(SPEED, 1e-4), "multiple of the slot's"),
    ],
)
def test_a_channel_that_cannot_move_so_is_refused(make, mobility, reason):
    with pytest.raises(ValueError, match=reason):
        next(slots(make(), mobility, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: [tdl(0.0), tdl(0.0)], umi, lambda: CorrelatedRayleigh(iid(2, 2), GRID)]
)
def test_an_estimates_error_has_its_share_of_each_users_power_on_any_model(make):
    source = SlotSource(make(), GRID, lambda *use: derived_seed(0, *use), has_error=True)
    found = [one for piece in source.separate(40, 0, "single") for one in piece]
    known = [one.measurement.csit(EstimationError(0.2), 1.0, seed) for seed, one in enumerate(found)]
    h = np.stack([at_start(one.h) for one in found])
    error, gain = h - np.stack([csit.h for csit in known]), np.mean(np.abs(h) ** 2, axis=(0, 2, 3))
    np.testing.assert_allclose(np.mean(np.abs(error) ** 2, axis=(0, 2, 3)) / gain, 0.2, rtol=0.4)
