"""Other powers for a design's layers, where the optimiser's model of rates is far from the link.

That model knows neither the steps and the top of the link's rates, nor the margin that an uncertain channel
needs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.hardware import antenna_powers

_MOST_STEPS = 6
"""In one direction."""


def with_best_powers(design: Design, merit: Callable[[Design], Any], steps_db: tuple[float, ...]) -> Design:
    """Lower or raise one layer after the other until the `merit` falls, with each of the steps in turn."""
    lit = np.flatnonzero(lit_layers(design))
    best, highest = design, merit(design)
    for step_db in steps_db:
        for g in lit[1:] if len(lit) <= 2 else lit:  # Only ratios count.
            start = best
            for direction in (-1, 1):
                trial, gains_db = start, direction * step_db * (np.arange(len(design.w)) == g)
                for _ in range(_MOST_STEPS):
                    value = merit(trial := scaled(trial, gains_db))
                    if value < highest:
                        break
                    if value > highest:
                        best, highest = trial, value
                if best is not start:
                    break
    return best


def lit_layers(design: Design) -> Mask:
    return np.array([beams.any() for beams in design.w])


def on_layers(design: Design, kept: Mask) -> Design:
    """With all power on the `kept` layers."""
    return scaled(design, np.where(kept, 0.0, -np.inf))


def scaled(design: Design, gains_db: Real) -> Design:
    """With these gains on the layers, and then as much power as the limits allow."""
    w = (design.w.T * 10 ** (gains_db / 20)).T
    drawn = antenna_powers(w)
    load = drawn.sum() / design.power
    if design.power_per_antenna is not None:
        load = max(load, (drawn / design.power_per_antenna).max())
    return replace(design, w=w / np.sqrt(load or 1.0))
