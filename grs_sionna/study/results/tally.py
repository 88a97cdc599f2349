"""From the records of one curve at one sweep point to its rows in the tables."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from scipy.special import ndtri

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.splitting.objectives import objective_value
from grs_sionna.study.results.drop_means import DropMeans
from grs_sionna.study.results.ratios import Ratio
from grs_sionna.study.results.turn_taking import RunningMeans, TurnTaking
from grs_sionna.study.results.user_rates import Shortfalls, UserRates, jain_index, of_users
from grs_sionna.study.running.records import LinkRecord, Record
from grs_sionna.study.scenario.plan import Point
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.tables.sections import Curve, RayleighChannel

Row = dict[str, Any]
"""Column -> value. None is an empty cell."""


@dataclass(frozen=True)
class Summary:
    """One curve at one sweep point.

    Attributes:
        row: its row of `results.csv`.
        units, layers, users: its rows of the other tables, without the columns that name the point and curve.
        problems: error message -> how many slots failed with it.
        solver_failures: the slots whose design is a solver's last feasible point.
        missing: the slots that are still to be done, or that failed.
        percentiles: "rate" or "goodput" -> those of the users, from 0 to 100, where there are any.
        running_means: those of the first drop, if some curve of the study takes turns.
    """

    point: Point
    curve: Curve
    row: Row
    units: list[Row]
    layers: list[Row]
    users: list[Row]
    problems: Counter[str]
    solver_failures: int
    missing: int = 0
    percentiles: dict[str, Real] = field(default_factory=dict, compare=False)
    running_means: RunningMeans = field(default_factory=dict, compare=False)

    @property
    def has_overhead(self) -> bool:
        """Whether pilots or a cyclic prefix take time, so that throughput is below goodput."""
        link = self.point.scenario.link
        return link is not None and (link.pilots or link.cyclic_prefix > 0)


def heading(point: Point, curve: Curve) -> Row:
    """The columns that every table starts with."""
    values = {"sweep.slots" if key == "slots" else key: value for key, value in point.values.items()}
    return values | {"scheme": curve.scheme, "curve": curve.label}


def slot_totals(record: Record, scenario: Scenario) -> dict[str, float]:
    """A slot's objective, goodput and throughput."""
    link = record.link
    goodput, share = (link.goodput, link.mbps_per_rate / _bandwidth_mhz(scenario)) if link else (0.0, 0.0)
    return {"objective": record.objective, "goodput": goodput, "throughput": goodput * share}


def in_order(names: Iterable[str], users: Iterable[Any]) -> list[str]:
    """Names of units or layers, in the order of `Demand.ordered`."""
    position = {str(user): k for k, user in enumerate(users)}
    return sorted(names, key=lambda name: (name.count(","), [position[user] for user in name.split(",")]))


