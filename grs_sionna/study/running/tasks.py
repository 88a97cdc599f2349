"""A piece of a study that any worker can do alone, with no disk and no memory of other pieces."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_limits

from grs_sionna._arrays import Complex, complex_array
from grs_sionna.optimizer.bound import capacity_bound
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.evaluation import evaluate
from grs_sionna.optimizer.instantaneous import optimize
from grs_sionna.optimizer.sharing import sharing
from grs_sionna.optimizer.statistical import optimize_ergodic
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.running import behaviour, slot_channels
from grs_sionna.study.running.channel_statistics import Statistics
from grs_sionna.study.running.delivery import LinkTask, Sender
from grs_sionna.study.running.estimates import estimate
from grs_sionna.study.running.records import ALL_SLOTS, LinkRecord, Record
from grs_sionna.study.running.slot_channels import Stream, slot_seed
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sections import Curve
from grs_sionna.study.scenario.sources import NUM_BELIEF_SAMPLES, num_statistics_samples, own_file

VERSION = f"{version('grs-sionna')} (behaviour {behaviour.current()})"

# Sionna's random generator and the thread limit belong to the process, and a Dask worker may have threads.
_ONE_TASK_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Task:
    """Some slots of some curves at one sweep point. Statistical curves have tasks of their own.

    Attributes:
        curves: positions in `scenario.all_curves`.
        design: a statistical curve's design, for the slots of its link.
        h, samples: channels from the user's own file, which travel with the task: slot -> the true channel,
            and the samples that stand for the statistics.
        moments: that file's second moments, if a curve has an estimate.
        beams: (curve, slot) -> the beams of a given curve, `[layers, subcarriers, antennas]`.
    """

    point: int
    scenario: Scenario
    curves: tuple[int, ...]
    slots: tuple[int, ...]
    design: Design | None = None
    h: dict[int, Complex] = field(default_factory=dict)
    samples: Complex | None = None
    moments: Statistics | None = None
    beams: dict[tuple[int, int], Complex] = field(default_factory=dict)
    version: str = VERSION

    @property
    def statistical(self) -> bool:
        return self.scenario.all_curves[self.curves[0]].statistical

    def self_contained(self) -> "Task":
        """This task with everything that would need the client's disk."""
        if not own_file(self.scenario):
            return self
        try:
            h = {slot: self.true_channel(slot) for slot in self.slots if slot != ALL_SLOTS}
            estimated = any(self.scenario.all_curves[index].error_variance for index in self.curves)
            return replace(
                self,
                h=h,
                samples=self.statistics_samples() if self.statistical else None,
                moments=self.statistics(self.slots[0]) if estimated else None,
            )
        except ValueError as error:  # Damage that the file's header did not show.
            raise InputError(str(error)) from None

    def true_channel(self, slot: int) -> Complex:
        if slot in self.h:
            return complex_array("the channel", self.h[slot], "faded slots, users, subcarriers, antennas")
        return slot_channels.true_channel(self.scenario, slot, statistical=self.statistical)

    def statistics(self, slot: int) -> Statistics:
        return self.moments or slot_channels.statistics(self.scenario, slot)

    def statistics_samples(self) -> Complex:
        if self.samples is not None:
            return self.samples
        count = num_statistics_samples(self.scenario, self.scenario.all_curves[self.curves[0]])
        return slot_channels.statistics_samples(self.scenario, count)


@dataclass(eq=False)
class Outcome:
    """What came of one curve in one slot. `design` and `h` are there only if they are to be stored."""

    point: int
    curve: int
    slot: int
    record: Record
    design: Design | None = None
    h: Complex | None = None


def perform(task: Task) -> list[Outcome]:
    """Do a task on one thread. An error in a slot becomes that slot's outcome."""
    if task.version != VERSION:
        raise StudyStoppedError(
            f"a worker has grs-sionna {VERSION} and the client {task.version}; install one"
        )
    with _ONE_TASK_AT_A_TIME, threadpool_limits(1):
        work = _Work(task)
        return [outcome for slot in task.slots for outcome in work.slot(slot)]


