"""From a scenario file and its overrides to a checked study."""

import copy
import itertools
import math
import tomllib
from collections.abc import Mapping, Set
from contextlib import suppress
from functools import partial
from os import PathLike, fspath
from os.path import exists, expanduser
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from grs_sionna.study.errors import BadKeyError, InputError
from grs_sionna.study.scenario.cross_checks import check_across_tables
from grs_sionna.study.scenario.plan import Point, Study, point_text
from grs_sionna.study.scenario.schema import FORMAT, Scenario
from grs_sionna.study.scenario.shipped import find_scenario, shipped_scenarios, shipped_traces
from grs_sionna.study.scenario.sizes import check_sizes
from grs_sionna.study.scenario.spelling import explain, is_known, respell, spell
from grs_sionna.study.scenario.tables.request_sections import RateRegion
from grs_sionna.study.scenario.tables.sections import label, one_line
from grs_sionna.study.scenario.toml_text import MAX_DIGITS, MAX_NESTING, Key, line_of, past_a_limit, read_toml

MAX_POINTS = 10_000
MAX_DESIGNS = 100_000_000
"""Sweep points times curves times slots."""
MAX_SWEEP_WORK = 2_000_000
"""Sweep points times the values of one point's scenario, since each point is checked on its own."""

_NOT_SWEPT = ("format", "title", "keep", "schemes", "curves", "sweep")
_ONLY_LISTS: tuple[Key, ...] = (("schemes",), ("keep",), ("channel", "axes"))
_POINT = "{point}"
"""Stands for the number of the sweep point where a file of beams is named."""


def load_study(
    scenario: str | PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    given: Mapping[str, Any] | None = None,
) -> Study:
    """Read and check a scenario file, or a shipped scenario by name.

    `overrides` maps dotted keys to values. None removes a key. `given` maps the labels of further curves,
    whose beams come from functions, to their layers or to None.

    Raises:
        InputError: with the file, the line and the key of each fault.
    """
    return _Loader(find_scenario(fspath(scenario))).load(overrides or {}, given or {})


def parse_value(text: str) -> Any:
    """A value from the command line: TOML, except that text needs no quotes, which a shell would remove."""
    text = text.strip()
    if not text:
        return None
    if excess := past_a_limit(text):
        raise InputError(f"cannot set {text!r:.40}: {excess[1]}")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        if text.startswith("[") and text.endswith("]"):
            return [parse_value(entry) for entry in text[1:-1].split(",")]
        return {"true": True, "false": False}.get(text.lower(), text)


