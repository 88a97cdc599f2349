"""The objective of the mean rates, and the warning on units that get nothing."""

import numpy as np
import pytest

from grs_sionna.plotting.styles import house_style
from grs_sionna.study import runner
from grs_sionna.study.results import plots, terminal
from grs_sionna.study.results.troubles import troubles
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import link_record, table

pytestmark = pytest.mark.slow

WEIGHTS = np.array([2, 1, 1.5])
OBJECTIVES = {
    "max-min": lambda rates: min(rates / WEIGHTS),
    "proportional-fair": lambda rates: np.prod(rates**WEIGHTS) ** (1 / 4.5),
}


@pytest.mark.parametrize(("link", "shown"), [({}, "goodput"), ({"pilots": True}, "throughput")])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_loss_in_every_slot_does_not_zero_the_objective_of_the_means(
    scenario, tmp_path, no_plots, made_up_link, capsys, objective, link, shown
):
    delivered, data_shares = np.array([[0, 1, 2], [3, 0, 1], [2, 2, 0]]), np.array([0.9, 0.8, 0.5])
    slots = iter(zip(delivered, data_shares, strict=True))

    def send(design, *_):
        rates, share = next(slots)
        rates = dict(zip(design.demand.units, rates, strict=True))
        return link_record(design, 0.0, rates, mbps_per_rate=4 * 0.03 * share)

    made_up_link(send)
    overrides = {"schemes": ["grs"], "link": link, "keep": ["slots"], "optimizer.objective": objective}
    study, value = load_study(scenario, overrides), OBJECTIVES[objective]
    [summary] = runner.run(study, tmp_path / "out", jobs=1)
    names = ("rate {1}", "rate {2}", "rate {1,2}")
    rates = np.array([[float(row[name]) for name in names] for row in table(tmp_path / "out/slots.csv")])
    expected = {
        "objective_of_means": value(rates.mean(axis=0)),
        "goodput_of_means": value(delivered.mean(axis=0)),
        "throughput_of_means": value(data_shares @ delivered / 3),
    }
    [row] = table(tmp_path / "out/results.csv")
    assert list(row)[list(row).index("capped") :][:4] == ["capped", *expected]
    assert {column: float(row[column]) for column in expected} == pytest.approx(expected)
    assert float(row["goodput"]) == 0

    terminal.show_results(study, [summary])
    text = capsys.readouterr().out
    assert f"{shown.capitalize()} of means" in text
    assert f"{expected[f'{shown}_of_means']:.3f}" in text
    with house_style():
        [axes] = dict(plots.figures(study, [summary]))["goodput"].axes
    assert f"mean {shown}" in axes.get_ylabel().replace("\n", " ")
    assert axes.lines[0].get_ydata() == pytest.approx([expected[f"{shown}_of_means"]])


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({}, "{2} {1,2} in grs, ofdma."),
        ({"weights.2": 0}, "{1,2} in grs, ofdma."),
        ({"min_rates.2": 0.1, "schemes": ["grs"]}, "{1,2} in grs."),
        (
            {"sweep.optimizer.objective": ["weighted-sum", "max-min"]},
            "{2} {1,2} at 1 of 2 points in grs, ofdma.",
        ),
        ({"optimizer.objective": "max-min"}, None),
        ({"min_rates.1": 100}, None),
    ],
    ids=str,
)
def test_units_that_a_weighted_sum_leaves_out_are_named(scenario, tmp_path, no_plots, overrides, named):
    """With one antenna, the user who is both stronger and heavier takes everything."""
    setting = {"system.antennas": 1, "channel.gain_db": [20, -10], "schemes": ["grs", "ofdma", "bound"]}
    study = load_study(scenario, setting | {"slots": 1} | overrides)
    lines = troubles(runner.run(study, tmp_path / "out", jobs=1))
    assert [f"nothing: {named} " in line and "min_rates" in line for line in lines] == [True] * bool(named)
