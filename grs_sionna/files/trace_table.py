"""The rows of a head trace, from a CSV file as people save it."""

import csv
import io
import math
import os
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna.files.text import encoding_of

MAX_BYTES = 2**28
MAX_LINES = 10_000_000
_MAX_TITLE_LINES = 100
_MAX_HEADER_LENGTH = 10_000

_NAMES = {
    "viewer": ("viewer", "user", "participant", "subject"),
    "time": ("time", "timestamp", "t"),
    "yaw": ("yaw", "longitude", "azimuth"),
    "pitch": ("pitch", "latitude", "elevation"),
}
"""Each column's names. Of two that a file has, the earlier one counts."""
_SUFFIX = re.compile(r"id|s|ms|sec|seconds|(?P<degrees>deg|degrees?)|(?P<radians>rad|radians?)")
_SEPARATORS = ",;\t| "
_NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)")
_THOUSANDS = re.compile(r"\s*-?[1-9]\d{0,2},\d{3}\s*")


@dataclass(frozen=True)
class TraceRows:
    """The rows in the file's order and units.

    Attributes:
        lines: `[rows]`, where each row ends in the file.
        viewers: `[rows]`, numbered from 0 in the order of their names.
        values: `[rows, 3]`: time, yaw and pitch. NaN where a cell has no value.
        angle_units: those that the header names, of "degrees" and "radians".
    """

    lines: Index
    viewers: Index
    values: Real
    angle_units: set[str]


def read_rows(path: Path) -> TraceRows:
    """Raises a `ValueError` that names the line, if any row could be misread."""
    try:
        text = _open(path)
        header = _find_header(path.name, text)
        return _read_body(path.name, text, header)
    except UnicodeError:
        raise ValueError(f"{path.name} is not a text file; save it as CSV") from None


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    cells: list[str]
    columns: list[int]
    angle_units: set[str]


def _open(path: Path) -> Iterator[str]:
    if not os.path.isfile(path):
        raise ValueError(f"there is no file {path}")
    advice = "keep fewer columns, viewers or samples"
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path.name} is past a trace's limit of {MAX_BYTES // 2**20} MiB; {advice}")
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path.name} is a workbook or an archive; save the table as CSV")
    if (raw.count(b"\n") or raw.count(b"\r")) > MAX_LINES:
        raise ValueError(f"{path.name} is past a trace's limit of {MAX_LINES:,} lines; {advice}")
    return io.TextIOWrapper(io.BytesIO(raw), encoding_of(raw), "surrogateescape")


