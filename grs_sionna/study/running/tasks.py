"""A piece of a study that any worker can do alone, with no disk and no memory of other pieces."""

import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib.metadata import version
from itertools import groupby
from typing import Any

from threadpoolctl import threadpool_limits

from grs_sionna._arrays import Complex
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.imperfect import NUM_DRAWS, EstimationError
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.drop import Medium, run_drop
from grs_sionna.link.exchange import over_subcarriers
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.seeds import Stream
from grs_sionna.link.slot import (
    Measurement,
    Slot,
    at_start,
    holding_still,
    known_exactly,
    motion_of,
    receive_axis,
)
from grs_sionna.optimizer.axes import checked_channel
from grs_sionna.optimizer.bound import capacity_bound
from grs_sionna.optimizer.csit import Csit, SlotCsit
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.statistical import ChannelSamples, Covariance
from grs_sionna.splitting.demand import Demand
from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.running import behaviour, slot_channels
from grs_sionna.study.running.records import ALL_SLOTS, LinkRecord, Record
from grs_sionna.study.running.slot_channels import slot_seed
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import num_statistics_samples, own_file
from grs_sionna.study.scenario.tables.file_section import FileChannel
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
        demands: drop -> its requests, if they come from a trace.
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
    demands: dict[int, Demand] = field(default_factory=dict)
    version: str = VERSION

    @property
    def statistical(self) -> bool:
        return self.scenario.all_curves[self.curves[0]].statistical

    @property
    def rx_antennas(self) -> int | None:
        """As the optimiser takes it."""
        return receive_axis(self.scenario.system.rx_antennas)

    def self_contained(self) -> "Task":
        """This task with everything that would need the client's disk."""
        task = self._with_demands()
        if not own_file(self.scenario):
            return task
        try:
            scenario, slots = self.scenario, [slot for slot in self.slots if slot != ALL_SLOTS]
            h = {slot: self.true_channel(slot) for slot in slots}
            estimated = any(scenario.has_estimate(scenario.all_curves[index]) for index in self.curves)
            outdated = slots if estimated and scenario.is_outdated else []
            return replace(
                task,
                h=h,
                seen={slot: slot_channels.seen_channel(scenario, slot) for slot in outdated},
                samples=self.statistics_samples() if self.statistical else None,
                moments=self.statistics(self.slots[0]) if estimated else None,
            )
        except ValueError as error:  # Damage that the file's header did not show.
            raise InputError(str(error)) from None

    def _with_demands(self) -> "Task":
        if not self.scenario.trace_file:
            return self
        length = self.scenario.slots_per_drop
        drops = {slot // length for slot in self.slots}
        try:
            return replace(self, demands={drop: self.scenario.demand_in(drop * length) for drop in drops})
        except ValueError as error:  # The file has changed since it was checked.
            raise InputError(str(error)) from None

    def demand_in(self, slot: int) -> Demand:
        return self.demands.get(slot // self.scenario.slots_per_drop) or self.scenario.demand_in(slot)

    def true_channel(self, slot: int) -> Complex:
        if slot in self.h:
            h, rx_antennas = self.h[slot][:, :, 0], self.rx_antennas
            given = h if rx_antennas else h[..., 0, :]
            return holding_still(checked_channel("the channel", given, rx_antennas, "faded slots"))
        return slot_channels.true_channel(self.scenario, slot, statistical=self.statistical)

    def slot_csit(self, curve: Curve, slot: int, h: Complex) -> SlotCsit:
        """What a curve's transmitter knows of a slot whose true channel is `h`."""
        scenario, system = self.scenario, self.scenario.system
        if not scenario.has_estimate(curve):
            return known_exactly(h)
        if not scenario.is_outdated:
            seen = at_start(h)
        elif slot in self.seen:
            seen = checked_channel("the earlier channel", self.seen[slot], self.rx_antennas)
        else:
            seen = slot_channels.seen_channel(scenario, slot)
        clock, moves_in_slot = scenario.clock, not isinstance(scenario.channel, FileChannel)
        correlation = clock.correlation(len(seen), within_slot=moves_in_slot) if clock else None
        draws_seed = slot_seed(scenario, Stream.BELIEF, slot // scenario.slots_per_channel)
        return Measurement(seen, self.statistics(slot), correlation, draws_seed).csit(
            EstimationError(curve.error_variance, curve.error_exponent),
            system.power / system.subcarriers / system.no,
            slot_seed(scenario, Stream.ESTIMATE, slot),
            curve.num_samples,
        )

    def motion(self, slot: int) -> Motion | None:
        scenario, clock = self.scenario, self.scenario.clock
        if not (clock and clock.num_drawn > 1 and scenario.link and scenario.link.pilots):
            return None
        seed = slot_seed(scenario, Stream.BELIEF, slot // scenario.slots_per_channel)
        system = scenario.system
        return motion_of(clock, self.statistics(slot), seed, system.subcarriers, system.rx_antennas)

    def statistical_csit(self) -> Csit:
        scenario, covariance = self.scenario, slot_channels.covariance(self.scenario)
        if covariance is None:
            samples = self.statistics_samples()
            return ChannelSamples(samples, draw=lambda: samples[:NUM_DRAWS], rx_antennas=self.rx_antennas)
        draw = partial(slot_channels.statistics_samples, scenario, NUM_DRAWS)
        return Covariance(covariance, scenario.system.subcarriers, draw)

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
        work, length = _Work(task), task.scenario.slots_per_drop
        drops = groupby(task.slots, lambda slot: slot // length)
        return [outcome for _, slots in drops for outcome in work.drop(list(slots))]


class _Work:
    """Runs the curves of a task side by side, so that they share each slot's channel and solutions."""

    def __init__(self, task: Task) -> None:
        self.task, self.scenario = task, task.scenario
        self._config = task.scenario.link.config if task.scenario.link else None
        self._channel: tuple[int, Complex] | None = None
        self._peers: dict[Hashable, Designer] = {}

    def drop(self, slots: list[int]) -> Iterator[Outcome]:
        task, scenario = self.task, self.scenario
        curves = [self._curve(index, slots) for index in task.curves]
        for slot, results in zip(slots, zip(*curves, strict=True), strict=True):
            outcomes = [
                Outcome(task.point, index, slot, *one)
                for index, one in zip(task.curves, results, strict=True)
            ]
            if "channels" in scenario.keep and self._channel and self._channel[0] == slot:
                h = self._channel[1].swapaxes(1, 2)  # Faded slots, or else symbols, come first.
                outcomes[0].h = h.reshape(-1, h.shape[2], *scenario.system.channel_shape)
            yield from outcomes

    def _curve(self, index: int, slots: list[int]) -> Iterator[tuple[Record, Design | None]]:
        """Each slot's record, and its design if that is to be stored."""
        scenario, curve, config = self.scenario, self.scenario.all_curves[index], self._config
        if curve.is_bound or slots == [ALL_SLOTS]:
            yield from (self._without_link(curve, slot) for slot in slots)
            return
        is_stored = "designs" in scenario.keep and not curve.statistical
        slot_at = partial(self._slot, index)
        scheduled = scenario.slots_per_drop if curve.takes_turns else None
        for design, item, error, rate in run_drop(
            slots, slot_at, config, scenario.motion, _medium(config), scheduled
        ):
            record = Record.of(design, rate) if design else Record.failure(error)
            if item and config:
                record.link = LinkRecord.of(item, scenario.system.subcarrier_spacing_hz, config.rate)
            yield record, design if is_stored else None

    def _without_link(self, curve: Curve, slot: int) -> tuple[Record, Design | None]:
        """The capacity bound, or the one design of a statistical curve."""
        system = self.scenario.system
        try:
            if curve.statistical:
                return Record.of(design := self._statistical_designer.design()), design
            demand, h = self.task.demand_in(slot), at_start(self._true_channel(slot))
            value = capacity_bound(
                demand,
                h,
                power=system.power,
                no=system.no,
                objective=curve.objective,
                rx_antennas=self.task.rx_antennas,
            )
            return Record(status="ok", reason="bound", objective=value), None
        except Exception as error:
            return Record.failure(error), None

    def _slot(self, index: int, number: int) -> tuple[Slot, Designer]:
        task, scenario, curve = self.task, self.scenario, self.scenario.all_curves[index]
        h, knowledge = (
            self._true_channel(number),
            (curve.error_variance, curve.error_exponent, curve.num_samples),
        )
        peer = self._statistical_designer if curve.statistical else self._peers.get(knowledge)
        csit = peer.csit if peer else task.slot_csit(curve, number, h)
        for_solver, for_link = (slot_seed(scenario, use, number) for use in (Stream.OPTIMIZER, Stream.LINK))
        slot = Slot(
            h, csit, scenario.system.no, task.demand_in(number), for_solver, for_link, task.motion(number)
        )
        if curve.statistical:
            return slot, self._statistical_designer
        w = task.beams[index, number] if curve.is_given else None
        designer = slot.designer(_options(scenario, curve), w, peer)
        self._peers.setdefault(knowledge, designer)
        return slot, designer

    def _true_channel(self, slot: int) -> Complex:
        if self._channel is None or self._channel[0] != slot:
            self._peers.clear()
            self._channel = slot, self.task.true_channel(slot)
        return self._channel[1]

    @cached_property
    def _statistical_designer(self) -> Designer:
        """It is the same in every slot, and so is its loading unless the outer loop runs."""
        scenario, curve = self.scenario, self.scenario.all_curves[self.task.curves[0]]
        seed = slot_seed(scenario, Stream.OPTIMIZER, 0)
        request = Request(scenario.demand, no=scenario.system.no, seed=seed, **_options(scenario, curve))
        return Designer(self.task.statistical_csit(), request, design=self.task.design)


def _medium(config: LinkConfig | None) -> Medium:
    if config is None or not config.time_domain:
        return over_subcarriers
    from grs_sionna.phy.link import in_time_domain  # Sionna takes seconds to load.

    return in_time_domain


def _options(scenario: Scenario, curve: Curve) -> dict[str, Any]:
    """A curve's options of `optimize` or `evaluate`, apart from those that a slot has."""
    steering = (
        () if curve.is_given else ("scheme", "solver", "streams", "max_layers", "num_starts", "tolerance")
    )
    return {
        "power": scenario.system.power,
        "layers": scenario.layers(curve),
        "power_per_antenna": scenario.system.antenna_limits,
        **({"clusters": scenario.clusters(curve)} if curve.clusters else {}),
        **curve.model_dump(include={"decoding", "objective", "bundle", *steering}),
    }
