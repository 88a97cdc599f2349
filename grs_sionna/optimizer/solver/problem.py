"""A problem for the solvers, and a point that one of them reached."""

from dataclasses import dataclass, replace

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.models.rate_model import RateModel, full_power
from grs_sionna.optimizer.solver.rows import Rows
from grs_sionna.splitting.allocation import Allocation, RateProgram
from grs_sionna.splitting.region import Orders, orders_by
from grs_sionna.splitting.schemes import Splitting

NO_RATES = Allocation(np.zeros(0), np.zeros(0), -np.inf)


@dataclass(frozen=True, eq=False)
class Solution:
    """Packed beams, the users' decoding orders, and the best rates that the true bounds allow with them."""

    splitting: Splitting
    w: Real
    orders: Orders
    allocation: Allocation = NO_RATES
    stop_reason: StopReason = StopReason.CONVERGED
    residual: float = np.nan
    history: tuple[float, ...] = ()

    @property
    def value(self) -> float:
        return self.allocation.value


@dataclass(frozen=True, eq=False)
class Problem:
    """One splitting, objective, rate model and kind of decoder."""

    program: RateProgram
    model: RateModel
    joint: bool

    @property
    def splitting(self) -> Splitting:
        return self.program.splitting

    def rows(self, orders: Orders) -> Rows:
        return Rows(self.model, self.splitting.decodes, orders, self.joint)

    def assess(self, w: Real, orders: Orders | None = None) -> Solution:
        """The achievable rates of beams `w`. Without `orders`, larger groups are decoded first."""
        orders = orders or orders_by(self.splitting.decodes)
        return Solution(self.splitting, w, orders, self.rows(orders).allocate(self.program, w))

    def tidy(self, solution: Solution) -> Solution:
        """Switch off the layers that a run left on their way to zero, unless that loses rate."""
        rates = solution.allocation.layer_rates
        thin = rates < 2e-3 * rates.max()
        if not (rates[thin].any() or (solution.w[thin] ** 2).sum() > 1e-6):
            return solution
        tidied = self.assess(full_power(solution.w * ~thin[:, None, None, None]), solution.orders)
        if tidied.value < solution.value:
            return solution
        return replace(solution, w=tidied.w, allocation=tidied.allocation)

    def adopt(self, other: Solution) -> Solution:
        """Another problem's solution as a point of this one. Layers that it lacks get no power."""
        index = {layer: g for g, layer in enumerate(self.splitting.layers)}
        moved = {g: index[layer] for g, layer in enumerate(other.splitting.layers) if layer in index}
        w = np.zeros((len(index), *other.w.shape[1:]))
        w[list(moved.values())] = other.w[list(moved)]
        orders = []
        for usual, theirs in zip(orders_by(self.splitting.decodes), other.orders, strict=True):
            kept = [moved[g] for g in theirs if g in moved]
            known, in_turn = set(kept), iter(kept)
            orders.append(tuple(next(in_turn) if g in known else g for g in usual))
        assessed = self.assess(w, tuple(orders))
        return replace(
            assessed, stop_reason=other.stop_reason, residual=other.residual, history=other.history
        )
