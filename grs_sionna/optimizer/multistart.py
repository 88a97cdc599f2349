"""The fast solver on one problem: several runs, and the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.lagrangian import minimise
from grs_sionna.optimizer.problem import Problem, Solution
from grs_sionna.optimizer.rate_model import full_power
from grs_sionna.optimizer.starts import Starts
from grs_sionna.splitting.region import Orders, orders_by


@dataclass(frozen=True)
class Effort:
    """How hard to search. Without `num_starts`, the number follows from how much the runs disagree."""

    seed: int = 0
    num_starts: int | None = None
    tolerance: float = 1e-3


def run(problem: Problem, w: Real, orders: Orders, tolerance: float) -> Solution:
    rows = problem.rows(orders)
    ended = minimise(problem.program, rows, w, tolerance, 60)
    reason = StopReason.CONVERGED if ended.residual <= tolerance else StopReason.ITERATION_LIMIT
    allocation = rows.allocate(problem.program, ended.w)
    return Solution(problem.splitting, ended.w, orders, allocation, reason, ended.residual, ended.history)


def search(problem: Problem, known: Sequence[Solution], effort: Effort, *, fixed_order: bool = False, cold: bool = True) -> Solution:
    rng = np.random.default_rng(effort.seed)
    decodes = problem.splitting.decodes
    start = Starts(problem.model, decodes).beams(rng, np.ones((decodes.shape[1], 1)))
    found = list(known)
    if known:
        best = max(known, key=lambda s: s.value)
        found.append(run(problem, full_power(best.w + 0.03 * start), best.orders, effort.tolerance))
    if cold:
        found.append(run(problem, start, orders_by(decodes), effort.tolerance))
    return max(found, key=lambda s: s.value)
