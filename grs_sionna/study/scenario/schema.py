"""A scenario at one sweep point: its tables, and the checks that span several of them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, field_serializer, model_validator

from grs_sionna.fading.mobility import Mobility, SlotClock
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.limits import PAPER_SOLVERS
from grs_sionna.splitting.viewport import viewport_requests
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.link_section import LinkSettings
from grs_sionna.study.scenario.tables.mobility_section import MobilitySettings
from grs_sionna.study.scenario.tables.sections import (
    Curve,
    IidChannel,
    Label,
    OneRingChannel,
    Optimizer,
    RayleighChannel,
    Scheme,
    System,
    Table,
    Text,
    Viewports,
    label,
)
from grs_sionna.study.scenario.tables.sionna_sections import (
    CDLChannel,
    RayTracedChannel,
    SionnaChannel,
    TDLChannel,
    UrbanChannel,
)

FORMAT = 1
MAX_SLOTS = 10_000_000
MAX_CURVES = 100
MAX_CORRELATED_SUBCARRIERS = 4096
_RESOURCE_BLOCK = 12

Channel = (
    OneRingChannel | IidChannel | FileChannel | TDLChannel | CDLChannel | UrbanChannel | RayTracedChannel
)
_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class Scenario(Table):
    """Everything that the slots of one sweep point depend on."""

    format: Literal[1] = 1
    title: Text | None = None
    seed: int = Field(0, ge=0)
    slots: int = Field(100, ge=1, le=MAX_SLOTS)
    schemes: Annotated[tuple[Scheme, ...], _OneOrMore] = ()
    keep: Annotated[tuple[Literal["channels", "designs", "slots"], ...], _OneOrMore] = ()
    requests: dict[Label, Annotated[tuple[Label, ...], Field(min_length=1)]] | None = None
    viewports: Viewports | None = None
    weights: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    min_rates: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    system: System
    channel: Channel = Field(discriminator="model")
    optimizer: Optimizer = Optimizer()
    curves: tuple[Curve, ...] = Field((), max_length=MAX_CURVES)
    link: LinkSettings | None = None
    mobility: MobilitySettings | None = None

    @cached_property
    def demand(self) -> Demand:
        """The requests, weights and minimum rates."""
        plain = Demand(self._requests())
        values = {name: _per_unit(plain, name, getattr(self, name)) for name in ("weights", "min_rates")}
        try:
            return Demand(plain.requests, **values)
        except ValueError as error:
            raise BadKeyError("weights", str(error)) from None

    @cached_property
    def all_curves(self) -> tuple[Curve, ...]:
        """`schemes` and then `curves`, each with all its settings."""
        given = [*(Curve(scheme=scheme) for scheme in self.schemes), *self.curves]
        return tuple(curve.completed(self.optimizer) for curve in given)

    @cached_property
    def clock(self) -> SlotClock | None:
        """The timing of a drop under `[mobility]`. Without a link, a slot is as long as a default link's."""
        if self.mobility is None:
            return None
        mobility, system = self.mobility.on(self.channel), self.system
        link = self.link or LinkSettings.model_validate({})
        fft_size = system.subcarriers + sum(link.guard_carriers) + link.dc_null
        symbol_s = (1 + link.cyclic_prefix / fft_size) / system.subcarrier_spacing_hz
        num_drawn = 1
        if self.link and mobility.moves and not isinstance(self.channel, FileChannel):
            num_drawn = link.symbols
            if link.pilots and link.standard == "free":  # As many more as the layers are likely to take.
                num_users = len(self.demand.users)
                num_drawn += min(2**num_users - 1, len(self.demand.units) + 2 * num_users)
        return SlotClock(mobility, symbol_s, link.symbols, num_drawn)

    @property
    def has_drops(self) -> bool:
        """Whether a slot depends on those before it, through the channel or through acknowledgements."""
        return bool(self.mobility or (self.link and self.link.has_feedback))

    @property
    def slots_per_drop(self) -> int:
        """1 where slots stand alone."""
        if self.mobility:
            return self.mobility.slots_per_drop
        return Mobility.slots_per_drop if self.has_drops else 1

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

    def has_estimate(self, curve: Curve) -> bool:
        """Whether a curve designs each slot from a channel with an error."""
        return bool(curve.error_variance) or (self.is_outdated and not (curve.statistical or curve.is_bound))

    def layers(self, curve: Curve) -> list[Group] | None:
        """A curve's `layers`, as groups of this scenario's users."""
        return None if curve.layers is None else [_group(self.demand, layer) for layer in curve.layers]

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
    def _fits_together(self) -> Self:
        self._check_channel(len(self.demand.users))
        self._check_mobility()
        self._check_standard()
        if not self.all_curves:
            raise BadKeyError("schemes", 'is missing; name what to compare, as in schemes = ["grs", "noma"]')
        if (name := _repeated(curve.label for curve in self.all_curves)) is not None:
            raise BadKeyError("curves" if self.curves else "schemes", f"{name!r} appears twice")
        for index, curve in enumerate(self.all_curves):
            try:
                curve.check()
                self._check_curve(curve)
                self._check_curve_on_link(curve)
            except BadKeyError as error:
                raise self.blame(index, str(error.key[0]), str(error)) from None
        return self

    def _requests(self) -> Mapping[Any, Iterable[Any]]:
        requests: Mapping[Any, Iterable[Any]]
        if self.viewports and self.requests is None:
            key, view = "viewports.directions_deg", self.viewports
            requests = {
                user: _tiles(direction, view.tiles, view.field_of_view_deg)
                for user, direction in view.directions_deg.items()
            }
        elif self.requests is not None and not self.viewports:
            key, requests = "requests", self.requests
        else:
            raise BadKeyError("requests", "give either a [requests] table or a [viewports] table")
        if not requests:
            raise BadKeyError(key, "must name at least one user")
        if any("," in str(user) for user in requests):
            raise BadKeyError(key, "a user's name must have no comma, since commas join the users of a unit")
        messages = dict.fromkeys(message for wanted in requests.values() for message in wanted)
        for kind, names in (("users", requests), ("messages", messages)):
            if (name := _repeated(str(name).casefold() for name in names)) is not None:
                raise BadKeyError(
                    key, f"two {kind} are called {name!r} but for letter case; spell them alike"
                )
        return requests

    def _check_channel(self, num_users: int) -> None:
        channel = self.channel
        channel.check_users(num_users)
        if isinstance(channel, OneRingChannel) and (channel.groups or 0) > num_users:
            raise BadKeyError("channel.groups", f"must be at most the number of users, {num_users}")
        correlated = isinstance(channel, RayleighChannel) and channel.delay_spread_s is not None
        if correlated and self.system.subcarriers > MAX_CORRELATED_SUBCARRIERS:
            raise BadKeyError(
                "system.subcarriers", f"must be at most {MAX_CORRELATED_SUBCARRIERS} with a delay_spread_s"
            )
        independent = isinstance(channel, RayleighChannel) and not correlated
        link = self.link
        if independent and link and link.time_domain and link.cyclic_prefix < self.system.subcarriers - 1:
            raise BadKeyError(
                "link.time_domain",
                "independent subcarriers have an impulse response as long as the symbol; "
                "give the channel a delay_spread_s that fits the cyclic_prefix",
            )
        if isinstance(channel, SionnaChannel) and channel.absolute and self.system.snr_db is not None:
            raise BadKeyError(
                "system.snr_db", f"the model {channel.model} has path loss; give power_w and noise_w instead"
            )

    def _check_mobility(self) -> None:
        if self.mobility:
            self.mobility.check(self.channel, len(self.demand.users))
        if self.clock and isinstance(self.channel, FileChannel):
            try:
                self.clock.recorded_delay()
            except ValueError as error:
                raise BadKeyError("mobility.csi_delay_s", str(error)) from None
        if self.link and self.link.time_domain and self.clock and self.clock.num_drawn > 1:
            raise BadKeyError(
                "link.time_domain",
                "needs a channel that holds still over the slot, and under [mobility] it moves; "
                "remove one of the two",
            )

    def _check_standard(self) -> None:
        if not self.link or self.link.standard != "nr":
            return
        if self.system.subcarriers % _RESOURCE_BLOCK:
            raise BadKeyError(
                "system.subcarriers",
                f'must be a multiple of {_RESOURCE_BLOCK}, since standard = "nr" sends whole resource blocks',
            )
        channel = self.channel
        if self.link.pilots and isinstance(channel, RayleighChannel) and channel.delay_spread_s is None:
            raise BadKeyError(
                "link.pilots",
                "NR's pilots are smoothed over neighbouring subcarriers, which are independent here; "
                "give the channel a delay_spread_s",
            )

    def _check_curve_on_link(self, curve: Curve) -> None:
        if self.has_estimate(curve) and curve.solver == "cccp":
            raise BadKeyError("solver", '"cccp" needs the exact channel, which moving users do not give')
        if self.has_estimate(curve) and curve.beams:
            raise BadKeyError(
                "beams",
                f"the file of {curve.label!r} cannot follow the old channels that the transmitter sees under "
                "[mobility], since a study keeps only the true ones; pass a function to run_study",
            )
        if not (self.link and self.link.standard == "nr" and self.link.pilots) or curve.is_bound:
            return
        if curve.bundle % _RESOURCE_BLOCK:
            reason = "NR's pilots need beams that hold over whole resource blocks"
            raise BadKeyError("bundle", f"must be a multiple of {_RESOURCE_BLOCK}, since {reason}")

    def _check_curve(self, curve: Curve) -> None:
        if self.system.power_per_antenna is not None and curve.solver in PAPER_SOLVERS:
            raise BadKeyError(
                "solver", f'the paper\'s "{curve.solver}" has no power_per_antenna; use solver = "fast"'
            )
        if curve.solver == "iid" and not isinstance(self.channel, IidChannel):
            raise BadKeyError("solver", 'solver = "iid" needs the channel model "iid"')
        if curve.statistical and curve.solver != "fast" and not isinstance(self.channel, RayleighChannel):
            raise BadKeyError(
                "solver", f'"{curve.solver}" needs the covariance of a "one-ring" or "iid" model'
            )
        try:
            self.layers(curve)
        except ValueError as error:
            raise BadKeyError("layers", str(error)) from None


