"""From a start to a local optimum, and from two local optima to a better one."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna._compiled import compiled
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.solver.antenna_limits import within_limits
from grs_sionna.optimizer.solver.lagrangian import Run
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.splitting.region import Orders, orders_by

MAX_REORDERINGS = 3
FIRM = 6.0
"""The `firmness` of a run that is to stay near a good start."""
_IMBALANCE_COST = 0.35
SHORTFALL = 3.0
"""In tolerances: how far the achievable value of a converged run may lie under the run's own."""


@dataclass(frozen=True, eq=False)
class Peak:
    """A local optimum, with the prices of its run.

    Attributes:
        prices, unit_prices, power_price, antenna_costs: as in `Run`. The first belong to `rows`.
    """

    solution: Solution
    rows: Rows
    prices: Real
    unit_prices: Real
    power_price: float
    antenna_costs: Real

    @classmethod
    def of(cls, solution: Solution, run: Run) -> "Peak":
        return cls(solution, run.rows, run.prices, run.unit_prices, run.power_price, run.antenna_costs)

    @property
    def score(self) -> float:
        return self.solution.score

    def merit(self, w: Real) -> Real:
        """Each subcarrier's term of the Lagrangian at this peak's prices, for any beams."""
        rates = self.prices @ self.rows.bounds.spectrum(w) / w.shape[-1]
        powers = np.einsum("gcin,gcin->in", w, w)
        return np.asarray(rates - self.power_price * self.antenna_costs @ powers)

    @cached_property
    def worth(self) -> float:
        """What the rates are worth at the peak's prices."""
        return float(self.prices @ self.rows.bounds.values(self.solution.w))


@dataclass(frozen=True)
class Climber:
    """Makes runs on one problem. With `free_order`, it also chooses the successive decoders' orders.

    A run whose own estimate is under `of_use_from` is not taken to tighter tolerances for its shortfall.
    """

    problem: Problem
    tolerance: float
    free_order: bool = False
    firmness: float = 1.0
    of_use_from: float = -math.inf

    def climb(self, w: Real, orders: Orders | None = None, to_beat: float = 0.0) -> Peak:
        """Run from the packed beams `w`, and again while the prices call for other orders.

        A slow run that will not pass the objective `to_beat` is left unfinished.
        """
        peak = self._run(self.problem.start(w), orders or self.problem.by_size, to_beat)
        for _ in range(MAX_REORDERINGS if self.free_order else 0):
            better = self._better_orders(peak)
            again = self._run(peak.solution.w, better, to_beat) if better else peak
            if again.score <= peak.score:
                break
            peak = again
        return peak

    def cross(self, a: Peak, b: Peak) -> Peak:
        """The better peak, or a still better one that takes each subcarrier from one of the two.

        At fixed prices the subcarriers are independent, and no one run is lucky on all of them.
        """
        better, worse = (a, b) if a.score >= b.score else (b, a)
        ours, theirs = better.solution.w, worse.solution.w
        if ours.shape[-1] == 1:
            return better
        gain = better.merit(theirs) - better.merit(ours)
        swaps = gain > 0
        if not self.problem.program.is_plain_sum:
            spectra = [better.rows.bounds.spectrum(w) for w in (ours, theirs)]
            swaps = balanced_swaps(gain, spectra[0], spectra[1], better.prices)
        if swaps.all() or not gain[swaps].sum() > self.tolerance * better.worth > 0:
            return better
        w = within_limits(np.where(swaps, theirs, ours), self.problem.setting.limits)
        child = self._run(w, better.solution.orders)
        return child if child.score > better.score else better

    def _begin(self, start: Real, orders: Orders) -> Run:
        return Run(self.problem, self.problem.rows(orders), start, self.firmness)

    def _run(self, start: Real, orders: Orders, to_beat: float = 0.0) -> Peak:
        program, limits = self.problem.program, self.problem.setting.limits
        run = self._begin(start, orders)
        tolerances = [self.tolerance, self.tolerance / 10, self.tolerance / 100]
        if self.problem.starves_a_unit(start):  # The run would use up all its rounds, so it makes only one.
            tolerances = [np.inf]
        for tolerance in tolerances:
            run.advance(tolerance, to_beat)
            if run.has_diverged:  # It is one failed run among others, and its start is still a design.
                unmoved = replace(self.problem.assess(start, orders), stop_reason=StopReason.ITERATION_LIMIT)
                return Peak.of(unmoved, self._begin(start, orders))
            w = run.w.copy() if limits is None else within_limits(run.w, limits)
            if run.rows.complete:
                allocation = run.rows.allocate(program, w)
            else:
                allocation = copy(run.rows).allocate(program, w, run.layer_rates)  # It may add rows.
            # The run's own rates exceed the rows a little, which can cost a light unit much of its rate.
            shortfall = 1 - allocation.value / run.history[-1] if run.history[-1] > 1e-9 else 0.0
            holds = allocation.feasible and shortfall <= max(SHORTFALL * self.tolerance, 1e-6)
            is_stuck = not run.residual <= tolerance and (shortfall < 0.01 or not allocation.feasible)
            if holds or is_stuck or run.history[-1] < self.of_use_from:
                break
        reason = (
            StopReason.CONVERGED if holds and run.residual <= self.tolerance else StopReason.ITERATION_LIMIT
        )
        solution = Solution(
            program.splitting, w, orders, allocation, reason, run.residual, tuple(run.history)
        )
        return Peak.of(solution, run)

    def _better_orders(self, peak: Peak) -> Orders | None:
        """The orders that the peak's prices favour, if they promise a gain."""
        decodes, region, w = self.problem.splitting.decodes, peak.rows.region, peak.solution.w
        price = np.zeros(decodes.shape)
        price[region.user, region.signal.argmax(axis=1)] = peak.prices
        orders = orders_by(decodes, price)
        if orders == peak.solution.orders:
            return None
        rows = self.problem.rows(orders)
        promised = price[rows.region.user, rows.region.signal.argmax(axis=1)] @ rows.bounds.values(w)
        return orders if promised > peak.worth * (1 + 3 * self.tolerance) else None


