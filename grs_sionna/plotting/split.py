"""How the message units are split over the layers."""

import numpy as np
from matplotlib.axes import Axes

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.canvas import HEIGHT, canvas, check_design, group_label, legend_beside, widen_fonts
from grs_sionna.plotting.layers import entries
from grs_sionna.plotting.styles import RATE_UNIT


def plot_split(design: Design, *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each message unit, cut into the parts that the layers carry. Its length is the rate.

    Args:
        design: the design to show.
        ax: the axes to draw on. By default a new figure is made.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> design = grs.optimize(demand, h, power=12.0, no=0.01)
    >>> ax = grs.plotting.plot_split(design)
    """
    check_design(design)
    units = design.demand.units
    names = [group_label(design.demand, unit) for unit in units]
    num_lines = len(units) * max(name.count("\n") + 1 for name in names)
    with canvas(ax, max(HEIGHT, 0.8 + 0.2 * num_lines)) as ax:
        rows, ends, bars = np.arange(len(units)), np.zeros(len(units)), []
        for entry in entries(design):
            layers = [design.layers[g] for g in entry.indices]
            parts = np.array([sum(design.split[unit].get(layer, 0.0) for layer in layers) for unit in units])
            used = parts > 0
            bars.append(ax.barh(rows[used], parts[used], 0.7, left=ends[used], **entry.area()))
            ends = ends + parts
        longest = max(design.rates.values()) or 1.0
        decimals = max(2, 2 - int(np.floor(np.log10(longest))))
        for row, unit in enumerate(units):
            text = f"{design.rates[unit]:.{decimals}f}"
            ax.annotate(text, (ends[row], row), (4, 0), textcoords="offset points", va="center")
        ax.set_yticks(rows, names)
        widen_fonts(ax.get_yticklabels())
        ax.set(xlim=(0, 1.18 * longest), ylim=(len(units) - 0.5, -0.5))
        ax.set(xlabel=f"Rate ({RATE_UNIT})", ylabel="Message unit")
        ax.grid(False, axis="y")
        legend_beside(ax, bars, "Layer")
    return ax
