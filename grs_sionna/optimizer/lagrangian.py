"""One run of the fast solver: an augmented Lagrangian on the rate rows, minimised by L-BFGS.

    maximise   cost @ x   subject to   A x <= f(w),   side @ x <= side_limit,   x >= 0,   |w|^2 = subcarriers

With `e` the excess of every constraint and `m = max(0, prices + rho e)`, a round minimises

    -cost @ x + m @ m / (2 rho)

over the beams `w` and the rates `x`. Then `prices = m`, and `rho` grows. The beams stay on the power sphere.
"""

import math
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna.optimizer import whitening
from grs_sionna.optimizer.compiled import compiled
from grs_sionna.optimizer.lbfgs import Descent
from grs_sionna.optimizer.rows import Rows
from grs_sionna.splitting.allocation import RateProgram

T = dict(rho=0.5, grow=1.25, steps=12, floor0=0.1, floor=0.01, forget=1, rhomax=100.0, xs=1.0, ws=1.0)
EVALS = [0]


@dataclass(frozen=True, eq=False)
class Run:
    """Where a run ended.

    Attributes:
        w: the packed beams.
        prices: the multipliers of the working rows, in units of the objective per bit/s/Hz.
        residual: the KKT residual.
        history: the objective of the run's own rates after each round.
    """

    w: Real
    prices: Real
    residual: float
    history: tuple[float, ...]


def minimise(program: RateProgram, rows: Rows, w: Real, tolerance: float, max_rounds: int, stiffness: float = 1.0) -> Run:
    """Run from the packed beams `w` until the KKT residual is at most `tolerance`."""
    lagrangian = _Lagrangian(program, rows, w, stiffness)
    history, residual = [], math.inf
    for index in range(max_rounds):
        residual = lagrangian.round(T["floor0"] if index == 0 else T["floor"], tolerance)
        history.append(lagrangian.objective() * lagrangian.unit)
        if not lagrangian.add_violated_rows(tolerance) and residual <= tolerance:
            break
    prices = lagrangian.prices[: len(rows.region)] * lagrangian.unit
    return Run(lagrangian.w.copy(), prices, residual, tuple(history))


class _Lagrangian:
    def __init__(self, program: RateProgram, rows: Rows, w: Real, stiffness: float) -> None:
        self.program, self.rows = program, rows
        self.descent = Descent(w.size + len(program.cost), self.evaluate, self.precondition)
        (self.w, self.x), (self.w_slope, self.x_slope), (self.w_step, self.x_step) = (
            (vector[: w.size].reshape(w.shape), vector[w.size :])
            for vector in (self.descent.point, self.descent.gradient, self.descent.direction)
        )
        self.w[:] = w
        # The objective is scaled so that a bit on the dearest layer is worth about 1.
        level = program.layer_of[-1] < 0
        self.unit = float(program.cost.max() / (program.side[:, -1].sum() if level else 1.0))
        self.cost = program.cost / self.unit
        self.load_rows()

        bounds = rows.bounds.values(w)
        signal = rows.region.signal
        fair = np.where(signal, (bounds / signal.sum(axis=1))[:, None], np.inf).min(axis=0)
        self.x[:] = (fair / program.to_layers.sum(axis=1)) @ program.to_layers
        self.floor = 1.0 / float(signal.sum(axis=0).mean())
        self.prices = np.zeros(len(self.limit))
        self.rho = stiffness * T["rho"] / min(1.0, max(float(bounds.max()), 1e-12))
        self.max_rho = self.rho * T["rhomax"]
        self.limit[: len(bounds)] = bounds
        _settle(self.starts, self.columns, self.entries, self.limit, self.cost, self.rho, self.x, self.m)
        self.prices = self.m.copy()
        self.x[:] = (fair / program.to_layers.sum(axis=1)) @ program.to_layers

    def load_rows(self) -> None:
        """Stack all constraints as `matrix @ x <= limit`: rate rows, side rows, then `x >= 0`."""
        program = self.program
        matrix = np.vstack([self.rows.region.signal @ program.to_layers, program.side, -np.eye(len(self.x))])
        row, self.columns = (np.ascontiguousarray(index) for index in np.nonzero(matrix))
        self.starts = np.searchsorted(row, np.arange(len(matrix) + 1))
        self.entries = matrix[row, self.columns]
        self.squares = matrix**2
        # Aim a little above the minimum rates, so that the last small violation does not miss them.
        self.limit = np.concatenate([np.zeros(len(self.rows.region)), program.side_limit * (1 + 5e-4), np.zeros(len(self.x))])
        self.m = np.zeros(len(matrix))

    def objective(self) -> float:
        return float(self.cost @ self.x)

    def evaluate(self) -> float:
        EVALS[0] += 1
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
        self.whitener = self.rows.bounds.curvature((self.prices[:num_rows] + floor * self.floor)*T["ws"])
        worth = max(float(self.m[:num_rows] @ self.limit[:num_rows]), 1e-100)
        whitening.factorise(self.whitener, T["ws"]*max(self.power_price, 1e-9 * worth / self.w.shape[-1]))
        active = (self.m > 0) | (self.prices > 0)
        self.x_scale = T["xs"] / (self.rho * np.maximum(active @ self.squares, 1.0))
        if T["forget"]:
            self.descent.forget()
        self.descent.run(value, T["steps"], 0.01 * tolerance * worth)

        descent = self.descent
        descent.direction[:] = descent.gradient
        self.precondition()
        stationarity = float(descent.gradient @ descent.direction)
        # (m - prices) / rho is a constraint's excess where it has a price, and zero where it is slack.
        violation = float(np.maximum(self.m, self.prices) @ np.abs(self.m - self.prices)) / self.rho
        self.prices = self.m.copy()
        self.parts = stationarity / worth, violation / worth
        if violation > T.get("bal", 0) * stationarity:
            self.rho = min(self.rho * T["grow"], self.max_rho)
        return max(stationarity * T.get("sw", 10), violation) / worth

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
    return price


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
def _settle(starts: Index, columns: Index, entries: Real, limit: Real, cost: Real, rho: float, x: Real, m: Real) -> None:
    """Minimise over the rates alone, from zero prices, by accelerated gradient steps. `m` gets first prices."""
    bound, slope, last, zero = np.zeros(len(x)), np.zeros(len(x)), x.copy(), np.zeros(len(m))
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
