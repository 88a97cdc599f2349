"""Which layers a plot shows, and how each looks. A layer looks the same in every plot of a design."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.canvas import group_label
from grs_sionna.plotting.styles import MAX_LAYER_STYLES, layer_style

_MARKERS = "os^DvPX<>*"
_TRACE = 1e-3
"""Solvers leave traces on layers that they gave up. Under this share of rate and power, none is shown."""


@dataclass(frozen=True)
class Entry:
    """One entry of a legend: a layer, or the sum of several. `indices` point into `design.layers`."""

    label: str
    indices: list[int]
    position: int

    def area(self) -> dict[str, Any]:
        return {"label": self.label, **layer_style(self.position)}

    def line(self) -> dict[str, Any]:
        fill = layer_style(self.position)["facecolor"]
        return {
            "label": self.label,
            "color": tuple(0.8 * part for part in to_rgb(fill)),  # The palest fills would vanish as lines.
            "marker": _MARKERS[self.position % len(_MARKERS)],
            "markerfacecolor": fill,
            "markeredgecolor": "black",
            "markeredgewidth": 0.5,
        }


def entries(design: Design) -> list[Entry]:
    """The layers in use, small groups first. If there are too many, the least share one entry."""
    demand, rates, powers = design.demand, design.layer_rates, (np.abs(design.w) ** 2).sum(axis=(1, 2))
    live = np.flatnonzero((rates > _TRACE * rates.sum()) | (powers > _TRACE * design.power)).tolist()
    if 2 ** len(demand.users) - 1 <= MAX_LAYER_STYLES:
        # Every possible layer has a style to itself, so designs can be laid side by side.
        sizes = range(1, len(demand.users) + 1)
        groups = [frozenset(users) for size in sizes for users in combinations(demand.users, size)]
        return [
            Entry(group_label(demand, design.layers[g]), [g], groups.index(design.layers[g])) for g in live
        ]

    room = len(live) if len(live) <= MAX_LAYER_STYLES else MAX_LAYER_STYLES - 1
    ranked = sorted(live, key=lambda g: -rates[g])
    own, rest = sorted(ranked[:room]), ranked[room:]
    shown = [Entry(group_label(demand, design.layers[g]), [g], place) for place, g in enumerate(own)]
    return [*shown, Entry(f"{len(rest)} others", rest, room)] if rest else shown
