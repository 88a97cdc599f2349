"""The pairs of rates that two message units can have at once."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from math import dist

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from grs_sionna._arrays import choice, count
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.entry_points import optimize
from grs_sionna.plotting.canvas import canvas, check_axes, group_label, legend_beside
from grs_sionna.plotting.styles import RATE_UNIT, curve_styles
from grs_sionna.plotting.touching import nested_sizes
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.schemes import SCHEMES

Point = tuple[float, float]

_LEAST_GAIN = 1e-3
"""A corner that pushes its edge out by less, relatively, would not show and would only crowd the markers."""


def plot_rate_region(
    demand: Demand,
    h: ArrayLike,
    *,
    power: float,
    no: float,
    schemes: Iterable[str] = ("grs", "noma", "noma-sic", "ofdma"),
    decoding: str = "joint",
    num_points: int = 15,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw each scheme's rate region for a demand with two message units.

    Each corner is achieved by a design for some weighted sum, and the lines between corners by sharing time.
    So all that is drawn is achievable, and more points can only push the boundary outwards.

    Args:
        demand: it must have two message units. Its weights and minimum rates play no part.
        h, power, no, decoding, seed: as for `optimize`.
        schemes: the schemes to draw.
        num_points: the most designs that are made for each scheme. Each new weight is normal to the longest
            edge so far.
        ax: the axes to draw on. By default a new figure is made.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> ax = grs.plotting.plot_rate_region(demand, h, power=12.0, no=0.01, schemes=["noma"], num_points=5)
    """
    if not isinstance(demand, Demand):
        raise ValueError(f"demand must be a Demand, got {type(demand).__name__}")
    names = [group_label(demand, unit) for unit in demand.units]
    if len(names) != 2:
        raise ValueError(f"demand must have two message units for a rate region, but it has {len(names)}")
    listed = list(schemes) if isinstance(schemes, Iterable) and not isinstance(schemes, str) else []
    if not listed:
        raise ValueError(f'schemes must be a list of names, such as ["grs", "noma"], got {schemes!r}')
    listed = list(dict.fromkeys(choice("each of schemes", scheme, SCHEMES) for scheme in listed))
    num_points = count("num_points", num_points, least=2)
    check_axes(ax)  # Before the long part.

    solve = partial(optimize, h=h, power=power, no=no, decoding=decoding, seed=seed)
    designed = [_designed_rates(demand, partial(solve, scheme=scheme), num_points) for scheme in listed]
    with canvas(ax, height=4.4) as ax:
        lines = []
        looks = zip(curve_styles(listed), nested_sizes(designed), strict=True)
        for scheme, points, (style, sizes) in zip(listed, designed, looks, strict=True):
            corners = hull(points)
            style |= sizes | {"label": scheme, "markevery": places_among(corners, points)}
            lines += ax.plot(*zip(*corners, strict=True), clip_on=False, **style)
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        ax.set_xlabel(f"Rate of {names[0]} ({RATE_UNIT})")
        ax.set_ylabel(f"Rate of {names[1]} ({RATE_UNIT})")
        legend_beside(ax, lines, "Scheme")
    return ax


def _designed_rates(demand: Demand, solve: Callable[[Demand], Design], num_points: int) -> list[Point]:
    """Push out the longest edge that has not been tried, with the weights normal to it.

    Evenly spaced weights would not do: at high SNR nearly all of them lead to the same few corners.
    """

    def best(*weights: float) -> Point:
        scaled = {unit: weight / max(weights) for unit, weight in zip(demand.units, weights, strict=True)}
        rates = solve(Demand(demand.requests, scaled)).rates
        return rates[demand.units[0]], rates[demand.units[1]]

    points = [best(0, 1), best(1, 0)]
    tried: set[tuple[Point, Point]] = set()
    for _ in range(num_points - 2):
        sloping = [
            (a, b) for a, b in pairwise(hull(points)) if a[0] < b[0] and a[1] > b[1] and (a, b) not in tried
        ]
        if not sloping:
            break
        a, b = max(sloping, key=lambda edge: dist(*edge))
        tried.add((a, b))
        u, v = a[1] - b[1], b[0] - a[0]
        x, y = best(u, v)
        if u * x + v * y > (1 + _LEAST_GAIN) * (u * a[0] + v * a[1]):
            points.append((x, y))
    return points


def places_among(corners: list[Point], points: list[Point]) -> list[int]:
    """The corners that are among the points, and so get a marker. A hull's ends on the axes may not be."""
    return [place for place, corner in enumerate(corners) if corner in points]


def hull(points: list[Point]) -> list[Point]:
    """The corners of all that the points reach by sharing time or lowering a rate, from axis to axis."""
    ends = {(0.0, max(y for _, y in points)), (max(x for x, _ in points), 0.0)}
    corners: list[Point] = []
    for x, y in sorted({*points, *ends}, key=lambda point: (point[0], -point[1])):
        while len(corners) > 1:
            (x0, y0), (x1, y1) = corners[-2:]
            if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                break
            corners.pop()
        corners.append((x, y))
    return corners
