"""Studies of users with several antennas."""

import numpy as np
import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.link.slot import at_start
from grs_sionna.study.errors import InputError
from grs_sionna.study.running.tasks import Task
from grs_sionna.study.scenario.cautions import cautions
from grs_sionna.study.scenario.reader import load_study
from tests.plain import water_filling
from tests.study.samples import write

pytestmark = pytest.mark.usefixtures("no_plots")

SCENARIO = """\
slots = 2
schemes = ["noma"]
unicast = { users = 2 }
system = { antennas = 4, rx_antennas = 2, subcarriers = 12, snr_db = 15 }
channel = { model = "iid" }
"""
DEMAND = grs.Demand({1: [1], 2: [2]})


@pytest.fixture
def scenario(tmp_path):
    return write(tmp_path, SCENARIO)


def test_one_user_gets_water_filling_on_the_channels_that_are_kept(scenario, tmp_path):
    changes = {"unicast.users": 1, "schemes": ["grs", "ofdma", "bound"], "keep": ["channels", "designs"]}
    rows = grs.run_study(scenario, tmp_path / "out", overrides=changes)
    h = np.concatenate([np.load(path) for path in (tmp_path / "out").glob("channels/*/*.npy")])
    assert h.shape == (2, 1, 12, 2, 4)
    gains = np.linalg.svd(h, compute_uv=False).reshape(2, -1) ** 2 * 10**1.5
    expected = np.mean([water_filling(one, 12) / 12 for one in gains])
    assert [row["objective"] for row in rows] == pytest.approx([expected] * 3, rel=1e-3)
    assert grs.load_design(next((tmp_path / "out").glob("designs/**/*.npz"))).w.shape == (1, 12, 4, 2)


def test_files_of_channels_and_beams_and_a_function_give_the_rates_of_evaluate(scenario, tmp_path):
    h = draw_channels(iid(4, 2), 12, rng=0, num_slots=2, rx_antennas=2)
    w = h.conj().swapaxes(3, 4) / 6
    np.save(tmp_path / "h.npy", h.transpose(3, 0, 1, 2, 4))
    np.save(tmp_path / "w.npy", w)
    axes = ["rx_antennas", "slots", "users", "subcarriers", "antennas"]
    beams = {
        "path": str(tmp_path / "w.npy"),
        "axes": ["slots", "layers", "subcarriers", "antennas", "streams"],
    }
    changes = {
        "channel": {"model": "file", "path": str(tmp_path / "h.npy"), "axes": axes},
        "curves": [{"label": "file", "beams": beams}],
        "link": {},
    }
    functions = {"function": lambda h: h.conj().swapaxes(2, 3) / 6}
    rows = grs.run_study(scenario, tmp_path / "out", overrides=changes, beams=functions)
    designs = [grs.evaluate(DEMAND, *slot, no=10**-1.5, rx_antennas=2) for slot in zip(h, w, strict=True)]
    expected = np.mean([design.objective for design in designs])
    assert [row["objective"] for row in rows[1:]] == pytest.approx([expected] * 2)
    assert rows[0]["goodput"] > rows[1]["goodput"] == rows[2]["goodput"] > 0
    with pytest.raises(InputError, match=r"system.rx_antennas: is 1, but h.npy reads with 2"):
        load_study(scenario, changes | {"system.rx_antennas": 1, "curves": []})


