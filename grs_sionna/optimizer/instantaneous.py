"""Designing one slot from the channel, or from an estimate of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, choice, complex_array, count
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.held_out import design_on_samples
from grs_sionna.optimizer.models.rate_model import covariance_factors
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request, takes_options
from grs_sionna.optimizer.sharing import shared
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
        num_samples: the error samples that the solver sees.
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
    solver = choice("solver", request.solver, SOLVERS)
    channel = complex_array("h", h, "users, subcarriers, antennas")
    num_users, num_subcarriers, num_antennas = channel.shape
    error = _error_factors(error_variance, num_users, num_antennas)
    if num_samples is None:
        num_samples = max(64, 4 * num_antennas, 1024 // num_subcarriers)
    num_samples = count("num_samples", num_samples, least=2)
    num_held_out = max(num_samples, 256, 16384 // num_subcarriers)
    in_memory = num_samples + num_held_out if error.any() else 1
    request.check_size("h", (num_users, num_subcarriers, num_antennas), in_memory)
    gain = float(np.abs(channel).max() + np.abs(error).max())
    amplitude = request.snr(num_subcarriers, gain * gain) ** 0.5
    channel, error = channel * amplitude, error * amplitude

    if not error.any():
        model = shared(lambda: SampleAverage(channel[None], request.gap), channel, request.gap)
        if solver != "cccp" or request.scheme == "ofdma":
            return request.design(request.solve_fast(model, channel), model)
        from grs_sionna.optimizer.paper import cccp  # CVXPY takes a second to load.

        return request.design(cccp.solve(request, model), model)

    if solver == "cccp":
        raise ValueError(f'solver {solver!r} needs the exact channel; with error_variance use solver="fast"')

    def models() -> tuple[SampleAverage, SampleAverage]:
        rng = np.random.default_rng([request.seed, 1])
        seen = channel + _errors(rng, error, num_subcarriers, num_samples, exact=True)
        unseen = channel + _errors(rng, error, num_subcarriers, num_held_out, exact=False)
        return SampleAverage(seen, request.gap), SampleAverage(unseen, request.gap)

    training, test = shared(models, channel, error, request.seed, num_samples, request.gap)
    return design_on_samples(request, training, test, channel)


def _error_factors(error_variance: ArrayLike, num_users: int, num_antennas: int) -> Complex:
    """`[users, antennas, rank]`."""
    try:
        scalar = np.ndim(error_variance) == 0
    except ValueError:
        scalar = False
    given = [error_variance] * num_users if scalar else error_variance
    error = complex_array("error_variance", given, "users", "users, antennas, antennas")
    if error.shape not in ((num_users,), (num_users, num_antennas, num_antennas)):
        raise ValueError(
            f"error_variance must be a number, [{num_users}] or "
            f"[{num_users}, {num_antennas}, {num_antennas}] to fit h, got shape {list(error.shape)}"
        )
    if error.ndim == 3:
        return covariance_factors(checked_covariance("error_variance", error))
    if (error.real < 0).any() or error.imag.any():
        raise ValueError(f"error_variance must be real and non-negative, got {error_variance!r}")
    return np.asarray(np.sqrt(error)[:, None, None] * np.eye(num_antennas), dtype=complex)


def _errors(rng: np.random.Generator, factors: Complex, width: int, size: int, exact: bool) -> Complex:
    """Gaussian errors `[size, users, width, antennas]`.

    With `exact`, their sample mean and covariance are the true ones, which leaves a solver far less chance
    variation to fit.
    """
    num_users, _, rank = factors.shape
    white = rng.standard_normal((num_users, width, size, rank, 2)).view(complex)[..., 0] / np.sqrt(2)
    if exact and size > rank:
        left, _, right = np.linalg.svd(white - white.mean(axis=-2, keepdims=True), full_matrices=False)
        white = left @ right * np.sqrt(size)
    return np.asarray(white @ factors.swapaxes(1, 2)[:, None]).transpose(2, 0, 1, 3)
