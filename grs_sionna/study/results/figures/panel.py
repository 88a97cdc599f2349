"""What every painter of a panel gets and gives."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real
from grs_sionna.plotting.touching import nested_sizes
from grs_sionna.study.results.summary import Row, Summary


@dataclass(frozen=True)
class Series:
    """One curve in one panel.

    Attributes:
        style: the settings of its line, with the label.
        summaries: one for each sweep point of the panel.
    """

    style: dict[str, Any]
    summaries: list[Summary]


Painter = Callable[[Axes, list[Series]], list[Any]]
"""Draws one panel, and returns the artists for its legend, which carry their labels."""


def nested(curves: list[Series], points: Sequence[ArrayLike]) -> list[Series]:
    """The curves in sizes that tell them apart, given each one's `[points, 2]`."""
    sizes = nested_sizes(points)
    return [replace(curve, style=curve.style | size) for curve, size in zip(curves, sizes, strict=True)]


def column(rows: Iterable[Row], name: str) -> Real:
    """With NaN for an empty cell."""
    return np.array([row.get(name) for row in rows], dtype=float)
