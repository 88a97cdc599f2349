"""Starts that a poor local optimum would otherwise hide."""

from itertools import combinations

import numpy as np
import pytest

import grs_sionna as grs
from benchmarks.problems import at_snr, varied_problem
from grs_sionna.fading import draw_channels, one_ring
from tests.plain import assert_achievable, water_filling


def best_subset(h, no):
    """The sum rate of zero forcing with water-filling, for the best users on a flat channel."""
    subsets = (users for size in range(1, len(h) + 1) for users in combinations(range(len(h)), size))
    costs = ((np.abs(np.linalg.pinv(h[list(users)])) ** 2).sum(axis=0) for users in subsets)
    return max(water_filling(1 / (no * cost), 1) for cost in costs)


@pytest.mark.slow
@pytest.mark.parametrize("num_users", [3, 4])
def test_sdma_is_not_below_zero_forcing_on_fewer_users(num_users):
    demand, shares = grs.Demand({k: [k] for k in range(num_users)}), []
    for seed in range(40):
        h = draw_channels(one_ring(4, [0] * num_users, 25), 1, rng=seed)
        design = grs.optimize(demand, h.repeat(24, axis=1), power=24, no=0.01, scheme="noma")
        shares.append(design.objective / best_subset(h[:, 0], 0.01))
    assert min(shares) > 0.985  # The selection is greedy, so it may miss the best subset.


@pytest.mark.slow
def test_runs_that_agree_on_few_subcarriers_are_shaken_too():
    """Four users on three antennas: most runs end at SDMA's 28.41, and splitting can reach 29.52.

    Rounding decides which seeds miss it, and about one in eight does.
    """
    demand, h, snr_db, objective = varied_problem(2154)
    options = {"objective": objective, "decoding": "sic", **at_snr(h, snr_db)}
    designs = [grs.optimize(demand, h, seed=seed, **options) for seed in range(7)]
    for design in designs:
        assert_achievable(design, h)
    assert np.median([design.objective for design in designs]) > 0.995 * 29.52


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "reachable"), [("noma", 6.53), ("1l-rs", 7.62)])
@pytest.mark.parametrize("seed", [0, 3, 7])
def test_a_light_user_keeps_its_beams_beside_a_heavy_one_who_is_alike(seed, scheme, reachable):
    """Two users at 32 dB under proportional fairness. Soft runs alone end up to 12% lower."""
    demand, h, snr_db, objective = varied_problem(2406)
    design = grs.optimize(demand, h, scheme=scheme, objective=objective, seed=seed, **at_snr(h, snr_db))
    assert_achievable(design, h)
    assert design.objective > 0.99 * reachable
