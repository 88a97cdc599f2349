"""A scenario at one sweep point: its tables, and what follows from several of them."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from grs_sionna.fading.mobility import Mobility, SlotClock
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.seeds import Stream, derived_seed
from grs_sionna.splitting.clusters import Clusters, checked_clusters
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.limits import LargestDemand, likely_num_layers
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.demands import (
    DemandTables,
    demand_of,
    named_group,
    region_units,
    with_link_rates,
)
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.link_section import LinkTable
from grs_sionna.study.scenario.tables.mobility_section import MobilitySettings
from grs_sionna.study.scenario.tables.sections import (
    Curve,
    IidChannel,
    OneRingChannel,
    Optimizer,
    RayleighChannel,
    SchedulerTable,
    SchemeName,
    System,
    Text,
    for_first_users,
)
from grs_sionna.study.scenario.tables.sionna_sections import (
    CDLChannel,
    RayTracedChannel,
    TDLChannel,
    UrbanChannel,
)

FORMAT = 1
MAX_SLOTS = 10_000_000
MAX_CURVES = 100
_NO_LINK = LinkConfig()

Channel = (
    OneRingChannel | IidChannel | FileChannel | TDLChannel | CDLChannel | UrbanChannel | RayTracedChannel
)
_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
_BlankIsNone = BeforeValidator(lambda value: None if isinstance(value, str) and not value.strip() else value)


class Scenario(DemandTables):
    """Everything that the slots of one sweep point depend on. `cross_checks.py` tests whether it fits."""

    format: Literal[1] = 1
    title: Annotated[Text | None, _BlankIsNone] = None
    seed: int = Field(0, ge=0)
    slots: int = Field(100, ge=1, le=MAX_SLOTS)
    schemes: Annotated[tuple[SchemeName, ...], _OneOrMore] = ()
    baseline: Text | None = None
    keep: Annotated[tuple[Literal["channels", "designs", "slots"], ...], _OneOrMore] = ()
    system: System
    channel: Channel = Field(discriminator="model")
    optimizer: Optimizer = Optimizer()
    curves: tuple[Curve, ...] = Field((), max_length=MAX_CURVES)
    link: LinkTable | None = None
    mobility: MobilitySettings | None = None
    scheduler: SchedulerTable | None = None

    @cached_property
    def demand(self) -> Demand:
        """The requests, weights and minimum rates.

        With `random_requests` they are one draw, and only the users hold for every slot.
        """
        tables = self
        if self.viewports and self.trace_file:  # Stored results must open without the file.
            tables = self.model_copy(update={"viewports": self.viewports.model_copy(update={"trace": None})})
        demand = demand_of(tables, derived_seed(self.seed, Stream.REQUESTS, 0))
        return with_link_rates(self, demand, self.link.rate) if self.link and self.link.rate else demand

    def demand_in(self, slot: int) -> Demand:
        """A slot's demand. Random requests hold for a drop, since blocks may wait there to be sent again."""
        if not self.random_requests:
            return self.demand
        return demand_of(self, derived_seed(self.seed, Stream.REQUESTS, slot // self.slots_per_drop))

    @property
    def largest_demand(self) -> LargestDemand | None:
        """What no draw of random requests exceeds."""
        if table := self.random_requests:
            return LargestDemand.of(len(self.demand.users), table.num_messages, table.most_per_user)
        return None

    @property
    def counts_users(self) -> bool:
        """Whether the users are given by their number. They then are the first of a longer list or file."""
        return bool(self.unicast or self.random_requests)

    def channel_in(self, slot: int) -> Channel:
        """The channel's table with a slot's values for its ranges. They hold for `slots_per_channel`."""
        if not self.channel.ranges:
            return self.channel
        seed = derived_seed(self.seed, Stream.RANGES, slot // self.slots_per_channel)
        num_users = len(self.demand.users)
        drawn = {key: one.draw(seed, key, num_users) for key, one in self.channel.ranges.items()}
        return self.channel.model_copy(update=drawn)

    @cached_property
    def all_curves(self) -> tuple[Curve, ...]:
        """`schemes` and then `curves`, each with all its settings."""
        given = [*(Curve(scheme=scheme) for scheme in self.schemes), *self.curves]
        return tuple(curve.completed(self.optimizer) for curve in given)

    @property
    def motion(self) -> Mobility | None:
        return self.mobility.on(self.channel) if self.mobility else None

    @cached_property
    def clock(self) -> SlotClock | None:
        """The timing of a drop under `[mobility]`. Without a link, a slot is as long as a default link's."""
        if self.motion is None:
            return None
        system, largest = self.system, self.largest_demand
        num_units = largest.num_units if largest else len(self.demand.units)
        num_layers = likely_num_layers(len(self.demand.users), num_units)
        num_streams = num_layers * system.rx_antennas
        clock = (self.link or _NO_LINK).clock(
            self.motion, system.subcarriers, system.subcarrier_spacing_hz, num_streams
        )
        moves_in_slot = self.link and not isinstance(self.channel, FileChannel)
        return clock if moves_in_slot else replace(clock, num_drawn=1)

    @property
    def has_fixed_rate(self) -> bool:
        return bool(self.link and self.link.rate)

    @property
    def has_drops(self) -> bool:
        return bool(self.scheduler) or (self.link or _NO_LINK).has_drops(self.motion)

    @cached_property
    def slots_per_drop(self) -> int:
        if self.scheduler:
            return self.scheduler.slots_per_drop
        return (self.link or _NO_LINK).slots_per_drop(self.motion)

    @property
    def slots_per_channel(self) -> int:
        """Users who move or take turns keep their place for a drop. Others get a new one in each slot."""
        return self.slots_per_drop if self.mobility or self.scheduler else 1

    @property
    def fading_slots(self) -> int:
        """The slots that a code block spans under statistical knowledge."""
        spans_slots = self.link and self.link.standard == "free" and not self.mobility
        return self.link.fading_slots if self.link and spans_slots else 1

    @property
    def is_outdated(self) -> bool:
        """Whether the channel has changed since the transmitter saw it."""
        if self.clock is None or not self.clock.mobility.moves:
            return False
        return not isinstance(self.channel, FileChannel) or self.clock.recorded_delay() > 0

    @property
    def has_covariance(self) -> bool:
        """Whether a statistical design is made from a covariance, and not from samples."""
        return isinstance(self.channel, RayleighChannel) and self.system.rx_antennas == 1

    def has_estimate(self, curve: Curve) -> bool:
        """Whether a curve designs each slot from a channel with an error."""
        return bool(curve.error_variance) or (self.is_outdated and not (curve.statistical or curve.is_bound))

    def layers(self, curve: Curve) -> list[Group] | None:
        """A curve's `layers`, as groups of this scenario's users."""
        return None if curve.layers is None else [named_group(self.demand, layer) for layer in curve.layers]

    def clusters(self, curve: Curve) -> Clusters | None:
        """A curve's `clusters`, as groups of this scenario's users."""
        return checked_clusters(self.demand, curve.clusters)

    def blame(self, index: int, key: str, reason: str) -> BadKeyError:
        """An error for a setting of `all_curves[index]`, placed where the file gives that setting."""
        position = index - len(self.schemes)
        if (
            position >= 0
            and key not in self.optimizer.model_fields_set - self.curves[position].model_fields_set
        ):
            return BadKeyError(("curves", position, key), reason)
        return BadKeyError("schemes" if key == "scheme" else f"optimizer.{key}", reason)

    @field_serializer("curves")
    def _only_what_a_curve_sets(self, curves: tuple[Curve, ...]) -> list[dict[str, Any]]:
        return [curve.model_dump(mode="json", exclude_unset=True) for curve in curves]

    @model_validator(mode="after")
    def _complete_tables(self) -> Self:
        """Settle what one table leaves to another. The scenario is frozen only for everyone else."""
        demand = self.demand
        if self.has_fixed_rate and "objective" not in self.optimizer.model_fields_set:
            object.__setattr__(self, "optimizer", self.optimizer.model_copy(update={"objective": "max-min"}))
        if self.region:
            names = tuple(map(demand.name, region_units(demand, self.region)))
            object.__setattr__(self, "region", self.region.model_copy(update={"units": names}))
        if not (self.mobility or self.scheduler) and any(curve.takes_turns for curve in self.all_curves):
            object.__setattr__(self, "scheduler", SchedulerTable())
        if self.counts_users:
            num_users = len(demand.users)
            object.__setattr__(self, "channel", for_first_users(self.channel, num_users))
            object.__setattr__(self, "mobility", self.mobility and for_first_users(self.mobility, num_users))
        return self
