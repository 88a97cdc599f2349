"""A power limit on each antenna, beside that on the total.

A *load* is a power over its limit. A run keeps its beams on the smooth surface

    sum of weight * load^SHARPNESS = 1,   with weights that add up to 1,

in place of the power sphere. After each round, a weight becomes its term of that sum: the exponential method
of multipliers. The weights of slack limits die away, and the other loads go to 1.
"""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import in_place
from grs_sionna.optimizer.models.octets import WIDTH, get, most, put, total
from grs_sionna.optimizer.models.rate_model import full_power

SHARPNESS = 4.0
_LEAST_WEIGHT = 1e-6
"""A limit that was slack must be able to come back."""
_WEIGHT_FLOOR = 0.1
"""Shared out over the weights in the preconditioner, so that no antenna looks free."""


def within_limits(w: Real, limits: Real | None) -> Real:
    """Packed beams, scaled until the first limit is reached. `limits` are shares of the total power."""
    w = full_power(w)
    return w if limits is None else np.asarray(w / np.sqrt(max(_loads(w, limits).max(), 1.0)))


def clipped(w: Real, limits: Real | None) -> Real:
    """Packed beams at full power, with each antenna that is then over its limit turned down by itself."""
    if limits is None:
        return w
    w = full_power(w)
    return np.asarray(w / np.sqrt(np.maximum(_loads(w, limits), 1.0))[:, None])


def _loads(w: Real, limits: Real) -> Real:
    return np.asarray(np.einsum("gcmn,gcmn->m", w, w) / (limits * w.shape[-1]))


class Surface(NamedTuple):
    """The state of a run's limits: each antenna's, and last the total's. All are empty without such limits.

    Attributes:
        costs: the price of each antenna's power, relative to that on the sphere.
    """

    limits: Real
    weights: Real
    loads: Real
    costs: Real

    @classmethod
    def of(cls, limits: Real | None) -> "Surface":
        if limits is None:
            return _SPHERE
        # For one user, an antenna's weight grows with its amplitude.
        weights = np.append(np.sqrt(limits) / np.sqrt(limits).sum(), 1.0 if limits.sum() > 1 else 1e-3)
        return cls(
            np.append(limits, 1.0), weights / weights.sum(), np.ones(len(weights)), np.ones(len(limits))
        )


_SPHERE = Surface(*np.zeros((4, 0)))


@in_place
def normalise(surface: Surface, w: Real) -> None:
    """Scale the packed beams onto the surface, and note their loads and costs there."""
    limits, weights, loads, costs = surface
    loads[-1] = 0.0
    for m in range(len(costs)):
        squares = most(0.0, 0.0)
        for g in range(len(w)):
            for part in range(2):
                for n in range(0, w.shape[3], WIDTH):
                    squares = squares + get(w, (g, part, m, n)) * get(w, (g, part, m, n))
        share = total(squares) / w.shape[3]
        loads[m] = share / limits[m]
        loads[-1] += share
    level = 0.0
    for c in range(len(loads)):
        level += weights[c] * loads[c] ** SHARPNESS
    level **= 1 / SHARPNESS
    for c in range(len(loads)):
        loads[c] /= level
    for m in range(len(costs)):
        costs[m] = weights[m] * loads[m] ** (SHARPNESS - 1) / limits[m]
        costs[m] += weights[-1] * loads[-1] ** (SHARPNESS - 1)
        for g in range(len(w)):
            for part in range(2):
                for n in range(0, w.shape[3], WIDTH):
                    put(w, (g, part, m, n), get(w, (g, part, m, n)) * level**-0.5)


@in_place
def descend_on(surface: Surface, w: Real, slope: Real, price: float) -> None:
    """Turn the gradient of the priced rates into that of the Lagrangian, for the `price` of power."""
    for g in range(len(w)):
        for part in range(2):
            for m in range(w.shape[2]):
                for n in range(0, w.shape[3], WIDTH):
                    at = (g, part, m, n)
                    put(slope, at, price * surface.costs[m] * get(w, at) - get(slope, at))


@in_place
def add_curvature(surface: Surface, blocks: Real, price: float) -> float:
    """Add the antennas' prices to the preconditioner's diagonals, but for a common part that is returned."""
    for m in range(len(surface.costs)):
        cost = surface.costs[m] + _WEIGHT_FLOOR / len(surface.costs) / surface.limits[m]
        for g in range(len(blocks)):
            for n in range(blocks.shape[-1]):
                blocks[g, 0, m, m, n] += price * cost
    return 1e-3 * price if len(surface.costs) else price


@in_place
def accept_weights(surface: Surface) -> float:
    """Move on to the next weights, and return how far the highest load is over 1."""
    weights, loads, highest, added = surface.weights, surface.loads, 1.0, 0.0
    for c in range(len(weights)):
        weights[c] = max(weights[c] * max(loads[c] ** SHARPNESS, 0.1), _LEAST_WEIGHT)
        highest, added = max(highest, loads[c]), added + weights[c]
    for c in range(len(weights)):
        weights[c] /= added
    return highest - 1.0
