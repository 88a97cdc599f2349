"""Designing constant beams from the channel's statistics."""

from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, choice, complex_array, count
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.held_out import design_on_samples, transfer
from grs_sionna.optimizer.models.bundles import BundledFading, bundle_sizes, on_all_subcarriers
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.rate_model import RateModel, relative_sizes
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request, takes_options
from grs_sionna.optimizer.sharing import shared
from grs_sionna.optimizer.shortcuts import free_if_it_fits
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.schemes import NeedsChannelError

SOLVERS = ("fast", "ssca", "correlated", "iid")
_FINE_SHARES = 48


@takes_options
def optimize_ergodic(
    demand: Demand,
    covariance: ArrayLike | None = None,
    *,
    samples: ArrayLike | None = None,
    num_subcarriers: int | None = None,
    **options: Any,
) -> Design:
    """Choose beams to hold over many slots of fast fading. Whatever the solver, the rates are ergodic rates.

    Args:
        covariance: `E[h h^H]` of zero-mean Gaussian fading, `[users, subcarriers, antennas, antennas]` or
            `[users, antennas, antennas]`.
        samples: in place of `covariance`, draws of any fading law, `[samples, users, subcarriers, antennas]`.
            The solver sees a random half, and the rates are means over the other half.
        num_subcarriers: needed when `covariance` has no axis for them.
        options: see below. The solvers are "fast", and the paper's "ssca", "correlated" and "iid"
            (Algorithms 2, 3 and 4).

    The errors are those of `optimize`. "ofdma" is refused, since it assigns the subcarriers by each slot's
    channel.

    >>> design = optimize_ergodic(Demand({1: [1]}), [[[1.0]]], num_subcarriers=1, power=1.0, no=1.0)
    >>> round(design.objective, 4)  # e E1(1) / ln 2
    0.8603
    """
    request = Request(demand, **options)
    choice("solver", request.solver, SOLVERS)
    if request.scheme == "ofdma":
        raise NeedsChannelError(
            'scheme "ofdma" needs the channel of each slot to assign its subcarriers, so it cannot work '
            'from statistics; the nearest scheme that can is "noma", which may share out the subcarriers too'
        )
    if (covariance is None) == (samples is None):
        raise ValueError("give exactly one of covariance and samples")
    if samples is not None:
        h = complex_array("samples", samples, "samples, users, subcarriers, antennas")
        return free_if_it_fits(request, h.shape[-1], lambda asked: _from_samples(asked, h, num_subcarriers))
    per_user, per_subcarrier = "users, antennas, antennas", "users, subcarriers, antennas, antennas"
    matrices = complex_array("covariance", covariance, per_subcarrier, per_user)
    return free_if_it_fits(
        request, matrices.shape[-1], lambda asked: _from_covariance(asked, matrices, num_subcarriers)
    )


def _from_covariance(request: Request, matrices: Complex, num_subcarriers: int | None) -> Design:
    width = _subcarriers("covariance", matrices.shape[1] if matrices.ndim == 4 else None, num_subcarriers)
    request.check_size("covariance", (len(matrices), width, matrices.shape[-1]), statistical=True)
    matrices = checked_covariance("covariance", matrices)
    if matrices.ndim == 3:
        matrices = np.repeat(matrices[:, None], width, axis=1)
    matrices = (
        matrices * request.amplitude(width, np.abs(matrices).max(axis=(1, 2, 3)) ** 0.5)[..., None] ** 2
    )
    model = _fading(request, matrices)
    if request.solver != "fast":
        algorithm = import_module(f"grs_sionna.optimizer.paper.{request.solver}")  # CVXPY is slow to load.
        return request.design(
            transfer(request, lambda asked: algorithm.solve(asked, model), model, model), model
        )
    return request.design(_exact(request, model, matrices), model)


def _fading(request: Request, matrices: Complex) -> RateModel:
    sizes, gap, is_limited = (
        bundle_sizes(matrices.shape[1], request.bundle),
        request.gap,
        request.limits_antennas,
    )

    def model() -> RateModel:
        if sizes[0] > 1:
            return BundledFading(matrices, sizes, gap)
        return GaussianFading(matrices, gap, every_antenna=is_limited)

    return shared(model, matrices, gap, sizes, is_limited)


def _exact(request: Request, model: RateModel, matrices: Complex) -> Solution:
    """Where all subcarriers are alike, a few stand for all.

    If those come out different, the users share them out. A fair objective or minimum rates then depend on
    the exact shares, which takes more subcarriers.
    """
    width, least = len(model.sizes), 2 * len(matrices)
    are_alike = np.abs(matrices - matrices[:, :1]).max() <= 1e-9 * np.abs(matrices).max()
    if width < 2 * least or not are_alike or request.warm_start:
        return request.solve_fast(model)
    solution = _repeated(request, model, matrices, least)
    problem = request.problem(solution.splitting, model)
    spectrum = problem.rows(solution.orders).bounds.spectrum(solution.w) / relative_sizes(model)
    came_out_alike = np.ptp(spectrum, axis=1).max() <= 0.01 * spectrum.max()
    if problem.program.is_plain_sum or (solution.feasible and came_out_alike):
        return solution
    return best_of(_repeated(request, model, matrices, max(_FINE_SHARES, least)), solution)


def _repeated(request: Request, model: RateModel, matrices: Complex, least: int) -> Solution:
    """The solution on `least` subcarriers or up to twice as many, repeated over the band."""
    width = len(model.sizes)
    period = next((size for size in range(least, 2 * least) if width % size == 0), least)
    if width < 2 * least:
        return request.solve_fast(model)
    few = _fading(request, matrices[:, : period * request.bundle])
    solution = transfer(request, lambda asked: asked.solve_fast(few), few, model)
    if model.sizes.sum() % few.sizes.sum():  # The last, cut repetition upsets the shares.
        return best_of(
            solution,
            request.nesting(model).go_on(
                request.scheme, request.joint, request.shared_layers(model), solution
            ),
        )
    return solution


def _from_samples(request: Request, h: Complex, num_subcarriers: int | None) -> Design:
    if request.solver != "fast":
        raise ValueError(f'solver {request.solver!r} needs a covariance; with samples use solver="fast"')
    if len(h) < 4:
        raise ValueError(f"samples must hold at least 4 draws, half of them to report on, got {len(h)}")
    width = _subcarriers("samples", h.shape[2], num_subcarriers)
    request.check_size("samples", (h.shape[1], width, h.shape[3]), len(h))
    amplitude = request.amplitude(width, np.abs(h).max(axis=(0, 2, 3)))
    h = np.random.default_rng([request.seed, 1]).permutation(h) * amplitude
    sizes, gap = bundle_sizes(width, request.bundle), request.gap

    def halves() -> tuple[SampleAverage, SampleAverage]:
        seen, unseen = np.split(h, [len(h) // 2])
        training = on_all_subcarriers(seen, sizes, gap) if sizes[0] > 1 else SampleAverage(seen, gap)
        return training, SampleAverage(unseen, gap)

    return design_on_samples(request, *shared(halves, h, gap, sizes))


def _subcarriers(name: str, in_array: int | None, given: int | None) -> int:
    if given is None:
        if in_array is None:
            raise ValueError(f"num_subcarriers is needed when {name} has one matrix per user")
        return in_array
    if in_array not in (None, count("num_subcarriers", given)):
        raise ValueError(f"num_subcarriers is {given}, but {name} has {in_array} subcarriers")
    return int(given)
