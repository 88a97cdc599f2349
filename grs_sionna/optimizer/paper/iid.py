"""Algorithm 4: fast fading on i.i.d. channels (the paper's Problems 12 and 13).

With the expectation inside the logarithm only the beams' powers `t` matter, and `log D` is replaced by its
tangent. Problem 13 omits the channel's variance; it is kept here, as in Problem 12. The paper allows any
directions, but they change the true ergodic rate. One common direction gives the paper's result that the rate
does not depend on the number of antennas.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.rate_model import gains
from grs_sionna.optimizer.paper.convex_steps import Task, ascend, best_run
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution

TOLERANCE = 1e-6


def solve(request: Request, model: GaussianFading) -> Solution:
    """Beams, with the rates of the approximation."""
    num_antennas = model.basis.shape[1]
    variance = gains(model) / num_antennas
    factors = model.basis @ model.columns
    spread = factors @ factors.conj().swapaxes(-1, -2) - variance[..., None, None] * np.eye(num_antennas)
    if (np.abs(spread).max(axis=(-2, -1)) > 1e-6 * variance).any():
        raise ValueError(
            'solver "iid" needs each covariance to be a multiple of the identity; '
            'use solver="correlated" or "fast"'
        )
    return best_run(request, model, lambda task: _run(task, variance, request))


def _run(task: Task, variance: Real, request: Request) -> Solution:
    region, width = task.region, variance.shape[1]
    gain, in_noise, in_total = (
        variance[region.user],
        1.0 * region.noise,
        region.noise + region.signal / request.gap,
    )

    def bounds(t: Real) -> Real:
        return np.asarray(np.log2((1 + gain * (in_total @ t)) / (1 + gain * (in_noise @ t))).mean(axis=1))

    def step(last: Real) -> Real | None:
        t = cp.Variable(last.shape, nonneg=True)
        d0, t0 = 1 + gain * (in_noise @ last), 1 + gain * (in_total @ last)
        total = cp.log(1 / t0 + cp.multiply(gain / t0, in_total @ t))
        nats = total + np.log(t0 / d0) - cp.multiply(gain / d0, in_noise @ (t - last))
        if not task.maximise(cp.sum(nats, axis=1) / (width * np.log(2)), [cp.sum(t) <= width]):
            return None
        return np.asarray(t.value * width / max(t.value.sum(), 1e-300))

    found = ascend(task, (task.start**2).sum(axis=(1, 2)), bounds, step, request.tolerance or TOLERANCE)
    w = np.zeros_like(task.start)
    w[:, 0, 0] = np.sqrt(found.w)
    return replace(found, w=w)
