"""Weights far apart overflow no run, and a run that does overflow is one failed run, and no error."""

from itertools import count

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.optimizer.solver.lagrangian import Run
from grs_sionna.splitting.schemes import SCHEMES
from tests.plain import OBJECTIVES, assert_achievable, rayleigh, unicast_requests


@pytest.mark.parametrize(("h", "no"), [(rayleigh(7, 4, 4, 4), 10.0), (rayleigh(3, 3, 1, 1), 0.001)])
@pytest.mark.slow
def test_weights_far_apart_keep_the_prices_small(monkeypatch, h, no):
    advance, prices = Run.advance, []

    def watched(run, *arguments):
        advance(run, *arguments)
        prices.append(run.prices.max())

    monkeypatch.setattr(Run, "advance", watched)
    options, heavy = {"power": h.shape[1], "no": no, "objective": "max-min"}, range(2, len(h) + 1)
    design = grs.optimize(grs.Demand(unicast_requests(len(h)), dict.fromkeys(heavy, 1e5)), h, **options)
    # A bit of the dearest unit is worth about 1. Rounding decides which few runs stray, and they lose.
    assert np.quantile(prices, 0.95) < 1e3
    assert np.isfinite(prices).all()
    assert_achievable(design, h)
    # The light user needs next to nothing, so the others get what they would without it.
    alone = grs.optimize(grs.Demand(unicast_requests(len(heavy))), h[1:], **options)
    assert design.objective * 1e5 == pytest.approx(alone.objective, rel=0.02)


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