@lru_cache(maxsize=256)
def _tiles(direction: tuple[float, float], tiles: tuple[int, int], view: tuple[float, float]) -> list[int]:
    return viewport_requests({0: direction}, tiles=tiles, field_of_view_deg=view)[0]


def _repeated(names: Iterable[Any]) -> Any:
    return next((name for name, times in Counter(names).items() if times > 1), None)


def _group(demand: Demand, names: Iterable[Any]) -> Group:
    users: dict[str, User] = {str(user).casefold(): user for user in demand.users}
    try:
        return frozenset(users[str(label(name)).casefold()] for name in names)
    except KeyError as unknown:
        known = ", ".join(map(str, demand.users))
        raise ValueError(f"there is no user {unknown}; the users are {known}") from None


def _per_unit(demand: Demand, table: str, given: Mapping[str, float]) -> dict[Group, float]:
    values: dict[Group, float] = {}
    for key, value in given.items():
        try:
            unit = _group(demand, key.split(","))
        except ValueError as error:
            raise BadKeyError((table, key), str(error)) from None
        if unit not in demand.messages:
            known = ", ".join(f'"{demand.name(other)}"' for other in demand.units)
            raise BadKeyError((table, key), f"no message goes to exactly these users; the units are {known}")
        if unit in values:
            raise BadKeyError((table, key), "names a message unit that is already listed")
        values[unit] = value
    return values