class _Work:
    """Designs and sends slot after slot. What a statistical curve's slots have in common is made once."""

    def __init__(self, task: Task) -> None:
        self.task, self.scenario = task, task.scenario
        link, spacing_hz = self.scenario.link, self.scenario.system.subcarrier_spacing_hz
        self._sender = Sender(link, spacing_hz) if link else None
        self._statistics: tuple[Callable[..., Design], Complex] | None = None

    def slot(self, slot: int) -> list[Outcome]:
        task = self.task
        try:
            h = None if slot == ALL_SLOTS else task.true_channel(slot)
        except Exception as error:
            return [Outcome(task.point, curve, slot, Record.failure(error)) for curve in task.curves]
        with sharing():
            outcomes = [
                Outcome(task.point, index, slot, *self._curve(index, slot, h)) for index in task.curves
            ]
        if h is not None and "channels" in self.scenario.keep:
            outcomes[0].h = h
        return outcomes

    def _curve(self, index: int, slot: int, h: Complex | None) -> tuple[Record, Design | None]:
        """A curve's record, and its design if that is to be stored."""
        task, scenario, curve = self.task, self.scenario, self.scenario.all_curves[index]
        try:
            if h is None or curve.statistical:
                self._statistics = self._statistics or _from_statistics(task, curve)
                solve, belief = self._statistics
            elif curve.is_bound:
                return _bound(scenario, curve, h[0]), None
            else:
                solve, belief = _from_slot(task, index, h, slot)
            design = task.design or solve()
        except InfeasibleError as error:
            return Record(status="outage", reason=str(error)), None
        except Exception as error:
            return Record.failure(error), None

        record = Record.of(design)
        if self._sender and h is not None:
            link = LinkTask(design, solve, h, belief, slot_seed(scenario, Stream.LINK, slot))
            try:
                record.link = LinkRecord.of(self._sender.send(link), scenario.demand)
            except Exception as error:
                record = Record.failure(error)
        stored = slot == ALL_SLOTS or ("designs" in scenario.keep and not curve.statistical)
        return record, design if stored else None


def _bound(scenario: Scenario, curve: Curve, h: Complex) -> Record:
    system = scenario.system
    value = capacity_bound(scenario.demand, h, power=system.power, no=system.no, objective=curve.objective)
    return Record(status="ok", reason="bound", objective=value)


def _from_slot(task: Task, index: int, h: Complex, slot: int) -> tuple[Callable[..., Design], Complex]:
    """The optimiser and the transmitter's belief, given the slot's channel or an estimate of it."""
    scenario, curve = task.scenario, task.scenario.all_curves[index]
    knowledge: dict[str, Any] = {"h": h[0]}
    belief = h
    if curve.error_variance:
        known = estimate(scenario, curve, h[0], task.statistics(slot), slot)
        belief = known.belief(
            slot_seed(scenario, Stream.BELIEF, slot), NUM_BELIEF_SAMPLES if scenario.link else 1
        )
        knowledge = {"h": known.h_hat, "error_variance": known.error_covariance}
    if curve.is_given:
        arguments = _arguments(scenario, curve, slot) | knowledge
        return partial(evaluate, scenario.demand, w=task.beams[index, slot], **arguments), belief
    if curve.error_variance:
        knowledge["num_samples"] = curve.num_samples
    return _optimizer(optimize, scenario, curve, slot, **knowledge), belief


def _from_statistics(task: Task, curve: Curve) -> tuple[Callable[..., Design], Complex]:
    """The optimiser and the transmitter's belief, which are the same in every slot."""
    scenario = task.scenario
    covariance = slot_channels.covariance(scenario)
    if covariance is None:
        samples = task.statistics_samples()
        return _optimizer(optimize_ergodic, scenario, curve, 0, samples=samples), samples[:NUM_BELIEF_SAMPLES]
    knowledge = {"covariance": covariance, "num_subcarriers": scenario.system.subcarriers}
    belief = slot_channels.statistics_samples(scenario, NUM_BELIEF_SAMPLES if scenario.link else 1)
    return _optimizer(optimize_ergodic, scenario, curve, 0, **knowledge), belief


def _arguments(scenario: Scenario, curve: Curve, slot: int) -> dict[str, Any]:
    """What the optimisers and `evaluate` all take."""
    return {
        "power": scenario.system.power,
        "no": scenario.system.no,
        "seed": slot_seed(scenario, Stream.OPTIMIZER, slot),
        "layers": scenario.layers(curve),
        **curve.model_dump(include={"decoding", "objective"}),
    }


def _optimizer(
    function: Callable[..., Design], scenario: Scenario, curve: Curve, slot: int, /, **knowledge: Any
) -> Callable[..., Design]:
    """`function` with the scenario's arguments, which the link may change. No design is computed twice."""
    arguments = {
        **_arguments(scenario, curve, slot),
        **curve.model_dump(include={"scheme", "solver", "max_layers", "num_starts", "tolerance"}),
        **knowledge,
    }
    known: list[tuple[dict[str, Any], Design]] = []

    def solve(**changes: Any) -> Design:
        if earlier := next((design for asked, design in known if asked == changes), None):
            return earlier
        known.append((changes, function(scenario.demand, **(arguments | changes))))
        return known[-1][1]

    return solve
