"""Bars for the mean rates of one curve's layers, message units or users."""

from collections import Counter
from typing import Any

from matplotlib.axes import Axes

from grs_sionna.plotting.styles import MAX_LAYER_STYLES, OTHERS, group_styles, layer_style, literal
from grs_sionna.study.results.figures.panel import Series, column
from grs_sionna.study.results.figures.sweep_axis import SweepAxis
from grs_sionna.study.results.summary import Row, Summary

_REST = "others"


def bar_styles(summaries: list[Summary], table: str) -> dict[str, int]:
    """What gets a bar -> its style, small groups first. If there are too many, the least share one."""
    totals: Counter[str] = Counter()
    groups: dict[str, list[int]] = {}
    for one in summaries:
        position = {str(user): k for k, user in enumerate(one.point.scenario.demand.users)}
        for row in getattr(one, table):
            totals[name := _name(row)] += row["rate"] or 0
            groups.setdefault(name, [position[user] for user in name[1:-1].split(",")])
    room = len(totals) if len(totals) <= MAX_LAYER_STYLES else MAX_LAYER_STYLES - 1
    names = sorted(dict(totals.most_common(room)), key=lambda name: (len(groups[name]), groups[name]))
    styles = dict(zip(names, group_styles(groups[name] for name in names), strict=True))
    return styles | ({_REST: OTHERS} if room < len(totals) else {})


def draw_bars(
    axis: SweepAxis, table: str, styles: dict[str, int], axes: Axes, curves: list[Series]
) -> list[Any]:
    [curve] = curves
    x, width = axis.positions(curve.summaries, evenly=True), 0.84 / max(len(styles), 1)
    bars = []
    for position, (name, style) in enumerate(styles.items()):
        rows = [_bar(getattr(one, table), name, styles) for one in curve.summaries]
        place = x + width * (position - (len(styles) - 1) / 2)
        rates, errors = column(rows, "rate"), column(rows, "rate_ci95")
        label = literal(name[1:-1] if table == "users" and name != _REST else name)
        bars.append(axes.bar(place, rates, width, label=label, **layer_style(style)))
        axes.vlines(place, (rates - errors).clip(min=0), rates + errors, linewidth=0.7, color="black")
    axis.decorate(axes, evenly=True)
    axes.grid(False, axis="x")
    return bars


def _bar(rows: list[Row], name: str, shown: dict[str, int]) -> Row:
    if name == _REST:
        return {"rate": sum(row["rate"] or 0 for row in rows if _name(row) not in shown)}
    return next((row for row in rows if _name(row) == name), {"rate": 0})


def _name(row: Row) -> str:
    """In braces, also for a user."""
    return f"{{{row['user']}}}" if "user" in row else str(row.get("layer") or row["unit"])
