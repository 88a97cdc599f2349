"""From the records of the slots to means with confidence intervals, and to CSV files."""

import csv
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from scipy.special import ndtri

from grs_sionna._atomic import replacing
from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.optimizer.design import StopReason
from grs_sionna.splitting.objectives import objective_value
from grs_sionna.study.results.drop_means import DropMeans
from grs_sionna.study.results.folder import Folder
from grs_sionna.study.running.records import Record
from grs_sionna.study.scenario.plan import Point, value_text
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

    @property
    def has_overhead(self) -> bool:
        """Whether pilots or a cyclic prefix take time, so that throughput is below goodput."""
        link = self.point.scenario.link
        return link is not None and (link.pilots or link.cyclic_prefix > 0)


def summarise(folder: Folder) -> list[Summary]:
    """A summary for each sweep point and curve, in order. Memory does not grow with the slots."""
    summaries, any_link = [], folder.study.has_link
    any_fair = any(curve.fair for point in folder.study.points for curve in point.scenario.all_curves)
    links = [point.scenario.link for point in folder.study.points]
    any_harq = any(link and link.max_transmissions > 1 for link in links)
    for position, point in enumerate(folder.study.points):
        for index, curve in enumerate(point.scenario.all_curves):
            tally = _Tally(point, curve, folder.num_slots(position, index))
            for slot, record in folder.records(position, index):
                tally.add(slot, record)
            summaries.append(tally.summary(any_link=any_link, any_fair=any_fair, any_harq=any_harq))
    return summaries


def write_tables(folder: Folder, summaries: list[Summary]) -> None:
    """Write `results.csv` and the tables beside it. A table with no rows has no file."""
    tables: dict[str, Iterable[Row]] = {
        "results": (one.row for one in summaries),
        "units": (_heading(one.point, one.curve) | row for one in summaries for row in one.units),
        "layers": (_heading(one.point, one.curve) | row for one in summaries for row in one.layers),
        "users": (_heading(one.point, one.curve) | row for one in summaries for row in one.users),
        "failures": _failure_rows(folder) if any(one.problems for one in summaries) else (),
        "slots": _slot_rows(folder) if "slots" in folder.study.first.keep else (),
    }
    for name, rows in tables.items():
        _write_csv(folder.path / f"{name}.csv", iter(rows))


