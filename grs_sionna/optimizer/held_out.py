"""Beams from one rate model, with the rates of another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.models.rate_model import RateModel, from_antennas, full_power, to_antennas
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.schemes import Splitting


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
        repeated = to_antennas(source, found.w)[:, np.arange(len(target.basis)) % len(source.basis)]
        w = full_power(from_antennas(target, repeated))
        splitting = Splitting(demand, found.splitting.carriers)
        solution = request.problem(splitting, target).adopt(replace(found, w=w))
        if solution.value > -np.inf or found.value == -np.inf:
            break
        margin *= 1.01 / max(request.share_of_minimums(solution, target), 0.1)
        raised = {unit: rate * margin for unit, rate in demand.min_rates.items()}
        asked = replace(request, demand=Demand(demand.requests, demand.weights, raised))
    return solution


def design_on_samples(request: Request, seen: Complex, unseen: Complex) -> Design:
    """Optimise on the scaled channel samples `seen`, and report the rates on `unseen`."""
    training, test = SampleAverage(seen, request.gap), SampleAverage(unseen, request.gap)
    return request.design(transfer(request, lambda asked: asked.solve_fast(training), training, test), test)
