"""Slow fading against closed forms, brute force, outside values and the paper's own algorithm."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

import grs_sionna as grs
from grs_sionna.fading import draw_channels, one_ring
from tests.plain import SEVEN_MESSAGES, assert_achievable, rayleigh, unicast_requests

SCHEMES = ("grs", "1l-rs", "noma", "noma-sic", "ofdma")

# Sum rates for theta = pi/9 ... 4 pi/9. They are local optima (MATLAB, CVX, WMMSE), stored in the repository
# snowztail/rate-splitting-multiple-access-for-downlink-communication-systems.
OUTSIDE = {
    "grs": (11.6864, 13.5309, 14.7095, 15.2511),
    "noma": (9.8683, 13.2256, 14.7090, 15.2504),
    "noma-sic": (8.6475, 8.6475, 8.6456, 8.6425),
}
DIRTY_PAPER = (12.5851, 14.2639, 15.0057, 15.2765)


def water_filling(gains, power, weights=1.0):
    def powers(level):
        return np.maximum(weights * level - 1 / gains, 0)

    level = brentq(
        lambda level: powers(level).sum() - power, 0, 1e3 * (power + (1 / gains).sum()), xtol=1e-14
    )
    return np.mean(weights * np.log2(1 + gains * powers(level)))


@pytest.mark.parametrize("step", range(4))
@pytest.mark.parametrize("scheme", OUTSIDE)
def test_outside_values_are_reached(scheme, step):
    h = np.exp(1j * np.pi / 9 * np.outer([0, step + 1], range(4)))[:, None]
    design = grs.optimize(grs.Demand(unicast_requests(2)), h, power=100, no=1, scheme=scheme)
    assert 0.999 * OUTSIDE[scheme][step] <= design.objective <= DIRTY_PAPER[step]


@pytest.mark.parametrize("no", [30.0, 1.0, 1e-4])
@pytest.mark.parametrize(("scheme", "solver"), [*product(SCHEMES, ["fast"]), ("grs", "cccp")])
@pytest.mark.slow
def test_one_user_gets_water_filling(scheme, solver, no):
    h = rayleigh(1, 1, 12, 2)
    design = grs.optimize(grs.Demand({1: [1]}), h, power=12, no=no, scheme=scheme, solver=solver)
    expected = water_filling((np.abs(h[0]) ** 2).sum(axis=1) / no, 12)
    assert expected * (1 - 1e-3) <= design.objective <= expected * (1 + 1e-9)


def test_a_coding_gap_is_more_noise_for_one_user():
    h = rayleigh(2, 1, 8, 2)
    design = grs.optimize(grs.Demand({1: [1]}), h, power=8, no=0.1, gap_db=10)
    assert design.objective == pytest.approx(water_filling((np.abs(h[0]) ** 2).sum(axis=1), 8), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_ofdma_matches_a_search_over_all_assignments(seed):
    h, weights = rayleigh(seed, 2, 6, 2), np.array([1.0, 1.3])
    gains = (np.abs(h) ** 2).sum(axis=2) * 3
    best = max(
        water_filling(gains[list(k), range(6)], 6, weights[list(k)]) for k in product([0, 1], repeat=6)
    )
    design = grs.optimize(grs.Demand(unicast_requests(2), {2: 1.3}), h, power=6, no=1 / 3, scheme="ofdma")
    assert design.objective == pytest.approx(best, rel=1e-3)
    assert ((np.abs(design.w).sum(axis=2) > 0).sum(axis=0) <= 1).all()


@pytest.mark.parametrize(("scheme", "decoding"), [("grs", "sic"), ("grs", "joint"), ("noma-sic", "sic")])
def test_one_antenna_reaches_the_degraded_broadcast_capacity(scheme, decoding):
    strong = np.linspace(0, 1, 100_001)
    boundary = np.log2(1 + 100 * strong) + 2 * np.log2((1 + 5) / (1 + 5 * strong))
    demand, h = grs.Demand(unicast_requests(2), {2: 2}), np.sqrt([[[100]], [[5]]])
    design = grs.optimize(demand, h, power=1, no=1, scheme=scheme, decoding=decoding)
    assert design.objective == pytest.approx(boundary.max(), rel=1e-3)


@pytest.mark.parametrize("no", [10.0, 0.01])
def test_three_schemes_coincide_in_the_papers_setting(no):
    demand, h = grs.Demand(SEVEN_MESSAGES), draw_channels(one_ring(4, [30] * 3, 10), 12, rng=0)
    values = [grs.optimize(demand, h, power=12, no=no, scheme=scheme).objective for scheme in SCHEMES[:3]]
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)


def test_splitting_gains_on_unicast_to_alike_users():
    demand, h = grs.Demand(unicast_requests(3)), draw_channels(one_ring(4, [30] * 3, 10), 72, rng=0)
    grs_, one_layer, noma = (
        grs.optimize(demand, h, power=72, no=0.01, scheme=s).objective for s in SCHEMES[:3]
    )
    assert grs_ > 1.005 * one_layer > 1.04 * noma


@pytest.mark.parametrize(
    ("objective", "min_rates"), [("weighted-sum", None), ("max-min", None), ("weighted-sum", {(2, 3): 2.0})]
)
@pytest.mark.slow
def test_fast_matches_the_papers_algorithm(objective, min_rates):
    demand, h = grs.Demand(SEVEN_MESSAGES, {1: 2}, min_rates), rayleigh(3, 3, 3, 3)
    fast, cccp = (
        grs.optimize(demand, h, power=3, no=0.03, objective=objective, solver=s) for s in ("fast", "cccp")
    )
    assert_achievable(cccp, h)
    assert list(cccp.history) == sorted(cccp.history)
    assert 0.998 * cccp.objective <= fast.objective <= 1.05 * cccp.objective
