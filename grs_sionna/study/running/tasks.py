"""A piece of a study that any worker can do alone, with no disk and no memory of other pieces."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_limits

from grs_sionna._arrays import Complex, complex_array
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.imperfect import Estimate, num_drop_samples
from grs_sionna.optimizer.bound import capacity_bound
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.evaluation import evaluate
from grs_sionna.optimizer.instantaneous import optimize
from grs_sionna.optimizer.sharing import sharing
from grs_sionna.optimizer.statistical import optimize_ergodic
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.running import behaviour, slot_channels
from grs_sionna.study.running.delivery import LinkTask, Sender
from grs_sionna.study.running.estimates import estimate
from grs_sionna.study.running.records import ALL_SLOTS, LinkRecord, Record
from grs_sionna.study.running.slot_channels import slot_seed
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.seeds import Stream
from grs_sionna.study.scenario.sources import NUM_BELIEF_SAMPLES, num_statistics_samples, own_file
from grs_sionna.study.scenario.tables.sections import Curve

VERSION = f"{version('grs-sionna')} (behaviour {behaviour.current()})"

# Sionna's random generator and the thread limit belong to the process, and a Dask worker may have threads.
_ONE_TASK_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Task:
    """Some slots of some curves at one sweep point. Statistical curves have tasks of their own.

    Where slots come in drops, a task has whole drops, in order.

    Attributes:
        curves: positions in `scenario.all_curves`.
        design: a statistical curve's design, for the slots of its link.
        h, samples: channels from the user's own file, which travel with the task: slot -> the true channel,
            and the samples that stand for the statistics.
        seen: slot -> that file's earlier channel, which the transmitter sees under `[mobility]`.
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
    seen: dict[int, Complex] = field(default_factory=dict)
    version: str = VERSION

    @property
    def statistical(self) -> bool:
        return self.scenario.all_curves[self.curves[0]].statistical

    def self_contained(self) -> "Task":
        """This task with everything that would need the client's disk."""
        if not own_file(self.scenario):
            return self
        try:
            scenario, slots = self.scenario, [slot for slot in self.slots if slot != ALL_SLOTS]
            h = {slot: self.true_channel(slot) for slot in slots}
            estimated = any(scenario.has_estimate(scenario.all_curves[index]) for index in self.curves)
            outdated = slots if estimated and scenario.is_outdated else []
            return replace(
                self,
                h=h,
                seen={slot: slot_channels.seen_channel(scenario, slot) for slot in outdated},
                samples=self.statistics_samples() if self.statistical else None,
                moments=self.statistics(self.slots[0]) if estimated else None,
            )
        except ValueError as error:  # Damage that the file's header did not show.
            raise InputError(str(error)) from None

    def true_channel(self, slot: int) -> Complex:
        if slot in self.h:
            return complex_array("the channel", self.h[slot], "faded slots, users, subcarriers, antennas")
        return slot_channels.true_channel(self.scenario, slot, statistical=self.statistical)

    def estimate(self, curve: Curve, slot: int, h: Complex) -> Estimate:
        """What a curve's transmitter knows of a slot whose true channel is `h`."""
        if not self.scenario.is_outdated:
            seen = h[0]
        elif slot in self.seen:
            seen = complex_array("the earlier channel", self.seen[slot], "users, subcarriers, antennas")
        else:
            seen = slot_channels.seen_channel(self.scenario, slot)
        return estimate(self.scenario, curve, seen, self.statistics(slot), slot)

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
        self._senders: dict[int, Sender] = {}
        self._error_draws: Complex | None = None
        self._statistics: tuple[Callable[..., Design], Complex] | None = None

    def slot(self, slot: int) -> list[Outcome]:
        task = self.task
        if slot % self.scenario.slots_per_drop == 0:
            self._error_draws = None
            # New senders, so that nothing of the drop before remains, even after an outage.
            if self.scenario.has_drops:
                self._senders.clear()
        try:
            h = None if slot == ALL_SLOTS else task.true_channel(slot)
        except Exception as error:
            return [Outcome(task.point, curve, slot, Record.failure(error)) for curve in task.curves]
        with sharing():
            outcomes = [
                Outcome(task.point, index, slot, *self._curve(index, slot, h)) for index in task.curves
            ]
        if h is not None and "channels" in self.scenario.keep:
            outcomes[0].h = _by_time(h)
        return outcomes

    def _curve(self, index: int, slot: int, h: Complex | None) -> tuple[Record, Design | None]:
        """A curve's record, and its design if that is to be stored."""
        task, scenario, curve = self.task, self.scenario, self.scenario.all_curves[index]
        try:
            if h is None or curve.statistical:
                self._statistics = self._statistics or _from_statistics(task, curve)
                solve, belief = self._statistics
            elif curve.is_bound:
                return _bound(scenario, curve, slot, _by_time(h)[0]), None
            else:
                solve, belief = self._from_slot(index, h, slot)
            design = task.design or solve()
        except InfeasibleError as error:
            return Record(status="outage", reason=str(error)), None
        except Exception as error:
            return Record.failure(error), None

        record = Record.of(design)
        if scenario.link and h is not None:
            # Only acknowledgements make a sender belong to one curve.
            owner = index if scenario.has_drops else task.curves[0]
            if owner not in self._senders:
                self._senders[owner] = Sender(scenario.link, scenario.system.subcarrier_spacing_hz)
            place = slot % scenario.slots_per_drop if scenario.has_drops else None
            link = LinkTask(design, solve, h, belief, slot_seed(scenario, Stream.LINK, slot), place)
            try:
                record.link = LinkRecord.of(self._senders[owner].send(link), design.demand)
            except Exception as error:
                record = Record.failure(error)
        stored = slot == ALL_SLOTS or ("designs" in scenario.keep and not curve.statistical)
        return record, design if stored else None

    def _from_slot(self, index: int, h: Complex, slot: int) -> tuple[Callable[..., Design], Complex]:
        """The optimiser and the transmitter's belief, given the slot's channel or an estimate of it."""
        task, scenario, curve = self.task, self.scenario, self.scenario.all_curves[index]
        knowledge: dict[str, Any] = {"h": h[0]}
        belief = h
        if scenario.has_estimate(curve):
            known = task.estimate(curve, slot, h)
            belief = known.belief(self._draws(known.statistics, slot))
            knowledge = {"h": known.h_hat, "error_variance": known.error_covariance}
        if curve.is_given:
            arguments = _arguments(scenario, curve, slot) | knowledge
            return partial(evaluate, scenario.demand_in(slot), w=task.beams[index, slot], **arguments), belief
        if scenario.has_estimate(curve):
            knowledge["num_samples"] = curve.num_samples
        return _optimizer(optimize, scenario, curve, slot, **knowledge), belief

    def _draws(self, statistics: Statistics, slot: int) -> Complex:
        """The draws that stand for an estimate's error. The slots of a moving channel's drop share them."""
        scenario = self.scenario
        count = NUM_BELIEF_SAMPLES if scenario.link else 1
        if not scenario.mobility:
            return statistics.draw(slot_seed(scenario, Stream.BELIEF, slot), count)
        if self._error_draws is None:
            seed = slot_seed(scenario, Stream.BELIEF, slot // scenario.slots_per_drop)
            self._error_draws = statistics.draw(
                seed, min(count, num_drop_samples(scenario.system.subcarriers))
            )
        return self._error_draws


def _by_time(h: Complex) -> Complex:
    """A true channel as `[faded slots or symbols, users, subcarriers, antennas]`."""
    return h if h.ndim == 4 else h[0].swapaxes(0, 1)


def _bound(scenario: Scenario, curve: Curve, slot: int, h: Complex) -> Record:
    demand, system = scenario.demand_in(slot), scenario.system
    value = capacity_bound(demand, h, power=system.power, no=system.no, objective=curve.objective)
    return Record(status="ok", reason="bound", objective=value)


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
        "power_per_antenna": scenario.system.antenna_limits,
        **curve.model_dump(include={"decoding", "objective", "bundle"}),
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
    demand = scenario.demand_in(slot)
    known: list[tuple[dict[str, Any], Design]] = []

    def solve(**changes: Any) -> Design:
        if earlier := next((design for asked, design in known if asked == changes), None):
            return earlier
        known.append((changes, function(demand, **(arguments | changes))))
        return known[-1][1]

    return solve
