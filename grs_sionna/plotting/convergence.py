"""A solver's way to its design."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from grs_sionna.optimizer.design import Design
from grs_sionna.plotting.canvas import canvas, check_design, legend_beside
from grs_sionna.plotting.styles import OBJECTIVE_NAMES, RATE_UNIT, curve_styles, staggered

_NUM_MARKERS = 10
_LEAST_DISTANCE = 1e-6
"""A logarithmic axis has no zero, so smaller distances are drawn here."""


def plot_convergence(*designs: Design, ax: Axes | None = None) -> Axes:
    """Draw how near each design's `history` stays to the objective that it achieves, from each iteration on.

    The history is the solver's own estimate in the run that won.
    It may start above what is achievable and fall as the solver
    comes to meet the constraints, so the plot shows its relative distance. The legend has the objectives.
    Iterations of different solvers differ in cost.

    Args:
        designs: one or more designs with the same kind of objective.
        ax: the axes to draw on. By default a new figure is made.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> design = grs.optimize(demand, h, power=12.0, no=0.01)
    >>> ax = grs.plotting.plot_convergence(design)
    """
    if not designs:
        raise ValueError("plot_convergence needs at least one Design")
    for design in designs:
        check_design(design)
    kinds = sorted({design.objective_name for design in designs})
    if len(kinds) > 1:
        raise ValueError(f"designs must have the same kind of objective to share an axis, got {kinds}")

    with canvas(ax) as ax:
        styles = curve_styles([design.scheme for design in designs], [design.solver for design in designs])
        lines = []
        for place, (design, label) in enumerate(zip(designs, _labels(designs), strict=True)):
            distances = np.abs(np.array(design.history) - design.objective) / (design.objective or 1.0)
            from_here_on = np.maximum.accumulate(distances[::-1])[::-1]
            lines += ax.plot(
                np.arange(1, len(distances) + 1),
                np.maximum(from_here_on, _LEAST_DISTANCE),
                markevery=staggered(place, len(designs), len(distances), _NUM_MARKERS),
                label=f"{label}: {design.objective:.4g}",
                **styles[place],
            )
        if not any(design.history for design in designs):
            ax.set_ylim(_LEAST_DISTANCE, 1)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        ax.set(xlabel="Iteration", ylabel="Relative distance from the result", yscale="log")
        legend_beside(ax, lines, f"{OBJECTIVE_NAMES[kinds[0]]}\n({RATE_UNIT})")
    return ax


def _labels(designs: tuple[Design, ...]) -> list[str]:
    """The scheme and the solver, and whatever else it takes to tell the designs apart."""
    labels = [f"{design.scheme}, {design.solver}" for design in designs]
    if len(set(labels)) < len(labels):
        labels = [f"{label}, {design.decoding}" for label, design in zip(labels, designs, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [f"{place}: {label}" for place, label in enumerate(labels, 1)]
    return labels
