"""What holds for every plot: its axes, its labels and its refusals."""

import io
import subprocess
import sys
from dataclasses import replace
from functools import partial

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import grs_sionna as grs
from grs_sionna.plotting import plot_beams, plot_convergence, plot_power, plot_rate_region, plot_split

OF_A_DESIGN = [plot_split, plot_power, plot_beams, plot_convergence]
PAIR, H = grs.Demand({1: [1], 2: [2]}), [[[1, 0]], [[0, 1]]]
region = partial(plot_rate_region, power=10, no=1, schemes=["noma"], num_points=3)


def svg(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    return file.getvalue()


@pytest.mark.parametrize("plot", OF_A_DESIGN)
def test_the_callers_axes_are_used_and_nothing_else_changes(plot, design):
    ax, settings = Figure().add_subplot(), dict(matplotlib.rcParams)
    assert plot(design, ax=ax) is ax
    assert ax.has_data()
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("plot", OF_A_DESIGN)
@pytest.mark.slow
def test_the_legend_is_inside_the_figure_and_beside_the_data(plot, crowded):
    ax = plot(crowded)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= box.x0 < box.x1 <= ax.figure.bbox.x1
    assert 0 <= box.y0 < box.y1 <= ax.figure.bbox.y1


@pytest.mark.filterwarnings("ignore:Glyph")  # Whether a font has these scripts depends on the machine.
@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.slow
def test_labels_are_shown_as_they_are_written(own_axes):
    names = [r"_$\nothing^$", "Жанна 用户 $5 $6"]
    demand = grs.Demand({name: [name] for name in names})
    design = grs.optimize(demand, H, power=10, no=1)
    plots = [partial(plot, design) for plot in OF_A_DESIGN[:3]] + [partial(region, demand, H)]
    for plot, times in zip(plots, [2, 1, 1, 1], strict=True):
        text = svg(plot(ax=Figure().add_subplot() if own_axes else None))
        assert [text.count(f"{{{name}}}") for name in names] == [times, times]


@pytest.mark.filterwarnings("error")
def test_very_long_names_leave_room_for_the_data():
    demand = grs.Demand({"x" * 300 + end: [end] for end in "ab"})
    ax = plot_split(grs.optimize(demand, H, power=10, no=1))
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.2
    assert [label.get_text()[-2:] for label in ax.get_yticklabels()] == ["a}", "b}"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", OF_A_DESIGN[:3])
def test_a_design_that_sends_nothing_says_so(plot):
    assert "Nothing is sent" in svg(plot(grs.optimize(PAIR, [[[0]], [[0]]], power=1, no=1)))


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("plot", OF_A_DESIGN)
@pytest.mark.slow
def test_the_users_formulas_and_fonts_hold(plot, design, own_axes):
    with matplotlib.rc_context({"font.family": "serif", "font.size": 7}):
        ax = plot(design, ax=Figure().add_subplot() if own_axes else None)
        ax.set_ylabel("$R_2$")
        drawn = svg(ax)
    assert "$R_2$</text>" not in drawn
    texts = [ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels(), *ax.get_legend().get_texts()]
    assert {(text.get_fontfamily()[0], text.get_fontsize()) for text in texts} == {("serif", 7)}


def test_one_subcarrier_has_one_tick():
    ax = plot_power(grs.optimize(PAIR, H, power=10, no=1), stacked=True)
    assert [tick for tick in ax.get_xticks() if abs(tick) <= 0.5] == [0]
    assert [area.get_data().values[0] for area in ax.patches] == pytest.approx([50, 100], abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda d, plot=plot: plot(d.w), "design must be a Design.*ndarray") for plot in OF_A_DESIGN),
        *((lambda d, plot=plot: plot(d, ax=Figure()), "ax must be one.*Figure") for plot in OF_A_DESIGN),
        (lambda d: plot_beams(d, ax=Figure().add_subplot(polar=True)), "rectangular.*PolarAxes"),
        (lambda d: plot_beams(d, subcarrier=12), "subcarrier must be from 0 to 11"),
        (lambda d: plot_beams(d, subcarrier=-1), "subcarrier must be an integer"),
        (lambda d: plot_beams(d, array="planar"), "array must be one of"),
        (lambda d: plot_beams(d, spacing=0), "spacing must be"),
        (lambda d: plot_convergence(), "at least one Design"),
        (lambda d: plot_convergence(d, replace(d, objective_name="max-min")), "same kind of objective"),
        (lambda d: region(d, H), "demand must be a Demand, got Design"),
        (lambda d: region(d.demand, H), "two message units.*has 3"),
        (lambda d: region(PAIR, H, schemes="grs"), "schemes must be a list"),
        (lambda d: region(PAIR, H, schemes=[]), "schemes must be a list"),
        (lambda d: region(PAIR, H, schemes=["grs", "rsma"]), "schemes must be one of.*'rsma'"),
        (lambda d: region(PAIR, H, num_points=1), "num_points must be"),
        (lambda d: region(PAIR, H[:1]), "h has 1 users"),
        (lambda d: region(PAIR, H, ax=Figure().subplots(2)), "ax must be one.*ndarray"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(call, message, design):
    with pytest.raises(ValueError, match=message):
        call(design)
    assert not pyplot.get_fignums()


@pytest.mark.slow
def test_the_package_loads_on_first_use_without_pyplot_or_sionna():
    code = "import sys, grs_sionna; grs_sionna.plotting.plot_split; print(*sys.modules)"
    listing = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert not set(listing.split()) & {"matplotlib.pyplot", "sionna", "cvxpy"}
