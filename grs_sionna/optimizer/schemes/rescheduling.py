"""Choosing again which units share a subcarrier, where there are more users than antennas.

Without splitting, each such choice is a local optimum of its own. On a few subcarriers with rates that depend
on each other, random starts seldom find the best one, and prices are too coarse to point to it.
"""

from itertools import combinations

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.optimizer.models.rate_model import each_stream, modes_as_users, pack
from grs_sionna.optimizer.solver.climber import FIRM, Climber
from grs_sionna.optimizer.solver.directions import common_direction
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.optimizer.solver.streams import with_orthogonal_streams

_MAX_BEAMS = 24
"""Each beam costs a run. With more of them, times samples, a single one matters little."""
_PASSES = 3


def reschedule(problem: Problem, best: Solution, tolerance: float) -> Solution:
    """Switch beams on or off in turn, and keep what gains after a run. Each stream is a beam."""
    (num_beams, _, span, width), streams = each_stream(best.w).shape, problem.model.streams
    is_overloaded = len(problem.splitting.decodes) * streams > span > 1
    is_small = num_beams * width * problem.model.effort <= _MAX_BEAMS
    if not (is_overloaded and is_small) or problem.program.is_plain_sum or problem.directions is not None:
        return best
    climber = Climber(problem, tolerance, firmness=FIRM)
    for _ in range(_PASSES):
        before = best
        for switched in _switches(_each_beam(best.w)):
            w = _each_beam(best.w).copy()
            is_on = _is_on(w)
            for g, n in switched:
                is_on[g, n] = not is_on[g, n]
                if is_on[:, n].any():
                    w[..., n] = _beams(problem, n, is_on[:, n])
            trial = climber.climb(w.reshape(best.w.shape), best.orders).solution
            if trial.score > best.score + tolerance * abs(best.score):
                best = problem.tidy(trial)
        if best is before:
            break
    return best


def _each_beam(w: Real) -> Real:
    return w if w.shape[1] == 2 else each_stream(with_orthogonal_streams(w))


def _is_on(w: Real) -> Mask:
    power = (w**2).sum(axis=(1, 2))
    return np.asarray(power > 1e-3 * power.max(axis=1, keepdims=True))


def _switches(w: Real) -> list[tuple[tuple[int, ...], ...]]:
    """Each (layer, subcarrier) alone, and pairs in which two layers move onto each other's subcarriers."""
    is_on = _is_on(w)
    pairs = combinations(np.argwhere(~is_on).tolist(), 2)
    mutual = [((g, n), (f, m)) for (g, n), (f, m) in pairs if is_on[g, m] and is_on[f, n]]
    return [*((beam,) for beam in np.ndindex(is_on.shape)), *mutual]


def _beams(problem: Problem, n: int, is_on: Mask) -> Real:
    """Regularised zero forcing among the layers that are on, packed as `[layers, 2, span]`."""
    modes, decodes = modes_as_users(problem.model, problem.splitting.decodes)
    columns = modes[..., n].T
    is_served, beams = decodes[:, is_on].any(axis=1), []
    for members in decodes.T:
        own, others = columns[:, members], columns[:, is_served & ~members]
        steered = np.linalg.solve(is_on.sum() * np.eye(len(own)) + others @ others.conj().T, own)
        beams.append(common_direction(own[None], steered[None].astype(complex)).T)
    return np.asarray(pack(np.stack(beams))[..., 0] * (is_on / np.sqrt(is_on.sum()))[:, None, None])
