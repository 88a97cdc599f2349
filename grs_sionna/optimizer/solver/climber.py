"""From a start to a local optimum, and from two local optima to a better one."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.models.rate_model import full_power
from grs_sionna.optimizer.solver.lagrangian import Run, minimise
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.splitting.region import Orders, orders_by

MAX_REORDERINGS = 3


@dataclass(frozen=True, eq=False)
class Peak:
    """A local optimum, with its run and the rows that the run's prices belong to."""

    solution: Solution
    run: Run
    rows: Rows

    @property
    def value(self) -> float:
        return self.solution.value

    def merit(self, w: Real) -> Real:
        """Each subcarrier's term of the Lagrangian at this peak's prices, for any beams."""
        rates = self.run.prices @ self.rows.bounds.spectrum(w) / w.shape[-1]
        return np.asarray(rates - self.run.power_price * np.einsum("gcin,gcin->n", w, w))


@dataclass(frozen=True)
class Climber:
    """Makes runs on one problem. With `free_order`, it also chooses the successive decoders' orders."""

    problem: Problem
    tolerance: float
    free_order: bool

    def climb(self, w: Real, orders: Orders) -> Peak:
        """Run from the packed beams `w`, and again while the prices call for other orders."""
        peak = self._run(w, orders)
        for _ in range(MAX_REORDERINGS if self.free_order else 0):
            better = self._better_orders(peak)
            again = self._run(peak.run.w, better) if better else peak
            if again.value <= peak.value:
                break
            peak = again
        return peak

    def cross(self, a: Peak, b: Peak) -> Peak:
        """The better peak, or a still better one that takes each subcarrier from one of the two.

        At fixed prices the subcarriers are independent, and no one run is lucky on all of them.
        """
        better, worse = (a, b) if a.value >= b.value else (b, a)
        gain = better.merit(worse.run.w) - better.merit(better.run.w)
        if (gain > 0).all() or not gain[gain > 0].sum() > self.tolerance * better.value > 0:
            return better
        child = self._run(full_power(np.where(gain > 0, worse.run.w, better.run.w)), better.solution.orders)
        return child if child.value > better.value else better

    def _run(self, w: Real, orders: Orders) -> Peak:
        program, rows = self.problem.program, self.problem.rows(orders)
        for tolerance in (self.tolerance, self.tolerance / 10, self.tolerance / 100):
            run = minimise(program, rows, w, tolerance)
            w = run.w
            allocation = copy(rows).allocate(program, w)  # It may add rows, which have no price.
            # Minimum rates that a converged run still misses are within reach of a tighter one.
            if allocation.value > -np.inf or run.stop_reason is not StopReason.CONVERGED:
                break
        solution = Solution(
            program.splitting, w, orders, allocation, run.stop_reason, run.residual, run.history
        )
        return Peak(solution, run, rows)

    def _better_orders(self, peak: Peak) -> Orders | None:
        """The orders that the peak's prices favour, if they promise a gain."""
        decodes, region, w = self.problem.splitting.decodes, peak.rows.region, peak.run.w
        price = np.zeros(decodes.shape)
        price[region.user, region.signal.argmax(axis=1)] = peak.run.prices
        orders = orders_by(decodes, price)
        if orders == peak.solution.orders:
            return None
        rows = self.problem.rows(orders)
        promised = price[rows.region.user, rows.region.signal.argmax(axis=1)] @ rows.bounds.values(w)
        now = peak.run.prices @ peak.rows.bounds.values(w)
        return orders if promised > now * (1 + 3 * self.tolerance) else None
