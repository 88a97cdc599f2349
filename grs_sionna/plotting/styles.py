"""How plots look. A scheme has one colour and one marker everywhere, and none relies on colour alone."""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.colors import to_rgb

from grs_sionna.splitting.schemes import SCHEMES

RATE_UNIT = "bit/s/Hz"
OBJECTIVE_NAMES = {
    "weighted-sum": "Weighted sum rate",
    "max-min": "Least weighted rate",
    "proportional-fair": "Weighted geometric mean rate",
}

# The colours are those of Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _VERMILION, _GREEN, _PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_ORANGE, _SKY, _YELLOW, _GREY = "#E69F00", "#56B4E9", "#F0E442", "#555555"
_LOOKS: dict[str, tuple[str, str, Any]] = {
    **{name: (one.colour, one.markers, one.dashes) for name, one in SCHEMES.items()},
    "bound": ("black", "|_", (0, (12, 1.5))),
    "given": (_ORANGE, "*HXP", (0, (7, 1.5))),
}
_GIVEN_COLOURS = (_ORANGE, _SKY, "#882255", "#999933")
"""Curves of given beams have nothing in common, so each takes a colour that no scheme has."""
_CLOSED_FORMS = {
    "zf": ("13", (0, (6, 2, 1, 2, 1, 2))),
    "rzf": ("x4", (0, (3, 3))),
    "mrt": ("2+", (0, (1, 2, 1, 5))),
}
_VARIANT_DASHES = ((0, (9, 3)), (0, (2, 2)), (0, (8, 2, 2, 2)), (0, (1, 3)))
_FILLS = (_BLUE, _SKY, _GREEN, _YELLOW, _ORANGE, _PURPLE, _VERMILION, _GREY, "white", "#BBBBBB")
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "oo", "++", "||||", "**")
_WIDER_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS", "Nirmala UI")

_GROUP_MARKERS = "os^DvPX<>*"
_HOUSE: dict[Any, Any] = {
    "axes.titlesize": "medium",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E4E4E4",
    "hatch.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.handlelength": 3.5,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}
_TEX_SIGNS = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"}

MAX_LAYER_STYLES = len(_FILLS)
"""The most layers or units that one plot shows."""

# A style is a number under 100, for a pair of fill and hatch. Groups of the first three users come first.
_LISTED_GROUPS = sorted(
    (group for size in range(1, 7) for group in combinations(range(6), size)),
    key=lambda group: (max(2, *group), len(group), group),
)
_FURTHER_USERS = range(len(_LISTED_GROUPS), 83)
_FURTHER_GROUPS = range(83, 99)
OTHERS = 99
"""The style of the layers or units that are summed."""


@contextmanager
def house_style() -> Iterator[None]:
    """Settings for making and saving a figure. Those that the user has changed stay as they are."""
    now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
    settings = {key: value for key, value in _HOUSE.items() if now[key] == default[key]}
    with matplotlib.rc_context(settings | {"font.family": with_wider_fonts(now["font.family"])}):
        yield


def with_wider_fonts(families: Iterable[str]) -> list[str]:
    """These font families, and after them the installed ones that cover more scripts."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return list(dict.fromkeys([*families, *(name for name in _WIDER_FONTS if name in installed)]))


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is written, though it reads formulas in the user's own labels."""
    if matplotlib.rcParams["text.usetex"]:
        return re.sub(r"[\\^~<>|{}$&#%_]", lambda sign: _TEX_SIGNS.get(sign[0], f"\\{sign[0]}"), text)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def curve_styles(schemes: Sequence[str], solvers: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """Line settings for curves of these schemes, which may repeat. Markers are hollow, so they hide nothing.

    Where a scheme appears with several `solvers`, closed-form beams keep its colour and take the marker and
    dashes of their solver.
    """
    styles, seen = [], Counter[tuple[str, str]]()
    curves = list(zip(schemes, solvers or ["fast"] * len(schemes), strict=True))
    num_solvers = Counter(scheme for scheme, _ in set(curves))
    for scheme, solver in curves:
        colour, markers, dashes = _LOOKS[scheme]
        if solver in _CLOSED_FORMS and num_solvers[scheme] > 1:
            markers, dashes = _CLOSED_FORMS[solver]
        variant = seen[scheme, markers]
        seen[scheme, markers] += 1
        if scheme == "given":
            colour = _GIVEN_COLOURS[variant % len(_GIVEN_COLOURS)]
        if scheme == "bound":
            colour = matplotlib.rcParams["text.color"]  # Black, unless the style's background is dark.
        styles.append(
            {
                "color": colour,
                "linestyle": _VARIANT_DASHES[(variant - 1) % len(_VARIANT_DASHES)] if variant else dashes,
                "marker": markers[variant % len(markers)],
                "markerfacecolor": "none",
            }
        )
    return styles


def staggered(place: int, num_curves: int, num_points: int, num_markers: int) -> slice:
    """The points that get a marker on the curve at `place`, so that curves which coincide all show."""
    step = max(num_points // num_markers, min(num_curves, num_points // 3), 1)
    return slice(int(step * (place + 0.5) / num_curves), None, step)


def group_styles(groups: Iterable[Sequence[int]]) -> list[int]:
    """A style for each layer or unit of a plot, given as its users' ascending positions.

    It follows from those alone, so it is the same in every plot. Groups beyond the first six users are too
    many for that: one whose style is taken gets the next.
    """
    styles: list[int] = []
    for group in map(tuple, groups):
        if group in _LISTED_GROUPS:
            styles.append(_LISTED_GROUPS.index(group))
            continue
        pool = _FURTHER_USERS if len(group) == 1 else _FURTHER_GROUPS
        start = group[0] - 6 if len(group) == 1 else zlib.crc32(repr(group).encode())
        candidates = [pool[(start + step) % len(pool)] for step in range(len(pool))]
        styles.append(next((style for style in candidates if style not in styles), candidates[0]))
    return styles


def layer_style(style: int) -> dict[str, Any]:
    """Bar settings for one of `group_styles`."""
    fill, pattern = _fill_and_pattern(style)
    return {"facecolor": fill, "hatch": _HATCHES[pattern], "edgecolor": "black", "linewidth": 0.5}


def layer_line_style(style: int) -> dict[str, Any]:
    """Line settings for one of `group_styles`."""
    fill, pattern = _fill_and_pattern(style)
    return {
        "color": tuple(0.8 * part for part in to_rgb(fill)),  # The palest fills would vanish as lines.
        "marker": _GROUP_MARKERS[pattern],
        "markerfacecolor": fill,
        "markeredgecolor": "black",
        "markeredgewidth": 0.5,
    }


def _fill_and_pattern(style: int) -> tuple[str, int]:
    round_, place = divmod(style, len(_FILLS))
    return _FILLS[place], (place + round_) % len(_HATCHES)
