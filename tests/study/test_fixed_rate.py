"""`link.rate` in a study."""

import pytest

from grs_sionna.study import runner
from grs_sionna.study.results import plots
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table

FIXED = {"slots": 30, "schemes": ["noma"], "sweep": {"system.snr_db": [10, 40]}, "link.stop_after_errors": 12}


@pytest.mark.slow
def test_the_error_rates_and_the_outage_follow_from_the_slots(tmp_path, no_plots):
    study = load_study("error-rates", FIXED | {"link.rate": {"1": 2.0, "2": 1.0}, "keep": ["slots"]})
    low, high = summaries = runner.run(study, tmp_path, 1)
    slots = [row for row in table(tmp_path / "slots.csv") if row["system.snr_db"] == "10"]
    got = [(float(row["goodput {1}"]), float(row["goodput {2}"])) for row in slots]
    assert {one for one, _ in got} == {0, 2}
    num_lost = sum((one < 2) + (other < 1) for one, other in got)
    assert num_lost in (12, 13)
    assert low.row["slots"] == len(slots) < high.row["slots"] == 30
    assert low.row["bler"] == num_lost / (2 * len(slots)) > low.row["ber"] > 0
    assert low.row["outage"] == sum(float(row["objective"]) < 2 for row in slots) / len(slots) > 0
    assert high.row["bler"] == high.row["ber"] == high.row["outage"] == 0
    figures = dict(plots.figures(study, summaries))
    assert [figures[name].axes[0].get_yscale() for name in ("bler", "ber", "outage")] == ["log"] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link.rate": -1}, "link.rate: .*greater than 0"),
        ({"link.rate": {"1": 1.0}}, r"link.rate: .* not for \(2\)"),
        ({"link.rate": {"1": 1.0, "3": 1.0}}, "there is no user '3'"),
        ({"weights": {"1": 2}}, "weights: cannot go with link.rate"),
        ({"min_rates": {"1": 2}}, "min_rates: cannot go with link.rate"),
        ({"optimizer.objective": "weighted-sum"}, 'optimizer.objective: must be "max-min"'),
        ({"optimizer.fairness": "long-term"}, 'optimizer.fairness: must be "slot"'),
        ({"link.max_transmissions": 2}, "link.max_transmissions: .* which rate fixes"),
    ],
)
def test_what_contradicts_a_fixed_payload_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        load_study("error-rates", changes)