class _Loader:
    """Builds the points, and remembers where each key came from for the sake of error messages."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Nobody keeps channel files inside the package.
        self.folder = Path() if path in shipped_scenarios().values() else path.parent
        self.tables, self.text = read_toml(path)
        self.sweep: dict[Key, list[Any]] = {}
        self.overridden: list[Key] = []

    def load(self, overrides: Mapping[str, Any], given: Mapping[str, Any]) -> Study:
        try:
            base = self._base(overrides)
            for name, layers in given.items():
                _add_given_curve(base, name, layers)
            choices = itertools.product(*self.sweep.values())
            points = tuple(
                self._point(base, dict(zip(self.sweep, values, strict=True)), number)
                for number, values in enumerate(choices)
            )
            total = sum(point.scenario.slots * len(point.scenario.all_curves) for point in points)
            if total > MAX_DESIGNS:
                raise BadKeyError("slots", f"the study has {total:,} designs; the limit is {MAX_DESIGNS:,}")
        except BadKeyError as finding:
            raise self._error([finding]) from None
        return Study(self.path.stem, points)

    def _base(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        for name in [name for name in self.tables if spell([name]) == ("sweep",)]:
            self._add_sweep(("sweep",), self.tables.pop(name))
        base: dict[str, Any] = respell(self.tables)
        if isinstance(version := base.get("format"), int) and version > FORMAT:
            raise BadKeyError("format", f"this release reads scenarios up to format {FORMAT}; upgrade it")

        for name, given in overrides.items():
            key = spell([name])
            self.overridden.append(key)
            value = _plain(given, key)
            if isinstance(value, str) and "," in value and (key in _ONLY_LISTS or key[0] == "sweep"):
                value = parse_value(f"[{value}]")
            # A key that is set is no longer swept, or the sweep would undo the override unnoticed.
            target = key[1:] if key[0] == "sweep" else key
            if key[0] != "sweep" or not target or value is None:
                self.sweep = {old: values for old, values in self.sweep.items() if not _under(old, target)}
            if key[0] != "sweep":
                _assign(base, key, respell(value, key))
            elif value is not None:
                self._add_sweep(key, value)

        self._sweep_region(base.get("region"))
        if (size := math.prod(map(len, self.sweep.values()))) > MAX_POINTS:
            raise BadKeyError("sweep", f"the grid has {size:,} points; the limit is {MAX_POINTS:,}")
        swept = sum(_num_values(values) // len(values) for values in self.sweep.values())
        if size * (num_values := _num_values(base) + swept) > MAX_SWEEP_WORK:
            raise BadKeyError(
                "sweep",
                f"{size:,} points of a scenario with {num_values:,} values pass the limit of "
                f"{MAX_SWEEP_WORK:,} for their product; sweep fewer points, or list fewer messages",
            )
        return base

    def _sweep_region(self, table: Any) -> None:
        """Put the angles of a rate region first in the sweep, unless the file chooses them itself."""
        if ("region", "points") in self.sweep or ("region",) in self.sweep:
            raise BadKeyError("sweep", 'of [region], only "region.angle_deg" and "region.units" can be swept')
        angle: Key = ("region", "angle_deg")
        if isinstance(table, dict) and "angle_deg" not in table and angle not in self.sweep:
            with suppress(ValidationError):  # Reported with the other faults of the file.
                self.sweep = {angle: RateRegion.model_validate(table).angles_deg} | self.sweep

    def _add_sweep(self, key: Key, values: Any) -> None:
        if (
            isinstance(values, dict) and len(key) < MAX_NESTING
        ):  # Without quotes, TOML reads a dotted name as nested tables.
            for name, inner in values.items():
                if (nested := spell((*key, name)))[1:] in self.sweep and not self.overridden:
                    raise BadKeyError(nested, "is given twice, in different spellings")
                self._add_sweep(nested, inner)
        elif len(key) == 1:
            raise BadKeyError(key, 'should be a table, with entries such as "system.snr_db" = [0, 10, 20]')
        elif key[1] in _NOT_SWEPT:
            raise BadKeyError(key, "cannot be swept; to compare schemes or settings, list schemes or curves")
        elif not isinstance(values, list) or not values:
            raise BadKeyError(key, f"should be a list of one or more values, got {values!r}")
        else:
            self.sweep[key[1:]] = values

    def _point(self, base: dict[str, Any], swept: dict[Key, Any], number: int) -> Point:
        data = copy.deepcopy(base)
        for key, value in swept.items():
            _assign(data, key, respell(value, key))
        self._anchor_paths(data)
        for position, curve in enumerate(data["curves"] if isinstance(data.get("curves"), list) else ()):
            if isinstance(curve, dict) and "beams" in curve:
                curve["beams"] = self._beam_file(("curves", position, "beams"), curve["beams"], number)
        try:
            scenario = Scenario.model_validate(data)
        except ValidationError as error:
            raise self._error(explain(error, data), swept) from None
        try:
            check_across_tables(scenario)
            check_sizes(scenario)
        except BadKeyError as finding:
            raise self._error([finding], swept) from None
        resolved = scenario.model_dump(mode="json")
        values = {_dotted(key): _as_read(value, resolved, key) for key, value in swept.items()}
        return Point(values, scenario)

    def _anchor_paths(self, data: dict[str, Any]) -> None:
        channel = data.get("channel")
        for key in ("path", "scene") if isinstance(channel, dict) else ():
            name = data["channel"].get(key)
            if isinstance(name, str) and (key == "path" or name.lower().endswith(".xml")):
                data["channel"][key] = self._anchored(("channel", key), name)
        viewports = data.get("viewports")
        if isinstance(viewports, dict) and isinstance(name := viewports.get("trace"), str):
            own = self._anchored(("viewports", "trace"), name)
            viewports["trace"] = own if exists(own) else str(shipped_traces().get(name, own))

    def _anchored(self, key: Key, name: str) -> str:
        if not name.isprintable():
            raise BadKeyError(key, f"write the path with forward slashes, got {name!r}")
        relative = expanduser(name.strip().replace("\\", "/"))
        return str((self.folder / relative).absolute())

    def _beam_file(self, key: Key, given: Any, point: int) -> Any:
        """A curve's `beams` as a table that names the file and the variable of this sweep point."""
        table = {"path": given} if isinstance(given, str) else given
        if not isinstance(table, dict) or not isinstance(table.get("path"), str):
            return table
        names = {name: table[name] for name in ("path", "variable") if name in table}
        drawing = ("channel", "seed", "mobility", "unicast")
        redrawn = [one for one in self.sweep if one[0] in drawing and one[-1] != "gain_db"]
        if point and redrawn and not any(_POINT in str(text) for text in names.values()):
            raise BadKeyError(
                key,
                f"the sweep of {_dotted(redrawn[0])} changes the channels, so each point needs its own "
                f'beams; put {_POINT} in the path or the variable, as in "w-{_POINT}.npy"',
            )
        table = table | {name: _at_point(text, point) for name, text in names.items()}
        return table | {"path": self._anchored(key, table["path"])}

    def _error(self, findings: list[BadKeyError], swept: Mapping[Key, Any] | None = None) -> InputError:
        lines = [f"{self._place(one.key)}: {one!s:.5000}" for one in findings]
        if swept and any(value is not self.sweep[key][0] for key, value in swept.items()):
            values = {_dotted(key): str(value) for key, value in swept.items()}
            lines.append(f"(at the sweep point {point_text(values)})")
        return InputError("\n".join(lines))

    def _place(self, key: Key) -> str:
        source = next((("sweep", *one) for one in self.sweep if _under(key, one)), key)
        line = line_of(self.text, source, spell)
        if any(_under(source, one) or (not line and _under(one, source)) for one in self.overridden):
            return f"{self.path} (overridden): {_dotted(key)}"
        return f"{self.path}{f':{line}' if line else ''}: {_dotted(key)}"


