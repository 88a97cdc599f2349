"""The part of the augmented Lagrangian that depends on the rates.

The variables `x` are those of the rate program, and then the level of a max-min objective, if it has one. The
constraints `matrix @ x <= limit` are the rate rows, the units' rows (minimum rates, then the level), and
`x >= 0`. With `e` a constraint's excess and `m = max(0, price + stiffness e)`, the penalty is

    -objective(x) + sum of m^2 / (2 stiffness).
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna._compiled import as_written, compiled, in_place
from grs_sionna.splitting.allocation import RateProgram

MINIMUM_MARGIN = 5e-4
"""A run aims this far above the minimum rates, so that its last small violation does not miss them."""
VERY_STIFF, PRICE_GROWTH = 1e3, 2.0
"""A round's few steps do not settle a row that is so much stiffer than others, and what they leave of its
excess would make its price leap. So that price grows by at most this factor in a round."""


class Goal(NamedTuple):
    """The objective, scaled so that a bit of the dearest unit is worth about 1.

    Attributes:
        cost: its linear part, `[variables]`.
        linear_weights, log_weights: those of the units' rates, and of their logarithms. A run scales the
            latter by its first sum rate.
        least, per_level: a unit needs the larger of `least` and `per_level` times the level.
        unit: the objective's own value of 1 in these terms.
    """

    cost: Real
    linear_weights: Real
    log_weights: Real
    least: Real
    per_level: Real
    to_units: Real
    to_layers: Real
    unit: float

    @classmethod
    def of(cls, program: RateProgram) -> "Goal":
        objective, to_units, to_layers = program.objective, program.to_units, program.to_layers
        cost, heaviest = objective.linear_weights @ to_units, float(objective.weights.max())
        per_level, unit = objective.level_weights / heaviest, heaviest
        if per_level.any():
            to_units, to_layers = (np.column_stack([to, np.zeros(len(to))]) for to in (to_units, to_layers))
            cost, unit = np.append(cost, 1 / heaviest), 1 / float(objective.weights.sum())
        least = program.minimums * (1 + MINIMUM_MARGIN)
        return cls(
            cost / unit,
            objective.linear_weights / unit,
            objective.log_weights,
            least,
            per_level,
            to_units,
            to_layers,
            unit,
        )


class Constraints(NamedTuple):
    """A sparse matrix by rows, with each row's limit, price, next price `m` and stiffness.

    Attributes:
        units, layers: those that a row concerns, `[rows, units]` and `[rows, layers]`.
        unit_scratch, layer_scratch: room for a number for each.
    """

    starts: Index
    columns: Index
    entries: Real
    limit: Real
    prices: Real
    m: Real
    stiffness: Real
    units: Mask
    layers: Mask
    unit_scratch: Real
    layer_scratch: Real

    @classmethod
    def of(cls, goal: Goal, signal: Mask, carries: Mask) -> "Constraints":
        return cls(*_constraints(goal, signal, carries))


@compiled
def _constraints(
    goal: Goal, signal: Mask, carries: Mask
) -> tuple[Index, Index, Real, Real, Real, Real, Real, Mask, Mask, Real, Real]:
    (num_units, size), (num_rows, num_layers) = goal.to_units.shape, signal.shape
    most = num_rows + 2 * num_units + size
    matrix, limit = np.zeros((most, size)), np.zeros(most)
    units, layers = np.zeros((most, num_units), np.bool_), np.zeros((most, num_layers), np.bool_)
    for c in range(num_rows):
        for g in range(num_layers):
            layers[c, g] = signal[c, g]
            for j in range(size if signal[c, g] else 0):
                matrix[c, j] += goal.to_layers[g, j]
    c = num_rows
    for is_level in (False, True):
        for u in range(num_units):
            if (goal.per_level[u] if is_level else goal.least[u]) > 0:
                for j in range(size):
                    matrix[c, j] = -goal.to_units[u, j]
                matrix[c, -1] += goal.per_level[u] * is_level
                limit[c], units[c, u], c = 0.0 if is_level else -goal.least[u], True, c + 1
    for j in range(size):
        for g in range(num_layers):
            layers[c, g] = goal.to_layers[g, j] > 0
        matrix[c, j], c = -1.0, c + 1

    starts, count = np.zeros(c + 1, np.int64), 0
    for row in range(c):
        for g in range(num_layers):
            for u in range(num_units if layers[row, g] else 0):
                units[row, u] |= carries[u, g]
        for j in range(size):
            count += matrix[row, j] != 0.0
        starts[row + 1] = count
    columns, entries, i = np.empty(count, np.int64), np.empty(count), 0
    for row in range(c):
        for j in range(size):
            if matrix[row, j] != 0.0:
                columns[i], entries[i], i = j, matrix[row, j], i + 1
    prices, m, stiffness = np.zeros(c), np.zeros(c), np.zeros(c)
    return (
        starts,
        columns,
        entries,
        limit[:c],
        prices,
        m,
        stiffness,
        units[:c],
        layers[:c],
        np.zeros(num_units),
        np.zeros(num_layers),
    )


@in_place
def _dot(a: Real, b: Real) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@in_place
def _excess(rows: Constraints, c: int, x: Real) -> float:
    excess = -rows.limit[c]
    for i in range(rows.starts[c], rows.starts[c + 1]):
        excess += rows.entries[i] * x[rows.columns[i]]
    return float(excess)


@in_place
def penalty(goal: Goal, rows: Constraints, x: Real, slope: Real) -> float:
    """The penalty. Writes the next prices to `rows.m`, and d/dx to `slope`."""
    value = -_dot(goal.cost, x)
    for j in range(len(x)):
        slope[j] = -goal.cost[j]
    for u in range(len(goal.log_weights)):
        if goal.log_weights[u] > 0.0:
            rate = _dot(goal.to_units[u], x)
            value -= goal.log_weights[u] * math.log(max(rate, 0.0))
            for j in range(len(x)):
                slope[j] -= goal.to_units[u, j] * goal.log_weights[u] / rate
    for c in range(len(rows.limit)):
        price = rows.prices[c] + rows.stiffness[c] * _excess(rows, c, x)
        rows.m[c] = 0.0 if price < 0.0 else price  # A NaN stays, so that the step is refused.
        if not price <= 0.0:
            value += price**2 / (2.0 * rows.stiffness[c])
            for i in range(rows.starts[c], rows.starts[c + 1]):
                slope[rows.columns[i]] += rows.entries[i] * price
    return value


@in_place
def estimate(goal: Goal, x: Real) -> float:
    """The objective of `x`, in its own units, whether or not the rows allow it."""
    logs = total = 0.0
    for u in range(len(goal.log_weights)):
        if goal.log_weights[u] > 0.0:
            logs += goal.log_weights[u] * math.log(_dot(goal.to_units[u], x))
            total += goal.log_weights[u]
    return math.exp(logs / total) if total else _dot(goal.cost, x) * goal.unit


@in_place
def set_stiffness(goal: Goal, rows: Constraints, x: Real, rho: float) -> None:
    """Make each violation count against the rate that it threatens.

    A row has the stiffness `rho` if the units on it can do without a rate, or need about the largest one. It
    is stiffer by as much as a unit needs less and pays more, unless the row carries more than that unit.
    Nor is a row stiff while it is far from met: its price would leap by the stiffness times the excess, throw
    the rates further out in the next round, and so grow without end.
    """
    stiffer, largest, has_needs = rows.unit_scratch, 0.0, False
    for u in range(len(stiffer)):
        stiffer[u] = _dot(goal.to_units[u], x)
        largest = max(largest, stiffer[u])
    for u in range(len(stiffer)):
        rate, need, price = stiffer[u], max(goal.least[u], goal.per_level[u] * x[-1]), 1.0
        for c in range(len(rows.limit) if goal.least[u] > 0.0 else 0):
            price = max(price, min(rows.prices[c], 1e4) * (rows.units[c, u] and rows.limit[c] < 0.0))
        if goal.log_weights[u] > 0.0:
            need, price = rate, max(goal.log_weights[u] / rate, price)
        stiffer[u] = price * min(max(largest / need, 1.0), 1e8) if need > 0.0 else 1.0
        has_needs |= stiffer[u] > 1.0
    rows.stiffness.fill(rho)
    for g in range(len(rows.layer_scratch) if has_needs else 0):
        rows.layer_scratch[g] = max(_dot(goal.to_layers[g], x), 0.0)
    for c in range(len(rows.limit) if has_needs else 0):
        factor, load = 1.0, 1e-100
        for u in range(len(stiffer)):
            factor = max(factor, stiffer[u] * rows.units[c, u])
        for g in range(len(rows.layer_scratch)):
            load += rows.layer_scratch[g] * rows.layers[c, g]
        load = max(load, _excess(rows, c, x))
        rows.stiffness[c] *= max(min(factor, max(rows.prices[c], 1.0) * largest / load), 1.0)


@in_place
def fill_step_sizes(goal: Goal, rows: Constraints, x: Real, out: Real) -> None:
    """The inverse of the penalty's curvature along each variable."""
    out.fill(0.0)
    for c in range(len(rows.limit)):
        if rows.m[c] > 0.0 or rows.prices[c] > 0.0:
            for i in range(rows.starts[c], rows.starts[c + 1]):
                out[rows.columns[i]] += rows.stiffness[c] * rows.entries[i] ** 2
    for u in range(len(goal.log_weights)):
        if goal.log_weights[u] > 0.0:
            bend = goal.log_weights[u] / _dot(goal.to_units[u], x) ** 2
            for j in range(len(x)):
                out[j] += goal.to_units[u, j] * bend
    for j in range(len(x)):  # A variable that no row holds will soon meet one as stiff as its own bound.
        out[j] = 1.0 / max(out[j], rows.stiffness[len(rows.limit) - len(x) + j])


