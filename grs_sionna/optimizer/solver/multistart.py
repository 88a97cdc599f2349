"""The fast solver on one problem: where to start, and how often."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna.optimizer.models.rate_model import full_power
from grs_sionna.optimizer.solver.climber import Climber, Peak
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.region import orders_by

AGREEMENT = 3e-3
"""Runs that end this close, relatively, suggest that there is nothing better to find."""
NOTABLE_GAIN = 5e-3
"""A run that gains this much suggests the opposite, and renews the patience."""
MAX_STARTS = 20
WORK_BUDGET = 1.2e6
"""Bounds the starts times the multiplications of one evaluation. The clock would not be reproducible."""


@dataclass(frozen=True)
class Effort:
    """How hard to search. Without `num_starts`, the number follows from how much the runs disagree."""

    seed: int = 0
    num_starts: int | None = None
    tolerance: float = 1e-3


def search(
    problem: Problem,
    known: Sequence[Solution],
    effort: Effort,
    *,
    fixed_order: bool = False,
    cold: bool = True,
) -> Solution:
    """The best solution found, which is never below a `known` one.

    Args:
        known: points of this problem. The best is a start.
        fixed_order: whether successive decoders must take larger groups first.
        cold: whether to try other starts too.
    """
    decodes = problem.splitting.decodes
    rng = np.random.default_rng([effort.seed, problem.joint, decodes.shape[1]])  # Nested problems try others.
    climber = Climber(problem, effort.tolerance, free_order=not (fixed_order or problem.joint))
    starts = Starts(problem.model, decodes)
    even = starts.even(rng)
    # A layer's users share its weight, which makes this a first guess at the price of its rows.
    price = problem.program.layer_weights / decodes.sum(axis=0) * (not fixed_order)

    floor = max(known, key=lambda solution: solution.value, default=None)
    best: Peak | None = None
    ends: list[float] = []
    if floor:  # A beam at zero has no gradient, so each gets a little power.
        best = climber.climb(full_power(floor.w + 0.03 * even), floor.orders)
        ends.append(best.value)

    least, patience, most = _num_runs(problem)
    give_up = patience
    for index in range((effort.num_starts or most) if cold else 0):
        if index == 0:
            peak = climber.climb(even, orders_by(decodes, price))
        else:
            shaken = price * np.exp(0.5 * rng.standard_normal(len(price)))
            peak = climber.climb(starts.random(rng), orders_by(decodes, shaken))
        ends.append(peak.value)
        before, best = best, climber.cross(best, peak) if best else peak
        if index and before and best.value > before.value * (1 + NOTABLE_GAIN):
            give_up = len(ends) + patience
        agreed = len(ends) >= least and min(ends) >= best.value * (1 - AGREEMENT)
        if effort.num_starts is None and (agreed or len(ends) >= give_up):
            break
    assert best, "a search needs a known point or cold starts"
    return problem.tidy(floor if floor and floor.value > best.value else best.solution)


def _num_runs(problem: Problem) -> tuple[int, int, int]:
    """How many runs must agree, how many may fail to gain, and the most starts.

    Few subcarriers need more, since luck does not average out, and there runs are cheap.
    """
    width, _, span = problem.model.basis.shape
    decodes = problem.splitting.decodes
    work = decodes.size * span * (problem.model.effort * width + 40)
    if problem.joint:
        work *= max(1.0, decodes.sum(axis=1).max() / 4) ** 2
    most = int(np.clip(WORK_BUDGET / work, 1, MAX_STARTS))
    extra = 20 / (width * problem.model.effort + 3)
    return 2 + int(extra), 3 + int(3 * extra), most
