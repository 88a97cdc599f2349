"""Beams that a curve is given: whether they fit its scenario, and reading them from a file."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading import ChannelFile
from grs_sionna.fading.imperfect import NUM_DRAWS
from grs_sionna.files.stamps import Stamp, stamp
from grs_sionna.splitting.hardware import check_beams, is_over, total_power
from grs_sionna.splitting.limits import ProblemSize, problem_size
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import quietly_opened
from grs_sionna.study.scenario.tables.sections import BeamFile, Curve

_VALUES_AT_ONCE = 2**22


def size_of_beams(scenario: Scenario, curve: Curve, shape: Sequence[int], slot: int = 0) -> ProblemSize:
    """The problem that one slot's beams of this shape pose. A `ValueError` says why they do not fit."""
    from grs_sionna.optimizer.evaluation import layers_of_beams  # Other scenarios load without the solver.

    system, demand = scenario.system, scenario.demand_in(slot)
    has_streams = system.rx_antennas > 1
    if list(shape[1 : 3 if has_streams else None]) != [system.subcarriers, system.antennas]:
        raise ValueError(
            "a slot's beams must have the shape [layers, subcarriers, antennas] = "
            f"[any, {system.subcarriers}, {system.antennas}]{' and then streams' * has_streams}, "
            f"got {list(shape)}"
        )
    return problem_size(
        demand,
        decoding=curve.decoding,
        num_subcarriers=system.subcarriers,
        num_antennas=system.antennas,
        layers=layers_of_beams(demand, scenario.layers(curve), shape[0]),
        num_samples=NUM_DRAWS if scenario.has_estimate(curve) else 1,
        rx_antennas=system.rx_antennas,
        streams=math.prod(shape[3:]),
    )


def shape_of_beams(file: ChannelFile) -> list[int]:
    """One slot's `[layers, subcarriers, antennas, (several streams)]`."""
    return [*file.shape[1:3], *file.shape[:2:-1]]


def check_beam_file(scenario: Scenario, curve: Curve, table: BeamFile) -> None:
    """Raise a `ValueError` unless the file has beams that fit for every slot of the scenario."""
    file, limit = open_beams(table), scenario.system.power
    name, num_slots = file.path.name, file.shape[0]
    try:
        size_of_beams(scenario, curve, shape_of_beams(file))
    except ValueError as error:
        raise ValueError(
            f"{error}. {name} holds {file.contents}, read with axes = {list(table.axes)}"
        ) from None
    if num_slots < scenario.slots:
        raise ValueError(f"{name} has beams for {num_slots} slots, but slots is {scenario.slots}")
    powers = _powers(file, scenario.slots)
    if not np.isfinite(powers).all():
        raise ValueError(f"{name} has NaN or infinity in slot {np.isfinite(powers).argmin()}")
    if table.scale == "none" and is_over(powers.max(), limit):
        raise ValueError(
            f"slot {powers.argmax()} of {name} has the total power {powers.max():.6g}, over the limit of "
            f'{limit:.6g}; scale the beams, or set scale = "full-power"'
        )
    limits = scenario.system.antenna_limits
    for slot in range(scenario.slots) if curve.bundle > 1 or limits else ():
        try:
            check_beams(read_beams(table, slot, limit), curve.bundle, limits)
        except ValueError as error:
            raise ValueError(f"slot {slot} of {name}: {error}") from None


def read_beams(table: BeamFile, slot: int, power: float) -> Complex:
    """In the `shape_of_beams`, for a sweep point with this limit on the power."""
    w: Complex = open_beams(table).read(slot, slot + 1)[0].swapaxes(2, -1)
    if table.scale == "full-power" and (used := total_power(w)):
        return w * math.sqrt(power / used)
    return w


def open_beams(table: BeamFile) -> ChannelFile:
    """The table's file, with layers and streams in the place of a channel's users and their antennas."""
    return _open_beams(table, stamp(Path(table.path)))


@lru_cache(maxsize=8)
def _open_beams(table: BeamFile, _stamp: Stamp) -> ChannelFile:
    axes = [{"layers": "users", "streams": "rx_antennas"}.get(axis, axis) for axis in table.axes]
    return quietly_opened(table.path, table.variable, axes, conjugate=table.conjugate)


@lru_cache(maxsize=8)
def _powers(file: ChannelFile, num_slots: int) -> Real:
    """`[slots]`. Remembered, since the points of a sweep may share a file."""
    step = max(_VALUES_AT_ONCE // math.prod(file.shape[1:]), 1)
    parts = (file.read(start, min(start + step, num_slots)) for start in range(0, num_slots, step))
    return np.array([total_power(w) for part in parts for w in part])