class Tally:
    """Totals over the slots. An outage counts as zero rate; a failed slot is left out, and counted."""

    def __init__(self, point: Point, curve: Curve, num_wanted: int, any_turns: bool = False) -> None:
        self.point, self.curve, self.num_wanted = point, curve, num_wanted
        scenario = self.scenario = point.scenario
        self.users = [str(user) for user in scenario.demand.users]
        self.has_link = scenario.link is not None and not curve.is_bound
        self.standard_error: float | None = None
        self.slots = self.outages = self.solver_failures = 0
        self.problems: Counter[str] = Counter()
        self.means: DropMeans[tuple[str, str]] = DropMeans()
        self.capped: DropMeans[str] = DropMeans()
        self.errors: defaultdict[tuple[str, str], Ratio] = defaultdict(Ratio)
        self.delay = Ratio()
        num_channels = -(-num_wanted // scenario.slots_per_channel)
        self.spreads = {kind: UserRates(len(self.users), num_channels) for kind in ("rate", "goodput")}
        self.shortfalls = Shortfalls(scenario.demand)
        self.turns = TurnTaking(scenario.slots_per_drop) if any_turns else None

    def add(self, slot: int, record: Record) -> None:
        if record.status == "failed":
            self.problems[record.reason] += 1
            return
        drop = slot // self.scenario.slots_per_drop
        self.slots += 1
        self.standard_error = record.standard_error
        is_outage = record.status == "outage" or bool(record.link and record.link.is_outage)
        self.outages += is_outage
        self.errors["outage", ""].add(drop, is_outage, 1)
        self.solver_failures += record.reason == StopReason.SOLVER_FAILURE
        values = {kind: {"": value} for kind, value in slot_totals(record, self.scenario).items()}
        values |= {"unit": record.rates, "layer": record.layer_rates}
        if link := record.link:
            data_share = link.mbps_per_rate / _bandwidth_mhz(self.scenario)
            values["goodput"] |= link.rates
            values["throughput"] |= {name: rate * data_share for name, rate in link.rates.items()}
            values["mbps"] = {"": link.goodput * link.mbps_per_rate}
            if link.capped is not None:
                self.capped.add(slot, {"": link.capped})
            self._count_blocks(drop, link)
        of_units = {} if self.curve.is_bound else {"rate": record.rates}
        if self.has_link:
            of_units["goodput"] = link.rates if link else {}
            self.shortfalls.add(drop, of_units["goodput"])
        if self.turns and of_units:
            demand = self.scenario.demand
            arrived = of_units["goodput" if self.has_link else "rate"]
            self.turns.add(slot, arrived or dict.fromkeys(map(demand.name, demand.units), 0.0))
        channel = slot // self.scenario.slots_per_channel
        for kind, rates in of_units.items():
            values[f"user {kind}"] = of_users(self.users, rates)
            self.spreads[kind].add(channel, drop, list(values[f"user {kind}"].values()))
        flat = {(kind, name): value for kind, named in values.items() for name, value in named.items()}
        self.means.add(drop, flat)

    def _count_blocks(self, drop: int, link: LinkRecord) -> None:
        blocks = {"all": {"": link.blocks}, "user": link.user_blocks, "layer": link.layer_blocks}
        if link.bits:
            blocks["bits"] = {"": link.bits}
        if link.settled:
            blocks["settled"] = {"": link.settled}
            self.delay.add(drop, link.total_delay or 0, link.settled.sent - link.settled.failed)
        for kind, counts in blocks.items():
            for name, more in counts.items():
                self.errors[kind, name].add(drop, more.failed, more.sent)

    def summary(
        self, *, any_link: bool, any_fair: bool, any_harq: bool, any_minimum: bool, any_fixed_rate: bool
    ) -> Summary:
        """After the last slot. The flags are the whole study's, so that all rows have the same columns."""
        row = heading(self.point, self.curve) | {"slots": self.slots} | self._rate("objective", "objective")
        if self.curve.statistical and self.standard_error:
            row["objective_ci95"] = float(ndtri(0.975)) * self.standard_error
        row["objective_mbps"] = row["objective"] and row["objective"] * _bandwidth_mhz(self.scenario)
        if any_link:
            row |= self._delivered("goodput", "goodput") | {"goodput_mbps": self._link_mean("mbps", "")[0]}
            row["bler"] = self.errors["all", ""].value
        row |= {"outage": self.outages / self.slots if self.slots else None, "failed": self.problems.total()}
        if any_link:
            row |= self._delivered("throughput", "throughput") | {"capped": self.capped.of("")[0]}
        if any_harq:
            row |= self._retransmissions()
        if any_fair:
            row["objective_of_means"] = self._of_means("unit")
            for kind in ("goodput", "throughput") if any_link else ():
                row[f"{kind}_of_means"] = self._of_means(kind) if self.has_link else None
        if any_link:
            row |= self._limits("bler", "all")
        if any_harq:
            row |= self._limits("residual_bler", "settled") | {"delay_slots_ci95": self.delay.half_width()}
        found = {kind: spread.percentiles() for kind, spread in self.spreads.items()}
        percentiles = {kind: values for kind, values in found.items() if values is not None}
        for kind in ("rate", "goodput") if any_link else ("rate",):
            row[f"{kind}_p5"] = float(percentiles[kind][5]) if kind in percentiles else None
            row |= self._fairness(kind)
        if any_link and any_minimum:
            row["link_outage"] = self.shortfalls.share()
        row |= self.turns.columns() if self.turns else {}
        if any_fixed_rate:
            row |= {"ber": self.errors["bits", ""].value} | self._limits("ber", "bits")
            row |= self._limits("outage", "outage")
        units, users = self._unit_rows(any_link), self._user_rows(any_link)
        if self.curve.is_bound:
            row |= {name: None for name in row if name.startswith("outage")}
            units, users = [], []
        counts = self.problems, self.solver_failures, self.num_wanted - self.slots
        layers = self._layer_rows(any_link)
        running = self.turns.running_means if self.turns else {}
        return Summary(self.point, self.curve, row, units, layers, users, *counts, percentiles, running)

    def _unit_rows(self, any_link: bool) -> list[Row]:
        demand = self.scenario.demand
        names = self._names("unit") if self.scenario.random_requests else map(demand.name, demand.units)
        return [
            {"unit": f"{{{name}}}"}
            | self._rate("rate", "unit", name)
            | (self._delivered("goodput", "goodput", name) if any_link else {})
            | (self.turns.columns(name) if self.turns else {})
            for name in names
        ]

    def _layer_rows(self, any_link: bool) -> list[Row]:
        return [
            {"layer": f"{{{name}}}"}
            | self._rate("rate", "layer", name)
            | (self._errors("layer", name) | self._limits("bler", "layer", name) if any_link else {})
            for name in self._names("layer")
        ]

    def _user_rows(self, any_link: bool) -> list[Row]:
        rows = []
        for user, name in zip(self.scenario.demand.users, self.users, strict=True):
            row: Row = {"user": user} | (self._errors("user", name) if any_link else {})
            row |= self._rate("rate", "user rate", name)
            if any_link:
                row |= self._delivered("goodput", "user goodput", name) | self._limits("bler", "user", name)
            rows.append(row)
        return rows

    def _fairness(self, kind: str) -> Row:
        index, half_width = self.spreads[kind].jain()
        means = [self.means.of((f"user {kind}", user))[0] or 0.0 for user in self.users]
        if kind == "rate" and self.curve.statistical and index is not None:
            half_width = self._statistical_half_width()
        name = f"{kind}_jain"
        return {name: index, f"{name}_ci95": half_width, f"{name}_of_means": jain_index(means)}

    def _retransmissions(self) -> Row:
        first, settled = self.errors["all", ""], self.errors["settled", ""]
        return {
            "residual_bler": settled.value,
            "delay_slots": self.delay.value,
            "unfinished": 1 - settled.bottom / first.bottom if first.bottom else None,
        }

    def _of_means(self, kind: str) -> float | None:
        """The objective of the units' mean rates, which one slot's loss does not zero."""
        if self.curve.is_bound or not self.slots or self.scenario.random_requests:
            return None
        demand = self.scenario.demand
        means = {unit: self.means.of((kind, demand.name(unit)))[0] or 0.0 for unit in demand.units}
        return objective_value(demand, means, self.curve.objective)

    def _names(self, kind: str) -> list[str]:
        """Every unit or layer that some slot had."""
        return in_order({name for of, name in (*self.means.names, *self.errors) if of == kind}, self.users)

    def _rate(self, column: str, kind: str, name: str = "") -> Row:
        mean, half_width = self.means.of((kind, name))
        if self.curve.statistical and self.slots:
            half_width = self._statistical_half_width()
        return {column: mean, f"{column}_ci95": half_width}

    def _statistical_half_width(self) -> float | None:
        """The slots share one design, whose rate is exact given a covariance and rests on samples if not."""
        return 0.0 if isinstance(self.scenario.channel, RayleighChannel) else None

    def _link_mean(self, kind: str, name: str) -> tuple[float | None, float | None]:
        return self.means.of((kind, name)) if self.has_link else (None, None)

    def _delivered(self, column: str, kind: str, name: str = "") -> Row:
        return dict(zip((column, f"{column}_ci95"), self._link_mean(kind, name), strict=True))

    def _errors(self, kind: str, name: str) -> Row:
        errors = self.errors[kind, name]
        return {"blocks": int(errors.bottom), "block_errors": int(errors.top), "bler": errors.value}

    def _limits(self, column: str, kind: str, name: str = "") -> Row:
        low, high = self.errors[kind, name].share_limits()
        return {f"{column}_low": low, f"{column}_high": high}


def _bandwidth_mhz(scenario: Scenario) -> float:
    return scenario.system.subcarriers * scenario.system.subcarrier_spacing_hz / 1e6
