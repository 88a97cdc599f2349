"""Beams from one rate model, with the rates of another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.models.rate_model import RateModel, from_antennas, to_antennas
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.antenna_limits import within_limits
from grs_sionna.optimizer.solver.problem import Solution
from grs_sionna.splitting.demand import Demand

_BATCHES = 32


def transfer(
    request: Request, solve: Callable[[Request], Solution], source: RateModel, target: RateModel
) -> Solution:
    """Solve on `source`, and allocate the rates on `target`. The beams repeat if it has more subcarriers.

    Minimum rates that were just met on one model can be just missed on the other. The solver is then asked
    for correspondingly more.
    """
    demand, asked, margin = request.demand, request, 1.0
    for _ in range(4):
        found = solve(asked)
        repeated = to_antennas(source, found.w)[:, np.arange(target.sizes.sum()) % source.sizes.sum()]
        w = within_limits(from_antennas(target, repeated), request.antenna_shares(target))
        solution = request.problem(found.splitting, target).adopt(replace(found, w=w))
        if solution.feasible or not found.feasible:
            break
        margin *= 1.01 / max(solution.allocation.share, 0.1)
        raised = {unit: rate * margin for unit, rate in demand.min_rates.items()}
        asked = replace(request, demand=Demand(demand.requests, demand.weights, raised))
    return solution


def design_on_samples(
    request: Request, training: SampleAverage, test: SampleAverage, estimate: Complex | None = None
) -> Design:
    """Optimise on one set of samples, and report the rates and their standard errors on another."""
    solution = transfer(request, lambda asked: asked.solve_fast(training, estimate), training, test)
    return with_standard_errors(request.design(solution, test), request, solution, test)


def with_standard_errors(design: Design, request: Request, solution: Solution, test: SampleAverage) -> Design:
    """The design of a solution whose rates are means over the samples of `test`."""
    # Each layer's rate moves with the bound of its tightest row, from one batch of samples to the next.
    problem = request.problem(solution.splitting, test)
    rows, parts = problem.rows(solution.orders), solution.allocation.parts
    rows.allocate(problem.program, solution.w)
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
