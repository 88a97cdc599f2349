"""A column of `results.csv` against the first swept key: means, and error rates on a logarithmic axis."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from grs_sionna._arrays import Real
from grs_sionna.study.results.figures.panel import Series, column
from grs_sionna.study.results.figures.sweep_axis import SweepAxis
from grs_sionna.study.results.summary import Row, Summary

_NO_LINE: dict[str, Any] = {"linestyle": "none"}
_TOUCHING = 0.035
"""Markers nearer than this share of the axis would cover each other."""


def draw_means(
    axis: SweepAxis, name: str, axes: Axes, curves: list[Series], *, signed: bool = False
) -> list[Any]:
    """Each curve's `name` with its interval. The axis starts at 0, or shows it if values may be `signed`."""
    x, rows = _along(axis, curves)
    heights, widths = (np.array([column(one, key) for one in rows]) for key in (name, f"{name}_ci95"))
    lines: list[Any] = []
    for place, (curve, y, shifts) in enumerate(zip(curves, heights, _shifts(heights), strict=True)):
        if axis.numeric and len(x) > 1:
            *points, marked = _with_markers(x, y, shifts, axis.logarithmic)
            lines += axes.plot(*points, markevery=marked, clip_on=False, **curve.style)
            _error_bars(axes, x, y, widths[place], curve)
        else:  # Categories have no order for a line to follow, so curves stand side by side.
            beside: Real = np.arange(len(x), dtype=float) + 0.7 * ((place + 0.5) / len(curves) - 0.5)
            lines += axes.plot(beside, y, clip_on=False, **curve.style | _NO_LINE)
            _error_bars(axes, beside, y, widths[place], curve)
    axis.decorate(axes, evenly=not (axis.numeric and len(x) > 1))
    if signed:
        axes.axhline(0, color=matplotlib.rcParams["text.color"], linewidth=0.6, zorder=1.5)
    else:
        axes.update_datalim([(1, 0)], updatex=False)
        for line in lines:
            line.sticky_edges.y.append(0)
        axes.autoscale(axis="y")
    return lines


def draw_error_rates(axis: SweepAxis, name: str, axes: Axes, curves: list[Series]) -> list[Any]:
    """Curves stand side by side, since their intervals are long. No errors are drawn on the lower edge."""
    x, rows = _along(axis, curves)
    evenly = not (axis.numeric and len(x) > 1)
    x = np.arange(len(x), dtype=float) if evenly else x
    logarithmic = axis.logarithmic and not evenly
    scaled = np.log(x) if logarithmic else x
    step = (
        0.7 / len(curves)
        if evenly
        else min(0.025 * np.ptp(scaled), 0.6 * np.diff(scaled).min() / len(curves))
    )
    shared = axes.get_shared_y_axes().get_siblings(axes)
    earlier = [axes.get_ylim()[0]] if len(shared) > 1 and axes.get_yscale() == "log" else []
    axes.set(yscale="log", ylim=(1e-3, 1))  # No scaling to data, of which there may be none.
    handles: list[Any] = []
    seen, any_without = [], False
    for place, (curve, own) in enumerate(zip(curves, rows, strict=True)):
        beside = scaled + step * (place - (len(curves) - 1) / 2)
        beside = np.exp(beside) if logarithmic else beside
        rate, low, high = (column(own, f"{name}{end}") for end in ("", "_low", "_high"))
        erred, without = np.where(rate > 0, rate, np.nan), rate == 0
        handles += axes.plot(beside, erred, **curve.style | (_NO_LINE if evenly else {}))
        _error_bars(axes, beside, erred, np.abs([erred - low, high - erred]), curve)
        if without.any():
            limits, zeros = high[without], np.zeros(without.sum())
            _error_bars(axes, beside[without], limits, np.array([limits * (1 - 1e-12), zeros]), curve)
            on_edge: dict[str, Any] = {"label": "_no errors", "transform": axes.get_xaxis_transform()}
            axes.plot(beside[without], zeros, clip_on=False, **curve.style | _NO_LINE | on_edge)
            seen += list(limits / 3)
        seen += list(erred[rate > 0])
        any_without |= bool(without.any())
    ink = matplotlib.rcParams["text.color"]
    targets = column(map(_target, _in_order(axis, curves[0])), "target")
    if name == "bler" and np.isfinite(targets).any():
        style: dict[str, Any] = {"color": ink, "linewidth": 0.7, "linestyle": (0, (2, 2)), "label": "target"}
        if np.all(targets == targets[0]):
            handles.append(axes.axhline(targets[0], **style))
        else:
            handles += axes.plot(x, targets, marker="_", **style)
        seen.append(np.nanmin(targets))
    if any_without:
        handles.append(Line2D([], [], linestyle="none", label="lower edge: no errors"))
    # The lower ends of the intervals may reach decades further, and say little.
    axes.set_ylim(min([min(seen, default=1e-2) / 3, *earlier]), 1.3)
    axis.decorate(axes, evenly=evenly)
    return handles


