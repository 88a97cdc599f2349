"""Algorithm 2: stochastic successive convex approximation with an exact penalty (Problems 6 and 7).

Each iteration draws the channel and updates every row's surrogate,

    F <- (1 - omega) F + omega (f(w0) + gradient . (w - w0) - tau |w - w0|^2),

then maximises `objective - rho * sum(slack)` and moves a share `gamma` of the way there. The paper prints
both the `tau` term and the penalty of Problem 7 with a plus; both must be subtracted. A surrogate is always
`constant + linear . w - curvature |w|^2`, so only those coefficients are kept. The best `w` then lies in the
span of the rows' `linear`, and solving there is exact and spares the interior point method most of its work.
"""

import cvxpy as cp
import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.rate_model import pack, unpack
from grs_sionna.optimizer.paper.convex_steps import Task, best_run
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution
from grs_sionna.splitting.region import Region

ITERATIONS = 400
"""Enough to come within about 3% of the exact optimum up to 30 dB. Beyond, plain gradients are too slow."""
DRAWS = 16
"""Channel draws per iteration. The paper has one; their mean needs far fewer convex problems."""
TAU = 12.0
RHO = 2.0
"""The penalty is exact above the largest price of a row, which is 1 without minimum rates."""


def solve(request: Request, model: GaussianFading) -> Solution:
    """Beams, with the rates of the last surrogates."""
    return best_run(request, model, lambda task: _run(task, model.factors, request.gap))


def _run(task: Task, factors: Complex, gap: float) -> Solution:
    w, width = task.start.ravel(), task.start.shape[-1]
    num_rows = len(task.region)
    constant, linear = np.zeros(num_rows), np.zeros((num_rows, w.size))
    rho = RHO * (50.0 if task.program.minimums.any() else 1.0)
    # At a low SNR the rates are small, and their curvature more so.
    bits = float(np.log2(1 + (np.abs(factors) ** 2).sum(axis=1).mean())) + 1e-12
    tau = TAU * min(1.0, bits * (1 + bits) / 50) / width
    history: list[float] = []
    reason = StopReason.ITERATION_LIMIT
    for i in range(ITERATIONS):
        omega, gamma = (1 + i / 20) ** -0.6, (1 + i / 20) ** -0.7
        white = task.rng.standard_normal((DRAWS, *factors.shape[:2], width, 2)).view(complex)[..., 0]
        h = np.einsum("kdin,skdn->skin", factors, white / np.sqrt(2)).conj()
        value, gradient = _sample(task.region, h, w.reshape(task.start.shape), gap)
        constant += omega * (value - gradient @ w - tau * w @ w - constant)
        linear += omega * (gradient + 2 * tau * w - linear)

        basis, triangle = np.linalg.qr(linear.T)
        best, power, slack = cp.Variable(len(triangle)), cp.Variable(), cp.Variable(num_rows, nonneg=True)
        surrogates = constant + triangle.T @ best - tau * width * power
        constraints = [cp.sum_squares(best / np.sqrt(width)) <= power, power <= 1]
        solved = task.maximise(surrogates + slack, constraints, rho * cp.sum(slack))
        if solved:
            w = w + gamma * (basis @ best.value - w)
        bounds = constant + linear @ w - tau * w @ w
        if not solved:
            reason = StopReason.SOLVER_FAILURE
            break
        history.append(task.program.allocate(task.region.signal, bounds).value)
    return task.solution(w.reshape(task.start.shape), bounds, reason, history)


def _sample(region: Region, h: Complex, w: Real, gap: float) -> tuple[Real, Real]:
    """Each row's rate and its gradient, as means over `h` `[draws, users, span, subcarriers]`."""
    z = np.einsum("skin,gin->kgsn", h, unpack(w))
    values, gradient = np.empty(len(region)), np.empty((len(region), *w.shape))
    in_total = region.noise + region.signal / gap
    for k in range(len(z)):
        rows, power = region.user == k, np.abs(z[k]) ** 2
        d, t = (1 + np.tensordot(shares[rows], power, axes=1) for shares in (region.noise, in_total))
        values[rows] = np.log2(t / d).mean(axis=(1, 2))
        slope = in_total[rows, :, None, None] / t[:, None] - region.noise[rows, :, None, None] / d[:, None]
        pull = np.einsum("cgsn,sin->cgin", slope * z[k], h[:, k].conj(), optimize=True)
        gradient[rows] = pack(pull) * 2 / (np.log(2) * len(h) * w.shape[-1])
    return values, gradient.reshape(len(region), -1)
