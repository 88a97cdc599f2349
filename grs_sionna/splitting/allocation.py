"""Rate allocation: the best rates of the sub-message units, given the bound of every row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.objectives import Objective, objective_of, per_unit
from grs_sionna.splitting.schemes import Split, Splitting
from grs_sionna.splitting.simplex import maximise

_NO_RATE = 1e-12
"""As a share of the highest bound. Tangents of the logarithm further down are too steep for HiGHS."""
_FAIR_ACCURACY = 1e-7
"""How far the logarithm of a geometric mean may stay under its optimum."""


class InfeasibleError(ValueError):
    """No design was found that gives every message unit its minimum rate.

    It is a `ValueError`.

    Attributes:
        fraction: the largest share of all the minimums that was reached at once.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["film"]}, min_rates={"ann": 2.0})
    >>> try:
    ...     grs.optimize(demand, [[[1.0]]], power=1.0, no=1.0)
    ... except grs.InfeasibleError as error:
    ...     print(round(error.fraction, 2))
    0.5
    """

    def __init__(self, fraction: float) -> None:
        super().__init__(fraction)
        self.fraction = fraction

    def __str__(self) -> str:
        return (
            f"min_rates cannot be met: the best design found gives {self.fraction:.2%} of each minimum. "
            "Lower min_rates or raise the power"
        )


@dataclass(frozen=True, eq=False)
class Allocation:
    """Rates and their objective.

    Attributes:
        parts: each unit's rate on each layer, `[units, layers]`.
        share: the share of all minimum rates that the parts meet at once, up to 1.
    """

    parts: Real
    value: float
    share: float = 1.0

    @property
    def layer_rates(self) -> Real:
        return np.asarray(self.parts.sum(axis=0))

    @property
    def feasible(self) -> bool:
        return self.share >= 1 - 1e-7

    @property
    def score(self) -> float:
        """Ranks allocations: the objective, or below zero the share of the minimums that is missing."""
        return self.value if self.feasible else self.share - 1


@dataclass(frozen=True, eq=False)
class RateProgram:
    """Maximise the objective of `to_units @ x` over `x >= 0`, with `signal @ to_layers @ x <= bounds`.

    Attributes:
        minimums: the least rate of each unit.
        to_units, to_layers: from the variables to the rates of the units and of the layers.
    """

    splitting: Splitting
    objective: Objective
    minimums: Real
    to_units: Real
    to_layers: Real

    @classmethod
    def of(cls, splitting: Splitting, objective: Objective, minimums: Real) -> "RateProgram":
        """With a variable for each sub-message unit, or for each layer if a plain sum settles who gets it."""
        num_units, num_layers = splitting.carries.shape
        if _is_plain_sum(objective, minimums):
            return cls(splitting, objective, minimums, _takers(splitting, objective), np.eye(num_layers))
        unit, layer = np.nonzero(splitting.carries)
        to_units, to_layers = np.eye(num_units).take(unit, axis=1), np.eye(num_layers).take(layer, axis=1)
        return cls(splitting, objective, minimums, to_units, to_layers)

    @classmethod
    def named(cls, splitting: Splitting, objective_name: str) -> "RateProgram":
        """With the weights and the minimum rates of the splitting's demand."""
        demand = splitting.demand
        return cls.of(splitting, objective_of(demand, objective_name), per_unit(demand, demand.min_rates))

    @cached_property
    def is_plain_sum(self) -> bool:
        return _is_plain_sum(self.objective, self.minimums)

    @cached_property
    def layer_weights(self) -> Real:
        """The weight of the heaviest unit allowed on each layer."""
        return np.asarray((self.splitting.carries * self.objective.weights[:, None]).max(axis=0))

    def allocate(self, signal: Mask, bounds: Real) -> Allocation:
        """The best rates under rows with the given `signal` layers `[rows, layers]` and `bounds` `[rows]`.

        Minimum rates that do not fit are approached as closely as possible, all by the same share.
        """
        bounds, is_successive = np.maximum(bounds, 0.0), np.count_nonzero(signal) == len(signal)
        if is_successive:  # Only a layer's weakest user counts.
            bounds = np.where(signal, bounds[:, None], np.inf).min(axis=0)
            if self.is_plain_sum:
                parts = self.to_units * (bounds * (self.layer_weights > 0))
                return Allocation(parts, self.objective.value(parts.sum(axis=1)))
            signal = np.eye(len(bounds), dtype=bool)
        scale = float(bounds.max()) or 1.0  # The tolerances of the simplex method are absolute.
        x = _Region(self, signal @ self.to_layers, bounds / scale, self.minimums / scale).best() * scale
        parts = (self.to_units * x) @ self.to_layers.T
        load = signal @ parts.sum(axis=0)
        if (load > bounds).any():  # Take back what rounding allowed past a bound.
            room = np.divide(bounds, load, out=np.ones_like(load), where=load > bounds)
            parts *= np.where(signal, room[:, None], 1.0).min(axis=0)
        rates, needy = parts.sum(axis=1), self.minimums > 0
        share = float((rates[needy] / self.minimums[needy]).min(initial=1.0))
        return Allocation(parts, self.objective.value(rates), share)


def _is_plain_sum(objective: Objective, minimums: Real) -> bool:
    return bool(objective.linear_weights.any() and not minimums.any())


