"""Which layers a plot shows, and how each looks. A layer looks the same in every plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grs_sionna.optimizer.design import Design, by_stream
from grs_sionna.plotting.canvas import group_label
from grs_sionna.plotting.styles import MAX_LAYER_STYLES, OTHERS, group_styles, layer_line_style, layer_style

_TRACE = 1e-3
"""Solvers leave traces on layers that they gave up. Under this share of rate and power, none is shown."""


@dataclass(frozen=True)
class Entry:
    """One entry of a legend: a layer, or the sum of several. `indices` point into `design.layers`."""

    label: str
    indices: list[int]
    style: int

    def area(self) -> dict[str, Any]:
        return {"label": self.label, **layer_style(self.style)}

    def line(self) -> dict[str, Any]:
        return {"label": self.label, **layer_line_style(self.style)}


def entries(design: Design) -> list[Entry]:
    """The layers in use, small groups first. If there are too many, the least share one entry."""
    demand, rates, powers = (
        design.demand,
        design.layer_rates,
        (np.abs(by_stream(design)) ** 2).sum(axis=(1, 2, 3)),
    )
    live = np.flatnonzero((rates > _TRACE * rates.sum()) | (powers > _TRACE * design.power)).tolist()
    room = len(live) if len(live) <= MAX_LAYER_STYLES else MAX_LAYER_STYLES - 1
    ranked = sorted(live, key=lambda g: -rates[g])
    own, rest = sorted(ranked[:room]), ranked[room:]
    styles = group_styles(demand.positions(design.layers[g]) for g in own)
    shown = [
        Entry(group_label(demand, design.layers[g]), [g], style) for g, style in zip(own, styles, strict=True)
    ]
    return [*shown, Entry(f"{len(rest)} others", rest, OTHERS)] if rest else shown
