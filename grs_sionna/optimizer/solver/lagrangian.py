"""One run of the fast solver: an augmented Lagrangian on the rate rows, minimised by L-BFGS.

    maximise   cost @ x   subject to   A x <= f(w),   side @ x <= side_limit,   x >= 0,   |w|^2 = subcarriers

With `e` the excess of every constraint and `m = max(0, prices + rho e)`, a round minimises

    -cost @ x + m @ m / (2 rho)

over the rates `x` and the beams `w`, which stay on the power sphere. Then `prices = m`, and `rho` may grow.
"""

import math
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import compiled
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.solver import whitening
from grs_sionna.optimizer.solver.lbfgs import Descent
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.splitting.allocation import RateProgram

# These constants were tuned on random problems like those of the quality benchmark.
FIRST_RHO, RHO_GROWTH, MAX_RHO_GROWTH = 0.2, 1.5, 100.0
STEPS_PER_ROUND = 10
PRICE_FLOORS = (0.3, 0.03)
"""Added to the prices in the preconditioner, in the first round and later, so that no row is ignored."""
DAMPING = 1.75
"""The preconditioner understates the curvature by about this factor."""
MINIMUM_MARGIN = 5e-4
"""A run aims this far above the minimum rates, so that its last small violation does not miss them."""


@dataclass(frozen=True, eq=False)
class Run:
    """Where a run ended.

    Attributes:
        w: the packed beams.
        prices: the multipliers of the working rows, in units of the objective per bit/s/Hz.
        power_price: the multiplier of `|w|^2`, in units of the objective.
        residual: the KKT residual.
        history: the objective of the run's own rates after each round.
    """

    w: Real
    prices: Real
    power_price: float
    residual: float
    stop_reason: StopReason
    history: tuple[float, ...]


def minimise(program: RateProgram, rows: Rows, w: Real, tolerance: float) -> Run:
    """Run from the packed beams `w` until the KKT residual is at most `tolerance`, or the rounds run out."""
    lagrangian = _Lagrangian(program, rows, w)
    history, residual, unit = [], math.inf, lagrangian.unit
    reason = StopReason.ITERATION_LIMIT
    for index in range(20 + int(min(3 / math.sqrt(tolerance), 400))):
        residual = lagrangian.round(PRICE_FLOORS[index > 0], tolerance)
        history.append(float(program.cost @ lagrangian.x))
        if not lagrangian.add_violated_rows(tolerance) and residual <= tolerance:
            reason = StopReason.CONVERGED
            break
    prices, power_price = lagrangian.prices[: len(rows.region)] * unit, lagrangian.power_price * unit / 2
    return Run(lagrangian.w.copy(), prices, power_price, residual, reason, tuple(history))


class _Lagrangian:
    def __init__(self, program: RateProgram, rows: Rows, w: Real) -> None:
        self.program, self.rows = program, rows
        self.descent = Descent(w.size + len(program.cost), self.evaluate, self.precondition)
        (self.w, self.x), (self.w_slope, self.x_slope), (self.w_step, self.x_step) = (
            (vector[: w.size].reshape(w.shape), vector[w.size :])
            for vector in (self.descent.point, self.descent.gradient, self.descent.direction)
        )
        self.w[:], self.width = w, w.shape[-1]
        # The objective is scaled so that a bit on the dearest layer is worth about 1.
        level = program.layer_of[-1] < 0
        self.unit = float(program.cost.max() / (program.side[:, -1].sum() if level else 1.0))
        self.cost = program.cost / self.unit
        self.load_rows()

        bounds, signal = rows.bounds.values(w), rows.region.signal
        self.limit[: len(bounds)] = bounds
        self.floor = 1.0 / float(signal.sum(axis=0).mean())
        self.rho = FIRST_RHO / min(1.0, max(float(bounds.max()), 1e-12))
        self.max_rho = self.rho * MAX_RHO_GROWTH
        fair = np.where(signal, (bounds / signal.sum(axis=1))[:, None], np.inf).min(axis=0)
        self.x[:] = (fair / program.to_layers.sum(axis=1)) @ program.to_layers
        self.prices = _first_prices(
            self.starts, self.columns, self.entries, self.limit, self.cost, self.rho, self.x.copy()
        )

    def load_rows(self) -> None:
        """Stack all constraints as `matrix @ x <= limit`: rate rows, side rows, then `x >= 0`."""
        program = self.program
        matrix = np.vstack([self.rows.region.signal @ program.to_layers, program.side, -np.eye(len(self.x))])
        row, self.columns = (np.ascontiguousarray(index) for index in np.nonzero(matrix))
        self.starts = np.searchsorted(row, np.arange(len(matrix) + 1))
        self.entries = matrix[row, self.columns]
        self.squares = matrix**2
        side_limit = program.side_limit * (1 + MINIMUM_MARGIN)
        self.limit = np.concatenate([np.zeros(len(self.rows.region)), side_limit, np.zeros(len(self.x))])
        self.m = np.zeros(len(matrix))

    def evaluate(self) -> float:
        _normalise(self.w)
        bounds = self.rows.bounds
        value = _penalty(
            self.starts, self.columns, self.entries, self.limit, bounds.values(self.w),
            self.cost, self.prices, self.rho, self.x, self.m, self.x_slope,
        )  # fmt: skip
        bounds.gradient(self.m, self.w_slope)
        self.power_price = _descend_on_sphere(self.w, self.w_slope)
        return value

    def precondition(self) -> None:
        whitening.solve(self.whitener, self.w_step)
        self.x_step *= self.x_scale

    def round(self, floor: float, tolerance: float) -> float:
        """Minimise for the present prices, update them, and return the KKT residual."""
        value = self.evaluate()
        num_rows = len(self.rows.region)
        self.whitener = self.rows.bounds.curvature(DAMPING * (self.prices[:num_rows] + floor * self.floor))
        bounds = self.limit[:num_rows]  # The floors give a scale to an objective that cannot leave zero.
        worth = max(float(self.m[:num_rows] @ bounds), 1e-6 * float(bounds.max()), 1e-100)
        whitening.factorise(self.whitener, DAMPING * max(self.power_price, 1e-9 * worth / self.width))
        active = (self.m > 0) | (self.prices > 0)
        self.x_scale = 1.0 / (self.rho * np.maximum(active @ self.squares, 1.0))
        progress = value - self.descent.run(value, STEPS_PER_ROUND, 0.01 * tolerance * worth)

        descent = self.descent
        descent.direction[:] = descent.gradient
        self.precondition()
        stationarity = float(descent.gradient @ descent.direction)
        # (m - prices) / rho is a constraint's excess where it has a price, and zero where it is slack.
        violation = float(np.maximum(self.m, self.prices) @ np.abs(self.m - self.prices)) / self.rho
        self.prices = self.m.copy()
        if violation > 20 * stationarity:  # A stiffer problem is slower to minimise.
            self.rho = min(self.rho * RHO_GROWTH, self.max_rho)
        # The gradient understates what is left to gain, most of all in the flat valleys of a high SNR.
        return max(10 * stationarity, violation, 0.3 * progress) / worth

    def add_violated_rows(self, tolerance: float) -> bool:
        if self.rows.complete:
            return False
        num_rows, rates = len(self.rows.region), self.program.to_layers @ self.x
        position = self.rows.extend(self.w, rates, 0.2 * tolerance * float(self.limit.max()))
        if position is None:
            return False
        row_prices = np.zeros(len(self.rows.region))
        row_prices[position] = self.prices[:num_rows]
        self.prices = np.append(row_prices, self.prices[num_rows:])
        self.load_rows()
        return True


