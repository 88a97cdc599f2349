"""Users' rates, fairness and gains, computed again from `slots.csv`."""

import numpy as np
import pytest
from scipy import stats

import grs_sionna as grs
from grs_sionna.coding.blocks import Blocks
from grs_sionna.study import runner
from grs_sionna.study.results import plots, terminal
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import link_record, table

IID = {"requests": None, "weights": None, "channel": {"model": "iid"}, "keep": ["slots"]}
COMPARED = {"schemes": ["noma", "ofdma"], "baseline": "ofdma", "slots": 8, "keep": ["slots"]}


def made_up_delivery(design, rng, _):
    rates = {unit: rate * rng.random() for unit, rate in design.rates.items()}
    blocks = Blocks(4, int(rng.integers(3)))
    return link_record(design, sum(rates.values()), rates, blocks, 0.12, settled=Blocks(3, 0), total_delay=4)


def half_width(values):
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


@pytest.mark.parametrize(
    ("overrides", "length"),
    [
        ({}, 1),
        (IID | {"zipf": {"users": 3, "files": 3}}, 1),
        ({"link": {"max_transmissions": 2}, "mobility": {"speed_m_s": 0, "slots_per_drop": 2}}, 2),
    ],
    ids=["fixed", "random requests", "drops with a link"],
)
@pytest.mark.slow
def test_the_tables_follow_from_the_slots(
    scenario, tmp_path, no_plots, made_up_link, capsys, overrides, length
):
    made_up_link(made_up_delivery)
    study, out = load_study(scenario, COMPARED | overrides), tmp_path / "out"
    summaries = runner.run(study, out, jobs=1)
    row, slots, users = summaries[0].row, table(out / "slots.csv"), table(out / "users.csv")
    users = users[: len(users) // 2]

    def by_drop(key):
        return np.array([float(one[key] or 0) for one in slots]).reshape(2, -1, length).mean(axis=2)

    for kind, total, gain in [("rate", "objective", "gain"), ("goodput", "goodput", "goodput_gain")][:length]:
        units = {key: key[len(kind) + 2 : -1].split(",") for key in slots[0] if key.startswith(f"{kind} {{")}
        rates = np.array(
            [sum(by_drop(key)[0] for key in units if one["user"] in units[key]) for one in users]
        )
        assert [float(one[kind]) for one in users] == pytest.approx(rates.mean(axis=1))
        assert [float(one[f"{kind}_ci95"]) for one in users] == pytest.approx(list(map(half_width, rates)))
        cdf = [float(one[kind]) for one in table(out / "cdf.csv")[:101]]
        assert cdf == pytest.approx(np.percentile(rates, range(101)))
        assert row[f"{kind}_p5"] == pytest.approx(np.percentile(rates, 5))
        jain = 1 / (1 + stats.variation(rates) ** 2)
        assert (row[f"{kind}_jain"], row[f"{kind}_jain_ci95"]) == pytest.approx(
            (jain.mean(), half_width(jain))
        )
        assert row[f"{kind}_jain_of_means"] == pytest.approx(
            1 / (1 + stats.variation(rates.mean(axis=1)) ** 2)
        )
        own, base = by_drop(total)
        paired = stats.ttest_rel(own, base).confidence_interval()
        assert row[gain] + np.array([-1, 1]) * row[f"{gain}_ci95"] == pytest.approx(tuple(paired))
        factor = own.mean() / base.mean()
        assert row[f"{gain}_percent"] == pytest.approx(100 * (factor - 1))
        assert row[f"{gain}_percent_ci95"] == pytest.approx(
            100 * half_width(own - factor * base) / base.mean()
        )
    terminal.show_results(study, summaries)
    shown = "goodput_gain_percent" if study.has_link else "gain_percent"
    assert f"{row[shown]:+z.1f} ± {row[f'{shown}_ci95']:.1f}" in capsys.readouterr().out
    if study.has_link:
        drawn = {name: figure.axes[0] for name, figure in plots.figures(study, summaries)}
        [bar] = drawn["bler"].collections[0].get_segments()
        assert bar[:, 1] == pytest.approx([row["bler_low"], row["bler_high"]])
        assert (drawn["bler"].get_yscale(), drawn["bler"].lines[-1].get_ydata()[0]) == ("log", 0.01)
        assert row["residual_bler_high"] == pytest.approx(1 - 0.025 ** (1 / 4))
        assert drawn["residual"].collections[0].get_segments()[0][1, 1] == row["residual_bler_high"]
        assert drawn["delay"].lines[0].get_ydata() == pytest.approx([4 / 3])


def test_an_absent_user_has_empty_cells_and_other_objectives_have_no_gain(scenario, tmp_path, no_plots):
    curves = [{"scheme": "noma", "objective": "max-min"}]
    swept = {"unicast": {}, "sweep.unicast.users": [1, 2], "slots": 1, "curves": curves}
    rows = grs.run_study(scenario, tmp_path / "out", overrides=COMPARED | IID | swept)
    assert [one["rate {2}"] == "" for one in table(tmp_path / "out/slots.csv")] == [True] * 3 + [False] * 3
    assert [row["gain"] is None for row in rows] == [False, False, True] * 2


def test_a_baseline_must_be_a_curve(scenario):
    with pytest.raises(ValueError, match="baseline: must be the label of a curve: 'grs', 'ofdma'"):
        load_study(scenario, {"baseline": "noma"})
