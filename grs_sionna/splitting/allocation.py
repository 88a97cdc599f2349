"""Rate allocation: given the bound of every row, each objective is a linear program over the rates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, milp

from grs_sionna._arrays import Mask, Real
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.schemes import Splitting

OBJECTIVES = ("weighted-sum", "max-min")

Split = dict[Group, dict[Group, float]]
"""Message unit -> layer -> the part of the unit's rate on that layer."""


class InfeasibleError(ValueError):
    """No design was found that gives every message unit its minimum rate.

    Attributes:
        fraction: the largest share of all the minimums that was reached at once.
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
    """A program's variables `x`, the `[layers]` rates they give, and the objective (-inf: infeasible)."""

    x: Real
    layer_rates: Real
    value: float


class RateProgram:
    """`max cost @ x` over `x >= 0`, with `signal @ to_layers @ x <= bounds` and `side @ x <= side_limit`.

    The variables are the rates of the sub-message units, and under max-min the common level. For a plain
    weighted sum a layer's rate goes to the heaviest unit allowed on it, so one variable per layer is enough.

    Args:
        objective: "weighted-sum", "max-min", or "minimums": the largest share of all minimum rates.
    """

    def __init__(self, splitting: Splitting, objective: str) -> None:
        self.splitting, self.objective = splitting, objective
        demand = splitting.demand
        weights = np.array(list(demand.weights.values()))
        minimums = np.array(list(demand.min_rates.values()))
        if objective == "minimums":
            weights, minimums = minimums, np.zeros_like(minimums)
        unit_index = {unit: u for u, unit in enumerate(demand.units)}
        layer_index = {layer: g for g, layer in enumerate(splitting.layers)}
        self._unit = np.array([unit_index[unit] for unit, _ in splitting.parts])
        self._layer = np.array([layer_index[layer] for _, layer in splitting.parts])
        self._weight = weights[self._unit]
        layers = np.arange(len(layer_index))

        self.layer_weights = np.zeros(len(layers))
        """The weight of the heaviest unit allowed on each layer."""
        np.maximum.at(self.layer_weights, self._layer, self._weight)
        self.per_layer = objective == "weighted-sum" and not minimums.any()
        self.layer_of = layers if self.per_layer else self._layer
        """The layer of each variable, or -1 for the level."""
        self.cost = self.layer_weights if self.per_layer else self._weight
        self.side: Real = np.zeros((0, len(layers)))
        self.side_limit = -minimums[minimums > 0]
        if not self.per_layer:
            negated_rates = -1.0 * (self._unit == np.arange(len(weights))[:, None])
            self.side = negated_rates[minimums > 0]
            if objective != "weighted-sum":
                # The level is counted in the heaviest unit's rate, which keeps the program well scaled.
                below_rates = np.column_stack([negated_rates, weights / weights.max()])[weights > 0]
                self.side = np.vstack([np.pad(self.side, ((0, 0), (0, 1))), below_rates])
                self.side_limit = np.append(self.side_limit, np.zeros(len(below_rates)))
                self.cost = np.append(np.zeros(len(self._unit)), 1 / weights.max())
                self.layer_of = np.append(self._layer, -1)
        self.to_layers: Real = 1.0 * (self.layer_of == layers[:, None])
        self.weights = weights

    def allocate(self, signal: Mask, bounds: Real) -> Allocation:
        """The best rates under rows with the given `signal` layers `[rows, layers]` and `bounds` `[rows]`."""
        bounds = np.maximum(bounds, 0.0)
        if self.per_layer and (signal.sum(axis=1) == 1).all():
            x = np.where(signal, bounds[:, None], np.inf).min(axis=0) * (self.cost > 0)
            return Allocation(x, x, float(self.cost @ x))

        scale = float(bounds.max()) or 1.0  # The solver's tolerances are absolute.
        rows = LinearConstraint(
            np.vstack([signal @ self.to_layers, self.side]), ub=np.append(bounds, self.side_limit) / scale
        )
        solved = milp(-self.cost / self.cost.max(), constraints=rows, options={"presolve": False})
        if solved.x is None:
            if not self.side_limit.any():
                raise RuntimeError(f"the rate allocation failed: {solved.message}")
            return Allocation(np.zeros_like(self.cost), np.zeros(signal.shape[1]), -np.inf)
        x = np.maximum(solved.x, 0.0) * scale
        # Take back what the solver's tolerance allowed past a bound.
        load = signal @ (self.to_layers @ x)
        room = np.divide(bounds, load, out=np.ones_like(load), where=load > bounds)
        x *= np.where(signal, room[:, None], 1.0).min(axis=0)[self.layer_of] ** (self.layer_of >= 0)
        return Allocation(x, self.to_layers @ x, float(self.cost @ x))

    def split(self, x: Real) -> Split:
        """The variables as parts of units.

        Among equally heavy units a layer goes to its own, which spares a split, and else in equal shares.
        """
        parts = self.splitting.parts
        if self.per_layer:
            heaviest = self._weight == self.layer_weights[self._layer]
            own = heaviest & np.array([unit == layer for unit, layer in parts])
            served = np.where(np.bincount(self._layer, own)[self._layer] > 0, own, heaviest)
            x = x[self._layer] * served / np.bincount(self._layer, served)[self._layer]
        split: Split = {unit: {} for unit in self.splitting.demand.units}
        for (unit, layer), rate in zip(parts, x[: len(parts)].tolist(), strict=True):
            split[unit][layer] = rate
        return split


def objective_value(demand: Demand, rates: Mapping[Group, float], objective_name: str) -> float:
    """The weighted sum of the units' rates, or the least `rate / weight` among units that have weight."""
    if objective_name == "max-min":
        return min(rates[unit] / weight for unit, weight in demand.weights.items() if weight > 0)
    return sum(weight * rates[unit] for unit, weight in demand.weights.items())


def share_layers(
    demand: Demand, split: Split, capacities: Mapping[Group, float], objective_name: str
) -> Split:
    """Divide what each layer can carry among the units that `split` allows on it.

    Minimum rates that no longer fit are approached as closely as possible, all by the same share.
    """
    splitting = Splitting(demand, {unit: tuple(parts) for unit, parts in split.items()})
    bounds = np.array([capacities.get(layer, 0.0) for layer in splitting.layers], dtype=float)
    alone = np.eye(len(bounds), dtype=bool)
    program = RateProgram(splitting, objective_name)
    allocation = program.allocate(alone, bounds)
    if allocation.value == -np.inf:
        share = RateProgram(splitting, "minimums").allocate(alone, bounds).value
        program.side_limit = program.side_limit * share * (1 - 1e-6)
        allocation = program.allocate(alone, bounds)
    return program.split(allocation.x)
