"""The power of each layer on each subcarrier."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.canvas import canvas, check_design, legend_beside
from grs_sionna.plotting.layers import entries


def plot_power(design: Design, *, ax: Axes | None = None) -> Axes:
    """Stack the layers' powers on each subcarrier, in percent of `design.power`.

    Args:
        design: the design to show.
        ax: the axes to draw on. By default a new figure is made.
    """
    check_design(design)
    percent = 100 * (np.abs(design.w) ** 2).sum(axis=2) / design.power
    edges = np.arange(percent.shape[1] + 1) - 0.5
    with canvas(ax) as ax:
        below, areas = np.zeros(percent.shape[1]), []
        for entry in entries(design):
            above = below + percent[entry.indices].sum(axis=0)
            areas.append(ax.stairs(above, edges, baseline=below, fill=True, **entry.area()))
            below = above
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * below.max() or 1))
        ax.set(xlabel="Subcarrier", ylabel="Power (% of the limit)")
        ax.grid(False, axis="x")
        legend_beside(ax, areas, "Layer")
    return ax
