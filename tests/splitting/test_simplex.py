"""The dense simplex method against SciPy's HiGHS, which it replaces on small programs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from grs_sionna.splitting import simplex


def program(seed):
    """Odd seeds have small integers and limits of zero, so ties and degenerate corners are common."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30, 2)
    if seed % 2:
        matrix, limits = rng.integers(-1, 2, (m, n)), rng.integers(0, 3, m)
        costs = rng.integers(0, 2, (2, n))
    else:
        matrix, limits, costs = rng.normal(size=(m, n)), 10 ** rng.uniform(-3, 0, m), rng.normal(size=(2, n))
    return 1.0 * costs, np.vstack([matrix, np.ones(n)]), np.append(limits, 5.0)


@pytest.mark.parametrize("seed", range(60))
def test_two_costs_in_turn_reach_the_optima_of_highs(seed):
    costs, matrix, limits = program(seed)
    x, solved = simplex._simplex(costs, matrix, limits)
    assert solved
    assert x.min() >= 0
    assert (matrix @ x <= limits + 1e-9).all()
    first = linprog(-costs[0], matrix, limits).fun
    second = linprog(-costs[1], np.vstack([matrix, -costs[0]]), np.append(limits, first + 1e-11)).fun
    assert costs @ x == pytest.approx([-first, -second], abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_large_programs_get_the_same_answer_from_highs(seed, monkeypatch):
    costs, matrix, limits = program(seed)
    dense = simplex.maximise(costs, matrix, limits)
    monkeypatch.setattr(simplex, "DENSE_ENTRIES", 0)
    assert costs @ simplex.maximise(costs, matrix, limits) == pytest.approx(costs @ dense, abs=1e-5)


def test_an_unbounded_program_is_an_error():
    with pytest.raises(RuntimeError, match="rate allocation failed"):
        simplex.maximise(np.ones((1, 2)), np.array([[1.0, -1.0]]), np.ones(1))