def test_an_estimates_error_is_correlated_at_the_user_as_the_channel_is(scenario):
    ring = {"model": "one-ring", "azimuth_deg": [0, 30], "spread_deg": 20, "rx_correlation": 0.8}
    point = load_study(scenario, {"channel": ring, "optimizer.error_variance": 0.2, "slots": 200}).first
    task, errors = Task(0, point, (0,), ()), []
    for slot in range(200):
        h = task.true_channel(slot)
        csit = task.slot_csit(point.all_curves[0], slot, h)
        errors.append(at_start(h) - csit.h)
    spatial = 0.2 * one_ring(4, [0, 30], 20)
    np.testing.assert_allclose(csit.error @ csit.error.conj().swapaxes(1, 2), spatial, atol=1e-9)
    for error in (np.array(errors), csit.draws - csit.h):
        measured = np.einsum("sunrm,sunqk->rqumk", error, error.conj()) / (len(error) * 12)
        np.testing.assert_allclose(measured, np.multiply.outer([[1, 0.8], [0.8, 1]], spatial), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"optimizer": {"objective": "max-min", "fairness": "long-term"}, "slots": 6},
        {"optimizer": {"csi": "statistical", "num_samples": 32}, "link": {"fading_slots": 2}},
        {"link": {"rate": 2.0}, "optimizer.solver": "zf"},
        {"link": {"standard": "nr", "mcs": 8}, "optimizer.bundle": 12},
        {"channel": {"model": "tdl", "profile": "D"}, "optimizer.error_variance": 0.1},
        {"channel": {"model": "cdl", "polarization": "dual"}, "mobility.speed_m_s": 1, "link.pilots": True},
        {
            "channel": {"model": "umi", "polarization": "dual"},
            "system": {"antennas": 2, "rx_antennas": 4, "subcarriers": 12, "power_w": 1, "noise_w": 1e-14},
            "optimizer.error_variance": 0.01,
        },
    ],
    ids=["turns", "statistics", "rate", "mcs", "tdl", "cdl", "umi"],
)
def test_more_antennas_raise_the_rate(scenario, tmp_path, changes):
    [several] = grs.run_study(scenario, tmp_path / "several", overrides=changes)
    [one] = grs.run_study(scenario, tmp_path / "one", overrides=changes | {"system.rx_antennas": 1})
    assert one["failed"] == several["failed"] == 0
    assert several["objective"] > 1.05 * one["objective"]
    assert several.get("goodput", 1) > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system.rx_antennas": 9}, "system.rx_antennas: .* 8"),
        ({"system.antennas": 1024}, "system.rx_antennas: times antennas is 2,048"),
        ({"optimizer.streams": 3}, "optimizer.streams: must be at most 2"),
        ({"optimizer.solver": "cccp"}, "optimizer.solver: .* has no rx_antennas"),
        ({"link.receiver": "joint"}, "link.receiver: .* one antenna"),
        ({"system.snr_db": 105}, "the limit is 100 dB"),
        ({"channel": {"model": "cdl", "polarization": "dual"}, "system.antennas": 3}, "must be even"),
        ({"channel": {"model": "cdl", "polarization": "dual"}, "system.rx_antennas": 3}, "1 or even"),
        ({"channel": {"model": "tdl", "polarization": "dual"}}, "the model tdl has no such key"),
        (
            {"system.rx_antennas": 8, "system.antennas": 8, "system.subcarriers": 5000, "schemes": "bound"},
            "GiB",
        ),
    ],
)
def test_what_cannot_run_is_refused_when_it_is_read(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        load_study(scenario, changes)


def test_check_names_a_problem_that_only_the_streams_make_too_large(tmp_path):
    text = SCENARIO.replace("antennas = 4,", "antennas = 32,").replace("= 12", "= 20000")
    for rx_antennas, fits in ((1, True), (8, False)):
        path = write(tmp_path, text.replace("rx_antennas = 2", f"rx_antennas = {rx_antennas}"))
        result = CliRunner().invoke(main, ["check", str(path)])
        assert (result.exit_code == 0, "It fits with" in " ".join(result.output.split())) == (fits, not fits)


def test_a_correlation_at_a_user_with_one_antenna_gets_a_warning(scenario):
    changes = {"channel.rx_correlation": 0.5}
    assert cautions(load_study(scenario, changes)) == []
    [caution] = cautions(load_study(scenario, changes | {"system.rx_antennas": 1}))
    assert "rx_correlation has no effect" in caution
