"""A curve's gain over a baseline. Both see the same channels, so the interval is that of their difference."""

import math
from collections.abc import Iterable, Iterator

from grs_sionna.study.results.ratios import Ratio
from grs_sionna.study.results.tally import Row, Summary, slot_totals
from grs_sionna.study.running.records import Record

Records = Iterable[tuple[int, Record]]
GAIN_COLUMNS = {"objective": "gain", "goodput": "goodput_gain", "throughput": "throughput_gain"}
"""A column of `results.csv` -> that of its gain."""


def gain_row(one: Summary, baseline: Summary, records: Records, of_baseline: Records, any_link: bool) -> Row:
    """The gain's columns, from the slots that both curves have. Different objectives are not compared."""
    scenario = one.point.scenario
    columns = list(GAIN_COLUMNS) if any_link else ["objective"]
    has_link = scenario.link is not None and not (one.curve.is_bound or baseline.curve.is_bound)
    differences, shares = ({column: Ratio() for column in columns} for _ in range(2))
    comparable = one.curve.objective == baseline.curve.objective
    for slot, own, other in _pairs(records, of_baseline) if comparable else ():
        drop = slot // scenario.slots_per_drop
        values, base = slot_totals(own, scenario), slot_totals(other, scenario)
        for column in columns if has_link else ["objective"]:
            differences[column].add(drop, values[column] - base[column], 1)
            shares[column].add(drop, values[column] - base[column], base[column])

    row: Row = {"baseline": baseline.curve.label, "paired_slots": int(differences["objective"].bottom)}
    for column in columns:
        difference, share, name = differences[column], shares[column], GAIN_COLUMNS[column]
        width, share_width = difference.half_width(), share.half_width()
        if column == "objective" and one is not baseline:
            own_error, base_error = _design_error(one), _design_error(baseline)
            width = _together(width, own_error, base_error)
            if share.value is not None:
                mean = share.bottom / difference.bottom
                base_error = _scaled(base_error, 1 + share.value)
                share_width = _together(share_width, *(_scaled(e, 1 / mean) for e in (own_error, base_error)))
        row |= {name: difference.value, f"{name}_ci95": width}
        row[f"{name}_percent"] = _scaled(share.value, 100)
        row[f"{name}_percent_ci95"] = _scaled(share_width, 100)
    is_paired = comparable and row["paired_slots"] == one.row["slots"] == baseline.row["slots"]
    for name in (f"{column}_of_means" for column in columns):
        if name in one.row:
            ours, theirs = one.row[name], baseline.row[name]
            is_known = is_paired and ours is not None and theirs
            row[f"{name}_gain_percent"] = 100 * (ours / theirs - 1) if is_known else None
    return row


def _pairs(records: Records, others: Records) -> Iterator[tuple[int, Record, Record]]:
    """The slots that are done in both. Each side comes in order, and may have gaps."""
    rest = iter(others)
    other = next(rest, None)
    for slot, record in records:
        while other is not None and other[0] < slot:
            other = next(rest, None)
        if other is not None and other[0] == slot and "failed" not in (record.status, other[1].status):
            yield slot, record, other[1]


def _design_error(one: Summary) -> float | None:
    """A statistical design has one rate for all slots, so their spread does not show its uncertainty."""
    error: float | None = one.row["objective_ci95"] if one.curve.statistical else 0.0
    return error


def _together(*widths: float | None) -> float | None:
    """The half-width for a sum of independent errors, if all are known."""
    known = [width for width in widths if width is not None]
    return math.hypot(*known) if len(known) == len(widths) else None


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
