"""What a study computes, against closed forms and against the library called by hand."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.io import savemat

import grs_sionna as grs
from grs_sionna.fading import one_ring
from grs_sionna.link.slot import at_start
from grs_sionna.study import runner
from grs_sionna.study.errors import InputError
from grs_sionna.study.results import terminal
from grs_sionna.study.results.troubles import troubles
from grs_sionna.study.running import slot_channels
from grs_sionna.study.running.tasks import Task
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table

pytestmark = pytest.mark.usefixtures("no_plots")

ONE_USER = {"requests": {1: [1]}, "weights": {}, "schemes": ["grs"], "system.subcarriers": 1}
H = np.random.default_rng(0).standard_normal((12, 1, 1, 2, 2)) @ [1, 1j]
CAPACITIES = np.log2(1 + 10 * np.sum(np.abs(H) ** 2, axis=(1, 2, 3)))


@pytest.fixture
def from_file(scenario):
    np.save(scenario.parent / "h.npy", H)
    return ONE_USER | {"slots": len(H), "channel": {"model": "file", "path": "h.npy"}}


def test_one_user_gets_the_mean_capacity_with_students_interval(scenario, from_file, tmp_path):
    grs.run_study(scenario, tmp_path / "out", overrides=from_file | {"keep": ["slots"]})
    [row] = table(tmp_path / "out" / "results.csv")
    low, high = stats.t.interval(0.95, len(H) - 1, CAPACITIES.mean(), stats.sem(CAPACITIES))
    assert (row["scheme"], row["slots"], row["failed"]) == ("grs", "12", "0")
    assert float(row["objective"]) == pytest.approx(CAPACITIES.mean(), rel=1e-4)
    assert float(row["objective_ci95"]) == pytest.approx((high - low) / 2, rel=1e-3)
    assert float(row["objective_mbps"]) == pytest.approx(CAPACITIES.mean() * 0.03, rel=1e-4)
    per_slot = [float(one["objective"]) for one in table(tmp_path / "out" / "slots.csv")]
    assert per_slot == pytest.approx(CAPACITIES, rel=1e-4)


def test_slots_below_the_minimum_rate_are_outages_of_zero_rate(scenario, from_file, tmp_path):
    minimum = np.sort(CAPACITIES)[3:5].mean()
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=from_file | {"min_rates.1": minimum})
    assert (row["outage"], row["slots"], row["failed"]) == (4 / 12, 12, 0)
    assert row["objective"] == pytest.approx(np.mean(CAPACITIES * (minimum < CAPACITIES)), rel=1e-4)


def test_a_slot_that_fails_is_counted_and_listed(scenario, from_file, tmp_path):
    np.save(tmp_path / "h.npy", np.where(np.arange(12)[:, None, None, None] == 5, np.nan, H))
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=from_file)
    assert (row["slots"], row["failed"]) == (11, 1)
    assert row["objective"] == pytest.approx(np.delete(CAPACITIES, 5).mean(), rel=1e-4)
    [failure] = table(tmp_path / "out" / "failures.csv")
    assert failure["slot"] == "5"
    assert "NaN" in failure["error"]


def test_a_matlab_file_in_the_papers_convention_gives_our_channels(scenario, tmp_path, calls):
    h = np.random.default_rng(1).standard_normal((3, 2, 4, 2, 2)) @ [1, 1j]
    savemat(tmp_path / "h.mat", {"G": h.conj().transpose(3, 1, 2, 0), "snr": 10.0})
    axes = ["antennas", "users", "subcarriers", "slots"]
    file = {"model": "file", "path": "h.mat", "variable": "G", "axes": axes, "conjugate": True}
    grs.run_study(scenario, tmp_path / "out", overrides={"channel": file | {"gain_db": [0, -20]}})
    np.testing.assert_allclose([call["h"] for call in calls[::2]], h * [[[1]], [[0.1]]])


def test_schemes_and_sweep_points_see_the_same_channels(scenario, tmp_path, calls):
    grs.run_study(scenario, tmp_path / "out", overrides={"sweep.system.snr_db": [0, 20]})
    h = np.reshape([call["h"] for call in calls], (2, 3, 2, -1))  # Points, slots, schemes.
    assert (h == h[:1, :, :1]).all()
    assert len(np.unique(h[0, :, 0, 0])) == 3
    assert [call["power"] / 4 / call["no"] for call in calls] == pytest.approx([1] * 6 + [100] * 6)


def test_settings_reach_the_optimizer(scenario, tmp_path, calls):
    shared = {"objective": "max-min", "num_starts": 2, "tolerance": 0.01, "decoding": "sic"}
    curves = [{"scheme": "grs", "layers": [[1, 2]], "decoding": "joint"}]
    overrides = {"slots": 1, "optimizer": shared | {"max_layers": 3}, "curves": curves}
    grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    general, baseline, own = calls
    assert (shared | {"max_layers": 3, "layers": None}).items() <= general.items()
    assert (shared | {"max_layers": None, "scheme": "ofdma"}).items() <= baseline.items()
    assert (shared | {"max_layers": None, "layers": [{1, 2}], "decoding": "joint"}).items() <= own.items()


def test_kept_designs_and_channels_add_up_to_the_tables(scenario, tmp_path):
    out = tmp_path / "out"
    row, _ = grs.run_study(scenario, out, overrides={"keep": ["designs", "channels"]})
    designs = [grs.load_design(out / f"designs/point-0/curve-0/slot-{slot}.npz") for slot in range(3)]
    assert row["objective"] == pytest.approx(np.mean([design.objective for design in designs]))
    layers = [float(one["rate"]) for one in table(out / "layers.csv") if one["scheme"] == "grs"]
    assert layers == pytest.approx(np.mean([design.layer_rates for design in designs], axis=0))
    units = [float(one["rate"]) for one in table(out / "units.csv") if one["scheme"] == "grs"]
    assert np.dot(units, [2, 1, 1.5]) == pytest.approx(row["objective"])
    [h] = np.load(out / "channels/point-0/slot-2.npy")
    by_hand = grs.optimize(designs[2].demand, h, power=4, no=0.1)
    assert by_hand.objective == pytest.approx(designs[2].objective, rel=5e-3)


def test_statistical_knowledge_gives_the_ergodic_capacity_of_rayleigh_fading(scenario, tmp_path):
    overrides = ONE_USER | {"system.antennas": 1, "channel": {"model": "iid"}, "optimizer.csi": "statistical"}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    assert row["objective"] == pytest.approx(np.exp(0.1) * special.exp1(0.1) / np.log(2), rel=1e-4)
    assert (row["objective_ci95"], row["slots"]) == (0, 3)


def test_statistics_may_be_the_samples_of_a_file(scenario, from_file, tmp_path):
    rng = np.random.default_rng(2)
    gains = rng.uniform(0, 1, 2000) * np.exp(2j * np.pi * rng.random(2000))
    np.save(tmp_path / "h.npy", gains[:, None, None, None] * [1, 1j])
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=from_file | {"optimizer.csi": "statistical"})
    assert row["objective"] == pytest.approx(
        integrate.quad(lambda x: np.log2(1 + 20 * x**2), 0, 1)[0], abs=0.15
    )


def test_an_estimates_error_has_the_stated_share_of_the_covariance(scenario):
    changes = {"system.subcarriers": 20_000, "system.snr_db": 20, "schemes": ["noma"]}
    point = load_study(scenario, changes | {"optimizer": {"error_variance": 1, "error_exponent": 0.6}}).first
    h = slot_channels.true_channel(point, 0, statistical=False)
    known = Task(0, point, (0,), (0,)).slot_csit(point.all_curves[0], 0, h)
    error, expected = at_start(h) - known.h, 100**-0.6 * one_ring(2, [10, 30], 10)
    np.testing.assert_allclose(known.error @ known.error.conj().swapaxes(1, 2), expected)
    np.testing.assert_allclose(error.swapaxes(1, 2) @ error.conj() / 20_000, expected, atol=0.002)
    np.testing.assert_allclose(error.swapaxes(1, 2) @ known.h.conj() / 20_000, 0, atol=0.006)


@pytest.mark.slow
def test_a_vanishing_error_gives_the_result_of_perfect_knowledge(scenario, tmp_path):
    overrides = {"schemes": ["grs"], "sweep.optimizer.error_variance": [0, 1e-8, 0.3]}
    exact, nearly, poor = (
        row["objective"] for row in grs.run_study(scenario, tmp_path / "o", overrides=overrides)
    )
    assert nearly == pytest.approx(exact, rel=5e-3)
    assert poor < exact


@pytest.mark.slow
def test_with_imperfect_knowledge_the_gain_over_noma_grows_with_snr(tmp_path):
    rows = grs.run_study("imperfect-csi", tmp_path, overrides={"slots": 2, "schemes": ["1l-rs", "noma"]})
    splitting, noma = np.reshape([row["objective"] for row in rows], (-1, 2)).T
    assert (np.diff(splitting / noma) > 0).all()
    assert splitting[-1] > 1.08 * noma[-1]


@pytest.mark.slow
def test_the_demo_shows_a_lead_within_80_columns(tmp_path, capsys):
    study = load_study("demo", {"slots": 2, "sweep.system.snr_db": [30], "system.subcarriers": 12})
    summaries = runner.run(study, tmp_path, jobs=1)
    rates = {one.curve.label: one.row["objective"] for one in summaries}
    assert rates["grs"] > 1.03 * max(rates["1l-rs"], rates["noma-clustered"])
    assert rates["grs"] > 1.1 * rates["noma"]
    assert not troubles(summaries)  # Taking turns would not close that gap.
    terminal.show_results(study, summaries)
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    assert f"{summaries[2].row['goodput_gain_percent']:+.1f} ±" in text
    assert all(float(unit["rate"]) > 0 for unit in table(tmp_path / "units.csv"))


@pytest.mark.parametrize("knowledge", [{}, {"csi": "statistical"}, {"error_variance": 0.01}], ids=str)
@pytest.mark.slow
def test_the_link_delivers_most_of_the_rate(scenario, tmp_path, knowledge):
    overrides = {"schemes": ["grs"], "slots": 2, "system.subcarriers": 24, "link": {}, "optimizer": knowledge}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    assert (row["slots"], row["failed"]) == (2, 0)
    assert 0.4 * row["objective"] < row["goodput"] < row["objective"]
    layers = table(tmp_path / "out" / "layers.csv")
    sent, failed = (sum(int(one[column]) for one in layers) for column in ("blocks", "block_errors"))
    assert row["bler"] == failed / sent
    delivered = [float(one["goodput"]) for one in table(tmp_path / "out" / "units.csv")]
    assert np.dot(delivered, [2, 1, 1.5]) == pytest.approx(row["goodput"])


def test_a_sionna_model_is_chosen_by_name_and_keeps_its_gains(scenario, tmp_path, calls):
    overrides = {"schemes": ["noma"], "slots": 12, "channel": {"model": "TDL", "gain_db": [0, -30]}}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    assert row["failed"] == 0
    gains = np.mean(np.abs([call["h"] for call in calls]) ** 2, axis=(0, 2, 3))
    np.testing.assert_allclose(10 * np.log10(gains), [0, -30], atol=3)


def test_a_file_that_is_damaged_past_its_header_is_bad_input(scenario, from_file, tmp_path):
    np.savez_compressed(tmp_path / "h.npz", H=np.random.default_rng(0).standard_normal((4000, 1, 1, 2)))
    whole = (tmp_path / "h.npz").read_bytes()
    (tmp_path / "h.npz").write_bytes(whole[:-2000] + bytes(100) + whole[-1900:])
    with pytest.raises(InputError, match=r"h\.npz cannot be read"):
        grs.run_study(scenario, tmp_path / "out", overrides=from_file | {"channel.path": "h.npz"})
