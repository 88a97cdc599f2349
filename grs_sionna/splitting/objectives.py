"""What is maximised: a concave function of the message units' rates, in bit/s/Hz."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.splitting.demand import Demand, Group

Fairness = Literal["slot", "long-term"]
"""What an objective and the minimum rates apply to: each slot's rates, or their means over a drop."""


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """An objective with its `weights`, `[units]`. A unit of weight 0 does not count.

    The solvers know three kinds of term, and an objective hands its weights to one of them.
    """

    weights: Real

    @property
    def linear_weights(self) -> Real:
        """`a` in `sum(a R)`."""
        return np.zeros_like(self.weights)

    @property
    def level_weights(self) -> Real:
        """`a` in `min(R / a)`."""
        return np.zeros_like(self.weights)

    @property
    def log_weights(self) -> Real:
        """`a` in `exp(sum(a log R))`. They sum to 1, or are all 0."""
        return np.zeros_like(self.weights)

    @abstractmethod
    def value(self, rates: Real) -> float:
        """The objective of the units' rates."""

    def ceiling(self, total: float) -> float:
        """The highest value of rates that sum to `total`."""
        return self.value(total * self.weights / self.weights.sum())


class WeightedSum(Objective):
    @property
    def linear_weights(self) -> Real:
        return self.weights

    def value(self, rates: Real) -> float:
        return float(self.weights @ rates)

    def ceiling(self, total: float) -> float:
        return total * float(self.weights.max())


class MaxMin(Objective):
    """The least `rate / weight`."""

    @property
    def level_weights(self) -> Real:
        return self.weights

    def value(self, rates: Real) -> float:
        counted = self.weights > 0
        return float((rates[counted] / self.weights[counted]).min())


class ProportionalFair(Objective):
    """The weighted geometric mean, which has the maximiser of the log utility and the unit of a rate."""

    @property
    def log_weights(self) -> Real:
        return np.asarray(self.weights / self.weights.sum())

    def value(self, rates: Real) -> float:
        return float(np.prod(np.maximum(rates, 0.0) ** self.log_weights))


OBJECTIVES: dict[str, type[Objective]] = {
    "weighted-sum": WeightedSum,
    "max-min": MaxMin,
    "proportional-fair": ProportionalFair,
}


def per_unit(demand: Demand, values: Mapping[Group, float]) -> Real:
    """Message unit -> number, as `[units]`."""
    return np.array([values[unit] for unit in demand.units], dtype=float)


def objective_of(demand: Demand, name: str) -> Objective:
    """The named objective with the demand's weights."""
    return OBJECTIVES[name](per_unit(demand, demand.weights))


def objective_value(demand: Demand, rates: Mapping[Group, float], objective_name: str) -> float:
    """The named objective of the units' rates."""
    return objective_of(demand, objective_name).value(per_unit(demand, rates))
