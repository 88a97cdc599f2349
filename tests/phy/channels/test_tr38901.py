import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource
from sionna.phy.ofdm import ResourceGrid

from grs_sionna import phy
from grs_sionna.phy._backend import to_numpy
from grs_sionna.study.scenario.tables.sionna_sections import (
    CDLChannel,
    RayTracedChannel,
    TDLChannel,
    UrbanChannel,
)

pytestmark = pytest.mark.slow

SIZES = {"num_users": 2, "num_subcarriers": 8, "num_antennas": 4, "spacing_hz": 480e3}


def draws(table, count):
    return np.stack([table.draw(seed, **SIZES) for seed in range(count)])


def gain_db(h):
    return 10 * np.log10((np.abs(h) ** 2).mean(axis=(0, 2, 3)))


@pytest.mark.parametrize("profile", ["A", "D"])
def test_tdl_has_the_statistics_of_sionnas_own_draws(profile):
    grid = ResourceGrid(1, 8, 480e3)
    theirs = phy.from_h_freq(GenerateOFDMChannel(TDL(profile, 300e-9, 3.5e9, num_tx_ant=4), grid)(2000))[:, 0]
    ours = draws(TDLChannel(model="tdl", profile=profile, delay_spread_s=300e-9), 2000)[:, 0]
    covariances = [np.einsum("snm,skl->nmkl", h, h.conj()) / len(h) for h in (ours, theirs)]
    np.testing.assert_allclose(*covariances, atol=0.12)


@pytest.mark.parametrize(("profile", "expected"), [("A", 0), ("C", 0), ("D", 0.89), ("E", 0.89)])
def test_tdl_correlates_the_antennas_only_by_its_line_of_sight(profile, expected):
    h = draws(TDLChannel(model="tdl", profile=profile), 2000)
    assert np.mean(h[..., 0] * h[..., 3].conj()) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("table", "model"), [(TDLChannel, "tdl"), (CDLChannel, "cdl")])
def test_gain_differences_between_users_survive(table, model):
    assert gain_db(draws(table(model=model, gain_db=(0, -12)), 30)) == pytest.approx([0, -12], abs=1.5)


def test_the_line_of_sight_of_cdl_leaves_at_each_users_azimuth():
    h = draws(CDLChannel(model="cdl", profile="D", azimuth_deg=(-30, 20)), 5)
    step = np.angle((h[..., 1:] * h[..., :-1].conj()).sum(axis=(0, 2, 3)))
    assert np.rad2deg(np.arcsin(step / np.pi)) == pytest.approx([-30, 20], abs=3)


@pytest.mark.parametrize("model", ["umi", "uma"])
def test_urban_cells_have_path_loss(model):
    near, far = gain_db(draws(UrbanChannel(model=model, user_positions_m=((60, 0, 1.5), (2000, 0, 1.5))), 4))
    assert -110 < near < -65  # Free space loses 79 dB, and the antenna gains up to 8.
    assert far < near - 30


@pytest.mark.parametrize(
    "table",
    [TDLChannel(model="tdl"), CDLChannel(model="cdl"), UrbanChannel(model="umi")],
    ids=lambda x: x.model,
)
def test_a_draw_depends_on_its_seed_alone_and_leaves_sionnas_generator_as_it_was(table):
    expected = to_numpy(BinarySource()([64]))
    config.seed = 1
    first = table.draw(7, **SIZES)
    np.testing.assert_array_equal(to_numpy(BinarySource()([64])), expected)
    assert (table.draw(8, **SIZES) != first).all()
    np.testing.assert_array_equal(table.draw(7, **SIZES), first)


def street(rx_antennas=1, **options):
    positions = {"base_station_m": (-30, 0, 10), "user_positions_m": ((0, 0, 1.5), (30, 2, 1.5))}
    table = RayTracedChannel(model="ray-traced", **positions | options)
    try:
        return table.draw(0, **SIZES, rx_antennas=rx_antennas)
    except ValueError as error:
        if "LLVM" in str(error):
            pytest.skip(str(error))
        raise


def test_a_traced_line_of_sight_has_the_gain_of_free_space():
    h = street(max_depth=0, wander_m=0)
    distance = np.linalg.norm([[30, 0, 8.5], [60, 2, 8.5]], axis=1)
    friis = 299_792_458 / 3.5e9 / (4 * np.pi * distance)
    np.testing.assert_allclose(np.abs(h), np.broadcast_to(friis[:, None, None], h.shape), rtol=1e-3)


def test_two_polarisations_give_a_line_of_sight_two_equal_streams():
    single, dual = (
        np.linalg.svd(street(2, max_depth=0, wander_m=0, polarization=kind), compute_uv=False)
        for kind in ("single", "dual")
    )
    assert (single[..., 1] < 1e-3 * single[..., 0]).all()
    np.testing.assert_allclose(dual, single[..., [0, 0]] / 2, rtol=0.01)


def test_dual_polarisation_halves_the_gain_of_cdl_and_keeps_the_streams_apart():
    single, dual = (
        np.stack([table.draw(seed, **SIZES, rx_antennas=2) for seed in range(8)])
        for table in (CDLChannel(model="cdl", profile="D", polarization=kind) for kind in ("single", "dual"))
    )
    assert [np.mean(np.abs(h) ** 2) for h in (single, dual)] == pytest.approx([1, 0.52], abs=0.12)
    values = [np.linalg.svd(h, compute_uv=False).mean(axis=(0, 1, 2)) for h in (single, dual)]
    assert values[0][1] / values[0][0] < 0.3 < 0.6 < values[1][1] / values[1][0]


def test_reflections_make_a_traced_channel_selective_and_a_seed_repeats_it():
    h = street()
    assert (np.abs(h).std(axis=1) > 1e-3 * np.abs(h).mean(axis=1)).all()
    np.testing.assert_array_equal(street(), h)


def test_an_unknown_scene_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="simple_street_canyon"):
        street(scene="atlantis")


def test_bad_tables_are_refused():
    with pytest.raises(ValueError, match="one entry per user, 2, not 3"):
        TDLChannel(model="tdl", gain_db=(0, 0, 0)).draw(0, **SIZES)
    with pytest.raises(ValueError, match="10 to 5000 m"):
        UrbanChannel(model="uma", user_positions_m=((1, 1, 1.5),))


@pytest.mark.parametrize("rx_antennas", [1, 2])
def test_samples_of_cdl_are_independent_draws_with_the_moments_of_its_paths(rx_antennas):
    table = CDLChannel(model="cdl", profile="C", azimuth_deg=(-30, 20), gain_db=(0, -6))
    band = {"num_users": 2, "num_subcarriers": 3, "num_antennas": 2, "spacing_hz": 1e6}
    band["rx_antennas"] = rx_antennas
    h = table.samples(range(200), **band)
    assert h.shape == (200, *table.draw(0, **band).shape)
    assert len(np.unique(h)) == h.size
    factors, delays = table.paths(1000, 2, table.arrays(2, rx_antennas))
    h = h.reshape(200, 2, 3, -1)
    for lag in (0, 1):
        found = np.einsum("ski,skj->kij", h[:, :, lag], h[:, :, 0].conj()) / len(h)
        turned = np.exp(-2j * np.pi * lag * 1e6 * delays)
        expected = np.einsum("kp,kpir,kpjr->kij", turned, factors, factors.conj())
        for k, gain in enumerate((1, 0.25)):
            np.testing.assert_allclose(found[k], expected[k], atol=0.25 * gain)
