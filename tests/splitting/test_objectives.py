"""The allocation under each objective, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from grs_sionna import Demand
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.region import joint_region
from grs_sionna.splitting.schemes import general
from tests.plain import OBJECTIVES, SEVEN_MESSAGES, unicast_requests

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(12))
def test_the_allocation_is_that_of_cvxpy(seed, objective):
    rng = np.random.default_rng(seed)
    requests = SEVEN_MESSAGES if seed % 2 else unicast_requests(3)
    units = Demand(requests).units
    weights = 10 ** rng.uniform(-3 if seed % 3 else -0.3, 0, len(units))
    minimums = 0.1 * rng.random(len(units)) * (seed >= 6)
    splitting = general(
        Demand(requests, dict(zip(units, weights, strict=True)), dict(zip(units, minimums, strict=True)))
    )
    signal = joint_region(splitting.decodes).signal
    bounds = np.log2(1 + signal @ rng.uniform(0.5, 9, signal.shape[1]))

    parts = cp.Variable(splitting.carries.shape, nonneg=True)
    rates = cp.sum(cp.multiply(parts, splitting.carries), axis=1)
    goal = {
        "weighted-sum": weights @ rates,
        "max-min": cp.min(rates / weights),
        "proportional-fair": weights / weights.sum() @ cp.log(rates),
    }[objective]
    constraints = [signal @ cp.sum(parts, axis=0) <= bounds, rates >= minimums]
    best = cp.Problem(cp.Maximize(goal), constraints).solve(solver=cp.CLARABEL)

    found = RateProgram.named(splitting, objective).allocate(signal, bounds)
    assert found.feasible
    assert (signal @ found.layer_rates <= bounds + 1e-12).all()
    assert found.value == pytest.approx(np.exp(best) if objective == "proportional-fair" else best, rel=1e-5)
