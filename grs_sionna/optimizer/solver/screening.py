"""Many starts in one kernel call, for a known channel on a single subcarrier.

There a run's set-up and its linear program take far longer than its rounds, and most runs end no higher than
an earlier one. So the kernel only finds where each start leads, and the climber finishes those that gain.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import as_written
from grs_sionna.optimizer.solver import lagrangian
from grs_sionna.optimizer.solver.climber import MAX_REORDERINGS
from grs_sionna.optimizer.solver.lagrangian import Lagrangian
from grs_sionna.optimizer.solver.problem import Problem
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.optimizer.solver.starts import Start, Starts

_MOST_ROUNDS = 60


def suits_screening(problem: Problem) -> bool:
    """Other objectives spend more of their time in the rounds, and would find good orders less often."""
    is_free = problem.allowed is None and problem.directions is None and problem.program.is_plain_sum
    return is_free and len(problem.model.basis) == 1 and problem.listing is not None


def screened(
    problem: Problem, starts: Starts, even: Real, rng: np.random.Generator, tolerance: float, together: int
) -> Iterator[Start]:
    """`Starts.in_turn`, each taken to where its run ends. The kernel gets so many `together`."""
    decodes, listing = problem.splitting.decodes, problem.listing
    assert listing
    rows = problem.rows(problem.by_size)
    is_joint = problem.joint and rows.complete
    if not rows.complete:  # The kernel adds no rows. Successive decoding comes close to all of them.
        rows = Rows(problem.model, decodes, problem.by_size, joint=False)
    state = Lagrangian.of(problem, rows, even)
    user, layer = rows.region.user, rows.region.signal.argmax(axis=1)
    for beams, layer_prices in starts.in_batches(even, rng, together):
        w, reached = listing.listed(beams), np.empty(len(beams))
        prices = layer_prices.take(layer, axis=1)
        _run_each(state, w, prices, not is_joint, tolerance, np.empty(_MOST_ROUNDS), reached)
        by_user = np.zeros((len(w), *decodes.shape))
        by_user[:, user, layer] = prices
        values = [None if math.isnan(value) else value for value in reached.tolist()]
        ends = list(map(Start, listing.packed(w), by_user, values))
        yield ends.pop(int(np.nan_to_num(reached).argmax()))  # The others then need no finishing.
        yield from ends


@as_written
def _run_each(
    state: Any, w: Real, prices: Real, reorders: bool, tolerance: float, history: Real, reached: Real
) -> None:
    """Replace each start's listed beams, and the rows' `prices` that set its orders, by those of its end.

    The `state` is a `Lagrangian` with `ListedBounds`. A run that does not converge keeps its start, and has
    `reached` NaN.
    """
    for n in range(len(w)):
        reached[n] = math.nan
        _copy(w[n], state.w)
        for turn in range(1 + MAX_REORDERINGS * reorders):
            wanted = state.constraints.prices if turn else prices[n]
            if reorders and not state.bounds.reorder(wanted) and turn:
                break
            lagrangian.begin(state, 1.0)
            value = history[lagrangian.rounds(state, True, tolerance, history) - 1]
            if not state.scalars[lagrangian.RESIDUAL] <= tolerance or value <= reached[n] * (1 + tolerance):
                break
            reached[n] = value
            _copy(state.w, w[n])
            state.bounds.rank(prices[n])


@as_written
def _copy(source: Real, target: Real) -> None:
    for part in range(2):
        for m in range(source.shape[2]):
            for lane in range(source.shape[3]):
                target[0, part, m, lane] = source[0, part, m, lane]
