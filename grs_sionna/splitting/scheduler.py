"""Fairness over slots: weights for each slot's weighted sum, from what the earlier slots gave.

Mean rates form a convex region, and each point of its boundary comes from weighted sums in the slots. Only
ratios of rates enter the weights, so their scale plays no part.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from grs_sionna._arrays import Mask, Real, choice, count, number
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.objectives import OBJECTIVES, objective_of, per_unit
from grs_sionna.splitting.waits import Wait, Waits

_RANGE = 9.0
"""Of the weights' logarithms. A unit that far behind gets all that it can use."""
_RESERVE = 1.5
"""The turns that a unit is kept ahead by, so that one which is seldom served does not end just before one."""
_FIRST_SCATTER = 0.3
"""Added to the rates' squared relative deviations, so that a few slots do not pass for steady."""
_PATIENCE = 6
"""The slots after which a unit with a block to send again is the heaviest. It then doubles in each slot."""


class Scheduler:
    """Lets message units take turns, so that an objective and the minimum rates hold for their mean rates.

    Args:
        demand: its weights and minimum rates apply to the means.
        objective: "max-min", "proportional-fair", or "weighted-sum", which needs turns only for minimums.
        num_slots: how many slots there will be, if that is known. The scheduler then follows the fading more
            freely at first, and evens the means out towards the end.

    >>> import grs_sionna as grs
    >>> scheduler = grs.Scheduler(grs.Demand({1: ["a"], 2: ["b"]}), num_slots=300)
    >>> for _ in range(300):  # One user in each slot, with a rate of 1 or 2.
    ...     first, second = scheduler.demand.weights.values()
    ...     scheduler.update({1: 1.0} if first >= 2 * second else {2: 2.0})
    >>> round(scheduler.objective, 1)
    0.7
    """

    def __init__(self, demand: Demand, objective: str = "max-min", num_slots: int | None = None) -> None:
        if not isinstance(demand, Demand):
            raise ValueError(f"demand must be a Demand, got {type(demand).__name__}")
        demand.check()
        self._asked, self._goal = demand, objective_of(demand, choice("objective", objective, OBJECTIVES))
        self._horizon = None if num_slots is None else count("num_slots", num_slots)
        self._minimums = per_unit(demand, demand.min_rates)
        self._slots, self._waits = 0, Waits[Group]()
        self._sums, self._squares, self._level_prices, self._minimum_prices = np.zeros((4, len(demand.units)))
        self._set_weights(self._goal.weights + self._goal.weights.max() * self._lacks_weight)

    @property
    def demand(self) -> Demand:
        """The next slot's: optimise its weighted sum. It has no minimum rates."""
        return self._demand

    @property
    def mean_rates(self) -> dict[Group, float]:
        """Message unit -> its mean rate so far."""
        return dict(zip(self._asked.units, (self._sums / max(self._slots, 1)).tolist(), strict=True))

    @property
    def objective(self) -> float:
        """That of the `mean_rates`."""
        return self._goal.value(self._sums / max(self._slots, 1))

    @property
    def waits(self) -> dict[Group, Wait]:
        """Message unit -> the longest and the 95th percentile of its runs of slots without any rate."""
        return {unit: self._waits.of(unit) for unit in self._asked.units}

    def update(self, rates: Mapping[Any, float], waiting: Mapping[Any, int] | None = None) -> None:
        """End a slot.

        Args:
            rates: message unit -> its rate in that slot, optimised or delivered. Others got nothing.
            waiting: message unit -> the age in slots of its oldest block that is to be sent again.
        """
        got, ages = self._by_unit("rates", rates), self._by_unit("waiting", waiting or {})
        self._slots += 1
        self._sums, self._squares = self._sums + got, self._squares + got**2
        self._waits.add(dict(zip(self._asked.units, got.tolist(), strict=True)))
        if not self._squares.any():
            return
        weights = self._fair_weights()
        weights = weights + weights.max() * self._for_minimums()
        urgency = weights.max() * 2.0 ** np.minimum(ages - _PATIENCE, _RANGE)
        self._set_weights(np.where(ages > 0, np.maximum(weights, urgency), weights))

    @property
    def _lacks_weight(self) -> Mask:
        return np.asarray((self._goal.weights == 0) & (self._minimums > 0))

    def _fair_weights(self) -> Real:
        goal = self._goal
        counted, weights = goal.weights > 0, np.zeros(len(goal.weights))
        if goal.linear_weights.any():
            return goal.weights
        if goal.log_weights.any():
            logs = -np.log(_above_zero(self._sums[counted] / goal.weights[counted]))
        else:
            levels = np.log(_above_zero(self._less_reserve()[counted] / goal.weights[counted]))
            prices = self._level_prices[counted] - self._steepness() * (levels - levels.min())
            prices = np.maximum(prices - prices.max(), -_RANGE)
            if self._sums[counted].all():
                self._level_prices[counted] += self._step() * (prices - self._level_prices[counted])
            logs = prices
        weights[counted] = np.exp(np.maximum(logs - logs.max(), -_RANGE))
        return weights

    def _for_minimums(self) -> Real:
        """The dual variables of the minimum rates, relative to the largest weight."""
        needy, prices = self._minimums > 0, np.zeros(len(self._minimums))
        shares = self._less_reserve()[needy] / (self._minimums[needy] * self._slots)
        prices[needy] = self._minimum_prices[needy] - self._steepness() * np.log(np.maximum(shares, 0.1))
        prices = np.maximum(prices - max(prices.max() - _RANGE, 0.0), 0.0)
        self._minimum_prices += self._step() * (prices - self._minimum_prices)
        return np.asarray(np.expm1(prices))

    def _less_reserve(self) -> Real:
        """The sums, less about `_RESERVE` times what a unit gets when it is served."""
        sums = np.maximum(self._sums, 1e-100)
        return np.asarray(self._sums / (1 + _RESERVE * self._squares / sums**2))

    def _steepness(self) -> float:
        """The exponent from a unit's lag to its weight: the slots so far, over those to catch up in.

        Catching up sooner would serve users in their fades, and later would leave a lag at the end.
        """
        if self._horizon is None or self._slots > self._horizon:
            for_turns = 0.045 * math.pow(self._slots, 0.8)
        else:
            for_turns = 0.9 * self._slots / (self._horizon - self._slots + 2)
        return max(for_turns, 1.0) * self._steadiness()

    def _steadiness(self) -> float:
        """Half of the rates' mean over their deviation from slot to slot. It is 1 where units take turns.

        Where beams serve all units at once, a rate hardly follows its weight, which must then move further.
        If it moves too far, the rates swing and this falls.
        """
        served = self._squares > 0
        scatter = self._squares[served] * (self._slots / self._sums[served]) ** 2 - self._slots
        return max(0.5 * math.sqrt(self._slots / (scatter.mean() + _FIRST_SCATTER)), 1.0)

    def _step(self) -> float:
        """Prices rest on the mean of the earlier ones, so that no lag is needed to hold them."""
        return 1 / (self._slots + len(self._sums))

    def _set_weights(self, weights: Real) -> None:
        self._demand = Demand(self._asked.requests, dict(zip(self._asked.units, weights, strict=True)))

    def _by_unit(self, name: str, values: Mapping[Any, float]) -> Real:
        demand = self._asked
        if not isinstance(values, Mapping):
            raise ValueError(
                f"{name} must map message units to numbers, as design.rates does, got {values!r}"
            )
        found = np.zeros(len(demand.units))
        for key, value in values.items():
            if (unit := demand.group(key, name)) not in demand.messages:
                raise ValueError(f"{name} names {key!r}, but no message is requested by exactly those users")
            found[demand.units.index(unit)] = number(f"{name}[{key!r}]", value, allow_zero=True)
        return found


def _above_zero(values: Real) -> Real:
    """A unit that has had next to nothing counts as far behind those that have been served."""
    served = values[values > 1e-6 * values.max()]
    return np.asarray(np.maximum(values, 0.1 * served.min()) if served.size else np.ones(len(values)))
