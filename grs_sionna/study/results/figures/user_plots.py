"""The plots that do not follow the sweep: the users' CDF, running means, and the region of two units."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from grs_sionna.plotting.rate_region import Point, hull, places_among
from grs_sionna.plotting.styles import OTHERS, RATE_UNIT, layer_line_style, literal, staggered
from grs_sionna.study.results.figures.panel import Series, nested
from grs_sionna.study.results.summary import Summary
from grs_sionna.study.results.user_rates import PERCENTS

_NUM_MARKERS = 5


def draw_cdf(kind: str, axes: Axes, curves: list[Series]) -> list[Any]:
    """The distribution of the users' "rate" or "goodput" at one sweep point."""
    lines = []
    for place, curve in enumerate(curves):
        [one] = curve.summaries
        rates = one.percentiles.get(kind, np.full(len(PERCENTS), np.nan))
        marked = staggered(place, len(curves), len(PERCENTS), _NUM_MARKERS)
        lines += axes.plot(rates, np.array(PERCENTS) / 100, markevery=marked, clip_on=False, **curve.style)
    axes.set(xlabel=f"User {kind} ({RATE_UNIT})", ylim=(0, 1))
    axes.set_xlim(left=0)
    return lines


def draw_running_means(styles: dict[str, int], axes: Axes, curves: list[Series]) -> list[Any]:
    """Each unit's mean rate so far, for one curve at one sweep point. `styles` are those of the bars."""
    [one] = curves[0].summaries
    slots, lines = list(one.running_means), []
    for name in one.running_means[slots[0]] if slots else ():
        means = [one.running_means[slot][name] for slot in slots]
        style = layer_line_style(styles.get(f"{{{name}}}", OTHERS))
        lines += axes.plot(slots, means, label=literal(f"{{{name}}}"), markevery=0.2, **style)
    axes.set_xlabel("Slots of the first drop")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    return lines


def draw_region(axes: Axes, curves: list[Series]) -> list[Any]:
    """Each curve's mean rates for all weights, with the time sharing between them."""
    region = curves[0].summaries[0].point.scenario.region
    assert region is not None
    lines = []
    style: dict[str, Any]
    measured = [_mean_rates(curve, region.units) for curve in curves]
    for curve, points in zip(nested(curves, measured), measured, strict=True):
        if curve.summaries[0].curve.is_bound:
            corners = outer_corners([_supporting_line(one) for one in curve.summaries if one.row["slots"]])
            style = curve.style | {"marker": "none"}  # Its corners are no results.
        else:
            corners = hull(points) if points else []
            style = curve.style | {"markevery": places_among(corners, points)}
        lines += axes.plot(*np.reshape(corners, (-1, 2)).T, clip_on=False, **style)
    axes.update_datalim([(0, 0)])
    for line in lines:
        line.sticky_edges.x.append(0)
        line.sticky_edges.y.append(0)
    axes.autoscale()
    axes.set_xlabel(literal(f"Rate of {{{region.units[0]}}} ({RATE_UNIT})"))
    return lines


def outer_corners(lines: list[tuple[float, float, float]]) -> list[Point]:
    """The corners, from axis to axis, of the rates with `u x + v y <= c` for each `(u, v, c)`.

    There are none while the lines leave a rate without a limit.
    """
    right = min((c / u for u, _, c in lines if u > 0), default=math.inf)
    top = min((c / v for _, v, c in lines if v > 0), default=math.inf)
    if math.inf in (right, top):
        return []
    corners = [(0.0, top), (right, top), (right, 0.0)]
    for u, v, c in lines:
        excess = [u * x + v * y - c for x, y in corners]
        # The ends hold for every line, but for rounding.
        excess[0], excess[-1] = min(excess[0], 0.0), min(excess[-1], 0.0)
        kept = corners[:1]
        for (x0, y0), (x1, y1), before, after in zip(corners, corners[1:], excess, excess[1:], strict=False):
            if before * after < 0:
                share = before / (before - after)
                kept.append((x0 + share * (x1 - x0), y0 + share * (y1 - y0)))
            if after <= 0:
                kept.append((x1, y1))
        corners = kept
    return corners


def _supporting_line(one: Summary) -> tuple[float, float, float]:
    region = one.point.scenario.region
    assert region is not None
    return *region.weights, one.row["objective"]


def _mean_rates(curve: Series, units: tuple[str, ...]) -> list[Point]:
    """A point for each angle that has results. The bound has none."""
    done = [one for one in curve.summaries if one.row["slots"] and not one.curve.is_bound]
    rates = [{row["unit"][1:-1]: row["rate"] for row in one.units} for one in done]
    return [(one[units[0]], one[units[1]]) for one in rates]
