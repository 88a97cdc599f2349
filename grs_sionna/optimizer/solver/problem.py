"""A problem for the solvers, and a point that one of them reached."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.models.listed_bounds import Listing
from grs_sionna.optimizer.models.rate_model import RateModel, each_stream, gains, pack
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver.antenna_limits import clipped, within_limits
from grs_sionna.optimizer.solver.penalty import Goal
from grs_sionna.optimizer.solver.rows import Rows, WholeRegion
from grs_sionna.optimizer.solver.streams import stream_powers, with_orthogonal_streams, without_faint_streams
from grs_sionna.splitting.allocation import Allocation, RateProgram
from grs_sionna.splitting.objectives import MaxMin, Objective
from grs_sionna.splitting.region import Orders, orders_by
from grs_sionna.splitting.schemes import Splitting

NEGLIGIBLE = 1e-5
"""The share of the objective that switching off faint streams may cost."""
_KEPT_ORDERS = 8


@dataclass(frozen=True, eq=False)
class Solution:
    """Packed beams, the users' decoding orders, and the best rates that the true bounds allow with them."""

    splitting: Splitting
    w: Real
    orders: Orders
    allocation: Allocation
    stop_reason: StopReason = StopReason.CONVERGED
    residual: float = np.nan
    history: tuple[float, ...] = ()

    @property
    def score(self) -> float:
        return self.allocation.score

    @property
    def feasible(self) -> bool:
        return self.allocation.feasible


def best_of(*solutions: Solution) -> Solution:
    """The first of those with the highest score."""
    return max(solutions, key=lambda solution: solution.score)


@dataclass(frozen=True, eq=False)
class Setting:
    """What the problems of all schemes have in common.

    Attributes:
        minimums: the least rate of each unit.
        directions: if the beams' directions are given, a function from the layers' users `[users, layers]` to
            those directions, packed.
        limits: each antenna's share of the total power, if limited. The model's basis is then the antennas.
    """

    model: RateModel
    objective: Objective
    minimums: Real
    directions: Callable[[Mask], Real] | None = None
    limits: Real | None = None

    @cached_property
    def mean_gain(self) -> float:
        return float(gains(self.model).mean())

    @cached_property
    def unit_factors(self) -> Real:
        """The model's `factors`, packed, and scaled to a gain of 1 for each user and subcarrier."""
        return pack(self.model.factors / np.sqrt(np.maximum(gains(self.model), 1e-300))[:, None, None])

    @cached_property
    def moments(self) -> Real:
        """Each user's `E[conj(h) h^T]`: `[users, 2 x span x span x subcarriers]`."""
        factors = self.model.factors
        outer = np.einsum("kdin,kdjn->kijn", factors, factors.conj())
        return np.concatenate([outer.real, outer.imag], axis=1).reshape(len(outer), -1)

    def problem(self, splitting: Splitting, *, joint: bool = False, allowed: Mask | None = None) -> "Problem":
        problem = Problem(self, RateProgram.of(splitting, self.objective, self.minimums), False, allowed)
        return problem.decoded_jointly() if joint else problem

    def for_minimums(self) -> "Setting":
        """The setting whose objective is the share of all minimum rates that can be met at once."""
        return replace(self, objective=MaxMin(self.minimums), minimums=np.zeros_like(self.minimums))


