"""Throughput and the largest constellation in tables, terminal and plot, from made-up deliveries."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from grs_sionna.plotting.styles import house_style
from grs_sionna.study import runner
from grs_sionna.study.results import plots, terminal
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.results.summary import summarise
from grs_sionna.study.results.troubles import troubles
from grs_sionna.study.scenario.reader import load_study
from tests.released.surface import HERE
from tests.study.samples import link_record, table

GOODPUTS, DATA_SHARES = np.array([2.0, 4.0, 5.0]), np.array([0.9, 0.8, 0.5])


@pytest.fixture
def run(scenario, tmp_path, no_plots, made_up_link):
    slots = {scheme: iter(zip(GOODPUTS, DATA_SHARES, strict=True)) for scheme in ("grs", "ofdma")}

    def delivery(design, *_):
        goodput, share = next(slots[design.scheme])
        capped = 0.6 if design.scheme == "ofdma" else 0.02
        return link_record(design, goodput, {}, mbps_per_rate=4 * 0.03 * share, capped=capped)

    made_up_link(delivery)

    def finished(link):
        study = load_study(scenario, {"link": link, "sweep.system.snr_db": [30]})
        return study, runner.run(study, tmp_path / "out", jobs=1)

    return finished


def test_throughput_is_the_mean_of_each_slots_net_goodput(run, tmp_path):
    run({"pilots": True})
    row, net = table(tmp_path / "out/results.csv")[0], GOODPUTS * DATA_SHARES
    assert list(row)[list(row).index("failed") :][:4] == ["failed", "throughput", "throughput_ci95", "capped"]
    assert float(row["goodput"]) == pytest.approx(GOODPUTS.mean())
    assert float(row["throughput"]) == pytest.approx(net.mean())
    assert float(row["throughput_ci95"]) == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(net))


@pytest.mark.parametrize(
    ("link", "shown"),
    [({}, "goodput"), ({"pilots": True}, "throughput"), ({"cyclic_prefix": 1}, "throughput")],
)
@pytest.mark.slow
def test_the_terminal_and_the_plot_are_net_of_pilots_and_prefix(run, capsys, link, shown):
    study, summaries = run(link)
    terminal.show_results(study, summaries)
    text, value = capsys.readouterr().out, summaries[0].row[shown]
    assert shown.capitalize() in text
    assert f"{value:.3f} ±" in text
    with house_style():
        [axes] = dict(plots.figures(study, summaries))["goodput"].axes
    assert shown in axes.get_ylabel()
    assert axes.lines[0].get_ydata() == pytest.approx([value])


def test_a_curve_that_the_largest_constellation_holds_down_is_named(run):
    _, summaries = run({})
    assert [one.row["capped"] for one in summaries] == pytest.approx([0.02, 0.6])
    [line] = [line for line in troubles(summaries) if "constellation" in line]
    assert line.startswith("ofdma is held down")
    assert "60% of its payload at system.snr_db = 30" in line
    assert "no gain of splitting" in line


def test_under_nr_the_limit_is_the_last_mcs(scenario, run):
    _, summaries = run({})
    [point] = load_study(
        scenario, {"system.subcarriers": 12, "link": {"standard": "nr", "mcs_table": 1}}
    ).points
    lines = troubles([replace(one, point=point) for one in summaries])
    assert any(line.startswith("ofdma is held down by the last MCS of table 1 (60%") for line in lines)


def test_a_folder_of_the_first_release_has_a_throughput_and_an_empty_capped(tmp_path):
    with read_folder(shutil.copytree(HERE / "results-1", tmp_path / "out")) as folder:
        system, summaries = folder.study.first.system, summarise(folder)
    for one, stored in zip(summaries, table(HERE / "results-1/results.csv"), strict=True):
        bit_rate = one.row["throughput"] * system.subcarriers * system.subcarrier_spacing_hz
        assert bit_rate == pytest.approx(float(stored["goodput_mbps"]) * 1e6)
        assert one.row["capped"] is None
