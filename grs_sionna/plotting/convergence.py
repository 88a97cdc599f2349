"""A solver's way to its design."""

import math

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.canvas import canvas, check_design, legend_beside
from grs_sionna.plotting.styles import RATE_UNIT, curve_styles

_OBJECTIVES = {
    "weighted-sum": "Weighted sum rate",
    "max-min": "Least weighted rate",
    "proportional-fair": "Weighted geometric mean rate",
}
_MAX_MARKERS = 15


def plot_convergence(*designs: Design, ax: Axes | None = None) -> Axes:
    """Draw each design's `history`, and a thin level line at the objective that it achieves.

    The history is the solver's own estimate, which need not be achievable and may lie above that line.
    Iterations of different solvers differ in cost.

    Args:
        designs: one or more designs with the same kind of objective.
        ax: the axes to draw on. By default a new figure is made.
    """
    if not designs:
        raise ValueError("plot_convergence needs at least one Design")
    for design in designs:
        check_design(design)
    kinds = sorted({design.objective_name for design in designs})
    if len(kinds) > 1:
        raise ValueError(f"designs must have the same kind of objective to share an axis, got {kinds}")

    styles = curve_styles(
        [design.scheme for design in designs], solvers=[design.solver for design in designs]
    )
    with canvas(ax) as ax:
        lines = []
        for design, style, label in zip(designs, styles, _labels(designs), strict=True):
            steps = range(1, len(design.history) + 1)
            style |= {"markersize": 0.7 * style["markersize"], "label": label}
            every = max(1, math.ceil(len(steps) / _MAX_MARKERS))
            lines += ax.plot(steps, design.history, markevery=every, **style)
        for design, style in zip(designs, styles, strict=True):
            ax.axhline(design.objective, color=style["color"], linewidth=0.6, zorder=1.5)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set(xlabel="Iteration", ylabel=f"{_OBJECTIVES[kinds[0]]} ({RATE_UNIT})")
        legend_beside(ax, [*lines, Line2D([], [], color="black", linewidth=0.6, label="achieved")])
    return ax


def _labels(designs: tuple[Design, ...]) -> list[str]:
    """The scheme and the solver, and whatever else it takes to tell the designs apart."""
    labels = [f"{design.scheme}, {design.solver}" for design in designs]
    if len(set(labels)) < len(labels):
        labels = [f"{label}, {design.decoding}" for label, design in zip(labels, designs, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [f"{place}: {label}" for place, label in enumerate(labels, 1)]
    return labels
