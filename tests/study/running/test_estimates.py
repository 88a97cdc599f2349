"""Estimates on Sionna's models and on files, against the moments of the true channels."""

import pickle

import numpy as np
import pytest

from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.fading.imperfect import Estimate, EstimationError
from grs_sionna.fading.receivers import Arrays
from grs_sionna.link.slot import at_start
from grs_sionna.study.running import slot_channels, tasks
from grs_sionna.study.scenario.reader import load_study

pytestmark = pytest.mark.slow

SYSTEM = {"antennas": 2, "subcarriers": 4, "subcarrier_spacing_hz": 1e6, "power_w": 1, "noise_w": 1e-3}
FILE = {"model": "file", "path": "h.npy"}
GAINS = {"gain_db": [0, -20]}


@pytest.fixture
def point(scenario):
    def load(channel, error_variance=0.3, **more):
        changes = {"system": SYSTEM, "channel": channel, "optimizer.error_variance": error_variance}
        return load_study(scenario, changes | {"schemes": ["noma"]} | more).first

    return load


def recording(num_slots):
    spatial = one_ring(2, [10, 50], 20)
    return draw_channels(spatial, 4, rng=0, num_slots=num_slots, delay_spread=1e-7, subcarrier_spacing=1e6)


def truth(point, num_slots):
    return np.stack(
        [at_start(slot_channels.true_channel(point, s, statistical=False)) for s in range(num_slots)]
    )


def known(point, h, slot):
    return Estimate.of(h, slot_channels.statistics(point, slot), EstimationError(0.3), 1.0, slot)


def joint(x, y=None):
    """`E[x y^H]` over subcarriers and antennas together, for each user."""
    return np.einsum("sunm,sukl->unmkl", x, (x if y is None else y).conj()) / len(x)


def assert_close(found, expected, gains, tolerance):
    assert (np.abs(found - expected).reshape(len(gains), -1).max(axis=1) < tolerance * gains).all()


def gains_of(h):
    return np.mean(np.abs(h) ** 2, axis=(0, 2, 3))


@pytest.mark.parametrize(
    "channel", [{"model": "tdl"}, {"model": "tdl", "profile": "D"}, FILE], ids=["tdl-a", "tdl-d", "file"]
)
def test_the_error_has_its_share_of_the_joint_correlation_and_none_with_the_estimate(
    point, tmp_path, channel
):
    np.save(tmp_path / "h.npy", recording(1500))
    one = point(channel | GAINS)
    h = truth(one, 1500)
    estimates = [known(one, h[slot], slot) for slot in range(len(h))]
    h_hat = np.stack([x.h_hat for x in estimates])
    expected, gains = 0.3 * joint(h), 0.3 * gains_of(h)
    assert_close(joint(h - h_hat), expected, gains, 0.2)
    assert_close(joint(h - h_hat, h_hat), 0, gains, 0.2)
    assert_close(
        joint(estimates[0].possible_channels(estimates[0].statistics.draw(1, 4000)) - h_hat[0]),
        expected,
        gains,
        0.2,
    )
    assert_close(estimates[0].error_covariance, np.einsum("unmnl->uml", expected) / 4, gains, 0.2)


@pytest.mark.parametrize("profile", ["B", "D"])
def test_cdl_has_the_moments_of_sionnas_own_frequency_responses(point, profile):
    from sionna.phy.channel import GenerateOFDMChannel
    from sionna.phy.ofdm import ResourceGrid

    from grs_sionna.phy import _backend, from_h_freq
    from grs_sionna.phy.channels.tr38901 import _cdl

    grid = ResourceGrid(1, 4, 1e6)
    with _backend.seeded(0):
        models = [_cdl(profile, 100e-9, 3.5e9, Arrays(2), azimuth) for azimuth in (-30.0, 20.0)]
        draws = [from_h_freq(GenerateOFDMChannel(model, grid, precision="double")(800)) for model in models]
    h = np.concatenate(draws, axis=1) * [[[1]], [[0.1]]]
    channel = {"model": "cdl", "profile": profile, "azimuth_deg": [-30, 20]} | GAINS
    assert_close(
        joint(slot_channels.statistics(point(channel), 0).draw(0, 4000)), joint(h), gains_of(h), 0.17
    )