@compiled
def _normalise(w: Real) -> None:
    flat = w.reshape(-1)
    power = 0.0
    for j in range(len(flat)):
        power += flat[j] ** 2
    scale = math.sqrt(w.shape[-1] / power)
    for j in range(len(flat)):
        flat[j] *= scale


@compiled
def _descend_on_sphere(w: Real, slope: Real) -> float:
    """Turn the gradient of `m @ f` into that of the Lagrangian on the sphere; return the price of power."""
    flat, out = w.reshape(-1), slope.reshape(-1)
    price = 0.0
    for j in range(len(flat)):
        price += flat[j] * out[j]
    price /= w.shape[-1]
    for j in range(len(flat)):
        out[j] = price * flat[j] - out[j]
    return float(price)


@compiled
def _penalty(
    starts: Index, columns: Index, entries: Real, limit: Real, bounds: Real,
    cost: Real, prices: Real, rho: float, x: Real, m: Real, slope: Real,
) -> float:  # fmt: skip
    """The Lagrangian's value. Writes `bounds` into `limit`, the new prices to `m`, and d/dx to `slope`."""
    value = 0.0
    for j in range(len(x)):
        slope[j] = -cost[j]
        value -= cost[j] * x[j]
    for c in range(len(limit)):
        if c < len(bounds):
            limit[c] = bounds[c]
        excess = -limit[c]
        for i in range(starts[c], starts[c + 1]):
            excess += entries[i] * x[columns[i]]
        price = prices[c] + rho * excess
        m[c] = 0.0 if price < 0.0 else price  # A NaN stays, so that the step is refused.
        value += m[c] ** 2 / (2.0 * rho)
        if price > 0.0:
            for i in range(starts[c], starts[c + 1]):
                slope[columns[i]] += entries[i] * price
    return value


@compiled
def _first_prices(
    starts: Index, columns: Index, entries: Real, limit: Real, cost: Real, rho: float, x: Real
) -> Real:
    """The prices after minimising over the rates alone, by accelerated gradient steps from zero prices."""
    bound, slope, last = np.zeros(len(x)), np.zeros(len(x)), x.copy()
    m, zero = np.zeros(len(limit)), np.zeros(len(limit))
    for c in range(len(limit)):
        total = 0.0
        for i in range(starts[c], starts[c + 1]):
            total += abs(entries[i])
        for i in range(starts[c], starts[c + 1]):
            bound[columns[i]] += rho * total * abs(entries[i])
    for step in range(60):
        _penalty(starts, columns, entries, limit, zero[:0], cost, zero, rho, x, m, slope)
        for j in range(len(x)):
            new = x[j] - slope[j] / bound[j]
            x[j], last[j] = new + step / (step + 3.0) * (new - last[j]), new
    return m
