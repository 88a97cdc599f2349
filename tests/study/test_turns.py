"""Long-term fairness in studies and in `AdaptiveLink`."""

import numpy as np
import pytest
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid
from grs_sionna.study import runner
from grs_sionna.study.results import plots
from grs_sionna.study.results.troubles import troubles
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table

pytestmark = pytest.mark.slow

CROWDED = {
    "slots": 24,
    "schemes": ["1l-rs", "noma"],
    "sweep": {},
    "requests": {"1": [1], "2": [2], "3": [3]},
    "weights": {},
    "system": {"antennas": 1, "subcarriers": 12, "snr_db": 25},
    "channel": {"model": "iid", "delay_spread_s": 1e-7},
    "optimizer": {"objective": "max-min", "decoding": "sic", "bundle": 12, "num_starts": 1},
}
TURNS = CROWDED | {"optimizer.fairness": "long-term", "scheduler.slots_per_drop": 12}


def summaries(folder, overrides, jobs=1):
    return runner.run(load_study("starter", overrides), folder, jobs)


def test_the_summary_names_a_baseline_that_taking_turns_frees(tmp_path, no_plots):
    in_each_slot, in_turns = summaries(tmp_path / "a", CROWDED), summaries(tmp_path / "b", TURNS)
    assert [line for line in troubles(in_each_slot) if "holds noma down" in line]
    assert not [line for line in troubles(in_turns) if "holds" in line]
    assert in_turns[1].row["objective"] > 3 * in_each_slot[1].row["objective"]


def test_a_chain_that_trails_for_lack_of_spatial_multiplexing_is_not_named(tmp_path, no_plots):
    overrides = {"slots": 2, "schemes": ["1l-rs", "noma-sic"], "system.antennas": 3, "system.snr_db": 35}
    ours, theirs = found = summaries(tmp_path, CROWDED | overrides | {"channel.delay_spread_s": 1e-8})
    assert ours.row["objective"] > 1.1 * theirs.row["objective"]
    assert not [line for line in troubles(found) if "holds" in line]


def test_the_tables_and_the_plot_follow_from_the_slots(tmp_path, no_plots):
    overrides = TURNS | {"schemes": ["noma"], "keep": ["slots"], "link": {"target_bler": 0.1}}
    [summary] = summaries(tmp_path, overrides)
    slots = table(tmp_path / "slots.csv")
    for kind, column in (("rate", "objective"), ("goodput", "goodput")):
        rates = np.array([[float(row[f"{kind} {{{user}}}"]) for user in "123"] for row in slots])
        drops = rates.reshape(2, 12, 3)
        assert summary.row[column] == pytest.approx(drops.mean(axis=1).min(axis=1).mean())
    [without_link] = summaries(tmp_path / "rates", TURNS | {"schemes": ["noma"]})
    assert summary.row["goodput"] < summary.row["objective"] == without_link.row["objective"]
    served = ["".join("x" if rate else "." for rate in drop) for drop in drops[:, :, 0]]
    longest = max(len(run) for drop in served for run in drop.split("x"))
    assert int(table(tmp_path / "units.csv")[0]["wait_max"]) == longest > 0
    [axes] = dict(plots.figures(load_study("starter", overrides), [summary]))["running-means"].axes
    assert axes.lines[0].get_ydata() == pytest.approx(np.cumsum(drops[0, :, 0]) / np.arange(1, 13))


def test_results_depend_on_neither_workers_nor_interruptions(tmp_path, no_plots):
    overrides = TURNS | {"schemes": ["ofdma"], "slots": 40}
    [whole] = summaries(tmp_path / "whole", overrides, jobs=2)
    summaries(tmp_path / "parts", overrides | {"slots": 17})
    [in_parts] = summaries(tmp_path / "parts", overrides)
    assert in_parts.row == whole.row


def test_a_mean_minimum_that_is_missed_is_named(tmp_path, no_plots):
    def lines(minimum):
        overrides = TURNS | {"schemes": ["ofdma"], "min_rates": {"1": minimum}}
        return [line for line in troubles(summaries(tmp_path / str(minimum), overrides)) if "minimum" in line]

    assert not lines(3.0)
    assert lines(30.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"optimizer.csi": "statistical"}, "nobody can take turns"),
        ({"schemes": ["bound"]}, "taking turns can pass it"),
        ({"mobility.speed_m_s": 1}, r"cannot go with \[mobility\]"),
    ],
)
def test_what_cannot_take_turns_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        load_study("starter", TURNS | changes)


@pytest.mark.parametrize("scheme", ["1l-rs", "noma"])
def test_the_link_learns_from_what_arrives_and_starves_no_waiting_block(scheme):
    demand, grid = grs.Demand({user: [user] for user in range(3)}), ResourceGrid(14, 12, 30e3)
    h = draw_channels(iid(1, 3, gain_db=[0, -5, -20]), 12, rng=0, num_slots=100, delay_spread=1e-7)
    options = {"objective": "max-min", "bundle": 12, "num_starts": 1, "max_transmissions": 4}
    link = phy.AdaptiveLink(demand, h, grid, scheme=scheme, fairness="long-term", target_bler=0.4, **options)
    report = link.run(0.01, 100, rng=np.random.default_rng(0))
    means = report.user_goodput.mean(axis=0)
    assert report.goodput.mean() == pytest.approx(means.min())
    alone = phy.AdaptiveLink(grs.Demand({2: [2]}), h[:, 2:], grid, target_bler=0.4, **options)
    assert means[2] > 0.7 * alone.run(0.01, 100, rng=np.random.default_rng(0)).goodput.mean()  # Not a third.
    assert report.bler > 0.1
    assert report.residual_bler < 0.03
    assert 0 < report.waits[frozenset([0])].longest < 50
