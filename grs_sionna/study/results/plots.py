"""A study's plots. The first swept key runs along x, and each combination of the others has a panel."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grs_sionna._arrays import Real
from grs_sionna._atomic import replacing
from grs_sionna.plotting.styles import MAX_LAYER_STYLES, RATE_UNIT, curve_styles, house_style, layer_style
from grs_sionna.study.results.summary import Row, Summary
from grs_sionna.study.scenario.plan import Study, point_text, value_text

_PANELS_PER_FIGURE = 12
_MAX_FIGURES = 10
_MAX_TICKS = 12
_AXIS_NAMES = {
    "system.snr_db": "SNR (dB)",
    "system.antennas": "Transmit antennas",
    "system.subcarriers": "Subcarriers",
    "system.power_w": "Transmit power (W)",
    "system.noise_w": "Noise power per subcarrier (W)",
    "channel.groups": "User groups",
}
_OBJECTIVES = {
    "weighted-sum": ("Weighted sum rate", "Weighted sum {}"),
    "max-min": ("Least weighted rate", "Least weighted mean {}"),
    "proportional-fair": ("Weighted geometric mean rate", "Weighted geometric mean\nof mean {}"),
}
"""Objective -> its name for the rates, and for what the link delivers."""
_UNITS = {"db": "dB", "deg": "degrees", "hz": "Hz", "s": "s", "m": "m", "wavelengths": "wavelengths"}

Painter = Callable[[Axes, list[Summary]], dict[str, Any]]
"""Draws one panel, and returns its legend: label -> artist."""


def draw_plots(study: Study, summaries: list[Summary], out: Path, suffix: str = "png") -> list[Path]:
    """Save every plot that the results allow, and return the files."""
    written = []
    with house_style():
        for name, figure in figures(study, summaries):
            written.append(out / f"{name}.{suffix}")
            with replacing(written[-1]) as file:
                figure.savefig(file, format=suffix)
    return written


def figures(study: Study, summaries: list[Summary]) -> Iterator[tuple[str, Figure]]:
    """Each plot, with the name of its file."""
    objectives = {one.curve.objective for one in summaries}
    of_rates, of_link = _OBJECTIVES[min(objectives)]
    alike = len(objectives) == 1
    labels = {"objective": f"{of_rates} ({RATE_UNIT})" if alike else f"Objective ({RATE_UNIT})"}
    net = any(one.has_overhead for one in summaries)
    delivered = "throughput" if net else "goodput"
    if study.has_link:
        quantity = of_link.format(delivered) if alike else delivered.capitalize()
        note = ",\nnet of pilots and cyclic prefix" if net else ""
        labels |= {delivered: f"{quantity}{note} ({RATE_UNIT})", "bler": "Block error rate"}
    if any(point.scenario.min_rates for point in study.points):
        labels["outage"] = "Share of slots in outage"

    axis = _Axis(study)
    for column, label in labels.items():
        panels = _panels(study, summaries, by_curve=False)
        name = "goodput" if column == delivered else column
        yield from _pages(study, name, label, panels, partial(_draw_curves, axis, column))
    for table, label in (("layers", "Layer rate"), ("units", "Message unit rate")):
        panels = _panels(study, [one for one in summaries if not one.curve.is_bound], by_curve=True)
        painter = partial(_draw_bars, axis, table, _largest(summaries, table))
        yield from _pages(study, table, f"{label} ({RATE_UNIT})", panels, painter)


class _Axis:
    """The first swept key. Values that are not numbers become evenly spaced categories."""

    def __init__(self, study: Study) -> None:
        self.key = study.swept[0] if study.swept else None
        values = [point.values[self.key] for point in study.points] if self.key else [""]
        self.numeric = all(type(value) in (int, float) for value in values)
        self.values = {value_text(value): value for value in (sorted(values) if self.numeric else values)}

    def positions(self, summaries: Sequence[Summary], *, evenly: bool) -> Real:
        names = [value_text(one.point.values[self.key]) if self.key else "" for one in summaries]
        order = {name: position for position, name in enumerate(self.values)}
        return np.array([order[name] if evenly else self.values[name] for name in names], dtype=float)

    def decorate(self, axes: Axes, *, evenly: bool) -> None:
        names = [textwrap.fill(name[:60], 20) for name in self.values]
        ticks: list[Any] = list(range(len(names))) if evenly else list(self.values.values())
        geometric = not evenly and ticks[0] > 0 and ticks[-1] >= 8 * ticks[0] and _is_geometric(ticks)
        if geometric:
            axes.set_xscale("log")
            axes.minorticks_off()
        if evenly:
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        if evenly or geometric or len(ticks) <= _MAX_TICKS:
            step = math.ceil(len(ticks) / _MAX_TICKS)
            axes.set_xticks(ticks[::step], names[::step])
        axes.set_xlabel(_axis_name(self.key) if self.key else "")


def _is_geometric(ticks: list[float]) -> bool:
    """Whether the values are spread more evenly on a logarithmic axis."""
    linear, logarithmic = (np.diff(values) / np.ptp(values) for values in (ticks, np.log(ticks)))
    return bool(logarithmic.std() < linear.std())


def _axis_name(key: str) -> str:
    table, _, name = key.partition(".")
    if table in ("weights", "min_rates") and name:
        return f"Weight of {{{name}}}" if table == "weights" else f"Minimum rate of {{{name}}} ({RATE_UNIT})"
    words = (name or table).split("_")
    unit = f" ({_UNITS[words.pop()]})" if words[-1] in _UNITS else ""
    return _AXIS_NAMES.get(key, " ".join(words).capitalize() + unit)


def _panels(study: Study, summaries: list[Summary], *, by_curve: bool) -> dict[str, list[Summary]]:
    panels: dict[str, list[Summary]] = {}
    for one in summaries:
        others = point_text({key: one.point.values[key] for key in study.swept[1:]})
        title = ", ".join(filter(None, [one.curve.label if by_curve else "", others]))
        panels.setdefault(title, []).append(one)
    return panels


def _pages(
    study: Study, name: str, label: str, panels: dict[str, list[Summary]], paint: Painter
) -> Iterator[tuple[str, Figure]]:
    for page, start in enumerate(range(0, len(panels), _PANELS_PER_FIGURE)[:_MAX_FIGURES], 1):
        shown = list(panels.items())[start : start + _PANELS_PER_FIGURE]
        columns = 2 if len(shown) == 4 else min(len(shown), 3)
        rows = math.ceil(len(shown) / columns)
        figure = Figure(figsize=(8.4, 4.8) if len(shown) == 1 else (4 * columns + 2, 3 * rows + 0.8))
        legend: dict[str, Any] = {}
        for position, (title, members) in enumerate(shown):
            axes = figure.add_subplot(
                rows, columns, position + 1, sharey=figure.axes[0] if position else None
            )
            legend |= paint(axes, members)
            axes.set(title=textwrap.fill(title, 45), ylabel="" if position % columns else label)
        figure.axes[0].set_ylim(bottom=0)
        figure.suptitle(textwrap.fill(study.title, 90), x=0.01, horizontalalignment="left")
        if legend:
            # Matplotlib drops labels that start with an underscore.
            names = [f" {textwrap.fill(text, 32)}" for text in legend]
            figure.legend(legend.values(), names, loc="outside right center", labelspacing=1.5)
        yield name if page == 1 else f"{name}-{page}", figure


def _draw_curves(axis: _Axis, column: str, axes: Axes, summaries: list[Summary]) -> dict[str, Any]:
    curves: dict[str, list[Summary]] = {}
    for one in summaries:
        if column == "objective" or not one.curve.is_bound:
            curves.setdefault(str(one.curve.label), []).append(one)
    heights = np.array([_column(map(_plotted, members), column) for members in curves.values()])
    firsts = [members[0].curve for members in curves.values()]
    styles = curve_styles([one.scheme for one in firsts], _depths(heights), [one.solver for one in firsts])
    legend = {}
    for position, ((label, members), style) in enumerate(zip(curves.items(), styles, strict=True)):
        x = axis.positions(members, evenly=not axis.numeric)
        if not axis.numeric:  # Categories have no order for a line to follow, so curves stand side by side.
            x = x + 0.7 * ((position + 0.5) / len(curves) - 0.5)
            style |= {"linestyle": "none", "markersize": 9}
        order = np.argsort(x)
        y, error = (_column(map(_plotted, members), name)[order] for name in (column, f"{column}_ci95"))
        axes.errorbar(x[order], y, error, fmt="none", ecolor=style["color"], elinewidth=0.9, capsize=2.5)
        [legend[label]] = axes.plot(x[order], y, clip_on=False, **style)
    axis.decorate(axes, evenly=not axis.numeric)
    return legend


def _plotted(one: Summary) -> Row:
    """A summary's row. One lost block zeroes a slot's fair objective, so the link shows that of the means."""
    row = dict(one.row)
    for column in ("goodput", "throughput") if one.curve.fair else ():
        row[column], row[f"{column}_ci95"] = row.get(f"{column}_of_means"), None
    return row


def _depths(heights: Real) -> list[int]:
    """Each curve of `[curves, points]` lies deeper than all earlier ones that it touches somewhere."""
    near = 0.03 * np.nan_to_num(heights).max(initial=0)
    depths: list[int] = []
    for curve in heights:
        touched = (np.abs(heights[: len(depths)] - curve) <= near).any(axis=1)
        depths.append(1 + max(compress(depths, touched), default=-1))
    return depths


def _draw_bars(
    axis: _Axis, table: str, names: list[str], axes: Axes, summaries: list[Summary]
) -> dict[str, Any]:
    x, width = axis.positions(summaries, evenly=True), 0.84 / max(len(names), 1)
    legend = {}
    for position, name in enumerate(names):
        rows = [_bar(getattr(one, table), name, names) for one in summaries]
        place = x + width * (position - (len(names) - 1) / 2)
        rates, errors = _column(rows, "rate"), _column(rows, "rate_ci95")
        legend[name] = axes.bar(place, rates, width, **layer_style(position))
        axes.errorbar(place, rates, errors, fmt="none", elinewidth=0.7, ecolor="black")
    axis.decorate(axes, evenly=True)
    axes.grid(False, axis="x")
    return legend


def _largest(summaries: list[Summary], table: str) -> list[str]:
    """The layers or units that get a bar, small groups first. If there are too many, the least share one."""
    totals: Counter[str] = Counter()
    for one in summaries:
        for row in getattr(one, table):
            totals[_name(row)] += row["rate"] or 0
    names = sorted(totals, key=lambda name: (name.count(","), name))
    if len(names) <= MAX_LAYER_STYLES:
        return names
    largest = dict(totals.most_common(MAX_LAYER_STYLES - 1))
    return [*(name for name in names if name in largest), "others"]


def _bar(rows: list[Row], name: str, shown: list[str]) -> Row:
    if name == "others":
        return {"rate": sum(row["rate"] or 0 for row in rows if _name(row) not in shown)}
    return next((row for row in rows if _name(row) == name), {"rate": 0})


def _name(row: Row) -> str:
    return str(row.get("layer") or row["unit"])


def _column(rows: Iterable[Row], name: str) -> Real:
    return np.array([row.get(name) for row in rows], dtype=float)