class _Tally:
    """Totals over the slots. An outage counts as zero rate; a failed slot is left out, and counted."""

    def __init__(self, point: Point, curve: Curve, num_wanted: int) -> None:
        self.point, self.curve, self.num_wanted = point, curve, num_wanted
        system = point.scenario.system
        self.bandwidth_mhz = system.subcarriers * system.subcarrier_spacing_hz / 1e6
        self.has_link = point.scenario.link is not None and not curve.is_bound
        self.standard_error: float | None = None
        self.slots = self.outages = self.solver_failures = self.total_delay = 0
        self.problems: Counter[str] = Counter()
        self.means: DropMeans[tuple[str, str]] = DropMeans()
        self.capped: DropMeans[str] = DropMeans()
        self.blocks: defaultdict[tuple[str, str], Blocks] = defaultdict(Blocks)

    def add(self, slot: int, record: Record) -> None:
        if record.status == "failed":
            self.problems[record.reason] += 1
            return
        self.slots += 1
        self.standard_error = record.standard_error
        self.outages += record.status == "outage"
        self.solver_failures += record.reason == StopReason.SOLVER_FAILURE
        values = {"objective": {"": record.objective}, "unit": record.rates, "layer": record.layer_rates}
        if link := record.link:
            values |= {
                "goodput": {"": link.goodput, **link.rates},
                "mbps": {"": link.goodput * link.mbps_per_rate},
                "throughput": {"": link.goodput * link.mbps_per_rate / self.bandwidth_mhz},
            }
            data_share = link.mbps_per_rate / self.bandwidth_mhz
            values["throughput"] |= {name: rate * data_share for name, rate in link.rates.items()}
            if link.capped is not None:
                self.capped.add(slot, {"": link.capped})
            blocks = {"all": {"": link.blocks}, "user": link.user_blocks, "layer": link.layer_blocks}
            blocks["settled"] = {"": link.settled or Blocks()}
            self.total_delay += link.total_delay or 0
            for kind, counts in blocks.items():
                for name, more in counts.items():
                    self.blocks[kind, name] = total([self.blocks[kind, name], more])
        flat = {(kind, name): value for kind, named in values.items() for name, value in named.items()}
        self.means.add(slot // self.point.scenario.slots_per_drop, flat)

    def summary(self, *, any_link: bool, any_fair: bool, any_harq: bool) -> Summary:
        demand = self.point.scenario.demand
        row = _heading(self.point, self.curve) | {"slots": self.slots} | self._rate("objective", "objective")
        if self.curve.statistical and self.standard_error:
            row["objective_ci95"] = float(ndtri(0.975)) * self.standard_error
        row["objective_mbps"] = row["objective"] and row["objective"] * self.bandwidth_mhz
        units = [
            {"unit": f"{{{name}}}"} | self._rate("rate", "unit", name)
            for name in map(demand.name, demand.units)
        ]
        names = self._layer_names()
        layers = [{"layer": f"{{{name}}}"} | self._rate("rate", "layer", name) for name in names]
        users = []
        if any_link:
            row |= self._goodput("") | {"goodput_mbps": self._link_mean("mbps", "")[0]}
            row |= {"bler": self._errors("all", "")["bler"]}
            units = [
                one | self._goodput(demand.name(unit)) for one, unit in zip(units, demand.units, strict=True)
            ]
            layers = [one | self._errors("layer", name) for one, name in zip(layers, names, strict=True)]
            users = [{"user": user} | self._errors("user", str(user)) for user in demand.users]
        row |= {"outage": self.outages / self.slots if self.slots else None, "failed": self.problems.total()}
        if any_link:
            row["throughput"], row["throughput_ci95"] = self._link_mean("throughput", "")
            row["capped"] = self.capped.of("")[0]
        if any_harq:
            row |= self._retransmissions()
        if any_fair:
            row["objective_of_means"] = self._of_means("unit")
            for kind in ("goodput", "throughput") if any_link else ():
                row[f"{kind}_of_means"] = self._of_means(kind) if self.has_link else None
        if self.curve.is_bound:
            row["outage"], units, users = None, [], []
        counts = self.problems, self.solver_failures, self.num_wanted - self.slots
        return Summary(self.point, self.curve, row, units, layers, users, *counts)

    def _retransmissions(self) -> Row:
        first, settled = self.blocks["all", ""], self.blocks["settled", ""]
        arrived = settled.sent - settled.failed
        return {
            "residual_bler": settled.error_rate,
            "delay_slots": self.total_delay / arrived if arrived else None,
            "unfinished": 1 - settled.sent / first.sent if first.sent else None,
        }

    def _of_means(self, kind: str) -> float | None:
        """The objective of the units' mean rates, which one slot's loss does not zero."""
        if self.curve.is_bound or not self.slots:
            return None
        demand = self.point.scenario.demand
        means = {unit: self.means.of((kind, demand.name(unit)))[0] or 0.0 for unit in demand.units}
        return objective_value(demand, means, self.curve.objective)

    def _layer_names(self) -> list[str]:
        """Every layer that some slot had, in the order of `Demand.ordered`."""
        position = {str(user): k for k, user in enumerate(self.point.scenario.demand.users)}
        names = {name for kind, name in chain(self.means.names, self.blocks) if kind == "layer"}
        return sorted(names, key=lambda name: (name.count(","), [position[user] for user in name.split(",")]))

    def _rate(self, column: str, kind: str, name: str = "") -> Row:
        mean, half_width = self.means.of((kind, name))
        if self.curve.statistical and self.slots:
            # The slots share one design, whose rate is exact given a covariance and rests on samples if not.
            half_width = 0.0 if isinstance(self.point.scenario.channel, RayleighChannel) else None
        return {column: mean, f"{column}_ci95": half_width}

    def _link_mean(self, kind: str, name: str) -> tuple[float | None, float | None]:
        return self.means.of((kind, name)) if self.has_link else (None, None)

    def _goodput(self, name: str) -> Row:
        return dict(zip(("goodput", "goodput_ci95"), self._link_mean("goodput", name), strict=True))

    def _errors(self, kind: str, name: str) -> Row:
        blocks = self.blocks[kind, name]
        return {"blocks": blocks.sent, "block_errors": blocks.failed, "bler": blocks.error_rate}


def _heading(point: Point, curve: Curve) -> Row:
    values = {"sweep.slots" if key == "slots" else key: value for key, value in point.values.items()}
    return values | {"scheme": curve.scheme, "curve": curve.label}


def _records(folder: Folder) -> Iterator[tuple[Row, Record]]:
    for position, point in enumerate(folder.study.points):
        for index, curve in enumerate(point.scenario.all_curves):
            for slot, record in folder.records(position, index):
                yield _heading(point, curve) | {"slot": slot}, record


def _failure_rows(folder: Folder) -> Iterator[Row]:
    return (row | {"error": record.reason} for row, record in _records(folder) if record.status == "failed")


def _slot_rows(folder: Folder) -> Iterator[Row]:
    demands = [point.scenario.demand for point in folder.study.points]
    units = dict.fromkeys(demand.name(unit) for demand in demands for unit in demand.units)
    any_link = folder.study.has_link
    for row, record in _records(folder):
        row |= {"status": record.status, "reason": record.reason}
        values: Row = {"objective": record.objective}
        values |= {f"rate {{{name}}}": record.rates.get(name, 0.0) for name in units}
        if any_link:
            goodput, blocks = (record.link.goodput, record.link.blocks) if record.link else (0.0, Blocks())
            values |= {"goodput": goodput, "blocks": blocks.sent, "block_errors": blocks.failed}
        if row["scheme"] == "bound":
            values = dict.fromkeys(values) | {"objective": record.objective}
        yield row | (dict.fromkeys(values) if record.status == "failed" else values)


def _write_csv(path: Path, rows: Iterator[Row]) -> None:
    first = next(rows, None)
    if first is None:
        path.unlink(missing_ok=True)
        return
    with replacing(path, encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(first)
        writer.writerows([_cell(value) for value in row.values()] for row in chain([first], rows))


def _cell(value: Any) -> str:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # Or a spreadsheet would run it as a formula.
    return "" if value is None else value_text(value)
