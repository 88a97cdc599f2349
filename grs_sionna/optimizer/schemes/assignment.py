"""Giving each subcarrier to one message unit, by local search.

A unit fills its subcarriers with water up to a level `L`, so with the gains `g` it has the rate
`sum log(L g)` in nats for the power `sum (L - 1 / g)`. One number, the scale, sets all levels: it is what the
objective is worth in power, or under max-min the common rate. At a given scale the units are independent, and
moving a subcarrier changes two closed forms. Sweeps of moves and swaps alternate with fitting the scale to
the power.
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.splitting.objectives import Objective

_MAX_SWEEPS = 60
_NO_SIZE = 1e-9
"""What rounding may leave of a sum of sizes."""
_SWAPS_UP_TO = 300
"""On more subcarriers than this, single moves are fine enough."""
_EXACT_UP_TO = 16
"""On up to this many, one subcarrier moves the scale, so each change is also tried with its own."""
_MAX_RIVALS = 1024
"""Bounds the assignments of a wider search: all that there are, or else those with relays."""


class _Terms(NamedTuple):
    """Each unit's weight in the objective's three kinds of term, and its least rate in nats."""

    linear: Real
    level: Real
    log: Real
    least: Real


def assign(
    gain: Real, objective: Objective, minimums: Real, sizes: Real | float = 1.0, parallel: Real | float = 1.0
) -> tuple[Index, Real]:
    """Each subcarrier's unit and its power, for the gains `[units, subcarriers]` and a mean power of 1.

    `sizes` are the subcarriers' widths, with a mean of 1. A unit's rate counts `parallel` times.
    """
    from scipy.optimize import linear_sum_assignment  # It takes long to load, and most calls need none.

    gain, width = np.maximum(gain, 1e-30), gain.shape[1]
    heaviest = objective.weights.max()
    terms = _Terms(
        objective.linear_weights / heaviest * parallel,
        objective.level_weights / heaviest / parallel,
        objective.log_weights,
        minimums * width * math.log(2) / parallel,
    )
    nobody = len(gain)
    owner = np.full(width, nobody)
    needy = np.flatnonzero(terms.level + terms.log + terms.least)
    units, subcarriers = linear_sum_assignment(np.log(gain[needy]), maximize=True)
    owner[subcarriers] = needy[units]
    if not needy.size:
        unit, subcarrier = np.unravel_index(
            (terms.linear[:, None] * np.log1p(gain * width)).argmax(), gain.shape
        )
        owner[subcarrier] = unit
    # One more unit stands for nobody. It holds the subcarriers that are not worth any power.
    padded = _Terms(*(np.append(weights, 0.0) for weights in terms))
    gains = np.vstack([gain, np.ones(width)])
    items = np.stack([np.ones_like(gains), np.log(gains), 1 / gains], axis=-1) * np.reshape(sizes, (-1, 1))
    owner, score = _search(items, padded, owner)
    if width <= _EXACT_UP_TO:
        owner = _polished(items, padded, owner, score)
    levels = _levels(items, padded, owner)
    owner = np.where(owner == nobody, (levels[:-1, None] * gain).argmax(axis=0), owner)
    return owner, np.maximum(levels[owner] - 1 / gain[owner, np.arange(width)], 0.0) * sizes


def _polished(items: Real, terms: _Terms, owner: Index, score: float) -> Index:
    """Go to the best of an assignment's rivals for as long as that gains."""
    num_units, width = len(items) - 1, len(owner)
    # Where no unit needs a rate, the subcarriers hardly depend on each other.
    is_coupled = bool((terms.level + terms.log + terms.least).any())
    tries_all = is_coupled and num_units**width <= _MAX_RIVALS
    while True:
        if tries_all:
            rivals = np.arange(num_units**width)[:, None] // num_units ** np.arange(width) % num_units
        else:
            rivals = _neighbours(owner, num_units, is_coupled and num_units * width**2 <= _MAX_RIVALS)
        scores = _scores(items, terms, rivals)
        if not scores.max(initial=-math.inf) > score + 1e-6 * abs(score):
            return owner
        owner, score = rivals[scores.argmax()], scores.max()
        if tries_all:
            return np.asarray(owner)