def _takers(splitting: Splitting, objective: Objective) -> Real:
    """Each unit's share in each layer under a plain sum, where the heaviest unit takes all.

    Among equally heavy units a layer goes to its own, which spares a split, and else in equal shares.
    """
    weight = np.where(splitting.carries, objective.weights[:, None], -1.0)
    heaviest = weight == weight.max(axis=0)
    own = heaviest & np.array(
        [[unit == layer for layer in splitting.layers] for unit in splitting.demand.units]
    )
    takes = np.where(own.any(axis=0), own, heaviest)
    return np.asarray(takes / takes.sum(axis=0))


@dataclass(frozen=True, eq=False)
class _Region:
    """The `x >= 0` with `rows @ x <= bounds` that meet as much of the minimums as any do."""

    program: RateProgram
    rows: Real
    bounds: Real
    minimums: Real

    def best(self) -> Real:
        objective = self.program.objective
        if objective.level_weights.any():
            return self._highest_level(objective.level_weights)
        if objective.log_weights.any():
            return self._highest_geometric_mean(objective.log_weights)
        return self._highest_sum(objective.linear_weights)

    def _highest_sum(self, weights: Real) -> Real:
        cost = weights / weights.max() @ self.program.to_units
        return self._maximise(cost, np.zeros((0, len(cost))), np.zeros(0))

    def _highest_level(self, weights: Real) -> Real:
        """One more variable, the level, stays under each `rate / weight`."""
        under_rates = np.column_stack([-self.program.to_units, weights / weights.max()])[weights > 0]
        cost = np.append(np.zeros(self.rows.shape[1]), 1.0)
        return self._maximise(cost, under_rates, np.zeros(len(under_rates)))

    def _highest_geometric_mean(self, weights: Real) -> Real:
        """Kelley's cutting planes: one more variable for each unit stays under tangents of its logarithm."""
        counted = weights > 0
        to_units, shares = self.program.to_units[counted], weights[counted]
        best = self._highest_level(counted.astype(float))
        rates = to_units @ best
        if rates.min() <= _NO_RATE:  # The mean is 0 whatever the others get.
            return self._highest_sum(weights)
        # At the optimum no rate is under its share of what it could have, so logarithms count from there.
        lowest = np.maximum(shares * rates, _NO_RATE) / 3
        cost = np.append(np.zeros(len(best)), shares)
        tangents, limits, best_log = np.zeros((0, len(cost))), np.zeros(0), shares @ np.log(rates / lowest)
        ladder = [np.e * lowest, *(rates * step for step in (0.5, 1.0, 2.0, 4.0))]
        for _ in range(40):
            for points in np.maximum(ladder, np.e * lowest * (1 + 1e-9)):
                tangents = np.vstack(
                    [tangents, np.hstack([-to_units / points[:, None], np.eye(len(shares))])]
                )
                limits = np.append(limits, np.log(points / lowest) - 1)
            x = self._maximise(cost, tangents, limits)
            rates = np.maximum(to_units @ x, 1e-300)
            if shares @ np.log(rates / lowest) > best_log:
                best, best_log = x, shares @ np.log(rates / lowest)
            promised = (limits - tangents[:, : len(x)] @ x).reshape(-1, len(shares)).min(axis=0)
            excess = np.maximum(promised - np.log(rates / lowest), 0.0)
            if shares @ promised - best_log <= _FAIR_ACCURACY:
                break
            ladder = [rates * np.exp(step * np.sqrt(np.minimum(excess, 1.0))) for step in (-0.7, 0.0, 0.7)]
        return best

    def _maximise(self, cost: Real, more_rows: Real, more_limits: Real) -> Real:
        """`cost` and `more_rows` may have further variables after `x`. Only `x` is returned."""
        num_rows, size = self.rows.shape
        needy = self.minimums > 0
        # The last variable is the share of the minimums, which goes before the cost.
        matrix = np.zeros((num_rows + len(more_rows) + needy.sum() + 1, len(cost) + 1))
        end = num_rows + len(more_rows)
        rate_rows, others, minimum_rows = matrix[:num_rows], matrix[num_rows:end], matrix[end:]
        rate_rows[:, :size], others[:, :-1] = self.rows, more_rows
        minimum_rows[:-1, :size] = -self.program.to_units[needy]
        minimum_rows[:, -1] = np.append(self.minimums[needy], 1.0)
        limits = np.concatenate([self.bounds, more_limits, np.zeros(needy.sum()), [1.0]])
        costs = np.zeros((2, len(cost) + 1))
        costs[0, -1], costs[1, :-1] = 1.0, cost
        return maximise(costs if needy.any() else costs[1:], matrix, limits)[:size]


class LayerSharing:
    """Divides what each of the `layers` can carry among the units that `split` allows on it."""

    def __init__(self, demand: Demand, split: Split, layers: Sequence[Group], objective_name: str) -> None:
        splitting = Splitting.of(demand, split)
        self._program = RateProgram.named(splitting, objective_name)
        self._used = [layers.index(layer) for layer in splitting.layers]

    def divide(self, capacities: Real) -> Real:
        """`[layers]` -> `[layers, units]`."""
        parts = self._program.allocate(np.eye(len(self._used), dtype=bool), capacities[self._used]).parts
        shares = np.zeros((len(capacities), len(parts)))
        shares[self._used] = parts.T
        return shares
