"""Telling curves that touch apart, without moving any of their points."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real

_NEAR = 0.025
"""Markers nearer than this share of the plot cover each other."""
_MOST_STEPS = 3
"""More curves than this take smaller steps in size, or their markers would fill the plot."""


def nested_sizes(curves: Sequence[ArrayLike]) -> list[dict[str, float]]:
    """Line settings for curves with markers at `[points, 2]`, in the order of drawing.

    A curve that later ones would cover gets a wider line and larger markers, which show around theirs.
    """
    points = [np.reshape(np.asarray(curve, dtype=float), (-1, 2)) for curve in curves]
    points = [own[np.isfinite(own).all(axis=1)] for own in points]
    together = np.concatenate(points)
    extent = np.ptp(together, axis=0) if len(together) else np.ones(2)
    points = [own / np.where(extent > 0, extent, 1) for own in points]
    levels = [0] * len(points)
    for place in reversed(range(len(points))):
        above = [levels[i] for i in range(place + 1, len(points)) if _is_covered(points[place], points[i])]
        levels[place] = max(above, default=-1) + 1
    steps = np.array(levels) * _MOST_STEPS / max(_MOST_STEPS, *levels)
    size, width = (matplotlib.rcParams[key] for key in ("lines.markersize", "lines.linewidth"))
    return [{"markersize": size * (1 + 0.55 * step), "linewidth": width * (1 + 0.4 * step)} for step in steps]


def _is_covered(points: Real, others: Real) -> bool:
    """Whether most of the points are. Curves that only cross are clear from the rest of them."""
    covered = (np.linalg.norm(points[:, None] - others, axis=-1) < _NEAR).any(axis=1)
    return bool(2 * covered.sum() > len(points))
