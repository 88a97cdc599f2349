"""From a solver's solution to a design."""

import math
from dataclasses import replace

import numpy as np

from grs_sionna.optimizer.axes import as_design_beams
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.formulation import is_joint, problem_of
from grs_sionna.optimizer.models.rate_model import RateModel, to_antennas
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.objectives import objective_value

_BATCHES = 32


def design_of(request: Request, solution: Solution, model: RateModel, rx_antennas: int | None) -> Design:
    """The design of a solution on `model`, in the caller's units."""
    splitting, allocation = solution.splitting, solution.allocation
    if not solution.feasible:
        raise InfeasibleError(allocation.share)
    # A layer without rate only interferes, so switching it off keeps every row met.
    live = (allocation.parts > 1e-9 * allocation.parts.sum(axis=1, keepdims=True)).any(axis=0)
    live &= allocation.layer_rates > 1e-13 * allocation.layer_rates.max()
    parts, w = allocation.parts * live, to_antennas(model, solution.w * live[:, None, None, None])
    w *= math.sqrt(request.power / w.shape[1])
    rates = dict(zip(request.demand.units, parts.sum(axis=1).tolist(), strict=True))
    return Design(
        demand=request.demand,
        layers=splitting.layers,
        w=as_design_beams(w, len(live), rx_antennas),
        layer_rates=parts.sum(axis=0),
        rates=rates,
        split=splitting.split(parts),
        objective=objective_value(request.demand, rates, request.objective),
        decoding_order={
            user: tuple(splitting.layers[g] for g in order)
            for user, order in zip(request.demand.users, solution.orders, strict=True)
        },
        scheme=request.scheme,
        decoding="joint" if is_joint(request, splitting) else "sic",
        objective_name=request.objective,
        solver=request.solver,
        power=request.power,
        no=tuple(request.noise.tolist()) if np.ndim(request.no) else float(request.noise[0]),
        gap_db=request.gap_db,
        stop_reason=solution.stop_reason,
        kkt_residual=solution.residual,
        history=solution.history,
        rate_errors=dict.fromkeys(rates, 0.0),
        standard_error=0.0,
        bundle=request.bundle,
        power_per_antenna=request.limits,
        clusters=request.named_clusters,
        rx_antennas=rx_antennas,
    )


def with_standard_errors(design: Design, request: Request, solution: Solution, test: SampleAverage) -> Design:
    """The design of a solution whose rates are means over the samples of `test`."""
    # Each layer's rate moves with the bound of its tightest row, from one batch of samples to the next.
    problem = problem_of(request, solution.splitting, test)
    rows, parts = problem.rows(solution.orders), solution.allocation.parts
    if not rows.complete:
        rows.allocate(problem.program, solution.w)  # It adds the tight rows.
    signal, batches = rows.region.signal, np.array_split(test.h, min(_BATCHES, len(test.h)))
    whole = test.on(rows.region)
    bounds = np.array([whole._replace(h=h).values(solution.w) for h in batches]) + 1e-300
    mean = bounds.mean(axis=0)
    tightest = np.where(signal, (signal @ parts.sum(axis=0) / mean)[:, None], -1.0).argmax(axis=0)
    swings = (bounds / mean - 1)[:, tightest] / np.sqrt(len(batches))
    rates = (1 + swings) @ parts.T
    objectives = [problem.setting.objective.value(one) for one in rates]
    return replace(
        design,
        standard_error=float(np.std(objectives, ddof=1)),
        rate_errors=dict(zip(design.demand.units, rates.std(axis=0, ddof=1).tolist(), strict=True)),
    )
