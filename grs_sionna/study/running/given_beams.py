"""The client's part of a curve with given beams: it reads or computes them, and they travel with the task.

Functions are never sent to a worker, so they may hold anything: a closure, a trained model, a GPU.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from grs_sionna._arrays import Complex, complex_array
from grs_sionna.splitting.hardware import check_beams, is_over, total_power
from grs_sionna.study.errors import InputError
from grs_sionna.study.running.fingerprints import Fingerprint, fingerprint
from grs_sionna.study.running.tasks import Task
from grs_sionna.study.scenario.beam_files import read_beams, size_of_beams
from grs_sionna.study.scenario.plan import Study, point_text
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.tables.sections import Curve, one_line

BeamFunction = Callable[..., Any]
"""From `[users, subcarriers, antennas]` to `[layers, subcarriers, antennas]`, or as `evaluate` takes them
with `rx_antennas`."""


def named_functions(beams: Any) -> tuple[dict[str, BeamFunction], dict[str, Any]]:
    """The argument `beams` of `run_study` as label -> function, and label -> layers or None."""
    if not isinstance(beams, Mapping):
        raise InputError(f'beams must map names to functions, as in {{"mine": function}}, got {beams!r:.80}')
    functions, layers = {}, {}
    for name, given in beams.items():
        function, groups = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
        if not isinstance(name, str) or not callable(function):
            raise InputError(
                "beams must map a name to a function, or to (function, layers), "
                f"but maps {name!r} to {type(given).__name__}"
            )
        try:
            label = one_line(name)
        except ValueError as error:
            raise InputError(f"a name in beams {error}") from None
        if label in functions:
            raise InputError(f"beams names {label!r} twice")
        functions[label], layers[label] = function, groups
    return functions, layers


class GivenBeams:
    """The beams of a study's given curves, from their files or from `functions`, which go by label."""

    def __init__(self, study: Study, functions: Mapping[str, BeamFunction]) -> None:
        self._study, self._functions = study, functions
        for curve in study.first.all_curves:
            if curve.has_function and curve.label not in functions:
                raise InputError(
                    f'the curve {curve.label!r} has no beams: name a file, as in beams = "w.npy", '
                    f"or pass a function in Python, as in run_study(..., beams={{{curve.label!r}: function}})"
                )

    def first_fingerprints(self) -> dict[tuple[int, int], Fingerprint]:
        """(Point, curve) -> what its function gives for the first slot."""
        curves = self._study.first.all_curves
        indices = tuple(index for index, curve in enumerate(curves) if curve.has_function)
        found: dict[tuple[int, int], Fingerprint] = {}
        for position, point in enumerate(self._study.points) if indices else ():
            tasks = (Task(position, point.scenario, indices, (slot,)) for slot in range(point.scenario.slots))
            # A slot whose channel is damaged has no beams, so the next one stands in for it.
            first = next(filter(None, (self.added_to(task.self_contained()).beams for task in tasks)), {})
            found |= {(position, index): fingerprint(w) for (index, _), w in first.items()}
        return found

    def fingerprint(self, point: int, curve: int, slot: int) -> Fingerprint | None:
        """What a curve's function gives for a slot, or None if that slot's channel is damaged."""
        task = Task(point, self._study.points[point].scenario, (curve,), (slot,))
        w = self.added_to(task.self_contained()).beams.get((curve, slot))
        return None if w is None else fingerprint(w)

    def added_to(self, task: Task) -> Task:
        """`task` with the beams of its given curves, and with the channels that were drawn for them."""
        scenario, h, beams = task.scenario, dict(task.h), {}
        given = {index: curve for index in task.curves if (curve := scenario.all_curves[index]).is_given}
        if not given:
            return task
        computed = {index: curve for index, curve in given.items() if curve.has_function}
        task, known = replace(task, h=h), {}  # Its channels fill in as they are drawn, each once.
        with threadpool_limits(1):  # As on a worker, so that the channels round alike.
            for slot, (index, curve) in product(task.slots, computed.items()):
                with suppress(Exception):  # The worker meets the same error, and records it for this slot.
                    true = task.true_channel(slot)
                    if not scenario.mobility:  # A drop's channels are too many to travel.
                        h[slot] = true
                    # A copy, since a function may write to its argument.
                    known[index, slot] = np.array(task.slot_csit(curve, slot, true).h)
        for slot in task.slots:
            for index, curve in given.items():
                if curve.beams or (index, slot) in known:
                    beams[index, slot] = self._beams(task, curve, slot, known.get((index, slot)))
        return replace(task, beams=beams)

    def _beams(self, task: Task, curve: Curve, slot: int, h: Complex | None) -> Complex:
        scenario, point = task.scenario, point_text(self._study.points[task.point].values)
        where = f"the curve {curve.label!r}, slot {slot}" + (f" at {point}" if point else "")
        returned = None
        if h is not None:
            try:
                returned = _call(self._functions[str(curve.label)], h, scenario, slot)
            except Exception as error:  # Its own traceback tells its author most.
                error.add_note(f"In the function of {where}.")
                raise
        try:
            w = read_beams(curve.beams, slot, scenario.system.power) if curve.beams else returned
            return _checked(scenario, curve, w, slot)
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None


def _call(function: BeamFunction, h: Complex, scenario: Scenario, slot: int) -> Any:
    offered = {"power": scenario.system.power, "no": scenario.system.no, "demand": scenario.demand_in(slot)}
    return function(h, **{name: offered[name] for name in offered.keys() & _open_parameters(function)})


def _open_parameters(function: BeamFunction) -> set[str]:
    """The names of its parameters after the channel, without those that its author has filled in."""
    names: set[str] = set()
    # Models of PyTorch, Keras and Sionna hide their parameters behind (*args, **kwargs).
    for method in (function, getattr(function, "forward", None), getattr(function, "call", None)):
        with suppress(TypeError, ValueError):  # Some compiled functions have no signature.
            names.update(list(inspect.signature(method).parameters)[1:] if callable(method) else ())
    return names - function.keywords.keys() if isinstance(function, partial) else names


def _checked(scenario: Scenario, curve: Curve, beams: Any, slot: int) -> Complex:
    has_streams, axes = scenario.system.rx_antennas > 1, "layers, subcarriers, antennas"
    # A copy, since a function may use the same array again for the next slot.
    w = np.array(complex_array("the beams", beams, axes, *[f"{axes}, streams"] * has_streams), order="C")
    w = w.reshape(*w.shape[:3], -1) if has_streams else w
    size_of_beams(scenario, curve, w.shape, slot)
    used, limit = total_power(w), scenario.system.power
    if is_over(used, limit):
        raise ValueError(
            f"the beams have the total power {used:.6g}, over the limit of {limit:.6g} for all layers, "
            f"subcarriers and antennas together; scale them by {math.sqrt(limit / used):.6g}"
        )
    check_beams(w, curve.bundle, scenario.system.antenna_limits)
    return w
