"""The fast solver on one problem: where to start, and how often."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.solver.annealing import annealed_beams, suits_annealing
from grs_sionna.optimizer.solver.climber import FIRM, Climber, Peak
from grs_sionna.optimizer.solver.problem import Problem, Solution, best_of
from grs_sionna.optimizer.solver.screening import screened, suits_screening
from grs_sionna.optimizer.solver.starts import Start, Starts
from grs_sionna.splitting.region import orders_by, ranks_of

AGREEMENT = 3e-3
"""Runs that end this close, relatively, suggest that there is nothing better to find."""
NOTABLE_GAIN = 5e-3
"""A run that gains this much suggests the opposite, and renews the patience."""
MAX_STARTS = 20
RUGGED = 0.01
"""Runs that end this far apart, relatively, call for a wider search."""
SHAKES_PER_START, SHAKE_PATIENCE = 3, 8
STARTS_PER_ANNEALING = 3
FEW_SUBCARRIERS = 8
"""On so few, runs can agree on a poor optimum, and shaking is cheap."""
NARROW_BAND = 48
"""Under this many subcarriers, each of them matters to the outcome."""
WIDE_BAND = 1000
"""From this many subcarriers on, or fewer where each is a mean over fading, runs end close together."""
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
    is_free = problem.allowed is None and bool(decodes.sum(axis=1).max() > 1)
    climber = Climber(problem, effort.tolerance, free_order=is_free and not problem.joint)
    firm, starts = replace(climber, firmness=FIRM), Starts(problem)

    floor = best_of(*known) if known else None
    to_beat = floor.score * (1 + effort.tolerance) if floor else 0.0
    even = starts.even(rng)
    runs = _num_runs(problem)
    in_turn = starts.in_turn(even, rng)
    if runs.most == MAX_STARTS and suits_screening(problem):  # A larger problem's time is in its rounds.
        in_turn = screened(problem, starts, even, rng, effort.tolerance, effort.num_starts or runs.to_agree)
    cold_starts = islice(in_turn, (effort.num_starts or runs.most) if cold else 0)
    # A beam at zero has no gradient, so each gets a little power.
    warm = [Start(floor.w + 0.03 * even, ranks_of(floor.orders, decodes.shape[1]))] if floor else []
    best: Peak | None = None
    ends: list[float] = []
    give_up = runs.patience
    for w, price, reached in chain(warm, cold_starts):
        before = best
        if best and reached is not None and reached <= best.score * (1 + effort.tolerance / 3):
            ends.append(reached)
        else:
            peak = climber.climb(w, orders_by(decodes, price), 0.0 if ends else to_beat)
            ends.append(peak.score)
            best = climber.cross(best, peak) if best else peak
        if before and len(ends) > len(warm) + 1 and best.score > before.score * (1 + NOTABLE_GAIN):
            give_up = len(ends) + runs.patience
        confirms = floor and best.score <= floor.score * (1 + AGREEMENT)
        enough = len(ends) >= (runs.to_confirm if confirms else runs.to_agree)
        agreed = enough and (len(ends) == 1 or min(ends) >= best.score * (1 - AGREEMENT))
        if effort.num_starts is None and (agreed or len(ends) >= give_up):
            break
    assert best, "a search needs a known point or cold starts"
    is_quick = best.rows.complete
    if cold:
        best = _widen(climber, starts, best, min(ends), even, effort, rng)
    is_narrow = is_quick and not problem.program.is_plain_sum and len(problem.model.basis) < NARROW_BAND
    if is_narrow and floor and ends[0] < floor.score * (1 - AGREEMENT):
        best = climber.cross(best, firm.climb(floor.w + 0.003 * even, floor.orders))  # The soft run strayed.
    if is_quick and best.solution.stop_reason is not StopReason.CONVERGED and best.score > to_beat:
        again = firm.climb(best.solution.w, best.solution.orders)
        best = again if again.score >= best.score * (1 - effort.tolerance) else best
    is_finished = best.solution.stop_reason is StopReason.CONVERGED or best.score > to_beat
    if floor and (floor.score > best.score or not is_finished):
        return problem.tidy(floor)
    return problem.tidy(best.solution)


def _widen(
    climber: Climber,
    starts: Starts,
    best: Peak,
    worst_score: float,
    even: Real,
    effort: Effort,
    rng: np.random.Generator,
) -> Peak:
    """Look where fresh runs seldom end. `worst_score` is the lowest of theirs."""
    problem, firm = climber.problem, replace(climber, firmness=FIRM)
    if (selected := starts.with_fewer_users()) is not None:
        best = climber.cross(best, climber.climb(selected + 0.01 * even))
    rugged_above, most_starts = worst_score / (1 - RUGGED), _num_runs(problem).most
    # While a light unit's price is still low, a soft run switches its beams off. At a high SNR they stay off.
    may_have_starved = best.score > rugged_above and best.rows.complete and not problem.program.is_plain_sum
    if (starts.is_overloaded or may_have_starved) and suits_annealing(problem):
        for _ in range(1 + (effort.num_starts or 0) // STARTS_PER_ANNEALING):
            best = climber.cross(best, firm.climb(annealed_beams(problem, rng) + 0.003 * even))
    if may_have_starved:
        best = climber.cross(best, firm.climb(even))
    if starts.is_overloaded:
        pays_to_shake = best.score > rugged_above or len(problem.model.basis) <= FEW_SUBCARRIERS
    else:
        pays_to_shake = may_have_starved and problem.allowed is None and most_starts == MAX_STARTS
    if pays_to_shake and best.rows.complete and problem.model.effort == 1:
        most = SHAKES_PER_START * (effort.num_starts or most_starts)
        best = _shake(climber if problem.program.is_plain_sum else firm, starts, best, rng, most)
    return best


def _shake(climber: Climber, starts: Starts, best: Peak, rng: np.random.Generator, most: int) -> Peak:
    """Where runs end far apart, a fresh start seldom beats the best. A partly fresh one keeps its prices."""
    failures = 0
    for _ in range(most):
        w = starts.shaken(best.solution.w, rng)
        before, best = best.score, climber.cross(best, climber.climb(w, best.solution.orders))
        failures = 0 if best.score > before * (1 + climber.tolerance) else failures + 1
        if failures >= SHAKE_PATIENCE:
            break
    return best


class _NumRuns(NamedTuple):
    """The runs that must agree on a gain or on none, those that may fail to gain, and the most starts."""

    to_agree: int
    to_confirm: int
    patience: int
    most: int


def _num_runs(problem: Problem) -> _NumRuns:
    """Few subcarriers need more runs, since luck does not average out, and there runs are cheap."""
    width, _, span = problem.model.basis.shape
    decodes = problem.splitting.decodes
    work = decodes.size * span * (problem.model.effort * width + 40)
    work *= problem.model.rx_antennas * problem.model.streams
    if problem.joint:
        work *= max(1.0, decodes.sum(axis=1).max() / 4) ** 2
    most = int(min(max(WORK_BUDGET / work, 1), MAX_STARTS))
    # At a high SNR, layers can also differ by orders of magnitude in power, in many ways.
    decades = math.log10(1 + problem.setting.mean_gain)
    extra = 20 / (width * problem.model.effort + 3) + 2 * max(decades - 3.5, 0.0)
    to_agree = 2 + int(extra)
    # Successive decoding nearly reaches the joint region, so its search counts as half of the joint one.
    band = max(width * min(problem.model.effort, 20), problem.model.sizes.sum())
    is_sure = problem.joint or band >= WIDE_BAND
    # Runs with several streams never agree, since each subcarrier has its own optima, but random starts
    # end well under the others.
    if problem.model.streams > 1 and problem.program.is_plain_sum and width >= NARROW_BAND and extra < 1:
        return _NumRuns(to_agree, 1 if is_sure else 2, 2, min(most, 2))
    return _NumRuns(to_agree, to_agree // 2 if is_sure else to_agree, 3 + int(3 * extra), most)
