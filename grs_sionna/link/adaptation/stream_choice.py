"""Fewer streams for a design's layers.

The optimiser's rates need a receiver that decodes a layer's streams together. A linear one suffers from them
on a shared layer, each needs its own pilots, and under NR all have the same MCS.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from grs_sionna.optimizer.design import Design, by_stream
from grs_sionna.splitting.hardware import antenna_powers, total_power


def with_best_streams(design: Design, merit: Callable[[Design], Any]) -> Design:
    """Give up each layer's last streams for as long as the `merit` grows, on the most shared layers first."""
    if by_stream(design).shape[3] == 1:
        return design
    highest = None
    for g in sorted(range(len(design.layers)), key=lambda g: -len(design.layers[g])):
        while trial := _without_last_stream(design, g):
            highest = merit(design) if highest is None else highest
            if not (value := merit(trial)) > highest:
                break
            design, highest = trial, value
    return design


def _without_last_stream(design: Design, g: int) -> Design | None:
    """The layer keeps its power, as far as the antennas' limits allow. None if it has one stream or none."""
    used = np.flatnonzero(design.w[g].any(axis=(0, 1)))
    if len(used) <= 1:
        return None
    w = design.w.copy()
    w[g, ..., used[-1]] = 0
    w[g] *= np.sqrt(total_power(design.w[g]) / total_power(w[g]))
    if design.power_per_antenna is not None:
        w /= np.sqrt(max((antenna_powers(w) / design.power_per_antenna).max(), 1.0))
    return replace(design, w=w)
