"""Power-domain NOMA, with an order of the users on each subcarrier."""

from itertools import combinations

import numpy as np
import pytest

import grs_sionna as grs
from benchmarks.problems import at_snr, varied_problem
from grs_sionna.fading import draw_channels, iid
from tests.plain import (
    OBJECTIVES,
    SEVEN_MESSAGES,
    assert_achievable,
    rayleigh,
    unicast_requests,
    water_filling,
)

pytestmark = pytest.mark.slow


def best_users_capacity(h, no):
    return water_filling((np.abs(h) ** 2).sum(axis=2).max(axis=0) / no, h.shape[1]) / h.shape[1]


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(6))
def test_one_user_decodes_all_that_a_subcarrier_carries(seed, objective):
    demand = grs.Demand(SEVEN_MESSAGES if seed % 2 else unicast_requests(3), {2: 1.5, 3: 2})
    h = rayleigh(seed, 3, 8, 1 + seed % 3) * np.array([1, 0.6, 0.3])[:, None, None]
    design, ofdma = (
        grs.optimize(demand, h, power=8, no=0.01, scheme=scheme, objective=objective)
        for scheme in ("noma-sic", "ofdma")
    )
    assert_achievable(design, h)
    for is_live in design.w.any(axis=2).T:
        live = [design.layers[g] for g in np.flatnonzero(is_live)]
        assert all(a < b or b < a for a, b in combinations(live, 2))
    assert design.objective >= ofdma.objective * (1 - 1e-9)
    assert sum(design.rates.values()) <= best_users_capacity(h, 0.01) * (1 + 1e-9)


def test_one_antenna_and_equal_weights_give_the_sum_capacity():
    h = draw_channels(iid(1, 3), 72, rng=1)
    design = grs.optimize(grs.Demand(unicast_requests(3)), h, power=72, no=0.01, scheme="noma-sic")
    assert design.objective == pytest.approx(best_users_capacity(h, 0.01), rel=1e-4)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(3))
def test_five_unequal_users_of_one_antenna_come_close_to_capacity(seed, objective):
    """Each subcarrier is a degraded channel, so superposition in the right order is optimal."""
    demand = grs.Demand(unicast_requests(5), {1: 1, 2: 1.5, 3: 2, 4: 3, 5: 4})
    h = rayleigh(seed, 5, 1, 1) * np.geomspace(1, 0.1, 5)[:, None, None]
    settings = {"power": 1, "no": 1e-3, "objective": objective}
    design = grs.optimize(demand, h, scheme="noma-sic", **settings)
    assert design.objective == pytest.approx(grs.capacity_bound(demand, h, **settings), rel=0.01)


def test_the_weights_count_in_the_order_of_five_users():
    """A heavy user that is strong but alone in its direction is best served alone, at its own capacity."""
    demand, h = grs.Demand(unicast_requests(5), {3: 10}), rayleigh(3, 5, 4, 4)
    design = grs.optimize(demand, h, power=4, no=0.01, scheme="noma-sic")
    assert design.objective >= 10 * best_users_capacity(h[2:3], 0.01) * (1 - 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_users_whose_layer_has_faded_away_stop_decoding_the_earlier_ones(seed):
    demand, h, snr_db, objective = varied_problem(2051)
    options = {"scheme": "noma-sic", "objective": objective, **at_snr(h, snr_db)}
    thorough = grs.optimize(demand, h, num_starts=8, tolerance=1e-4, **options)
    assert grs.optimize(demand, h, seed=seed, **options).objective > 0.995 * thorough.objective


@pytest.mark.parametrize(
    ("problem", "reachable"),
    [
        pytest.param(2194, 0.0843, id="from an OFDMA that cannot serve every unit"),
        pytest.param(1828, 0.1083, id="a unit that fits only the grown chains"),
        pytest.param(1741, 1.0157, id="an order that is not by strength"),
        pytest.param(2379, 1.4975, id="chains that only a random change finds"),
    ],
)
def test_the_search_reaches_a_value_known_to_be_achievable(problem, reachable):
    demand, h, snr_db, objective = varied_problem(problem)
    options = {"scheme": "noma-sic", "objective": objective, **at_snr(h, snr_db)}
    designs = [grs.optimize(demand, h, seed=seed, **options) for seed in range(3)]
    for design in designs:
        assert_achievable(design, h)
    assert np.median([design.objective for design in designs]) > 0.99 * reachable