def _split(lines: Iterator[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(name: str, text: Iterator[str]) -> _Header:
    """The first line that some separator splits into the four names. What stands above it is a title."""
    fewest_missing = list(_NAMES)
    for number, line in enumerate(islice(text, _MAX_TITLE_LINES), 1):
        line = line[:_MAX_HEADER_LENGTH].lstrip("\ufeff#%")  # NumPy writes its header as a comment.
        for separator in _SEPARATORS:
            if separator == " " and re.search("[,;|]", line):  # A sentence about the columns.
                continue
            cells: list[str] = next(_split(iter([line]), separator), [])
            found = {column: _matches(cells, names) for column, names in _NAMES.items()}
            missing = [column for column in found if not found[column]]
            fewest_missing = min(fewest_missing, missing, key=len)
            if missing:
                continue
            for column, places in found.items():
                if len(places) > 1:
                    both = " and ".join(repr(cells[place]) for place in places)
                    raise ValueError(f"{name}, line {number}: the {column} is in {both}; rename all but one")
            columns = [places[0] for places in found.values()]
            units = {unit for place in columns[2:] for unit in _angle_units(cells[place])}
            return _Header(number, separator, cells, columns, units)
    raise ValueError(
        f"{name} needs a header with the columns viewer, time, yaw and pitch in its first "
        f"{_MAX_TITLE_LINES} lines, and has none for {', '.join(fewest_missing)}"
    )


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", cell.casefold().replace("°", " deg "))


def _matches(cells: list[str], names: tuple[str, ...]) -> list[int]:
    """The cells with a column's name, alone or with a suffix, as in "Yaw (deg)" or "UserID"."""
    joined = ["".join(_words(cell)) for cell in cells]
    for name in names:
        pattern = re.compile(f"{name}(?:{_SUFFIX.pattern})?")
        if places := [place for place, cell in enumerate(joined) if pattern.fullmatch(cell)]:
            return places
    return []


def _angle_units(cell: str) -> set[str]:
    found = re.search(f"(?:{_SUFFIX.pattern})$", "".join(_words(cell)))
    return {found.lastgroup} if found and found.lastgroup else set()


def _read_body(name: str, text: Iterator[str], header: _Header) -> TraceRows:
    rows, width = _split(text, header.separator), len(header.cells)
    viewer_at, time_at, yaw_at, pitch_at = header.columns
    lines, viewers, values = array("q"), array("q"), array("d")
    spellings: dict[str, int] = {}
    marks = _DecimalMarks()
    try:
        for row in rows:
            if len(row) != width or not row[viewer_at].strip() or row[0].startswith("#"):
                if _is_no_sample(row, header):
                    continue
                _check_cells(row, header)
            cells = row[time_at], row[yaw_at], row[pitch_at]
            try:
                numbers = [float(cell.replace(",", ".")) for cell in cells]
            except ValueError:
                if _is_no_sample(row, header):
                    continue
                numbers = [_number(*pair) for pair in zip(("time", "yaw", "pitch"), cells, strict=True)]
            line = header.line + rows.line_num
            marks.note(line, cells)
            lines.append(line)
            viewers.append(spellings.setdefault(row[viewer_at], len(spellings)))
            values.extend(numbers)
    except UnicodeError:
        raise
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{name}, line {header.line + rows.line_num}: {error}") from None
    marks.check(name)
    names = [" ".join(spelling.casefold().split()) for spelling in spellings]
    numbers_of = {viewer: number for number, viewer in enumerate(sorted(set(names)))}
    renumbered = np.array([numbers_of[viewer] for viewer in names], np.int64)[np.asarray(viewers)]
    return TraceRows(np.asarray(lines), renumbered, np.asarray(values).reshape(-1, 3), header.angle_units)


def _is_no_sample(row: list[str], header: _Header) -> bool:
    """An empty row, a comment, or the header again, as where files were joined."""
    if not "".join(row).strip(" \t\xa0\x1a\0") or list(map(_words, row)) == list(map(_words, header.cells)):
        return True
    is_numbered_viewer = header.columns[0] == 0 and re.fullmatch(r"#\d+\s*", row[0])
    return row[0].startswith("#") and not is_numbered_viewer


def _check_cells(row: list[str], header: _Header) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    width = len(header.cells)
    needed = width if header.separator == " " else max(header.columns) + 1
    if len(row) < needed or "".join(row[width:]).strip():
        is_split = header.separator == "," and len(row) > width
        advice = "; decimal commas need quotes, or semicolons between the cells" if is_split else ""
        shown = header.separator.join(row)
        raise ValueError(f"the header has {width} cells, and {shown!r:.80} has {len(row)}{advice}")
    if not row[header.columns[0]].strip():
        raise ValueError("the viewer is missing; name one in every row")


def _number(column: str, cell: str) -> float:
    text = cell.strip().casefold().replace(",", ".").replace("\u2212", "-")
    if text in _NO_VALUE:
        return math.nan
    if column == "time" and (clock := _CLOCK.fullmatch(text)):
        hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return 3600 * hours + 60 * minutes + seconds
    with suppress(ValueError):
        return float(text if column == "time" else text.removesuffix("°"))
    wanted = "a position in the video, such as 62.5 or 1:02.5" if column == "time" else "a number"
    raise ValueError(f"the {column} must be {wanted}, with no unit or thousands separator, got {cell!r:.40}")


class _DecimalMarks:
    """Watches for a point or a comma that may group thousands."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._comma_is_decimal = False

    def note(self, line: int, cells: tuple[str, str, str]) -> None:
        text = "".join(cells)
        for mark in ".,":
            if mark in text and mark not in self._first:
                self._first[mark] = f"{next(cell for cell in cells if mark in cell)!r:.40} in line {line}"
        if not self._comma_is_decimal and "," in text:
            self._comma_is_decimal = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)

    def check(self, name: str) -> None:
        if len(self._first) == 2:
            raise ValueError(
                f"{name} has both {self._first['.']} and {self._first[',']}; "
                "use one decimal mark, and no thousands separator"
            )
        if "," in self._first and not self._comma_is_decimal:
            raise ValueError(
                f"{name} has {self._first[',']}, whose comma may mark decimals or thousands; "
                "use a decimal point, and no thousands separator"
            )
