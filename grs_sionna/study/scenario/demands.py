"""From a scenario's tables of requests, weights and minimum rates to a `Demand`."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat

from grs_sionna.link.frame.payloads import with_rates
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.request_sections import RateRegion, Unicast, Viewports, Zipf
from grs_sionna.study.scenario.tables.sections import Label, Table, label

_REQUEST_TABLES = ("requests", "unicast", "viewports", "zipf")


class DemandTables(Table):
    """The tables of a scenario that say who wants what, and what it is worth."""

    requests: dict[Label, Annotated[tuple[Label, ...], Field(min_length=1)]] | None = None
    unicast: Unicast | None = None
    viewports: Viewports | None = None
    zipf: Zipf | None = None
    weights: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    min_rates: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    region: RateRegion | None = None

    @property
    def random_requests(self) -> Viewports | Zipf | None:
        """The table that draws the requests anew, if there is one."""
        return self.viewports if self.viewports and self.viewports.users else self.zipf

    @property
    def trace_file(self) -> Path | None:
        """The file that the requests come from, which a remote worker cannot open."""
        return Path(self.viewports.trace) if self.viewports and self.viewports.trace else None


def demand_of(scenario: DemandTables, seed: int) -> Demand:
    """The scenario's demand. `seed` decides the requests if they are random."""
    plain = Demand(_requests(scenario, seed))
    for table in ("weights", "min_rates", "region") if scenario.random_requests else ():
        if getattr(scenario, table):
            advice = '; weigh_by = "users" or "messages" gives them weights' if table == "weights" else ""
            raise BadKeyError(
                table, f"needs fixed message units, and random requests make other ones in each slot{advice}"
            )
    weights = _default_weights(scenario, plain) | _per_unit(plain, "weights", scenario.weights)
    if region := scenario.region:
        if scenario.weights:
            raise BadKeyError("weights", "cannot go with [region], which sets the weights; remove one")
        weights = dict.fromkeys(plain.units, 0.0)
        weights.update(zip(region_units(plain, region), region.weights, strict=True))
    min_rates = _per_unit(plain, "min_rates", scenario.min_rates)
    try:
        return Demand(plain.requests, weights, min_rates)
    except ValueError as error:
        raise BadKeyError("weights", str(error)) from None


def with_link_rates(scenario: DemandTables, demand: Demand, rate: float | Mapping[str, float]) -> Demand:
    """The demand of a link with a fixed `rate`."""
    for table in ("weights", "min_rates", "region"):
        if getattr(scenario, table):
            raise BadKeyError(
                table, "cannot go with link.rate, which fixes the payload of every message unit"
            )
    if any(weight != 1 for weight in demand.weights.values()):
        key = "viewports" if scenario.viewports else "zipf"
        raise BadKeyError(
            (key, "weigh_by"), "cannot go with link.rate, which gives all units the same payload"
        )
    if not isinstance(rate, Mapping):
        return demand
    if scenario.random_requests:
        raise BadKeyError(
            "link.rate", "must be one number, since random requests make other units in each slot"
        )
    rates = _per_unit(demand, "link.rate", rate)
    try:
        return with_rates(demand, rates)[0]
    except ValueError as error:
        raise BadKeyError("link.rate", str(error)) from None


def region_units(demand: Demand, region: RateRegion) -> tuple[Group, ...]:
    """The two units whose rates a region trades."""
    if not region.units and len(demand.units) == 2:
        return demand.units
    try:
        units = tuple(_unit(demand, name) for name in region.units)
    except ValueError as error:
        raise BadKeyError("region.units", str(error)) from None
    if len(units) != 2 or units[0] == units[1]:
        raise BadKeyError("region.units", f"must name two different message units; {_the_units(demand)}")
    return units


def named_group(demand: Demand, names: Iterable[Any]) -> Group:
    """The users with these names, in any letter case."""
    users: dict[str, User] = {str(user).casefold(): user for user in demand.users}
    try:
        return frozenset(users[str(label(name)).casefold()] for name in names)
    except KeyError as unknown:
        known = ", ".join(map(str, demand.users))
        raise ValueError(f"there is no user {unknown}; the users are {known}") from None


def repeated(names: Iterable[Any]) -> Any:
    """The first name that appears twice, or None."""
    return next((name for name, times in Counter(names).items() if times > 1), None)


def _requests(scenario: DemandTables, seed: int) -> Mapping[Any, Iterable[Any]]:
    given = [table for table in _REQUEST_TABLES if getattr(scenario, table) is not None]
    if len(given) != 1:
        raise BadKeyError(
            given[-1] if given else "requests",
            "give either a [requests] table or one of [unicast], [viewports] and [zipf]"
            + (f", not {' and '.join(f'[{table}]' for table in given)}" if given else ""),
        )
    if scenario.unicast:
        return {user: [user] for user in range(1, scenario.unicast.users + 1)}
    if scenario.random_requests:
        return scenario.random_requests.requests(seed)
    if scenario.viewports:
        return _well_named("viewports.directions_deg", scenario.viewports.requests(seed))
    return _well_named("requests", scenario.requests or {})


def _well_named(key: str, requests: Mapping[Any, Iterable[Any]]) -> Mapping[Any, Iterable[Any]]:
    if not requests:
        raise BadKeyError(key, "must name at least one user")
    if any("," in str(user) for user in requests):
        raise BadKeyError(key, "a user's name must have no comma, since commas join the users of a unit")
    messages = dict.fromkeys(message for wanted in requests.values() for message in wanted)
    for kind, names in (("users", requests), ("messages", messages)):
        if (name := repeated(str(name).casefold() for name in names)) is not None:
            raise BadKeyError(key, f"two {kind} are called {name!r} but for letter case; spell them alike")
    return requests


def _default_weights(scenario: DemandTables, demand: Demand) -> dict[Group, float]:
    content = scenario.viewports or scenario.zipf
    if content is None or content.weigh_by == "unit":
        return {}
    by_users = content.weigh_by == "users"
    return {unit: float(len(unit if by_users else demand.messages[unit])) for unit in demand.units}


def _unit(demand: Demand, name: str) -> Group:
    unit = named_group(demand, name.split(","))
    if unit not in demand.messages:
        raise ValueError(f"no message goes to exactly these users; {_the_units(demand)}")
    return unit


def _the_units(demand: Demand) -> str:
    return "the units are " + ", ".join(f'"{demand.name(unit)}"' for unit in demand.units)


def _per_unit(demand: Demand, table: str, given: Mapping[str, float]) -> dict[Group, float]:
    values: dict[Group, float] = {}
    for key, value in given.items():
        try:
            unit = _unit(demand, key)
        except ValueError as error:
            raise BadKeyError((*table.split("."), key), str(error)) from None
        if unit in values:
            raise BadKeyError((*table.split("."), key), "names a message unit that is already listed")
        values[unit] = value
    return values
