"""From the records of a results folder to a summary of each curve at each point, and to CSV files."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from grs_sionna._atomic import replacing
from grs_sionna.coding.blocks import Blocks
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.folder import Folder
from grs_sionna.study.results.gains import gain_row
from grs_sionna.study.results.tally import Row, Summary, Tally, heading
from grs_sionna.study.results.user_rates import PERCENTS
from grs_sionna.study.running.records import Record
from grs_sionna.study.scenario.plan import Study, value_text
from grs_sionna.study.scenario.schema import Scenario

__all__ = ["Row", "Summary", "curve_position", "summarise", "write_tables"]


def summarise(folder: Folder, baseline: str | None = None) -> list[Summary]:
    """A summary for each sweep point and curve, in order. Memory is bounded, whatever the number of slots.

    Gains are over the curve with the label `baseline`, by default the scenario's.
    """
    study = folder.study
    baseline = study.first.baseline if baseline is None else baseline
    base = None if baseline is None else curve_position(study, baseline, "baseline")
    summaries, any_link = [], study.has_link
    any_fair = any(curve.fair for point in study.points for curve in point.scenario.all_curves)
    links = [point.scenario.link for point in study.points]
    any_harq = any(link and link.max_transmissions > 1 for link in links)
    any_minimum = any(point.scenario.min_rates for point in study.points)
    any_turns = any(curve.takes_turns for point in study.points for curve in point.scenario.all_curves)
    flags = {"any_link": any_link, "any_fair": any_fair, "any_harq": any_harq, "any_minimum": any_minimum}
    flags["any_fixed_rate"] = any(point.scenario.has_fixed_rate for point in study.points)
    for position, point in enumerate(study.points):
        curves = []
        for index, curve in enumerate(point.scenario.all_curves):
            tally = Tally(point, curve, folder.num_slots(position, index), any_turns)
            for slot, record in folder.records(position, index):
                tally.add(slot, record)
            curves.append(tally.summary(**flags))
        if base is not None:
            for index, one in enumerate(curves):
                records = folder.records(position, index), folder.records(position, base)
                one.row.update(gain_row(one, curves[base], *records, any_link))
        summaries += curves
    return summaries


def curve_position(study: Study, label: str, option: str) -> int:
    """Where the curve with this label stands among the curves. An error names `option`."""
    labels = [curve.label for curve in study.first.all_curves]
    if label not in labels:
        known = ", ".join(map(repr, labels))
        raise InputError(f"{option}: there is no curve {label!r}; the curves are {known}")
    return labels.index(label)


def write_tables(folder: Folder, summaries: list[Summary]) -> None:
    """Write `results.csv` and the tables beside it. A table with no rows has no file."""
    tables: dict[str, Iterable[Row]] = {
        "results": (one.row for one in summaries),
        "units": (heading(one.point, one.curve) | row for one in summaries for row in one.units),
        "layers": (heading(one.point, one.curve) | row for one in summaries for row in one.layers),
        "users": (heading(one.point, one.curve) | row for one in summaries for row in one.users),
        "cdf": _cdf_rows(summaries, folder.study.has_link),
        "failures": _failure_rows(folder) if any(one.problems for one in summaries) else (),
        "slots": _slot_rows(folder, summaries) if "slots" in folder.study.first.keep else (),
    }
    for name, rows in tables.items():
        _write_csv(folder.path / f"{name}.csv", iter(rows))


def _cdf_rows(summaries: list[Summary], any_link: bool) -> Iterator[Row]:
    for one in summaries:
        for percent in PERCENTS if one.percentiles else ():
            row = heading(one.point, one.curve) | {"percent": percent}
            for kind in ("rate", "goodput") if any_link else ("rate",):
                row[kind] = float(one.percentiles[kind][percent]) if kind in one.percentiles else None
            yield row


def _records(folder: Folder) -> Iterator[tuple[Scenario, Row, Record]]:
    for position, point in enumerate(folder.study.points):
        for index, curve in enumerate(point.scenario.all_curves):
            for slot, record in folder.records(position, index):
                yield point.scenario, heading(point, curve) | {"slot": slot}, record


def _failure_rows(folder: Folder) -> Iterator[Row]:
    return (row | {"error": one.reason} for _, row, one in _records(folder) if one.status == "failed")


def _slot_rows(folder: Folder, summaries: list[Summary]) -> Iterator[Row]:
    """A unit that a point or a slot does not have gets empty cells. One that is not served gets 0."""
    units = dict.fromkeys(row["unit"][1:-1] for one in summaries for row in one.units)
    any_link = folder.study.has_link
    for scenario, row, record in _records(folder):
        row |= {"status": record.status, "reason": record.reason}
        rates, link = record.rates, record.link
        if record.status == "outage":
            rates = dict.fromkeys(map(scenario.demand.name, scenario.demand.units), 0.0)
        values: Row = {"objective": record.objective}
        values |= {f"rate {{{name}}}": rates.get(name) for name in units}
        if any_link:
            goodput, blocks = (link.goodput, link.blocks) if link else (0.0, Blocks())
            delivered = link.rates if link else dict.fromkeys(rates, 0.0)
            sent: Row = {"goodput": goodput, "blocks": blocks.sent, "block_errors": blocks.failed}
            sent |= {f"goodput {{{name}}}": delivered.get(name) for name in units}
            values |= sent if scenario.link else dict.fromkeys(sent)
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
