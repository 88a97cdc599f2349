"""OFDMA against every assignment of the subcarriers, and against closed forms."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

import grs_sionna as grs
from benchmarks.problems import at_snr, varied_problem
from grs_sionna.fading import draw_channels, iid
from tests.plain import assert_achievable, least_power, rayleigh, unicast_requests, water_filling

pytestmark = pytest.mark.slow

WIDTH, NO = 5, 0.1


def channel(seed):
    return rayleigh(seed, 3, WIDTH, 2) * np.array([1, 0.6, 0.3])[:, None, None]


def assignments(h):
    """Each user's gains, under every assignment that leaves nobody out."""
    gain = (np.abs(h) ** 2).sum(axis=2) / NO
    for owner in product(range(3), repeat=WIDTH):
        if len(set(owner)) == 3:
            yield [gain[k, np.equal(owner, k)].tolist() for k in range(3)]


def highest_level(gains, weights):
    def excess(level):
        return sum(least_power(g, level * a * WIDTH) for g, a in zip(gains, weights, strict=True)) - WIDTH

    return brentq(excess, 0, 20)


@pytest.mark.parametrize("seed", range(12))
def test_max_min_is_that_of_the_best_assignment(seed):
    h, weights = channel(seed), [(1, 1, 1), (1, 2, 0.5), (0.001, 1, 1)][seed % 3]
    demand = grs.Demand(unicast_requests(3), dict(enumerate(weights, 1)))
    design = grs.optimize(demand, h, power=WIDTH, no=NO, scheme="ofdma", objective="max-min")
    assert_achievable(design, h)
    best = max(highest_level(gains, weights) for gains in assignments(h))
    assert design.objective == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_minimum_rates_cost_what_they_do_in_the_best_assignment(seed):
    h = channel(seed)
    least = [0.01, 0.5, 0.98][seed % 3] * max(highest_level(gains, (0, 1, 1)) for gains in assignments(h))
    demand = grs.Demand(unicast_requests(3), {2: 0, 3: 0}, {2: least, 3: least})
    design = grs.optimize(demand, h, power=WIDTH, no=NO, scheme="ofdma")
    assert_achievable(design, h)
    best = max(
        water_filling(own, WIDTH - sum(least_power(gains, least * WIDTH) for gains in others))
        for own, *others in assignments(h)
    )
    assert design.objective == pytest.approx(best / WIDTH, rel=5e-3)


def test_a_multicast_beam_reaches_orthogonal_users():
    h, demand = np.array([[[1, 0]], [[0, 0.99]]]), grs.Demand({1: ["a"], 2: ["a"]})
    design = grs.optimize(demand, h, power=1, no=0.01, scheme="ofdma")
    assert design.objective == pytest.approx(np.log2(1 + 100 / (1 + 0.99**-2)), rel=1e-3)


def test_one_message_leaves_nothing_to_split():
    h, demand = draw_channels(iid(4, 2, gain_db=[0, -10]), 72, rng=2), grs.Demand({1: ["a"], 2: ["a"]})
    ofdma, general = (grs.optimize(demand, h, power=72, no=0.01, scheme=s) for s in ("ofdma", "grs"))
    assert ofdma.objective == pytest.approx(general.objective, rel=1e-3)
    assert ofdma.objective == pytest.approx(grs.capacity_bound(demand, h, power=72, no=0.01), rel=5e-3)


@pytest.mark.parametrize("objective", ["max-min", "proportional-fair"])
def test_with_more_units_than_bundles_a_fair_objective_is_zero_at_once(objective):
    demand = grs.Demand({1: [1, 4], 2: [2, 4], 3: [3]})
    h = grs.fading.draw_channels(grs.fading.iid(4, 3), 24, rng=0)
    options = {"power": 24, "no": 0.1, "bundle": 12, "objective": objective}
    design = grs.optimize(demand, h, scheme="ofdma", **options)
    assert (design.objective, len(design.history)) == (0, 1)
    assert grs.optimize(demand, h, scheme="ofdma", gap_db=1, warm_start=design, **options).objective == 0
    assert grs.optimize(demand, h, scheme="noma-sic", **options).objective > 0.2


@pytest.mark.slow
def test_weak_multicast_units_get_assignments_until_these_agree():
    demand, h, snr_db, objective = varied_problem(2129)
    options = {"scheme": "ofdma", "objective": objective, **at_snr(h, snr_db)}
    thorough = grs.optimize(demand, h, num_starts=20, **options)
    assert grs.optimize(demand, h, **options).objective > 0.99 * thorough.objective
