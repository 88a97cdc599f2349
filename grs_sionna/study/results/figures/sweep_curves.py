"""A column of `results.csv` against the first swept key: means, and error rates on a logarithmic axis."""

from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from grs_sionna._arrays import Real
from grs_sionna.study.results.figures.panel import Series, column, nested
from grs_sionna.study.results.figures.sweep_axis import SweepAxis
from grs_sionna.study.results.summary import Row, Summary

_NO_LINE: dict[str, Any] = {"linestyle": "none"}


def draw_means(
    axis: SweepAxis, name: str, axes: Axes, curves: list[Series], *, signed: bool = False
) -> list[Any]:
    """Each curve's `name` with its interval. The axis starts at 0, or shows it if values may be `signed`."""
    x, rows = _along(axis, curves)
    heights, widths = (np.array([column(one, key) for one in rows]) for key in (name, f"{name}_ci95"))
    lines: list[Any] = []
    evenly = not (axis.numeric and len(x) > 1)
    for (curve, places), y, width in zip(_placed(curves, x, heights, evenly), heights, widths, strict=True):
        lines += axes.plot(places, y, clip_on=False, **curve.style)
        _error_bars(axes, places, y, width, curve)
    axis.decorate(axes, evenly=evenly)
    if signed:
        axes.axhline(0, color=matplotlib.rcParams["text.color"], linewidth=0.6, zorder=1.5)
    else:
        axes.update_datalim([(1, 0)], updatex=False)
        for line in lines:
            line.sticky_edges.y.append(0)
        axes.autoscale(axis="y")
    return lines


def draw_error_rates(axis: SweepAxis, name: str, axes: Axes, curves: list[Series]) -> list[Any]:
    """Each curve's error rate `name` with its interval. A point without errors is drawn on the lower edge."""
    x, rows = _along(axis, curves)
    evenly = not (axis.numeric and len(x) > 1)
    x = np.arange(len(x), dtype=float) if evenly else x
    rates = np.array([column(own, name) for own in rows])
    heights = np.log(np.maximum(rates, rates[rates > 0].min(initial=1) / 3))
    shared = axes.get_shared_y_axes().get_siblings(axes)
    earlier = [axes.get_ylim()[0]] if len(shared) > 1 and axes.get_yscale() == "log" else []
    axes.set(yscale="log", ylim=(1e-3, 1))  # No scaling to data, of which there may be none.
    handles: list[Any] = []
    seen, any_without = [], False
    for (curve, places), own in zip(_placed(curves, x, heights, evenly), rows, strict=True):
        rate, low, high = (column(own, f"{name}{end}") for end in ("", "_low", "_high"))
        erred, without = np.where(rate > 0, rate, np.nan), rate == 0
        handles += axes.plot(places, erred, **curve.style)
        _error_bars(axes, places, erred, np.abs([erred - low, high - erred]), curve)
        if without.any():
            limits, zeros = high[without], np.zeros(without.sum())
            _error_bars(axes, places[without], limits, np.array([limits * (1 - 1e-12), zeros]), curve)
            on_edge: dict[str, Any] = {"label": "_no errors", "transform": axes.get_xaxis_transform()}
            axes.plot(places[without], zeros, clip_on=False, **curve.style | _NO_LINE | on_edge)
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
    return {"target": link.target_bler if link and link.adapts else None}


def _in_order(axis: SweepAxis, curve: Series) -> list[Summary]:
    return [curve.summaries[index] for index in np.argsort(axis.positions(curve.summaries, evenly=True))]


def _along(axis: SweepAxis, curves: list[Series]) -> tuple[Real, list[list[Row]]]:
    """The ascending positions, and each curve's rows at them."""
    x = axis.positions(_in_order(axis, curves[0]), evenly=not axis.numeric)
    return x, [[plotted_row(one) for one in _in_order(axis, curve)] for curve in curves]


def _placed(curves: list[Series], x: Real, heights: Real, evenly: bool) -> list[tuple[Series, Real]]:
    """Each curve with the horizontal positions of its points, styled so that none hides another."""
    ranks = np.arange(len(x), dtype=float)
    if not evenly:
        return [(curve, x) for curve in nested(curves, [np.column_stack([ranks, y]) for y in heights])]
    # Categories have no order for a line to follow and no values between them, so curves stand side by side.
    return [
        (replace(curve, style=curve.style | _NO_LINE), ranks + 0.7 * ((place + 0.5) / len(curves) - 0.5))
        for place, curve in enumerate(curves)
    ]


def _error_bars(axes: Axes, x: Real, y: Real, lengths: Real, curve: Series) -> None:
    if np.isfinite(lengths).any():
        cap = 0.4 * curve.style.get("markersize", matplotlib.rcParams["lines.markersize"])
        thin = 0.6 * matplotlib.rcParams["lines.linewidth"]
        bars = axes.errorbar(
            x, y, lengths, fmt="none", ecolor=curve.style["color"], elinewidth=thin, capsize=cap
        )
        for line in bars.lines[1]:
            line.set_markeredgewidth(thin)
