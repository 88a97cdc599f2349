"""A run that overflows is one failed run, and no error."""

from itertools import count

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.optimizer.solver.lagrangian import Run
from grs_sionna.splitting.schemes import SCHEMES
from tests.plain import OBJECTIVES, assert_achievable, rayleigh, unicast_requests


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("every", [1, 3])
def test_the_design_is_achievable_although_runs_diverge(monkeypatch, every, scheme, objective):
    advance, calls = Run.advance, count()

    def overflow(run, *arguments):
        advance(run, *arguments)
        if next(calls) % every == 0:
            run.w[:] = np.nan

    monkeypatch.setattr(Run, "advance", overflow)
    demand, h = grs.Demand(unicast_requests(3), {1: 2}), rayleigh(0, 3, 12, 2)
    design = grs.optimize(demand, h, power=12, no=0.1, scheme=scheme, objective=objective)
    assert_achievable(design, h)
    assert design.objective > 0
    if every == 1:
        assert design.stop_reason is grs.StopReason.ITERATION_LIMIT