@pytest.mark.parametrize("model", ["umi", "uma"])
def test_an_urban_slot_has_the_statistics_of_its_own_drop(point, model):
    """Drops differ by tens of dB, and over a wide band a slot's own gain is near that of its drop."""
    one = point({"model": model}, **{"system": SYSTEM | {"subcarriers": 400, "antennas": 8}})
    h = truth(one, 4)
    z = np.stack([slot_channels.statistics(one, slot).draw(0, 250) for slot in range(4)])
    own, told = (10 * np.log10([gains_of(x) for x in draws]) for draws in (h[:, None], z))
    assert np.ptp(own) > 20
    assert 0.1 < np.sqrt(np.mean((told - own) ** 2)) < 2.5

    def outside(slot, drop):
        """The share of a slot's first user that no sum of a drop's draws can give."""
        draws, channel = z[drop, :, 0].reshape(250, -1).T, h[slot, 0].ravel()
        rest = channel - draws @ np.linalg.lstsq(draws, channel, rcond=1e-9)[0]
        return np.linalg.norm(rest) / np.linalg.norm(channel)

    assert max(outside(slot, slot) for slot in range(4)) < 1e-3
    assert min(outside(slot, slot - 1) for slot in range(4)) > 0.1


def test_a_traced_scene_has_the_moments_of_its_slots(point):
    places = {"base_station_m": [-30, 0, 10], "user_positions_m": [[0, 5, 1.5], [30, -2, 1.5]]}
    one = point({"model": "ray-traced", "max_depth": 0} | places)
    try:
        h = truth(one, 4)
    except ValueError as error:
        if "LLVM" in str(error):
            pytest.skip(str(error))
        raise
    assert_close(joint(slot_channels.statistics(one, 0).draw(0, 4000)), joint(h), gains_of(h), 0.12)


@pytest.mark.parametrize("channel", [{"model": "tdl"}, {"model": "cdl"}, FILE], ids=lambda x: x["model"])
def test_with_an_error_variance_of_1_all_slots_look_alike_to_the_transmitter(point, tmp_path, calls, channel):
    np.save(tmp_path / "h.npy", recording(200))
    tasks.perform(tasks.Task(0, point(channel | GAINS, 1), (0,), (0, 1)))
    first, second = calls
    assert not first["h"].any()
    np.testing.assert_array_equal(first["error_variance"], second["error_variance"])
    np.testing.assert_allclose(np.einsum("umm->u", first["error_variance"]) / 2, [1, 0.01], rtol=0.2)


def test_a_files_statistics_travel_with_the_task_and_ignore_the_number_of_slots(point, tmp_path):
    h = recording(300)
    h[5:50, 0, 0, 0] = np.nan
    np.save(tmp_path / "h.npy", h)
    [at_home] = tasks.perform(tasks.Task(0, point(FILE, slots=300), (0,), (1,)))
    sent = pickle.dumps(tasks.Task(0, point(FILE, slots=2), (0,), (0, 1)).self_contained())
    (tmp_path / "h.npy").unlink()
    _, away = tasks.perform(pickle.loads(sent))
    assert (away.record.status, away.record) == ("ok", at_home.record)


def test_a_file_too_short_for_a_covariance_does_not_give_the_beams_away(point, tmp_path):
    h = recording(1)
    np.save(tmp_path / "h.npy", h)
    statistics = slot_channels.statistics(point(FILE, slots=1), 0)
    over_subcarriers = np.einsum("unmkm->unk", joint(h)) / 2
    expected = np.einsum("unk,ml->unmkl", over_subcarriers, np.eye(2))
    assert_close(joint(statistics.draw(0, 8000)), expected, gains_of(h), 0.1)
    np.testing.assert_allclose(statistics.covariance, gains_of(h)[:, None, None] * np.eye(2))