def _neighbours(owner: Index, num_units: int, with_relays: bool) -> Index:
    """Every move and swap. In a relay, a unit takes one subcarrier and passes another to any unit."""
    width = len(owner)
    taken, passed, taker = np.indices((width, width, num_units)).reshape(3, -1)
    is_move, is_swap = taken == passed, (taker == owner[taken]) & (taken < passed)
    is_exchange = (owner[taken] != owner[passed]) & (is_swap | with_relays)
    kept = np.flatnonzero((taker != owner[passed]) & (is_move | is_exchange))
    rivals, each = np.tile(owner, (len(kept), 1)), np.arange(len(kept))
    rivals[each, taken[kept]] = owner[passed[kept]]
    rivals[each, passed[kept]] = taker[kept]
    return np.asarray(rivals)


# `items[unit, subcarrier]` is the size times (1, log g, 1 / g), and `sums[unit]` its sum over the unit's own.


@in_place
def _log_level(terms: _Terms, u: int, count: float, logs: float, scale: float) -> float:
    y = math.log(scale * terms.linear[u]) if terms.linear[u] > 0 else -logs / count
    if terms.log[u] > 0:  # The level times the rate is `scale * weight`: Lambert's W of exp(z).
        z = math.log(scale * terms.log[u] / count) + logs / count
        x = max(z - math.log(z), 1.0) if z > 1 else math.exp(z) / (1 + math.exp(z)) + 1e-300
        for _ in range(4):
            x *= (1 + z - math.log(x)) / (1 + x)
        y = x - logs / count
    return min(max(y, (max(terms.least[u], scale * terms.level[u]) - logs) / count), 300.0)


@in_place
def _profit(terms: _Terms, sums: Real, u: int, scale: float, loses: Real, gains: Real) -> float:
    """What a unit's rate is worth less its power, if it `loses` and `gains` an item."""
    count, logs = sums[u, 0] - loses[0] + gains[0], sums[u, 1] - loses[1] + gains[1]
    if u == len(sums) - 1:
        return 0.0
    if count < _NO_SIZE:
        return -math.inf if terms.level[u] + terms.log[u] + terms.least[u] > 0 else 0.0
    y = _log_level(terms, u, count, logs, scale)
    if gains[0] and y * gains[0] + gains[1] <= 0:  # The subcarrier would stay dry.
        return -math.inf
    rate, power = count * y + logs, count * math.exp(y) - (sums[u, 2] - loses[2] + gains[2])
    return float(scale * (terms.linear[u] * rate + terms.log[u] * math.log(max(rate, 1e-300))) - power)


@in_place
def _add_up(items: Real, owner: Index, sums: Real) -> None:
    sums.fill(0.0)
    for n, u in enumerate(owner):
        for i in range(3):
            sums[u, i] += items[u, n, i]


@in_place
def _fit(items: Real, terms: _Terms, owner: Index, sums: Real, log_levels: Real) -> tuple[float, float]:
    """Free the dry subcarriers, and return the scale that uses all power and a score of the assignment."""
    nobody, is_settled, scale, score = len(sums) - 1, False, 1.0, 0.0
    while not is_settled:
        _add_up(items, owner, sums)
        low, high, power = -100.0, 100.0, 0.0
        for step in range(37):
            middle = (low + high) / 2 if step < 36 else low
            scale, power = math.exp(middle), 0.0
            for u in range(nobody):
                if sums[u, 0]:
                    log_levels[u] = _log_level(terms, u, sums[u, 0], sums[u, 1], scale)
                    power += sums[u, 0] * math.exp(log_levels[u]) - sums[u, 2]
            low, high = (low, middle) if power > len(owner) else (middle, high)
        is_settled = True
        for n, u in enumerate(owner):
            size = items[u, n, 0]
            if u != nobody and log_levels[u] * size + items[u, n, 1] < 0 and sums[u, 0] - size > _NO_SIZE:
                owner[n], sums[u, 0], is_settled = nobody, sums[u, 0] - size, False
        score = logs = 0.0
        for u in range(nobody):
            rate = sums[u, 0] * log_levels[u] + sums[u, 1]
            score += terms.linear[u] * rate + terms.level[u] * scale * (rate > 0)
            logs += terms.log[u] * math.log(max(rate, 1e-300))
        score += math.exp(logs) if logs else 0.0
        if power > len(owner):  # Even the minimum rates need too much.
            score = -power
    return scale, score


