"""How plots look. A scheme has one colour and one marker everywhere, and none relies on colour alone."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager

RATE_UNIT = "bit/s/Hz"

# The colours are those of Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _VERMILION, _GREEN, _PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_ORANGE, _SKY, _YELLOW, _GREY = "#E69F00", "#56B4E9", "#F0E442", "#555555"
_SCHEMES: dict[str, tuple[str, str, Any]] = {
    "grs": (_BLUE, "oPh*8", "-"),
    "1l-rs": (_VERMILION, "sXp", (0, (5, 2))),
    "noma": (_GREEN, "^<", (0, (5, 1.5, 1, 1.5))),
    "noma-sic": (_PURPLE, "v>", (0, (3, 1, 1, 1, 1, 1))),
    "ofdma": (_GREY, "Dd", (0, (1, 1.5))),
    "bound": ("black", "_|", "-"),
    "given": (_ORANGE, "*HXP", (0, (7, 1.5))),
}
_GIVEN_COLOURS = (_ORANGE, _SKY, "#882255", "#999933")
"""Curves of given beams have nothing in common, so each takes a colour that no scheme has."""
_CLOSED_FORMS = {
    "zf": ("x3", (0, (6, 2, 1, 2, 1, 2))),
    "rzf": ("+4", (0, (3, 3))),
    "mrt": ("12", (0, (1, 2, 1, 5))),
}
_VARIANT_DASHES = ((0, (9, 3)), (0, (2, 2)), (0, (8, 2, 2, 2)), (0, (1, 3)))
_FILLS = (_BLUE, _SKY, _GREEN, _YELLOW, _ORANGE, _PURPLE, _VERMILION, _GREY, "white", "#BBBBBB")
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "oo", "++", "||||", "**")
_WIDER_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS", "Nirmala UI")

MAX_LAYER_STYLES = len(_FILLS)


@contextmanager
def house_style() -> Iterator[None]:
    """Settings for making and saving a figure. Labels are plain text: a dollar sign starts no formula."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    settings: dict[Any, Any] = {
        "text.parse_math": False,
        "text.usetex": False,
        "axes.formatter.use_mathtext": False,
        "font.family": ["DejaVu Sans", *(name for name in _WIDER_FONTS if name in installed)],
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#E4E4E4",
        "hatch.linewidth": 0.5,
        "legend.frameon": False,
        "legend.handlelength": 3.5,
        "figure.constrained_layout.use": True,
        "savefig.dpi": 150,
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(settings):
        yield


def curve_styles(
    schemes: Sequence[str], depths: Sequence[int] | None = None, solvers: Sequence[str] | None = None
) -> list[dict[str, Any]]:
    """Line settings for curves of these schemes, which may repeat.

    Markers are hollow and shrink with a curve's depth, as do the lines, so curves that coincide nest.
    By default each curve lies deeper than the one before. Where a scheme appears with several `solvers`,
    closed-form beams keep its colour and take the marker and dashes of their solver.
    """
    depths = range(len(schemes)) if depths is None else depths
    levels = max(depths, default=0) + 1
    styles, seen = [], Counter[tuple[str, str]]()
    curves = list(zip(schemes, solvers or ["fast"] * len(schemes), strict=True))
    num_solvers = Counter(scheme for scheme, _ in set(curves))
    for depth, (scheme, solver) in zip(depths, curves, strict=True):
        colour, markers, dashes = _SCHEMES[scheme]
        if solver in _CLOSED_FORMS and num_solvers[scheme] > 1:
            markers, dashes = _CLOSED_FORMS[solver]
        variant, size = seen[scheme, markers], 1 - depth / max(levels - 1, 3)
        seen[scheme, markers] += 1
        if scheme == "given":
            colour = _GIVEN_COLOURS[variant % len(_GIVEN_COLOURS)]
        styles.append(
            {
                "color": colour,
                "linestyle": _VARIANT_DASHES[(variant - 1) % len(_VARIANT_DASHES)] if variant else dashes,
                "linewidth": 1.1 + 0.9 * size,
                "marker": markers[variant % len(markers)],
                "markersize": 5 + max(8, min(4 * (levels - 1), 14)) * size,
                "markerfacecolor": "none",
                "markeredgewidth": 1.2,
            }
        )
    return styles


def layer_style(position: int) -> dict[str, Any]:
    """Bar settings for the layer or message unit at `position`."""
    fill, hatch = (options[position % MAX_LAYER_STYLES] for options in (_FILLS, _HATCHES))
    return {"facecolor": fill, "hatch": hatch, "edgecolor": "black", "linewidth": 0.5}
