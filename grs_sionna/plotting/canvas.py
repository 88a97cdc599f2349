"""The axes, legends and labels that all plots of a design share."""

import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.text import Text

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.styles import house_style, literal, with_wider_fonts
from grs_sionna.splitting.demand import Demand, Group

HEIGHT = 3.6
"""Of a new figure, in inches."""


def check_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise ValueError(f"design must be a Design, as `optimize` returns it, got {type(design).__name__}")


def check_axes(ax: Any) -> None:
    if ax is not None and not (isinstance(ax, Axes) and ax.name == "rectilinear"):
        raise ValueError(f"ax must be one rectangular Matplotlib Axes or None, got {type(ax).__name__}")


@contextmanager
def canvas(ax: Axes | None, height: float = HEIGHT) -> Iterator[Axes]:
    """The caller's axes or new ones, with the house style in force while they are drawn on."""
    check_axes(ax)
    if ax is None:
        from matplotlib import pyplot  # Callers with axes of their own may want no backend.

        # A notebook's backend sets itself up with the first figure. Leaving the style would undo that.
        figure = pyplot.figure(figsize=(7.2, height), layout="constrained")
    with house_style():
        if ax is None:
            ax = figure.add_subplot()
            ax.grid(color=matplotlib.rcParams["grid.color"])
        yield ax
        widen_fonts([ax.xaxis.label, ax.yaxis.label])


def widen_fonts(texts: Iterable[Text]) -> None:
    """Let texts that were made before the house style show more scripts. Their own font stays the first."""
    for text in texts:
        text.set_fontfamily(with_wider_fonts(text.get_fontfamily()))


def legend_beside(ax: Axes, handles: list[Any], title: str | None = None) -> None:
    """A legend to the right of the axes, where it covers no data."""
    if handles:
        ax.legend(handles=handles, title=title, loc="upper left", bbox_to_anchor=(1, 1), alignment="left")
    else:
        ax.text(0.5, 0.5, "Nothing is sent", transform=ax.transAxes, ha="center", va="center")


def group_label(demand: Demand, group: Group) -> str:
    """A unit's or a layer's users in braces. The middle of a very long name is left out."""
    name = demand.name(group)
    if len(name) > 44:
        name = f"{name[:22]}…{name[-21:]}"
    return literal(textwrap.fill(f"{{{name}}}", 24))
