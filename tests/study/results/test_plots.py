import numpy as np
import pytest

from grs_sionna.plotting.styles import curve_styles, house_style
from grs_sionna.study import runner
from grs_sionna.study.results.plots import figures
from grs_sionna.study.scenario.reader import load_study

SCHEMES = ["grs", "1l-rs", "noma", "noma-sic", "ofdma"]


@pytest.fixture
def drawn(scenario, tmp_path, no_plots):
    def draw(overrides):
        study = load_study(scenario, overrides)
        summaries = runner.run(study, tmp_path / "out", jobs=1)
        with house_style():
            return [one.row for one in summaries], dict(figures(study, summaries))

    return draw


@pytest.mark.slow
def test_curves_show_the_results_in_order_with_their_intervals(drawn):
    rows, plots = drawn({"sweep.system.snr_db": [20, 0, 10]})
    [axes] = plots["objective"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "Weighted sum rate (bit/s/Hz)")
    assert [text.get_text().strip() for text in plots["objective"].legends[0].texts] == ["grs", "ofdma"]
    general = [rows[2], rows[4], rows[0]]
    line = next(line for line in axes.lines if line.get_marker() == "o")
    assert line.get_xydata().tolist() == [[10 * i, row["objective"]] for i, row in enumerate(general)]
    lengths = [np.ptp(segment[:, 1]) for segment in axes.collections[0].get_segments()]
    assert lengths == pytest.approx([2 * row["objective_ci95"] for row in general])


@pytest.mark.slow
def test_a_second_swept_key_makes_panels_that_show_every_point(drawn):
    rows, plots = drawn({"slots": 1, "sweep.channel.spread_deg": [5, 20], "sweep.system.snr_db": [0, 30]})
    panels = plots["objective"].axes
    assert [axes.get_title() for axes in panels] == ["system.snr_db = 0", "system.snr_db = 30"]
    assert panels[0].get_xlabel() == "Spread (degrees)"
    assert panels[0].get_ylim()[1] > max(row["objective"] for row in rows)


def test_minimum_rates_add_a_plot_of_the_outage(drawn):
    _, plots = drawn({"slots": 1, "schemes": "ofdma", "sweep.min_rates.1": [0, 100]})
    [axes] = plots["outage"].axes
    assert axes.get_xlabel() == "Minimum rate of {1} (bit/s/Hz)"
    assert axes.lines[0].get_ydata().tolist() == [0, 1]


def test_a_scheme_keeps_its_colour_and_no_curve_relies_on_it():
    styles = curve_styles([*SCHEMES, "grs", "grs"])
    assert [style["color"] for style in styles[:5]] == [curve_styles([one])[0]["color"] for one in SCHEMES]
    for key in ("marker", "linestyle"):
        assert len({style[key] for style in styles}) == len(styles)


def test_a_power_in_watts_is_shown_in_dbm(drawn):
    system = {"antennas": 2, "subcarriers": 4, "noise_w": 1e-3}
    _, plots = drawn({"slots": 1, "schemes": "ofdma", "system": system, "sweep.system.power_w": [2e-3, 0.5]})
    [axes] = plots["objective"].axes
    assert axes.get_xlabel() == "Transmit power (dBm)"
    assert axes.lines[0].get_xdata() == pytest.approx([3.01, 26.99], abs=0.01)
    assert not (axes.get_xticks() % 5).any()


@pytest.mark.slow
def test_error_rates_are_marked_at_the_swept_values(drawn):
    _, plots = drawn({"slots": 1, "link": {}, "sweep.system.snr_db": [0, 10]})
    marked = [line for line in plots["bler"].axes[0].lines if line.get_marker() in ("o", "D")]
    assert {x for line in marked for x in line.get_xdata()} == {0, 10}