def plotted_row(one: Summary) -> Row:
    """A summary's row. One lost block zeroes a slot's fair objective, so the link shows that of the means."""
    row = dict(one.row)
    for name in (
        ("goodput", "throughput") if one.curve.fair and not one.point.scenario.random_requests else ()
    ):
        row[name], row[f"{name}_ci95"] = row.get(f"{name}_of_means"), None
        gain = f"{name}_gain_percent"
        row[gain], row[f"{gain}_ci95"] = row.get(f"{name}_of_means_gain_percent"), None
    return row


def _target(one: Summary) -> Row:
    link = one.point.scenario.link
    return {"target": link.target_bler if link and link.mcs is None else None}


def _in_order(axis: SweepAxis, curve: Series) -> list[Summary]:
    return [curve.summaries[index] for index in np.argsort(axis.positions(curve.summaries, evenly=True))]


def _along(axis: SweepAxis, curves: list[Series]) -> tuple[Real, list[list[Row]]]:
    """The ascending positions, and each curve's rows at them."""
    x = axis.positions(_in_order(axis, curves[0]), evenly=not axis.numeric)
    return x, [[plotted_row(one) for one in _in_order(axis, curve)] for curve in curves]


def _error_bars(axes: Axes, x: Real, y: Real, lengths: Real, curve: Series) -> None:
    if np.isfinite(lengths).any():
        cap = 0.4 * matplotlib.rcParams["lines.markersize"]
        thin = 0.6 * matplotlib.rcParams["lines.linewidth"]
        bars = axes.errorbar(
            x, y, lengths, fmt="none", ecolor=curve.style["color"], elinewidth=thin, capsize=cap
        )
        for line in bars.lines[1]:
            line.set_markeredgewidth(thin)


def _shifts(heights: Real) -> Real:
    """For `[curves, points]`: by how many places each marker moves along its line, to clear the others."""
    finite = np.append(heights[np.isfinite(heights)], 0)
    shifts, last = np.zeros(heights.shape), heights.shape[1] - 1
    for point, values in enumerate(heights.T):
        order = np.argsort(values)[: np.isfinite(values).sum()]
        apart = np.flatnonzero(np.diff(values[order]) > _TOUCHING * np.ptp(finite))
        for cluster in np.split(order, apart + 1):
            # A line has only one side at its ends.
            middle = 0 if point == 0 else (len(cluster) - 1) / (1 if point == last else 2)
            shifts[np.sort(cluster), point] = np.arange(len(cluster)) - middle
    return shifts / max(
        1, np.abs(shifts).max() * _TOUCHING * last / 0.4
    )  # Short of the next point's markers.


def _with_markers(x: Real, y: Real, shifts: Real, logarithmic: bool) -> tuple[Real, Real, list[int]]:
    """The same line with a further point for each marker that moves, and the indices of all markers."""
    scaled = np.log(x) if logarithmic else x
    places = scaled + shifts * _TOUCHING * np.ptp(scaled)
    heights = np.interp(places, scaled, y)
    moved = (shifts != 0) & np.isfinite(heights) & (places > scaled[0]) & (places < scaled[-1])
    all_x = np.append(x, (np.exp(places) if logarithmic else places)[moved])
    is_marked = np.append(~moved, np.ones(moved.sum(), dtype=bool))
    order = np.argsort(all_x)
    return all_x[order], np.append(y, heights[moved])[order], np.flatnonzero(is_marked[order]).tolist()
