"""The fast solver on one problem: where to start, and how often."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from grs_sionna.optimizer.solver.climber import Climber, Peak
from grs_sionna.optimizer.solver.problem import Problem, Solution, best_of
from grs_sionna.optimizer.solver.starts import Starts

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

    def longer(self) -> "Effort":
        """Other starts, more of them, and a tighter tolerance."""
        return Effort(self.seed + 1, (self.num_starts or 0) + 6, self.tolerance / 10)


def search(problem: Problem, known: Sequence[Solution], effort: Effort, *, cold: bool = True) -> Solution:
    """The best solution found, which is never below a `known` one.

    Args:
        known: points of this problem. The best is a start.
        cold: whether to try other starts too.
    """
    decodes = problem.splitting.decodes
    rng = np.random.default_rng([effort.seed, problem.joint, decodes.shape[1]])  # Nested problems try others.
    is_free = problem.allowed is None
    climber = Climber(problem, effort.tolerance, free_order=is_free and not problem.joint)
    starts = Starts(problem)

    floor = best_of(*known) if known else None
    even = starts.even(rng)
    least, patience, most = _num_runs(problem)
    cold_starts = islice(starts.in_turn(even, rng), (effort.num_starts or most) if cold else 0)
    # A beam at zero has no gradient, so each gets a little power.
    warm = [(floor.w + 0.03 * even, floor.orders)] if floor else []
    best: Peak | None = None
    ends: list[float] = []
    give_up = patience
    for w, orders in chain(warm, cold_starts):
        peak = climber.climb(w, orders)
        ends.append(peak.score)
        before, best = best, climber.cross(best, peak) if best else peak
        if (
            len(ends) > len(warm) + 1
            and before
            and best.score > before.score + NOTABLE_GAIN * abs(before.score)
        ):
            give_up = len(ends) + patience
        # Successive decoding nearly reaches the joint region, so its search counts as half of this one.
        confirms = floor and problem.joint and best.score <= floor.score * (1 + AGREEMENT)
        agreed = len(ends) >= (least // 2 if confirms else least) and min(ends) >= best.score * (
            1 - AGREEMENT
        )
        if effort.num_starts is None and (agreed or len(ends) >= give_up):
            break
    assert best, "a search needs a known point or cold starts"
    return problem.tidy(best_of(best.solution, floor) if floor else best.solution)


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
