"""The power of each layer on each subcarrier."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import Design, by_stream
from grs_sionna.plotting.canvas import canvas, check_design, legend_beside
from grs_sionna.plotting.layers import Entry, entries
from grs_sionna.plotting.styles import literal, staggered

_RANGE_DB = 40.0
_NUM_MARKERS = 8


def plot_power(design: Design, *, stacked: bool = False, ax: Axes | None = None) -> Axes:
    """Draw each layer's power on each subcarrier, in dB over the power limit's mean for a subcarrier.

    The axis reaches at most 40 dB below the highest power.

    Args:
        design: the design to show.
        stacked: stack the powers instead, in percent of `design.power`, which shows their sum.
        ax: the axes to draw on. By default a new figure is made.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> design = grs.optimize(demand, h, power=12.0, no=0.01)
    >>> ax = grs.plotting.plot_power(design, stacked=True)
    """
    check_design(design)
    shares = (np.abs(by_stream(design)) ** 2).sum(axis=(2, 3)) / design.power
    with canvas(ax) as ax:
        layers = [(entry, shares[entry.indices].sum(axis=0)) for entry in entries(design)]
        handles = _stack(ax, layers) if stacked else _steps_in_db(ax, layers)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        ax.set(xlim=(-0.5, shares.shape[1] - 0.5), xlabel="Subcarrier")
        ax.grid(False, axis="x")
        legend_beside(ax, handles, "Layer")
    return ax


def _steps_in_db(ax: Axes, layers: list[tuple[Entry, Real]]) -> list[Artist]:
    levels = [10 * np.log10(np.maximum(shares * len(shares), 1e-30)) for _, shares in layers]
    peak = max((level.max() for level in levels), default=0.0)
    floor = max(peak - _RANGE_DB, min((level.min() - 2 for level in levels), default=-np.inf))
    lines: list[Artist] = []
    for place, ((entry, _), level) in enumerate(zip(layers, levels, strict=True)):
        shown = np.flatnonzero(level > floor)  # A layer that has few subcarriers needs its markers there.
        marked = shown[staggered(place, len(layers), len(shown), _NUM_MARKERS)].tolist()
        lines += ax.plot(level, drawstyle="steps-mid", markevery=marked, **entry.line())
    ax.set(ylim=(floor, peak + 2), ylabel="Power (dB over the mean of a subcarrier)")
    return lines


def _stack(ax: Axes, layers: list[tuple[Entry, Real]]) -> list[Artist]:
    areas: list[Artist] = []
    below = np.zeros(len(layers[0][1]) if layers else 1)
    for entry, shares in layers:
        above, edges = below + 100 * shares, np.arange(len(shares) + 1) - 0.5
        areas.append(ax.stairs(above, edges, baseline=below, fill=True, **entry.area()))
        below = above
    ax.set(ylim=(0, 1.05 * below.max() or 1), ylabel=literal("Power (% of the limit)"))
    return areas
