"""Laying a plot's panels and legend out on figures."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grs_sionna.plotting.styles import literal
from grs_sionna.study.results.figures.plot_list import Plot

SCREEN = (8.4, 4.8)
"""The inches of a figure with one panel, unless a size is given."""
_PANELS_PER_FIGURE = 12
_MAX_PANELS = 120
_LEAST_PANEL = (2.2, 1.8)
"""The inches that a panel needs in print."""


def pages(plot: Plot, title: str, size: tuple[float, float] | None) -> Iterator[Figure]:
    """The figures of a plot. One with a `size` has no title, and as many panels as fit."""
    titles = list(plot.panels)[:_MAX_PANELS]
    most_columns, most_rows = 3, _PANELS_PER_FIGURE // 3
    if size:
        most_columns, most_rows = (
            max(1, int(side / least)) for side, least in zip(size, _LEAST_PANEL, strict=True)
        )
    for start in range(0, len(titles), most_columns * most_rows):
        shown = titles[start : start + most_columns * most_rows]
        rows = math.ceil(len(shown) / most_columns)
        columns = math.ceil(len(shown) / rows)
        on_screen = SCREEN if len(shown) == 1 else (4 * columns + 2, 3 * rows + 0.8)
        figure = Figure(figsize=size or on_screen, layout="constrained")
        handles: dict[Any, Any] = {}
        for position, name in enumerate(shown):
            axes = figure.add_subplot(
                rows, columns, position + 1, sharey=figure.axes[0] if position else None
            )
            artists = paint_panel(plot, name, axes, titled=not size or len(plot.panels) > 1)
            handles |= {_identity(artist, artists): artist for artist in artists}
            if position % columns:
                axes.set_ylabel("")
        if not size:
            figure.suptitle(literal(textwrap.fill(title, 90)), x=0.01, horizontalalignment="left")
        add_legend(figure, list(handles.values()), above=size is not None)
        yield figure


def paint_panel(plot: Plot, name: str, axes: Axes, *, titled: bool) -> list[Any]:
    """Draw the panel with this title, and return the artists for a legend."""
    artists = plot.paint(axes, plot.panels[name])
    # A letter is about 0.55 of the font's size wide, and a legend may take some of the height.
    room = 0.9 * axes.bbox.height / axes.figure.dpi * 72 / (0.55 * matplotlib.rcParams["font.size"])
    axes.set_ylabel(_wrapped(plot.label, max(int(room), 20)))
    if titled and name:
        axes.set_title(_wrapped(name, 45))
    return artists


def add_legend(figure: Figure, artists: Sequence[Any], *, above: bool) -> None:
    """Outside the panels, where it covers no data. Above them it has as many columns as fit."""
    if not artists:
        return
    names = legend_names(artists)
    if not above:
        figure.legend(artists, names, loc="outside right center", labelspacing=1.0)
        return
    for num_rows in range(1, len(artists) + 1):
        columns = math.ceil(len(artists) / num_rows)
        legend = figure.legend(artists, names, loc="outside upper center", ncols=columns, borderaxespad=0.1)
        if columns == 1 or legend.get_window_extent().width <= 0.98 * figure.bbox.width:
            return
        legend.remove()


def legend_names(artists: Sequence[Any]) -> list[str]:
    labels = [_wrapped(artist.get_label(), 32) for artist in artists]
    return [f" {label}" if label.startswith("_") else label for label in labels]  # Or Matplotlib drops it.


def _identity(artist: Any, artists: Sequence[Any]) -> tuple[str, int]:
    """What makes an artist the same entry of the legend in every panel, even if two have one label."""
    namesakes = [other for other in artists if other.get_label() == artist.get_label()]
    return artist.get_label(), [id(other) for other in namesakes].index(id(artist))


def _wrapped(text: str, width: int) -> str:
    """A formula must stay on one line."""
    return text if "$" in text or "\n" in text else textwrap.fill(text, width)