@in_place
def _change(items: Real, owner: Index, sums: Real, n: int, taker: int) -> None:
    for i in range(3):
        sums[owner[n], i] -= items[owner[n], n, i]
        sums[taker, i] += items[taker, n, i]
    owner[n] = taker


@in_place
def _sweep(items: Real, terms: _Terms, owner: Index, sums: Real, scale: float, none: Real) -> bool:
    """Make each move and swap that pays at this scale, and say whether there was any."""
    changed = False
    for n in range(len(owner)):
        u = taker = owner[n]
        now, best = _profit(terms, sums, u, scale, none, none), 0.0
        loss = now - _profit(terms, sums, u, scale, items[u, n], none)
        for v in range(len(sums)):
            theirs = _profit(terms, sums, v, scale, none, none)
            gain = _profit(terms, sums, v, scale, none, items[v, n]) - theirs - loss
            if v != u and gain > best + 1e-12 * (abs(now) + abs(theirs)):
                taker, best = v, gain
        _change(items, owner, sums, n, taker)
        changed |= taker != u
    for n in range(len(owner) if len(owner) <= _SWAPS_UP_TO and not changed else 0):
        for m in range(n):
            u, v = owner[n], owner[m]
            if u != v and items[u, m, 1] + items[v, n, 1] > items[u, n, 1] + items[v, m, 1] - 1.0:
                before = _profit(terms, sums, u, scale, none, none) + _profit(
                    terms, sums, v, scale, none, none
                )
                after = _profit(terms, sums, u, scale, items[u, n], items[u, m])
                after += _profit(terms, sums, v, scale, items[v, m], items[v, n])
                if after > before + 1e-9 * abs(before):
                    _change(items, owner, sums, n, v)
                    _change(items, owner, sums, m, u)
                    changed = True
    return changed


@compiled
def _search(items: Real, terms: _Terms, owner: Index) -> tuple[Index, float]:
    """The best assignment that the sweeps meet, and its score."""
    sums, log_levels, none = np.zeros((len(items), 3)), np.zeros(len(items)), np.zeros(3)
    best, highest = owner.copy(), -math.inf
    for _ in range(_MAX_SWEEPS):
        scale, score = _fit(items, terms, owner, sums, log_levels)
        if score > highest:
            best, highest = owner.copy(), score
        if not _sweep(items, terms, owner, sums, scale, none):
            break
    return best, highest


@compiled
def _scores(items: Real, terms: _Terms, owners: Index) -> Real:
    """The score of each assignment in `[assignments, subcarriers]`, at its own scale."""
    sums, log_levels, scores = np.zeros((len(items), 3)), np.zeros(len(items)), np.empty(len(owners))
    for i in range(len(owners)):
        _add_up(items, owners[i], sums)
        scores[i] = (
            _fit(items, terms, owners[i], sums, log_levels)[1] if _serves_all(terms, sums) else -math.inf
        )
    return scores


@compiled
def _levels(items: Real, terms: _Terms, owner: Index) -> Real:
    """Each unit's water level."""
    sums, levels = np.zeros((len(items), 3)), np.zeros(len(items))
    scale = _fit(items, terms, owner, sums, levels)[0]
    for u in range(len(items)):
        levels[u] = math.exp(levels[u]) if sums[u, 0] else scale * terms.linear[u]
    return levels


@in_place
def _serves_all(terms: _Terms, sums: Real) -> bool:
    for u in range(len(sums)):
        if not sums[u, 0] and terms.level[u] + terms.log[u] + terms.least[u] > 0:
            return False
    return True