@in_place
def accept_prices(rows: Constraints) -> float:
    """Move on to the next prices, and return the priced violation."""
    violation, softest = 0.0, math.inf
    for c in range(len(rows.limit)):
        softest = min(softest, rows.stiffness[c])
    for c in range(len(rows.limit)):
        # (m - price) / stiffness is a constraint's excess where it has a price, and zero where it is slack.
        violation += max(rows.m[c], rows.prices[c]) * abs(rows.m[c] - rows.prices[c]) / rows.stiffness[c]
        if rows.stiffness[c] > VERY_STIFF * softest:
            rows.prices[c] = min(rows.m[c], PRICE_GROWTH * max(rows.prices[c], 1.0))
        else:
            rows.prices[c] = rows.m[c]
    return violation


@as_written
def set_first_rates(goal: Goal, rows: Constraints, num_rows: int, x: Real) -> float:
    """Share each rate row's bound equally among its layers, and a layer's least share among its variables.

    Scales the goal's `log_weights` to the sum of the rates, and returns the highest bound.
    """
    fair, highest, sum_rate = rows.layer_scratch, 0.0, 0.0
    fair.fill(math.inf)
    x.fill(0.0)
    for c in range(num_rows):
        highest, count = max(highest, rows.limit[c]), 0
        for g in range(len(fair)):
            count += rows.layers[c, g]
        for g in range(len(fair)):
            if rows.layers[c, g]:
                fair[g] = min(fair[g], rows.limit[c] / count)
    for g in range(len(fair)):
        rate, carried = max(fair[g], max(1e-6 * highest, 1e-100)), _dot(goal.to_layers[g], goal.to_layers[g])
        sum_rate += rate
        for j in range(len(x)):
            x[j] += rate / carried * goal.to_layers[g, j]
    before = 0.0
    for weight in goal.log_weights:
        before += weight
    for u in range(len(goal.log_weights) if before else 0):
        goal.log_weights[u] *= sum_rate / before
    return highest


