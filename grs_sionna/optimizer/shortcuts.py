"""Easier problems that settle one with antenna limits or bundles."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.hardware import antenna_powers, check_antennas
from grs_sionna.optimizer.models.rate_model import RateModel
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.splitting.allocation import InfeasibleError


def free_if_it_fits(request: Request, design: Callable[[Request], Design]) -> Design:
    """The design without antenna limits if it keeps to them, so that a loose limit changes nothing."""
    limits = request.limits
    if limits is not None and request.limits_antennas:
        with suppress(InfeasibleError):
            free = design(replace(request, power_per_antenna=None))
            check_antennas(limits, free.w.shape[2])
            if (antenna_powers(free.w) <= np.asarray(limits)).all():
                return replace(free, power_per_antenna=limits)
    return design(request)


def solve_on_sketch(request: Request, sketch: RateModel, exact: RateModel, estimate: Complex) -> Solution:
    """Search on a few subcarriers of each bundle, and take the rates from all.

    The poorer schemes stay a floor, and so does a warm start.
    """
    found, layers = request.solve_fast(sketch, estimate), request.shared_layers(sketch)
    problem = request.problem(found.splitting, exact)
    rivals = [found]
    if request.earlier(sketch) is None:
        rivals += request.nesting(sketch, estimate).floors(request.scheme, request.joint, layers)
    best = best_of(*map(problem.adopt, rivals))
    if best.feasible:
        return best
    # Minimum rates that were just met on the sketch can be just missed.
    again = request.nesting(exact, estimate).go_on(request.scheme, request.joint, layers, best)
    return again if again.feasible else best_of(again, request.solve_fast(exact, estimate))
