"""Easier problems that settle one with antenna limits or bundles."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.models.rate_model import RateModel
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.schemes.nesting import WITHIN_REACH
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.hardware import antenna_powers, check_antennas
from grs_sionna.splitting.schemes import ONE_DECODES_ALL


def free_if_it_fits(request: Request, num_antennas: int, design: Callable[[Request], Design]) -> Design:
    """The design without antenna limits if it keeps to them, so that a loose limit changes nothing."""
    if request.limits is None or not request.limits_antennas:
        return design(request)
    check_antennas(request.limits, num_antennas)
    limits = np.broadcast_to(request.limits, num_antennas)
    if limits.sum() > request.power * (1 + 1e-9):
        with suppress(InfeasibleError):
            free = design(replace(request, power_per_antenna=None))
            if (antenna_powers(free.w) <= limits).all():
                return replace(free, power_per_antenna=request.limits)
    return design(request)


def solve_on_sketch(request: Request, sketch: RateModel, exact: RateModel, estimate: Complex) -> Solution:
    """Search on a few subcarriers of each bundle, and take the rates from all.

    The poorer schemes stay a floor, or else a warm start does.
    """
    found, layers = request.solve_fast(sketch, estimate), request.shared_layers(sketch)
    problem = request.problem(found.splitting, exact)
    nesting, earlier = request.nesting(sketch, estimate), request.earlier(exact)
    rivals = [problem.adopt(found)]
    if earlier is None and request.scheme == "noma-sic":
        ofdma = nesting.solve("ofdma", False)
        rivals.append(request.problem(ofdma.splitting, exact).adopt(ofdma))
    elif earlier is None:
        rivals += map(problem.adopt, nesting.floors(request.scheme, request.joint, layers))
    elif request.solver not in CLOSED_FORMS and request.scheme not in ONE_DECODES_ALL:
        rivals.append(problem.adopt(earlier))
    best = best_of(*rivals)
    if best.feasible or best.allocation.share < WITHIN_REACH:
        return best
    # Minimum rates that were just met on the sketch can be just missed.
    again = request.nesting(exact, estimate).go_on(request.scheme, request.joint, layers, best)
    return again if again.feasible else best_of(again, request.solve_fast(exact, estimate))