@dataclass(frozen=True, eq=False)
class Problem:
    """One splitting and kind of decoder in a setting.

    Attributes:
        allowed: where each layer may be sent, `[layers, subcarriers]`; by default everywhere. A beam at zero
            has no gradient, so it is enough that the starts keep to this.
    """

    setting: Setting
    program: RateProgram
    joint: bool
    allowed: Mask | None = None
    _rows: dict[Orders, Rows] = field(default_factory=dict, init=False)

    @property
    def splitting(self) -> Splitting:
        return self.program.splitting

    @property
    def model(self) -> RateModel:
        return self.setting.model

    @cached_property
    def directions(self) -> Real | None:
        return self.setting.directions(self.splitting.decodes) if self.setting.directions else None

    @cached_property
    def by_size(self) -> Orders:
        """The orders in which larger groups are decoded first."""
        return orders_by(self.splitting.decodes)

    @cached_property
    def goal(self) -> Goal:
        return Goal.of(self.program)

    @cached_property
    def listing(self) -> Listing | None:
        """The layout of a run's beams, where it is quicker than packing them."""
        model, (num_users, num_layers) = self.model, self.splitting.decodes.shape
        if not (isinstance(model, SampleAverage) and model.is_one_channel) or self.setting.limits is not None:
            return None
        width, _, span = model.basis.shape
        allowed = np.ones((num_layers, width), dtype=bool) if self.allowed is None else self.allowed
        return Listing(allowed, num_users, span) if Listing.pays(allowed) else None

    def decoded_jointly(self) -> "Problem":
        """That is no different where each user has one layer."""
        return Problem(self.setting, self.program, max(map(len, self.by_size)) > 1, self.allowed)

    def rows(self, orders: Orders) -> Rows:
        key = () if self.joint else orders
        if key in self._rows:
            return self._rows[key]
        rows = Rows(self.model, self.splitting.decodes, orders, self.joint, self._whole)
        if rows.complete:  # Others grow with their run.
            if len(self._rows) >= _KEPT_ORDERS:
                self._rows.clear()
            self._rows[key] = rows
        return rows

    @cached_property
    def _whole(self) -> WholeRegion:
        return WholeRegion(self.model, self.splitting.decodes)

    def start(self, w: Real) -> Real:
        """Beams with the powers of `w`, in the problem's directions and on its subcarriers."""
        if self.directions is not None:
            w = (each_stream(self.directions) * np.sqrt(stream_powers(w))).reshape(w.shape)
        if self.allowed is not None:
            w = w * self.allowed[:, None, None]
        limits = self.setting.limits
        return within_limits(clipped(w, limits) if self.directions is None else w, limits)

    def starves_a_unit(self, w: Real) -> bool:
        """Whether a fair objective is 0, and stays so, since one of its units has no beam or no channel."""
        objective = self.setting.objective
        if self.program.is_plain_sum:
            return False
        needs_rate = (objective.level_weights > 0) | (objective.log_weights > 0)
        has_beam = self.splitting.carries @ w.any(axis=(1, 2, 3))
        return bool((needs_rate & (~has_beam | self._has_silent_user)).any())

    @cached_property
    def _has_silent_user(self) -> Mask:
        """`[units]`."""
        demand = self.splitting.demand
        return np.asarray(~gains(self.model).any(axis=1) @ demand.membership(demand.units))

    def assess(self, w: Real, orders: Orders | None = None, near: Real | None = None) -> Solution:
        """The achievable rates of beams `w`, perhaps `near` given rates of the layers.

        Without `orders`, larger groups are decoded first.
        """
        orders = orders or self.by_size
        return Solution(self.splitting, w, orders, self.rows(orders).allocate(self.program, w, near))

    def tidy(self, solution: Solution) -> Solution:
        """Switch off the layers that a run left on their way to zero, unless that loses rate."""
        solution = self.tidy_streams(solution)
        rates = solution.allocation.layer_rates
        thin = rates < 2e-3 * rates.max()
        if not (rates[thin].any() or (solution.w[thin] ** 2).sum() > 1e-6):
            return solution
        w = within_limits(solution.w * ~thin[:, None, None, None], self.setting.limits)
        tidied = self.assess(w, solution.orders, rates)
        if tidied.score < solution.score:
            return solution
        return replace(solution, w=tidied.w, allocation=tidied.allocation)

    def tidy_streams(self, solution: Solution) -> Solution:
        """For users with several antennas, switch off the faint streams that cost next to nothing."""
        if self.model.rx_antennas == 1:
            return solution
        w = solution.w if self.directions is not None else with_orthogonal_streams(solution.w)
        least, near = solution.score - NEGLIGIBLE * abs(solution.score), solution.allocation.layer_rates
        for fewer in without_faint_streams(w):
            tidied = self.assess(within_limits(fewer, self.setting.limits), solution.orders, near)
            if tidied.score >= least:
                return replace(solution, w=tidied.w, allocation=tidied.allocation)
        return solution

    def relabel(self, other: Solution) -> Solution:
        """The solution of a problem with the same region and objective, as one of this."""
        allocation = other.allocation
        if self.program.is_plain_sum:
            allocation = replace(allocation, parts=self.program.to_units * allocation.layer_rates)
        return replace(other, splitting=self.splitting, allocation=allocation)

    def adopt(self, other: Solution) -> Solution:
        """Another problem's solution as a point of this one. Layers that it lacks get no power."""
        index = {layer: g for g, layer in enumerate(self.splitting.layers)}
        moved = {g: index[layer] for g, layer in enumerate(other.splitting.layers) if layer in index}
        w = np.zeros((len(index), *other.w.shape[1:]))
        w[list(moved.values())] = other.w[list(moved)]
        orders, near = [], np.zeros(len(index))
        near[list(moved.values())] = other.allocation.layer_rates[list(moved)]
        for usual, theirs in zip(self.by_size, other.orders, strict=True):
            kept = [moved[g] for g in theirs if g in moved]
            known, in_turn = set(kept), iter(kept)
            orders.append(tuple(next(in_turn) if g in known else g for g in usual))
        assessed = self.assess(w, tuple(orders), near)
        return replace(
            assessed, stop_reason=other.stop_reason, residual=other.residual, history=other.history
        )
