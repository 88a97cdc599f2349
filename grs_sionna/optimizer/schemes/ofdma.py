"""OFDMA: each subcarrier serves one message unit, with maximum ratio transmission.

A multicast unit's beam is the principal direction of its users' channels, and its rate is that of its weakest
user. A linear program over a ladder of power levels assigns the subcarriers. Its basic solutions share only a
few of them, which an integer program then settles. The fast solver finds the exact powers.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna.optimizer.models.rate_model import full_power, pack, unpack
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver.lagrangian import minimise
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.splitting.allocation import RateProgram

TOLERANCE = 1e-5


def water_filling(gains: Real) -> float:
    """The capacity, in bit/s/Hz, of parallel channels with unit noise and unit mean power."""
    floors = np.sort(1.0 / np.maximum(gains, 1e-300))
    level = ((len(floors) + np.cumsum(floors)) / np.arange(1, len(floors) + 1)).min()
    return float(np.log2(np.maximum(level / floors, 1.0)).mean())


def solve(problem: Problem) -> Solution:
    """The OFDMA solution of an unsplit problem, on a known channel or on samples around an estimate."""
    model, decodes = problem.model, problem.splitting.decodes
    assert isinstance(model, SampleAverage)
    directions = np.stack([_principal_direction(model.factors[members]) for members in decodes.T])
    user, layer = np.nonzero(decodes)
    heard = np.abs(np.einsum("scin,cni->scn", unpack(model.h)[:, user], directions[layer]))
    owner, power = _assign(problem.program, layer, heard**2 / model.gap)

    # With the owners fixed, the powers are the beams of a problem in which each (user, layer) pair is a
    # one-antenna user who hears only that layer's subcarriers.
    owned = owner == np.arange(decodes.shape[1])[:, None]
    start = np.sqrt(owned * (power + 0.01)).astype(complex)[:, None]
    pairs = SampleAverage((heard * owned[layer] + 0j)[..., None], model.gap)
    rows = Rows(pairs, layer[:, None] == np.arange(len(owned)), tuple((int(g),) for g in layer), joint=False)
    ended = minimise(problem.program, rows, full_power(pack(start)), TOLERANCE)
    candidates = [
        problem.assess(full_power(pack(directions.transpose(0, 2, 1) * amplitude[:, None])))
        for amplitude in (owned * np.linalg.norm(ended.w, axis=(1, 2)), np.sqrt(owned * power))
    ]
    best = max(candidates, key=lambda solution: solution.value)
    return replace(best, stop_reason=ended.stop_reason, residual=ended.residual, history=ended.history)


def _principal_direction(factors: Complex) -> Complex:
    """The rate model's factors for some users -> unit vectors `[subcarriers, span]`."""
    channels = factors.reshape(-1, *factors.shape[2:]).transpose(2, 0, 1)
    if channels.shape[1] == 1:
        lengths = np.linalg.norm(channels[:, 0], axis=1, keepdims=True)
        matched = channels[:, 0] / np.maximum(lengths, 1e-300)
        return np.asarray(np.where(lengths > 0, matched, channels.shape[2] ** -0.5))
    return np.asarray(np.linalg.eigh(channels.swapaxes(1, 2) @ channels.conj())[1][..., -1])


def _assign(program: RateProgram, layer: Index, gain: Real) -> tuple[Index, Real]:
    """Each subcarrier's owner and rough power. `gain` is `[samples, rows, subcarriers]`, `layer` `[rows]`."""
    num_layers, width = len(program.to_layers), gain.shape[-1]
    ladder = np.unique(np.minimum([0.1, 0.35, 0.7, 1.0, 1.4, 2.0, *4.0 ** np.arange(1, 9)], width))
    rate = np.stack([np.log2(1 + gain * level).mean(axis=0) for level in ladder], axis=-1) / width
    scale = float(rate.sum(axis=1).max()) or 1.0

    def solve_for(allowed: Mask, whole: bool) -> Real | None:
        """The time share `[layers, subcarriers, levels]`; with `whole`, one owner for each subcarrier."""
        g, n = np.nonzero(allowed)
        pairs, ones = len(g), np.ones((1, len(ladder)))
        row, pair = np.nonzero(layer[:, None] == g)
        columns = pair[:, None] * len(ladder) + np.arange(len(ladder))
        supply = sparse.coo_array(
            (-rate[row, n[pair]].ravel() / scale, (np.repeat(row, len(ladder)), columns.ravel())),
            shape=(len(layer), pairs * len(ladder)),
        )
        on_subcarrier = sparse.coo_array((np.ones(pairs), (n, np.arange(pairs))), shape=(width, pairs))
        blocks = [  # The columns are the rates, the time shares, and the pairs' ownership.
            [sparse.coo_array(program.to_layers[layer]), supply, None],
            [sparse.coo_array(program.side), None, None],
            [None, sparse.coo_array(np.tile(ladder, pairs)[None] / width), None],
            [None, sparse.kron(sparse.eye_array(pairs), ones), -sparse.eye_array(pairs)],
            [None, None, on_subcarrier],
        ]
        limit = [np.zeros(len(layer)), program.side_limit / scale, [1.0], np.zeros(pairs), np.ones(width)]
        cost = np.pad(-program.cost / program.cost.max(), (0, pairs * (len(ladder) + 1)))
        matrix, limits = sparse.block_array(blocks, format="csc"), np.concatenate(limit)
        if whole:
            solved = milp(
                cost,
                constraints=LinearConstraint(matrix, ub=limits),
                integrality=np.arange(len(cost)) >= len(cost) - pairs,
                options={"mip_rel_gap": 1e-3, "node_limit": 50},
            )
        else:  # The simplex method's time would grow with the square of the subcarriers.
            solved = linprog(cost, matrix, limits, method="highs-ipm")
        if solved.x is None:
            if not whole and not program.side_limit.any():
                raise RuntimeError(f"the subcarrier assignment failed: {solved.message}")
            return None
        share = np.zeros((num_layers, width, len(ladder)))
        share[g, n] = solved.x[len(program.cost) : -pairs].reshape(pairs, -1)
        return share

    contenders = np.ones((num_layers, width), dtype=bool)
    if program.per_layer:  # Whatever the prices, a unit earns between its worst user's rate and its best's.
        earned = [weight * rate[layer == g] for g, weight in enumerate(program.cost)]
        assured = np.max([each.min(axis=0) for each in earned], axis=0)
        contenders = np.array([(each.max(axis=0) >= assured).any(axis=1) for each in earned])
    share = solve_for(contenders, whole=False)
    if share is not None:
        used = share.sum(axis=2) > 1e-6
        shared = used.sum(axis=0) > 1
        if shared.any():  # A layer that has no subcarrier to itself may have to look for one anywhere.
            homeless = used.any(axis=1) & ~(used & ~shared).any(axis=1)
            settled = solve_for(used | shared | homeless[:, None], whole=True)
            share = share if settled is None and not program.side_limit.any() else settled
    if share is None:  # The ladder cannot reach the minimum rates, but the exact powers still might.
        return _assign(RateProgram(program.splitting, "minimums"), layer, gain)
    return share.sum(axis=2).argmax(axis=0), (share @ ladder).sum(axis=0)