def balanced_swaps(gain: Real, ours: Real, theirs: Real, prices: Real) -> Mask:
    """The subcarriers to take from another peak, where rates must also stay in balance.

    Power has to make up for what a row gains or loses in all. That costs about the square of it, over the
    share of the band on which the row has a rate.

    Args:
        gain: what each subcarrier gains at fixed prices.
        ours, theirs: the rates `[rows, subcarriers]`.
    """
    share = np.maximum((ours > 0.2 * ours.max(axis=1, keepdims=True)).mean(axis=1), 1 / len(gain))
    shifts = (theirs - ours).T * np.sqrt(_IMBALANCE_COST * prices / share) / len(gain)
    return _choose(gain, np.ascontiguousarray(shifts), np.argsort(-gain, kind="stable"))


@compiled
def _choose(gain: Real, shifts: Real, order: Index) -> Mask:
    """Maximise `sum(gain) - |sum(shifts)|^2` over the chosen subcarriers, one or two at a time."""
    chosen, total = np.zeros(len(gain), np.bool_), np.zeros(shifts.shape[1])
    for _ in range(4):
        for n in order:
            best, partner = 0.0, n
            for m in order[:64]:
                sign_n, sign_m = 1.0 - 2.0 * chosen[n], (1.0 - 2.0 * chosen[m]) * (m != n)
                for with_m in (0.0, sign_m):
                    change = sign_n * gain[n] + with_m * gain[m]
                    for c in range(len(total)):
                        step = sign_n * shifts[n, c] + with_m * shifts[m, c]
                        change -= step * (2.0 * total[c] + step)
                    if change > best:
                        best, partner = change, m if with_m else n
            for m in (n, partner):
                if best > 0.0:
                    for c in range(len(total)):
                        total[c] += (1.0 - 2.0 * chosen[m]) * shifts[m, c]
                    chosen[m], best = not chosen[m], best * (partner != n)
    return chosen
