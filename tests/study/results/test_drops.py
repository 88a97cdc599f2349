"""What drops change in the tables, and what they leave alone."""

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.study import runner
from grs_sionna.study.results.troubles import troubles
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_plots")]

SMALL = {"schemes": ["noma"], "system.subcarriers": 12, "keep": ["slots"], "link.target_bler": 0.3}
UNITS = ("{1}", "{2}", "{1,2}")


def delivered(out):
    return np.array([[float(row[f"goodput {unit}"]) for unit in UNITS] for row in table(out / "slots.csv")])


def test_harq_changes_no_statistic_of_the_optimised_rates(scenario, tmp_path):
    settings = {"slots": 24, "channel.gain_db": {"uniform": [-15, 0]}, "sweep.link.max_transmissions": [1, 2]}
    once, twice = grs.run_study(scenario, tmp_path / "out", overrides=SMALL | settings)
    for column in ("objective", "rate_p5", "rate_jain", "rate_jain_of_means"):
        assert twice[column] == pytest.approx(once[column])


@pytest.mark.parametrize("max_transmissions", [1, 2])
def test_a_fair_goodput_is_that_of_each_drop_with_and_without_harq(scenario, tmp_path, max_transmissions):
    settings = {"slots": 8, "optimizer.objective": "max-min", "link.max_transmissions": max_transmissions}
    settings["mobility"] = {"speed_m_s": 0, "slots_per_drop": 4}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=SMALL | settings)
    weighted = delivered(tmp_path / "out").reshape(2, 4, 3) / [2, 1, 1.5]
    assert row["goodput"] == pytest.approx(weighted.mean(axis=1).min(axis=1).mean())
    assert row["goodput"] > weighted.min(axis=2).mean()


@pytest.mark.parametrize("length", [1, 3])
def test_minimum_rates_that_the_link_misses_are_counted(scenario, tmp_path, length):
    settings = {"slots": 12, "min_rates": {"2": 1.0}}
    if length > 1:
        settings["mobility"] = {"speed_m_s": 0, "slots_per_drop": length}
    [row] = grs.run_study(scenario, tmp_path / "out", overrides=SMALL | settings)
    means = delivered(tmp_path / "out")[:, 1].reshape(-1, length).mean(axis=1)
    assert row["link_outage"] == pytest.approx((means < 0.99).mean())
    assert row["outage"] < row["link_outage"]


def test_a_fair_gain_of_means_is_that_of_the_two_curves(scenario, tmp_path):
    settings = {"schemes": ["grs", "ofdma"], "baseline": "ofdma", "optimizer.objective": "max-min"}
    ours, theirs = grs.run_study(scenario, tmp_path / "out", overrides=SMALL | settings)
    ratio = ours["goodput_of_means"] / theirs["goodput_of_means"]
    assert ours["goodput_of_means_gain_percent"] == pytest.approx(100 * (ratio - 1))


def test_unfinished_blocks_and_a_fair_objective_of_zero_are_named(scenario, tmp_path):
    settings = {"slots": 2, "schemes": ["noma", "ofdma"], "optimizer": {"objective": "max-min", "bundle": 12}}
    settings["link"] = {"standard": "nr", "mcs": 27, "max_transmissions": 4}
    study = load_study(scenario, SMALL | settings)
    zero, unfinished = troubles(runner.run(study, tmp_path / "out", jobs=1))[-2:]
    assert zero.startswith("The fair objective is 0 for ofdma,")
    assert unfinished.startswith("Many blocks of noma")
