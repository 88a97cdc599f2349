"""A start that says which units share each subcarrier, where there is no splitting and all need a rate.

With more users than antennas, or users who are alike, each unit gets only a few beams, and every way to hand
them out is a local optimum. A run of the solver takes too long to try many, so simulated annealing tries them
in the dual uplink.
"""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.optimizer.models.rate_model import by_layer
from grs_sionna.optimizer.solver.dual_uplink import DualUplink, uplink_rates
from grs_sionna.optimizer.solver.problem import Problem

_MOST_BEAMS_PER_UNIT = 24
"""With more, the choice of a single one matters little."""
_FEWEST_SWEEPS, _MOST_SWEEPS = 30, 1000
"""Each has a temperature of its own, and a move for every unit and subcarrier."""
_WORK_BUDGET = 1e8
"""Bounds the moves times the multiplications of one."""
_HOT, _COLD = 0.2, 0.01
"""The first and last temperature, as shares of what one beam adds to the objective."""
_SHARPNESS = 30.0
"""Max-min is smoothed to the mean of the rates with minus this exponent."""
_SHORTFALL_COST = 2.0
"""Of missing a minimum rate, in the logarithm of the objective, for the logarithm of the share missed."""


class _Goal(NamedTuple):
    """The terms of an `Objective`, and the minimum rates."""

    linear_weights: Real
    level_weights: Real
    log_weights: Real
    minimums: Real


class _Schedule(NamedTuple):
    """Each subcarrier has all `units` in some order. The first hold its few places, which have `powers`."""

    units: Index
    powers: Real


def suits_annealing(problem: Problem) -> bool:
    span, width = problem.model.factors.shape[2:]
    splitting = problem.splitting
    is_unsplit = (
        splitting.carries.sum() == len(splitting.layers) and splitting.layers == splitting.demand.units
    )
    is_free = problem.allowed is None and problem.directions is None
    return bool(
        is_unsplit
        and is_free
        and not (problem.joint or problem.program.is_plain_sum)
        and span > 1
        and 1 <= width * span / len(splitting.layers) <= _MOST_BEAMS_PER_UNIT
        and _num_sweeps(problem) >= _FEWEST_SWEEPS
    )


def annealed_beams(problem: Problem, rng: np.random.Generator) -> Real:
    """Packed beams for a problem that `suits_annealing`."""
    # The uplink takes each stream for a unit, and `_rate` adds up those of a true one.
    uplink, objective = DualUplink.of(problem.model, problem.splitting.decodes.T), problem.setting.objective
    goal = _Goal(
        objective.linear_weights, objective.level_weights, objective.log_weights, problem.setting.minimums
    )
    width, num_units, span, _ = uplink.received.shape
    powers = np.zeros((width, min(span + 1, num_units)))  # One more than zero forcing could serve.
    powers[:, :span] = 1 / min(span, num_units)
    schedule = _Schedule(rng.permuted(np.tile(np.arange(num_units), (width, 1)), axis=1), powers)
    for temperature in np.geomspace(_HOT, _COLD, _num_sweeps(problem)) / (width * span):
        _sweep(uplink, goal, schedule, temperature, rng.random((width * num_units, 8)))
    by_unit = np.zeros((width, num_units))
    np.put_along_axis(by_unit, schedule.units[:, : powers.shape[1]], powers, axis=1)
    return by_layer(uplink.beams(by_unit), problem.model.streams)


def _num_sweeps(problem: Problem) -> int:
    width, _, span = problem.model.basis.shape
    work = width * len(problem.splitting.layers) * problem.model.streams * (span**4 + 200)
    return min(int(_WORK_BUDGET / work), _MOST_SWEEPS)


