"""SDMA with more users than antennas, held against schedules that are found by other means."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import grs_sionna as grs
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.optimizer.solver.dual_uplink import DualUplink, uplink_rates

NO = 1e-3


def crowd(num_users, num_subcarriers, seed):
    rng = np.random.default_rng(seed)
    h = draw_channels(one_ring(2, rng.uniform(-60, 60, num_users), 15), num_subcarriers, rng=rng)
    return grs.Demand({k: [k] for k in range(num_users)}), h


def best_pairing(h):
    """The geometric mean of zero forcing at equal powers, if each user gets two beams and each subcarrier
    a pair. An integer program maximises the product of the beams' rates."""
    num_users, width, _ = h.shape
    options = [(n, pair) for n in range(width) for pair in combinations(range(num_users), 2)]
    rates = np.zeros((len(options), num_users))
    for row, (n, pair) in zip(rates, options, strict=True):
        cost = (np.abs(np.linalg.inv(h[pair, n])) ** 2).sum(axis=0)
        row[list(pair)] = np.log2(1 + 0.5 / (NO * cost))
    on_subcarrier = np.array([[n == m for m, _ in options] for n in range(width)])
    constraints = [LinearConstraint(on_subcarrier, 1, 1), LinearConstraint(rates.T > 0, 2, 2)]
    value = np.log(np.where(rates > 0, rates, 1)).sum(axis=1)
    chosen = milp(-value, constraints=constraints, integrality=1, bounds=(0, 1)).x.round()
    return np.exp(np.log(chosen @ rates / width).mean())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bundle", [1, 4])
@pytest.mark.slow
def test_proportional_fairness_reaches_the_best_pairing(seed, bundle):
    demand, h = crowd(12, 12, seed)
    options = {"scheme": "noma", "objective": "proportional-fair", "no": NO, "bundle": bundle}
    design = grs.optimize(demand, h.repeat(bundle, axis=1), power=12 * bundle, **options)
    assert design.objective > 0.99 * best_pairing(h)


def test_the_uplinks_rates_are_those_of_mmse_filters():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((1, 5, 3, 2)) @ [3, 3j]
    received = np.einsum("nki,nkj->nkij", columns, columns.conj())
    uplink = DualUplink(columns, np.eye(5, dtype=bool), received, np.zeros_like(received), 2.0)
    units, powers, found = np.array([3, 0, 4, 1, 2]), np.array([0.5, 0.0, 0.2, 0.3]), np.empty(5)
    uplink_rates(uplink, 0, units, powers, np.empty((4, 3), complex), found)
    power = np.array([0, 0.3, 0, 0.5, 0.2])
    for k, column in enumerate(columns[0]):
        others = np.eye(3) + sum(power[j] * received[0, j] for j in range(5) if j != k)
        sinr = power[k] * (column.conj() @ np.linalg.solve(others, column)).real
        assert found[k] == pytest.approx(np.log2(1 + sinr / 2))


@pytest.mark.parametrize("objective", ["weighted-sum", "max-min", "proportional-fair"])
@pytest.mark.parametrize("no", [1e-12, 1e6])
@pytest.mark.slow
def test_a_silent_user_and_an_extreme_snr_give_a_design(objective, no):
    demand, h = crowd(4, 4, 0)
    h[0], h[1, 2] = 0, 0
    least = {1: 1e-9} if objective == "weighted-sum" else {}
    demand = grs.Demand({**demand.requests, 3: [2]}, {0: 0.0}, least)
    design = grs.optimize(demand, h, power=4, no=no, scheme="noma", objective=objective, decoding="sic")
    assert np.isfinite(design.w).all()
    assert design.objective > 0