def _at_point(names: Any, point: int) -> Any:
    if isinstance(names, list):
        return [_at_point(name, point) for name in names]
    return names.replace(_POINT, str(point)) if isinstance(names, str) else names


def _add_given_curve(base: dict[str, Any], name: str, layers: Any) -> None:
    """Add a function's curve, unless the file has an entry that gives its settings."""
    curves = base.setdefault("curves", [])
    if not isinstance(curves, list):  # Reported with the other faults of the file.
        return
    entry = next((one for one in curves if _awaits_function(one, name)), None)
    if entry is None:
        curves.append(entry := {"scheme": "given", "label": name})
    if layers is not None:
        entry["layers"] = _plain(layers, ("curves",))


def _awaits_function(curve: Any, name: str) -> bool:
    if isinstance(curve, dict) and curve.get("scheme") == "given" and "beams" not in curve:
        with suppress(ValueError):
            return one_line(str(curve.get("label", ""))) == name
    return False


def _under(key: Key, table: Key) -> bool:
    return key[: len(table)] == table


def _dotted(key: Key) -> str:
    text = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
    return (text if text.isprintable() else repr(text))[:250]


def _num_values(value: Any) -> int:
    entries = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(_num_values, entries))


def _plain(value: Any, key: Key, depth: int = 0) -> Any:
    """A caller's value for `key` in the types that TOML has, and within the limits of a file."""
    if depth > MAX_NESTING:
        raise BadKeyError(key, f"may be nested at most {MAX_NESTING} deep")
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise BadKeyError(key, f"a number may have at most {MAX_DIGITS} digits")
    inner = partial(_plain, key=key, depth=depth + 1)
    if isinstance(value, Mapping):
        return {
            ",".join(map(str, name)) if isinstance(name, tuple) else str(name): inner(entry)
            for name, entry in value.items()
        }
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [inner(entry) for entry in value]
    if isinstance(value, Set):  # In one order, or a folder would not know its own scenario again.
        return sorted(map(inner, value), key=str)
    return fspath(value) if isinstance(value, PathLike) else value


def _assign(data: dict[str, Any], key: Key, value: Any) -> None:
    table: Any = data
    for depth, name in enumerate(key[:-1], 1):
        if table.get(name) is None:
            table[name] = {}
        table = table[name]
        if not isinstance(table, dict):
            raise BadKeyError(key, f"cannot be set, since {_dotted(key[:depth])} is not a table")
    if value is None and (key[-1] in table or is_known(key)):
        table.pop(key[-1], None)
    else:
        table[key[-1]] = value


def _as_read(given: Any, resolved: Any, key: Key) -> Any:
    """A swept value as the tables understood it, so that "10" and 10 give the same results file."""
    if isinstance(given, dict | bool) or key[-1] in ("path", "scene", "trace"):
        return given
    for name in key:
        resolved = resolved[name if name in resolved else str(label(name))]
    return resolved
