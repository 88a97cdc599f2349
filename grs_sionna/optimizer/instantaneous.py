"""Designing one slot from the channel, or from an estimate of it."""

from typing import Any

from numpy.typing import ArrayLike

from grs_sionna._arrays import choice
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.held_out import design_on_samples
from grs_sionna.optimizer.knowledge import Knowledge
from grs_sionna.optimizer.request import Request, takes_options
from grs_sionna.optimizer.shortcuts import free_if_it_fits, solve_on_sketch
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS
from grs_sionna.splitting.demand import Demand

SOLVERS = ("fast", "cccp", *CLOSED_FORMS)


@takes_options
def optimize(
    demand: Demand,
    h: ArrayLike,
    *,
    error_variance: ArrayLike = 0.0,
    num_samples: int | None = None,
    **options: Any,
) -> Design:
    """Choose the beams and rates for one slot of slow fading.

    Args:
        h: the channel, complex `[users, subcarriers, antennas]`. A user gets `sum_m h[m] x[m]` plus noise.
        error_variance: makes `h` an estimate, and the channel `h` plus a Gaussian error. One variance per
            antenna for all users, one for each `[users]`, or covariances `[users, antennas, antennas]`.
            The rates are then means over the error, on samples that the solver did not see, and
            `Design.standard_error` says how far they may be off.
        num_samples: the error samples that the solver sees, on each subcarrier or bundle.
        options: see below. The solvers are "fast"; "cccp" for the paper's Algorithm 1; and "zf", "rzf" and
            "mrt", which take the beams' directions in closed form from `h` and optimise the rest.

    Raises:
        ValueError: for a bad argument, or a problem past the limits.
        InfeasibleError: when no design was found that meets the demand's minimum rates.

    >>> design = optimize(Demand({"alice": ["film"]}), [[[1, 1j, -1]]], power=1.0, no=1.0)
    >>> round(design.objective, 4)  # log2(1 + 3)
    2.0
    """
    request = Request(demand, **options)
    choice("solver", request.solver, SOLVERS)
    knowledge = Knowledge(request, h, error_variance, num_samples)

    def design(asked: Request) -> Design:
        return _design(
            asked, knowledge if asked is request else Knowledge(asked, h, error_variance, num_samples)
        )

    return free_if_it_fits(request, knowledge.channel.shape[2], design)


def _design(request: Request, knowledge: Knowledge) -> Design:
    solver = request.solver
    if not knowledge.is_exact:
        if solver == "cccp":
            raise ValueError(
                f'solver {solver!r} needs the exact channel; with error_variance use solver="fast"'
            )
        return design_on_samples(request, *knowledge.samples(), knowledge.channel)
    model = knowledge.exact()
    if sketch := knowledge.sketch():
        return request.design(solve_on_sketch(request, sketch, model, knowledge.channel), model)
    if solver != "cccp" or request.scheme == "ofdma":
        return request.design(request.solve_fast(model, knowledge.channel), model)
    from grs_sionna.optimizer.paper import cccp  # CVXPY takes a second to load.

    return request.design(cccp.solve(request, model), model)
