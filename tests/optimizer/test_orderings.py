"""An easier problem never has a worse answer, and a narrower solver never a better one."""

from itertools import pairwise

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.fading import draw_channels, iid, one_ring
from tests.plain import OBJECTIVES, SCHEMES, assert_achievable, rayleigh, unicast_requests

pytestmark = pytest.mark.slow

PROBLEMS = {
    "overloaded": (unicast_requests(3), draw_channels(iid(2, 3), 4, rng=0)),
    "multicast": ({1: [1, 4], 2: [2, 4], 3: [3]}, rayleigh(1, 3, 6, 3) * np.array([[[1]], [[0.5]], [[0.3]]])),
}


def value(problem, weights=None, min_rates=None, power=1.0, **options):
    requests, h = PROBLEMS[problem]
    design = grs.optimize(
        grs.Demand(requests, weights, min_rates), h, power=power * h.shape[1], no=0.01, **options
    )
    assert_achievable(design, h)
    return design.objective


def assert_rising(values):
    assert values[0] > 0
    assert all(later >= 0.99 * earlier for earlier, later in pairwise(np.array(values))), values
    assert values[-1] >= 0.99 * max(values), values


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("problem", PROBLEMS)
class TestEveryScheme:
    def test_a_lighter_weight_under_max_min(self, problem, scheme):
        weights = (1, 0.03, 0.01, 0.003, 0.001)
        assert_rising([value(problem, {1: a}, scheme=scheme, objective="max-min") for a in weights])

    @pytest.mark.parametrize("objective", OBJECTIVES)
    def test_a_lower_minimum(self, problem, scheme, objective):
        level = 0.97 * value(problem, scheme=scheme, objective="max-min")
        minimums = [{1: share * level, 2: level} for share in (1, 0.03, 0.001)]
        assert_rising([value(problem, {3: 3}, one, scheme=scheme, objective=objective) for one in minimums])

    @pytest.mark.parametrize("objective", OBJECTIVES)
    def test_more_power(self, problem, scheme, objective):
        powers = (0.01, 0.0101, 100, 101)
        assert_rising([value(problem, {3: 2}, power=p, scheme=scheme, objective=objective) for p in powers])

    @pytest.mark.parametrize("objective", OBJECTIVES)
    def test_closed_forms_lie_under_fast_and_that_under_the_bound(self, problem, scheme, objective):
        requests, h = PROBLEMS[problem]
        demand = grs.Demand(requests, {3: 2})
        fast = value(problem, {3: 2}, scheme=scheme, objective=objective)
        assert fast <= grs.capacity_bound(demand, h, power=h.shape[1], no=0.01, objective=objective)
        for solver in ("zf", "rzf", "mrt"):
            assert (
                0 < value(problem, {3: 2}, scheme=scheme, objective=objective, solver=solver) <= 1.002 * fast
            )


@pytest.mark.parametrize("scheme", ["noma", "noma-sic"])
def test_a_tiny_minimum_beside_large_ones(scheme):
    large = 0.99 * value("overloaded", {1: 0.05}, scheme=scheme, objective="max-min")
    minimums = [{1: least, 2: min(large, 2.5), 3: min(large, 2.5)} for least in (0.1, 0.03, 0.01, 0.003)]
    assert_rising([value("overloaded", None, one, scheme=scheme) for one in minimums])


def test_the_shortcut_for_alike_subcarriers_does_not_change_the_answer():
    alike = np.repeat(one_ring(4, [30] * 3, 10, gain_db=[0, -10, -20])[:, None], 72, axis=1)
    options = {"power": 72.0, "no": 1e-3, "scheme": "noma", "objective": "max-min"}
    values = []
    for change in (0, 1e-12, 1e-6):  # The last is too large for the shortcut.
        covariance = alike.copy()
        covariance[:, 0] *= 1 + change
        values.append(grs.optimize_ergodic(grs.Demand(unicast_requests(3)), covariance, **options).objective)
    assert values[:2] == pytest.approx([values[2]] * 2, rel=5e-3)


def test_many_users_get_at_least_zero_forcing_with_greedy_selection():
    h, total = draw_channels(iid(4, 12), 24, rng=0), 0.0
    for n in range(24):
        chosen = []
        for size in range(1, 5):
            rates = {}
            for k in set(range(12)) - set(chosen):
                cost = (np.abs(np.linalg.pinv(h[[*chosen, k], n])) ** 2).sum(axis=0)
                rates[k] = np.log2(1 + 1000 / size / cost).sum()
            chosen.append(max(rates, key=rates.get))
        total += max(rates.values())
    design = grs.optimize(grs.Demand(unicast_requests(12)), h, power=24, no=1e-3, scheme="noma")
    assert design.objective >= total / 24