@compiled
def _sweep(uplink: DualUplink, goal: _Goal, schedule: _Schedule, temperature: float, luck: Real) -> None:
    """Try a move for each row of `luck`, which holds uniform draws."""
    units, powers = schedule
    (width, num_units), span = units.shape, uplink.columns.shape[2]
    work = np.empty((span + 1, span), np.complex128)
    rates, total = np.empty((width, num_units)), np.zeros(num_units)
    for n in range(width):
        uplink_rates(uplink, n, units[n], powers[n], work, rates[n])
        for unit in range(num_units):
            total[unit] += rates[n, unit]
    value = _utility(goal, total)
    new_units, new_powers = np.empty((2, num_units), np.int64), np.empty((2, powers.shape[1]))
    new_rates, new_total = np.empty((2, num_units)), np.empty(num_units)
    for draws in luck:
        pair = (int(draws[0] * width), int(draws[1] * width))
        for side in range(2):
            _copy(units[pair[side]], new_units[side])
            _copy(powers[pair[side]], new_powers[side])
        num_changed = _move(new_units, new_powers, pair[0] != pair[1], draws[2:7])
        if num_changed == 0:
            continue
        _copy(total, new_total)
        for side in range(num_changed):
            uplink_rates(uplink, pair[side], new_units[side], new_powers[side], work, new_rates[side])
            for unit in range(num_units):
                new_total[unit] += new_rates[side, unit] - rates[pair[side], unit]
        new_value = _utility(goal, new_total)
        if new_value >= value + temperature * np.log(draws[7]):
            value = new_value
            _copy(new_total, total)
            for side in range(num_changed):
                _copy(new_units[side], units[pair[side]])
                _copy(new_powers[side], powers[pair[side]])
                _copy(new_rates[side], rates[pair[side]])


@in_place
def _copy(source: Real | Index, target: Real | Index) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@in_place
def _move(units: Index, powers: Real, are_two: bool, draws: Real) -> int:
    """Change two subcarriers at random, or only the first. Returns how many have changed."""
    kind, num_places = draws[0], powers.shape[1]
    place, other_place = int(draws[1] * num_places), int(draws[2] * num_places)
    ours, stranger = units[0, place], int(draws[3] * units.shape[1])
    if powers[0, place] == 0.0:
        return 0
    if kind < 0.25:  # Another unit takes the place.
        _seat(units[0], place, stranger)
        return 1
    if kind < 0.6:  # Two units change subcarriers.
        if not are_two or powers[1, other_place] == 0.0:
            return 0
        _seat(units[0], place, units[1, other_place])
        _seat(units[1], other_place, ours)
        return 2
    side = 1 if are_two and kind < 0.8 else 0  # Some power or all of it goes to another place.
    if side == 0 and other_place == place:
        return 0
    if powers[side, other_place] == 0.0:
        _seat(units[side], other_place, stranger)
    moved = powers[0, place] * min(2.0 * draws[4] ** 4, 1.0)
    powers[0, place] -= moved
    powers[side, other_place] += moved
    return 1 + side


@in_place
def _seat(units: Index, place: int, unit: int) -> None:
    """Let `unit` change places with the one at `place`."""
    for position in range(len(units)):
        if units[position] == unit:
            units[position] = units[place]
    units[place] = unit


@in_place
def _rate(goal: _Goal, rates: Real, unit: int) -> float:
    """A unit's positive rate, from those of all streams."""
    streams, rate = len(rates) // len(goal.minimums), 0.0
    for stream in range(unit * streams, (unit + 1) * streams):
        rate += rates[stream]
    return max(rate, 1e-9)


@in_place
def _utility(goal: _Goal, rates: Real) -> float:
    """The logarithm of the objective, less the cost of missed minimums. It is finite for any rates."""
    weighted_sum, worst, value = 0.0, 0.0, 0.0
    for unit in range(len(goal.minimums)):
        rate = _rate(goal, rates, unit)
        weighted_sum += goal.linear_weights[unit] * rate
        worst = max(worst, goal.level_weights[unit] / rate)
        if goal.log_weights[unit] > 0.0:
            value += goal.log_weights[unit] * np.log(rate)
        if rate < goal.minimums[unit]:
            value += _SHORTFALL_COST * np.log(rate / goal.minimums[unit])
    if weighted_sum > 0.0:
        value += np.log(weighted_sum)
    if worst > 0.0:
        near_worst = 0.0
        for unit in range(len(goal.minimums)):
            near_worst += (goal.level_weights[unit] / _rate(goal, rates, unit) / worst) ** _SHARPNESS
        value -= np.log(worst) + np.log(near_worst) / _SHARPNESS
    return value
