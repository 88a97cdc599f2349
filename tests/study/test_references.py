"""The capacity bound and closed-form beams as curves of a study."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.optimizer import designer
from grs_sionna.plotting.styles import curve_styles, house_style
from grs_sionna.study import runner
from grs_sionna.study.results import plots, terminal
from grs_sionna.study.running import tasks
from grs_sionna.study.scenario.reader import load_study
from grs_sionna.study.scenario.shipped import shipped_scenarios
from tests.study.samples import table

pytestmark = pytest.mark.slow

ONE_USER = {"requests": {"1": [1]}, "weights": {}, "channel": {"model": "iid"}}


def test_the_bound_is_that_of_the_true_channel_whatever_the_optimiser_knows(scenario, tmp_path, no_plots):
    knowledge = {"optimizer": {"error_variance": 0.5, "solver": "rzf"}, "system.subcarriers": 1}
    overrides = ONE_USER | knowledge | {"schemes": ["bound"], "keep": ["channels"]}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    gains = [np.sum(np.abs(np.load(path)) ** 2) for path in tmp_path.glob("out/channels/*/*.npy")]
    assert (row["curve"], row["slots"]) == ("capacity bound", 3)
    assert row["objective"] == pytest.approx(np.log2(1 + 10 * np.array(gains)).mean(), 1e-4)


@pytest.mark.parametrize("schemes", [["bound", "grs"], ["bound"]], ids=str)
def test_the_bound_has_no_units_layers_or_link(scenario, tmp_path, no_plots, monkeypatch, capsys, schemes):
    overrides = {"schemes": schemes, "link": {}, "keep": ["designs", "slots"], "min_rates.1": 0.1}
    study, out = load_study(scenario, overrides | {"optimizer.objective": "max-min"}), tmp_path / "out"
    summaries = runner.run(study, out, jobs=1)
    bound, *others = table(out / "results.csv")
    filled = ["scheme", "curve", "slots", "objective", "objective_ci95", "objective_mbps", "failed"]
    assert [column for column, cell in bound.items() if cell] == filled
    assert all(0 < float(row["objective"]) < float(bound["objective"]) for row in others)
    assert [key for key, cell in table(out / "slots.csv")[0].items() if cell][-1] == "objective"
    for name in ("units", "layers", "users"):
        assert {row["scheme"] for path in out.glob(f"{name}.csv") for row in table(path)} == {*schemes[1:]}

    terminal.show_plan(study)
    terminal.show_results(study, summaries)
    assert capsys.readouterr().out.count("capacity bound") == 2
    with house_style():
        figures = dict(plots.figures(study, summaries))
    for name, figure in figures.items():
        texts = [text.get_text() for legend in figure.legends for text in legend.texts]
        texts += [axes.get_title() for axes in figure.axes]
        assert any("bound" in text for text in texts) == (name == "objective")

    monkeypatch.setattr(tasks.Task, "self_contained", lambda task: pytest.fail("finished work was redone"))
    runner.run(study, out, jobs=1)


@pytest.mark.parametrize("error_variance", [0, 0.05])
def test_closed_form_beams_are_curves_of_their_own(scenario, tmp_path, no_plots, calls, error_variance):
    curves = [{"scheme": "noma", "solver": solver} for solver in ("ZF", "rzf", "mrt")]
    overrides = {"schemes": ["noma"], "curves": curves, "optimizer.error_variance": error_variance}
    study = load_study(scenario, overrides | {"slots": 1})
    summaries = runner.run(study, tmp_path / "out", jobs=1)
    assert [call["solver"] for call in calls] == ["fast", "zf", "rzf", "mrt"]
    assert all(one.row["objective"] > 0 for one in summaries)
    with house_style():
        [legend] = dict(plots.figures(study, summaries))["objective"].legends
    assert [text.get_text().strip() for text in legend.texts] == [
        "noma",
        "noma (zf)",
        "noma (rzf)",
        "noma (mrt)",
    ]
    assert len({line.get_marker() for line in legend.legend_handles}) == 4


def test_a_scheme_keeps_its_style_beside_closed_forms_and_with_only_one():
    [plain] = curve_styles(["noma"])
    rzf, fast = curve_styles(["noma", "noma"], ["rzf", "fast"])
    assert fast == plain == curve_styles(["noma"], solvers=["mrt"])[0]
    assert [rzf[key] == plain[key] for key in ("color", "marker", "linestyle")] == [True, False, False]


@pytest.mark.parametrize(
    ("curve", "reason"),
    [
        ('scheme="grs", solver="zf", csi="statistical"', '"zf" computes its beams from the channel'),
        ('scheme="grs", solver="cccp", error_variance=0.1', "only the solvers fast, zf, rzf, mrt"),
        ('scheme="bound", csi="statistical"', "csi: means nothing to the capacity bound"),
        ('scheme="bound", solver="zf"', "solver: means nothing to the capacity bound"),
    ],
)
def test_check_refuses_what_cannot_work(scenario, curve, reason):
    result = CliRunner().invoke(main, ["check", str(scenario), "--set", f"curves=[{{{curve}}}]"])
    assert result.exit_code == 2
    assert reason in result.output


def test_the_papers_scenarios_use_the_papers_ofdma():
    studies = [load_study(name) for name in shipped_scenarios() if name.startswith("paper-")]
    curves = [curve for study in studies for curve in study.first.all_curves if curve.scheme == "ofdma"]
    assert {(curve.label, curve.solver) for curve in curves} == {
        ("Slow ofdma", "mrt"),
        ("Slow ofdma, optimised", "fast"),
    }


@pytest.mark.parametrize(("standard_error", "half_width"), [(0.25, 0.49), (np.nan, None)])
def test_a_rate_from_samples_has_the_designs_interval(
    scenario, tmp_path, no_plots, monkeypatch, standard_error, half_width
):
    monkeypatch.setattr(
        designer, "with_standard_errors", lambda design, *_: replace(design, standard_error=standard_error)
    )
    np.save(tmp_path / "h.npy", np.random.default_rng(0).standard_normal((16, 2, 4, 2)))
    channel = {"model": "file", "path": "h.npy"}
    overrides = {"schemes": ["noma"], "channel": channel, "optimizer.csi": "statistical"}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=overrides)
    assert row["objective_ci95"] == (half_width and pytest.approx(half_width, 1e-4))
