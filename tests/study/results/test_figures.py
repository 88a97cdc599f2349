"""The options of `plot` and `plot_study`, and the region, read back from the figure."""

from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.optimize import linprog

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.plotting import plot_split
from grs_sionna.study.results import plots
from grs_sionna.study.results.figures.user_plots import outer_corners
from tests.study.samples import table

ODD = "noma (zf, bundle=2)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("region")
    curves = [{"scheme": "noma", "solver": "zf", "bundle": 2, "label": ODD}]
    overrides = {"slots": 2, "region.points": 4, "schemes": ["grs", "1l-rs", "bound"], "curves": curves}
    with mock.patch.object(plots, "draw_plots", return_value=[]):
        grs.run_study("region", out, overrides=overrides)
    return out


def draw(folder, name, **options):
    return grs.plot_study(folder, name, ax=Figure().add_subplot(), **options)


@pytest.mark.slow
def test_the_regions_reach_their_weighted_sums_and_lie_within_the_bound(folder):
    lines = {line.get_label(): line.get_xydata() for line in draw(folder, "region").lines}
    for row in table(folder / "results.csv"):
        angle = np.radians(float(row["region.angle_deg"]))
        reach = {label: (xy @ [np.cos(angle), np.sin(angle)]).max() for label, xy in lines.items()}
        assert reach[row["curve"]] == pytest.approx(float(row["objective"]), rel=5e-3)
        assert reach[row["curve"]] <= reach["capacity bound"] * (1 + 1e-6)


def test_the_outer_corners_are_those_of_a_linear_program():
    rng = np.random.default_rng(0)
    lines = np.column_stack([rng.random((8, 2)), 1 + 0.2 * rng.random(8)])
    corners = np.array(outer_corners(lines.tolist()))
    for weights in rng.random((10, 2)):
        assert (corners @ weights).max() == pytest.approx(-linprog(-weights, lines[:, :2], lines[:, 2]).fun)
    assert outer_corners([(1, 0, 2)]) == []


def test_curves_are_chosen_ordered_and_renamed_and_coinciding_markers_nest(folder):
    ax = draw(folder, "objective", curves=["1l-rs", "grs"], labels={"grs": "$R_2$"})
    assert [text.get_text() for text in ax.get_legend().texts] == ["1l-rs", "$R_2$"]
    under, over = ax.get_legend_handles_labels()[0]
    assert under.get_xdata().tolist() == over.get_xdata().tolist() == [0, 30, 60, 90]
    assert under.get_markersize() > 1.5 * over.get_markersize()
    assert under.get_linewidth() > over.get_linewidth()


def test_a_region_marks_only_mean_rates(folder):
    rates = {float(row["rate"]) for row in table(folder / "units.csv")}
    for line in draw(folder, "region", curves=["grs", ODD]).lines:
        marked = line.get_xydata()[line.get_markevery()].ravel()
        assert len(marked) >= 4
        assert all(any(value == pytest.approx(rate, rel=1e-4) for rate in rates) for value in marked)


@pytest.mark.slow
def test_a_unit_looks_as_in_a_design(folder):
    demand = grs.Demand({user: [user] for user in range(1, 5)})
    design = grs.optimize(demand, np.eye(4)[:, None], power=4, no=1, scheme="noma")
    looks = [
        {bars.get_label(): (bars[0].get_facecolor(), bars[0].get_hatch()) for bars in ax.containers}
        for ax in (draw(folder, "units", panel=0), plot_split(design, ax=Figure().add_subplot()))
    ]
    assert len(looks[0]) == 2
    assert looks[0].items() < looks[1].items()


def test_the_flags_work_together(folder, tmp_path):
    (tmp_path / "red.mplstyle").write_text("figure.facecolor: red\nsavefig.dpi: 40")
    flags = ["--size", "column", "--style", tmp_path / "red.mplstyle", "--out", tmp_path / "paper"]
    flags += ["--only", "gain", "--baseline", ODD, "--curves", f"{ODD},grs", "--label", f"{ODD}=$Z_f$"]
    result = CliRunner().invoke(main, ["plot", str(folder), *map(str, flags)])
    assert (result.exit_code, f"Gain over {ODD}" in result.output) == (0, True)
    [picture] = map(imread, (tmp_path / "paper").iterdir())
    assert (picture.shape[1], picture[0, 0].tolist()) == (140, [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--size wide", 'size must be "column"'),
        ("--size nanx3", "size must be from 1.5 to 30"),
        ("--style nowhere", "neither a file nor"),
        ("--style {}/progress.sqlite", "style: "),
        ("--curves grs,sdma", "no curve 'sdma'"),
        ("--label grs", "OLD=NEW"),
        (r"--label grs=$\nothing$", "cannot read the formula"),
        ("--baseline sdma", "baseline: there is no curve"),
        ("--only pie", "there is no plot 'pie'"),
        ("--only bler", "needs a [link]"),
        ("--only gain", "needs a baseline"),
        ("--only region --out {}/results.csv", "cannot take the plots"),
    ],
)
def test_a_bad_option_is_named(folder, flags, cause):
    result = CliRunner().invoke(main, ["plot", str(folder), *(one.format(folder) for one in flags.split())])
    assert (result.exit_code, cause in result.output) == (2, True)


def test_a_plot_with_several_panels_asks_for_one(folder):
    with pytest.raises(ValueError, match=r"panel must choose among the 4 .* 1 for region.angle_deg = 30"):
        draw(folder, "cdf")
