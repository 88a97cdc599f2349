"""What the plots of layers draw, read back from the figure."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.fading import steering_vectors
from grs_sionna.plotting import plot_beams, plot_power, plot_split

ONE_USER = grs.Demand({1: [1]})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def users(label):
    return frozenset(map(int, label.strip("{}").split(",")))


def test_bars_are_the_parts_laid_end_to_end(design):
    ax = plot_split(design)
    units = [users(label.get_text()) for label in ax.get_yticklabels()]
    ends, drawn = dict.fromkeys(units, 0.0), {}
    for bars in ax.containers:
        for bar in bars:
            unit = units[round(bar.get_center()[1])]
            assert bar.get_x() == pytest.approx(ends[unit])
            ends[unit] += bar.get_width()
            drawn[unit, users(bars.get_label())] = bar.get_width()
    assert any(unit != layer and rate > 0.1 for (unit, layer), rate in drawn.items())
    assert drawn == pytest.approx({(unit, layer): design.split[unit][layer] for unit, layer in drawn})
    assert ends == pytest.approx(design.rates, rel=5e-3)
    assert [float(text.get_text()) for text in ax.texts] == [round(design.rates[unit], 2) for unit in units]


def test_one_users_power_is_water_filling():
    # Floors of 1/4, 1 and 100 under a level of 17/8 take the power 3.
    design = grs.optimize(ONE_USER, [[[2], [1], [0.1]]], power=3.0, no=1.0, tolerance=1e-6)
    [line] = plot_power(design).lines
    assert line.get_ydata()[:2] == pytest.approx(10 * np.log10([15 / 8, 9 / 8]), abs=0.01)
    [area] = plot_power(design, stacked=True).patches
    assert area.get_data().values == pytest.approx([62.5, 37.5, 0], abs=0.01)
    assert area.get_data().edges.tolist() == [-0.5, 0.5, 1.5, 2.5]


def test_powers_are_stacked(design):
    below = np.zeros(12)
    for area in plot_power(design, stacked=True).patches:
        beams = design.w[design.layers.index(users(area.get_label()))]
        assert area.get_data().baseline == pytest.approx(below)
        below = below + [100 * np.vdot(beam, beam).real / 24 for beam in beams]
        assert area.get_data().values == pytest.approx(below)
    assert below.sum() == pytest.approx(100, abs=0.3)


@pytest.mark.parametrize(
    ("array", "spacing", "azimuth"), [("linear", 0.5, 25), ("linear", 0.3, -40), ("circular", 0.4, 130)]
)
def test_a_matched_beam_peaks_at_its_user_with_the_array_gain(array, spacing, azimuth):
    h = np.tile(steering_vectors(8, azimuth, array=array, spacing=spacing), (1, 3, 1))
    design = grs.optimize(ONE_USER, h, power=7.0, no=1.0)
    x, y = plot_beams(design, array=array, spacing=spacing).lines[0].get_data()
    assert x[y.argmax()] == azimuth
    assert y.max() == pytest.approx(10 * math.log10(8), abs=1e-3)


@pytest.mark.parametrize("subcarrier", [None, 0, 11])
def test_patterns_match_a_plain_sum(design, subcarrier):
    lines = plot_beams(design, subcarrier=subcarrier).lines
    assert len(lines) > 3
    for line in lines:
        beams = design.w[design.layers.index(users(line.get_label()))]
        beams = beams if subcarrier is None else [beams[subcarrier]]
        for azimuth, gain_db in line.get_xydata()[::37]:
            turn = cmath.exp(1j * math.pi * math.sin(math.radians(azimuth)))
            power = np.mean([abs(sum(turn**m * w for m, w in enumerate(beam))) ** 2 for beam in beams])
            assert 10 ** (gain_db / 10) == pytest.approx(power / 2, abs=1e-10)


def test_a_layer_that_is_silent_on_the_subcarrier_has_no_curve():
    h = [[[1, 1], [0.1, 0.1]], [[0.1, 0.1], [1, 1]]]
    design = grs.optimize(grs.Demand({1: [1], 2: [2]}), h, power=2.0, no=0.1, scheme="ofdma")
    assert [legend(plot_beams(design, subcarrier=n)) for n in (0, 1)] == [["{1}"], ["{2}"]]


@pytest.mark.parametrize("plot", [plot_split, plot_power, plot_beams])
def test_dead_layers_and_traces_are_left_out(plot, design):
    rates = np.array([1, 0, 1e-5, 1e-5, 0, 1, 0])
    amplitudes = np.array([0.3, 0, 1e-4, 0.3, 0, 1e-4, 0])
    made = replace(design, layer_rates=rates, w=np.ones_like(design.w) * amplitudes[:, None, None])
    assert legend(plot(made)) == ["{1}", "{1,2}", "{2,3}"]


def test_the_least_of_many_layers_are_summed(crowded):
    least = np.argsort(crowded.layer_rates)[:3]
    expected = [f"{{{user}}}" for user in range(12) if user not in least] + ["3 others"]
    split, power, beams = (plot(crowded) for plot in (plot_split, plot_power, plot_beams))
    assert legend(split) == legend(power) == legend(beams) == expected
    assert sum(bar.get_width() for bar in split.containers[-1]) == pytest.approx(
        crowded.layer_rates[least].sum()
    )
    power = plot_power(crowded, stacked=True)
    assert power.patches[-1].get_data().values.sum() == pytest.approx(100)
    assert len({(area.get_facecolor(), area.get_hatch()) for area in power.patches}) == 10
    broadside = (np.abs(crowded.w[least].sum(axis=2)) ** 2).sum(axis=0).mean()
    assert np.interp(0, *beams.lines[-1].get_data()) == pytest.approx(10 * math.log10(broadside))


def test_a_layer_keeps_its_colour_across_plots_and_designs(design, channel):
    no_layer_for_user_2 = grs.Demand({1: [1], 2: [2], 3: [2, 3]})
    other = grs.optimize(no_layer_for_user_2, channel, power=24, no=0.02, scheme="noma", objective="max-min")
    colours = {area.get_label(): area.get_facecolor() for area in plot_power(design, stacked=True).patches}
    again = {bars.get_label(): bars[0].get_facecolor() for bars in plot_split(other).containers}
    shared = colours.keys() & again.keys()
    assert shared
    assert list(colours) != list(again)
    assert all(colours[label] == again[label] for label in shared)
    assert not {again[label] for label in again.keys() - shared} & set(colours.values())


@pytest.mark.parametrize("plot", [plot_beams, plot_power])
def test_a_layers_streams_add_up_in_power(plot, design):
    streams = replace(design, w=design.w[..., None] * np.array([0.6, 0.8j]), rx_antennas=2)
    drawn, expected = (
        [*(line.get_ydata() for line in ax.lines), *(patch.get_path().vertices for patch in ax.patches)]
        for ax in map(plot, (streams, design))
    )
    assert drawn
    for ours, theirs in zip(drawn, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
