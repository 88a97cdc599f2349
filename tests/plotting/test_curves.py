"""The convergence plot and the rate region, read back from the figure."""

import math
from dataclasses import replace

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.plotting import plot_convergence, plot_rate_region
from grs_sionna.plotting.styles import curve_styles

UNICAST = grs.Demand({1: [1], 2: [2]})


def regions(demand, h, **options):
    return {line.get_label(): line.get_xydata() for line in plot_rate_region(demand, h, **options).lines}


def test_convergence_ends_at_the_capacity():
    design = grs.optimize(grs.Demand({1: [1]}), [[[2], [1], [0.1]]], power=3.0, no=1.0)
    capacity = (math.log2(17 / 2) + math.log2(17 / 8)) / 3
    ax = plot_convergence(design)
    assert ax.lines[0].get_ydata()[-1] < 5e-3
    assert float(ax.lines[0].get_label().split(": ")[1]) == pytest.approx(capacity, rel=2e-3)


def test_an_estimate_that_overshoots_shows_as_closing_in(design):
    [line] = plot_convergence(replace(design, objective=10.0, history=(15, 10.1, 9, 10.01))).lines
    assert line.get_ydata() == pytest.approx([0.5, 0.1, 0.1, 0.001])


def test_curves_that_coincide_are_told_apart(design):
    ax = plot_convergence(design, replace(design, history=()), replace(design, scheme="noma"))
    curves = ax.lines[:3]
    assert len({line.get_label() for line in curves}) == len({line.get_marker() for line in curves}) == 3
    assert [line.get_color() for line in curves] == [
        curve_styles([scheme])[0]["color"] for scheme in ("grs", "grs", "noma")
    ]


@pytest.mark.slow
def test_one_antenna_gives_the_capacity_region_of_the_degraded_channel():
    drawn = regions(UNICAST, [[[1]], [[0.2]]], power=100, no=1, schemes=["grs", "noma-sic"], num_points=8)
    for corners in drawn.values():
        strong, weak = corners.T
        power = 2**strong - 1
        assert weak == pytest.approx(np.log2(1 + 0.04 * (100 - power) / (1 + 0.04 * power)), abs=0.01)
        assert len(corners) == 8
        assert (strong[0], weak[-1]) == (0, 0)
        assert np.hypot(*np.diff(corners, axis=0).T).max() < 2.5


def test_orthogonal_users_share_only_the_power():
    drawn = regions(UNICAST, [[[1, 0]], [[0, 1]]], power=10, no=1, schemes=["noma", "ofdma"], num_points=6)
    assert (2 ** drawn["noma"] - 1).sum(axis=1) == pytest.approx([10] * 6, rel=1e-3)
    assert drawn["ofdma"].sum(axis=1) == pytest.approx(math.log2(11), rel=1e-3)


def test_a_multicast_unit_is_on_its_own_axis_whatever_the_weights_and_minimums():
    demand = grs.Demand({1: ["own", "both"], 2: ["both"]}, weights={1: 0.0}, min_rates={(1, 2): 50.0})
    ax = plot_rate_region(demand, [[[1]], [[0.5]]], power=12, no=1, schemes=["grs"], num_points=2)
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0, 2], [math.log2(13), 0]]), abs=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Rate of {1} (bit/s/Hz)", "Rate of {1,2} (bit/s/Hz)")


def test_a_user_without_a_channel_flattens_the_region():
    [corners] = regions(UNICAST, [[[1]], [[0]]], power=3, no=1, schemes=["grs"]).values()
    assert corners == pytest.approx(np.array([[0, 0], [2, 0]]), abs=1e-3)
