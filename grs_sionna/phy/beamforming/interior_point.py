"""Rate allocation in tensor operations: a primal-dual interior-point method with a fixed number of steps.

It solves the program of `splitting.allocation` for a batch of bounds. All three objectives take one form,

    maximise  cost @ z + log_weights @ log(slack)   with   slack = limits - matrix @ z > 0,

whose optimum has prices with `matrix.T @ price = cost` and `price * slack = log_weights`. A barrier adds the
same small weight to every row.
"""

from functools import partial

import numpy as np

from grs_sionna._arrays import Mask
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.splitting.allocation import RateProgram

_STEPS = 40
_LAST_BARRIER = 1e-9
_ROOM = 1e-9
"""Added to every bound, as a share of the largest, so that a layer without power leaves an interior."""
_RIDGE = 1e-13
"""Keeps Newton's equations regular where many allocations are equally good."""


class InteriorPoint:
    """From the rows' bounds `[batch, rows]` to the program's best variables `[batch, variables]`.

    The result always meets the bounds. It is found in double precision.

    Args:
        program: without minimum rates.
        signal: the layers whose rates each row limits, `[rows, layers]`.
    """

    def __init__(self, program: RateProgram, signal: Mask, device: str | None) -> None:
        self._device = device
        objective, load = program.objective, signal @ program.to_layers
        num_rows, self._size = load.shape
        counted = objective.weights > 0
        to_units, weights = program.to_units[counted], objective.weights[counted] / objective.weights.max()
        matrix = np.vstack([load, -np.eye(self._size)])
        cost, log_weights, start = np.zeros(self._size), np.zeros(len(matrix)), np.eye(self._size)
        if objective.linear_weights.any():
            cost = weights @ to_units
        elif objective.log_weights.any():
            matrix = np.vstack([matrix, -to_units])
            log_weights = np.append(log_weights, objective.log_weights[counted])
        else:  # One more variable, the level, stays under each `rate / weight`. It starts at 0.
            matrix = np.block([[matrix, np.zeros((len(matrix), 1))], [-to_units, weights[:, None]]])
            cost, log_weights = np.append(cost, 1.0), np.zeros(len(matrix))
            start = np.eye(self._size, self._size + 1)

        double = partial(backend.as_real, precision="double", device=device)
        self._matrix, self._cost, self._log_weights = double(matrix), double(cost), double(log_weights)
        self._num_zero_limits = len(matrix) - num_rows
        self._mean_of_plain_rows = double((log_weights == 0) / (log_weights == 0).sum())
        self._crowding = double(2 * load * load.sum(axis=1, keepdims=True))
        self._start, self._ridge = double(start), double(_RIDGE * np.eye(len(cost)))

    def __call__(self, bounds: Tensor) -> Tensor:
        bounds = backend.as_real(bounds, "double", self._device)
        scale = backend.stop_gradient(backend.largest(bounds, -1))[:, None] + 1e-100
        moving = bounds / scale + _ROOM
        fixed = backend.stop_gradient(moving)

        # No variable takes more than half of an equal share of any of its rows.
        z = (1 / backend.largest(self._crowding / fixed[:, :, None], 1)) @ self._start
        slack = self._limits(fixed) - backend.einsum("rv,bv->br", self._matrix, z)
        state = backend.repeat(self._step, [z, slack, 1 / slack], _STEPS)
        z, slack, price = (backend.stop_gradient(part) for part in state)

        # The implicit function theorem: this adds 0, whose derivative is that of the optimum.
        stiffness = price / slack
        pull = (stiffness * self._limits(moving - fixed)) @ self._matrix
        z = z + self._newton(stiffness, pull)
        return backend.at_least(z[:, : self._size] - _ROOM, 0.0) * scale

    def _limits(self, bounds: Tensor) -> Tensor:
        """The limits of all rows: the bounds, and then zeros."""
        zeros = backend.broadcast_to(0 * bounds[:, :1], [backend.shape(bounds)[0], self._num_zero_limits])
        return backend.concat([bounds, zeros], 1)

    def _step(self, z: Tensor, slack: Tensor, price: Tensor) -> list[Tensor]:
        barrier = 0.2 * backend.total(price * slack * self._mean_of_plain_rows, -1)
        wanted = (self._log_weights + backend.at_least(barrier, _LAST_BARRIER)[:, None]) / slack
        stiffness = price / slack
        move = self._newton(stiffness, self._cost - wanted @ self._matrix)
        slack_move = -backend.einsum("rv,bv->br", self._matrix, move)
        price_move = wanted - price - stiffness * slack_move
        length, price_length = _step_length(slack, slack_move), _step_length(price, price_move)
        return [z + length * move, slack + length * slack_move, price + price_length * price_move]

    def _newton(self, stiffness: Tensor, pull: Tensor) -> Tensor:
        """Solve `matrix.T diag(stiffness) matrix move = pull`, scaled to a diagonal of ones."""
        hessian = backend.einsum("brv,rw->bvw", stiffness[:, :, None] * self._matrix, self._matrix)
        unit = (stiffness @ self._matrix**2) ** -0.5
        scaled = hessian * unit[:, :, None] * unit[:, None] + self._ridge
        return unit * backend.solve_definite(scaled, (unit * pull)[:, :, None])[:, :, 0]


def _step_length(positive: Tensor, move: Tensor) -> Tensor:
    """1, or less where that would come near 0: `[batch, 1]`."""
    return 1 / backend.at_least(backend.largest(-move / positive, -1) / 0.95, 1.0)[:, None]