@as_written
def set_first_prices(goal: Goal, rows: Constraints, x: Real, rho: float, scratch: Real) -> None:
    """The prices after minimising over the rates alone, by accelerated gradient steps from zero prices."""
    cost, point, last, bound, slope = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(len(x)):
        cost[j], point[j], last[j], bound[j] = goal.cost[j], x[j], x[j], 0.0
    for u in range(len(goal.log_weights)):
        for j in range(len(x) if goal.log_weights[u] > 0.0 else 0):
            cost[j] += goal.to_units[u, j] * goal.log_weights[u] / _dot(goal.to_units[u], x)
    linear = Goal(
        cost,
        goal.linear_weights,
        goal.log_weights[:0],
        goal.least,
        goal.per_level,
        goal.to_units,
        goal.to_layers,
        1.0,
    )
    rows.stiffness.fill(rho)
    rows.prices.fill(0.0)
    for c in range(len(rows.limit)):
        total = 0.0
        for i in range(rows.starts[c], rows.starts[c + 1]):
            total += abs(rows.entries[i])
        for i in range(rows.starts[c], rows.starts[c + 1]):
            bound[rows.columns[i]] += rho * total * abs(rows.entries[i])
    for step in range(60):
        penalty(linear, rows, point, slope)
        for j in range(len(x)):
            new = point[j] - slope[j] / bound[j]
            point[j], last[j] = new + step / (step + 3.0) * (new - last[j]), new
    accept_prices(rows)
