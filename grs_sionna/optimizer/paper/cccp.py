"""Algorithm 1: the concave-convex procedure for slow fading (the paper's Problems 3 and 4).

For each row and subcarrier, `u <= T / D` is written as `D - T / u <= 0`, and the convex `T / u` is replaced
by its tangent at the last beams. Divided by the last D, and with `v` for `u` over its last value, that is

    D / D0 + v - (2 + 2 Re sum conj(z0) z) / T0 <= 0,

whose terms are all near 1 at any SNR. The row's bound is the mean of `log2(v T0 / D0)`. Problem 3 prints the
rate constraint as an equality; `<=` serves.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from grs_sionna._arrays import Index, Real
from grs_sionna.optimizer.models.rate_model import RateModel, full_power
from grs_sionna.optimizer.paper.convex_steps import Task, ascend, best_run
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution

TOLERANCE = 1e-4


def solve(request: Request, model: RateModel) -> Solution:
    """The received power of a beam is `|F^H w|^2` with the model's factors F, which are the channel itself
    when it is known."""

    def algorithm(task: Task) -> Solution:
        procedure = _Procedure(task, model, request.gap)
        return ascend(task, task.start, procedure.bounds, procedure.step, request.tolerance or TOLERANCE)

    return best_run(request, model, algorithm)


class _Procedure:
    def __init__(self, task: Task, model: RateModel, gap: float) -> None:
        self.task, region = task, task.region
        num_users, rank, span, self.width = model.factors.shape
        num_layers = len(task.start)
        # `receive` maps the flat beams to the flat real z: [users, layers, (re, im) x rank, subcarriers].
        re, im = model.factors.real, model.factors.imag
        block = np.concatenate([np.concatenate([re, im], axis=2), np.concatenate([-im, re], axis=2)], axis=1)
        self.index = np.arange(num_users * num_layers * 2 * rank * self.width).reshape(
            num_users, num_layers, 2 * rank, self.width
        )
        beam = np.arange(task.start.size).reshape(1, num_layers, 1, 2 * span, self.width)
        self.receive = _matrix(block[:, None], self.index[:, :, :, None], beam, (self.index.size, beam.size))
        self.in_total = region.noise + region.signal / gap
        sets, self.noise_set = np.unique(
            np.column_stack([region.user, region.noise]), axis=0, return_inverse=True
        )
        self.noise_sets = [(row[0], row[1:].astype(bool)) for row in sets]

    def powers(self, w: Real) -> tuple[Real, Real, Real]:
        """z, then D and T `[rows, subcarriers]`."""
        region = self.task.region
        z = (self.receive @ w.ravel()).reshape(self.index.shape)
        heard = partial(np.einsum, "cgn,cg->cn", (z**2).sum(axis=2)[region.user])
        return z, 1 + heard(1.0 * region.noise), 1 + heard(self.in_total)

    def bounds(self, w: Real) -> Real:
        _, d, t = self.powers(w)
        return np.asarray(np.log2(t / d).mean(axis=1))

    def step(self, last: Real) -> Real | None:
        """Solve Problem 4 around the beams `last`."""
        user, (z0, d0, t0) = self.task.region.user, self.powers(last)
        w, v = cp.Variable(last.size), cp.Variable(d0.shape)
        interference = cp.Variable((len(self.noise_sets), self.width), nonneg=True)  # (D - 1) / D0
        constraints = [cp.norm(w) <= np.sqrt(self.width)]
        for q, (k, layers) in enumerate(self.noise_sets):
            if layers.any():
                z = cp.reshape(self.receive[self.index[k, layers].ravel()] @ w, (-1, self.width), order="C")
                scaled = cp.multiply(z, 2 / np.sqrt(d0[self.noise_set == q][:1]))
                cone = cp.vstack([scaled, interference[q : q + 1] - 1])
                constraints.append(cp.SOC(interference[q] + 1, cone, axis=0))

        slope = 2 * self.in_total[:, :, None, None] * z0[user] / t0[:, None, None]
        row = np.arange(d0.size).reshape(len(user), 1, 1, self.width)
        tangent = _matrix(slope, row, self.index[user], (d0.size, z0.size)) @ self.receive
        linear = cp.reshape(tangent @ w, d0.shape, order="C") + 2 / t0
        constraints.append(1 / d0 + interference[self.noise_set] + v <= linear)
        bounds = cp.sum(cp.log(v) + np.log(t0 / d0), axis=1) / (self.width * np.log(2))
        if not self.task.maximise(bounds, constraints):
            return None
        return full_power(w.value.reshape(last.shape))


def _matrix(values: Real, rows: Index, columns: Index, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from entries and positions that broadcast against each other."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    used = values != 0
    return sparse.csr_array((values[used], (rows[used], columns[used])), shape=shape)
