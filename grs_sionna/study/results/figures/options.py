"""What a user may choose about a study's figures, checked before anything is drawn."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self

import matplotlib
import matplotlib.style
from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from grs_sionna.plotting.styles import house_style, literal
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.summary import curve_position
from grs_sionna.study.scenario.plan import Study

COLUMN = (3.5, 2.8)
"""Width and height in inches of a figure in one column of a paper."""
_LEAST_INCHES, _MOST_INCHES = 1.5, 30.0
_FOR_PRINT: dict[Any, Any] = {
    "font.size": 8,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.8,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "legend.handlelength": 3.0,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "savefig.dpi": 300,
}


@dataclass(frozen=True)
class Options:
    """The choices of `grs-sionna plot`. The defaults give the plots of a run.

    Attributes:
        only: the names of the plots. Empty for the usual ones.
        curves: the labels of the curves, in the order to show them. Empty for all.
        labels: a curve's label -> what to call it instead, which may hold formulas.
        size: width and height in inches. A figure with a size is meant for print.
        style: Matplotlib settings, which outrank ours.
    """

    only: tuple[str, ...] = ()
    curves: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    size: tuple[float, float] | None = None
    style: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        study: Study,
        only: Sequence[str],
        curves: Iterable[str] | None,
        labels: Mapping[str, str] | None,
        size: str | tuple[float, float] | None,
        style: str | PathLike[str] | None,
    ) -> Self:
        if curves is not None and (isinstance(curves, str) or not isinstance(curves, Iterable)):
            raise InputError(f'curves must be a list of labels, such as ["grs", "noma"], got {curves!r}')
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(f"labels must map a curve's label to a new one, got {labels!r}")
        chosen = () if curves is None else tuple(curves)
        for option, names in (("curves", chosen), ("label", labels or {})):
            for name in names:
                curve_position(study, name, option)
        options = cls(tuple(only), tuple(dict.fromkeys(chosen)), labels or {}, _inches(size), _read(style))
        with options.in_force():
            for text in options.labels.values():
                _check_label(text)
        return options

    @classmethod
    def from_flags(
        cls,
        study: Study,
        only: Sequence[str],
        curves: Sequence[str],
        labels: Sequence[str],
        size: str | None,
        style: str | None,
    ) -> Self:
        """From the command line's texts. A curve's own label may hold commas and equals signs."""
        known = sorted((str(curve.label) for curve in study.first.all_curves), key=len, reverse=True)
        item = re.compile(rf"\s*({'|'.join(map(re.escape, known))}|[^,]*?)\s*(?:,|$)")
        chosen = [name for text in curves for name in [*filter(None, item.findall(text))] or [text]]
        renamed = {}
        for text in labels:
            if "=" not in text:
                raise InputError(f"--label takes OLD=NEW, as in --label noma=SDMA, got {text!r}")
            old = next((name for name in known if text.startswith(f"{name}=")), text.partition("=")[0])
            renamed[old] = text[len(old) + 1 :]
        names = [name.strip().lower() for text in only for name in text.split(",")]
        return cls.checked(study, list(dict.fromkeys(names)), chosen, renamed, size, style)

    def label(self, curve: str | None) -> str:
        """What a figure calls a curve, ready for Matplotlib."""
        return self.labels.get(str(curve)) or literal(str(curve))

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """The settings to make and save figures under."""
        now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
        for_print = {
            key: value for key, value in _FOR_PRINT.items() if self.size and now[key] == default[key]
        }
        with house_style(), matplotlib.rc_context(for_print | dict(self.style)):
            yield


def _inches(size: str | tuple[float, float] | None) -> tuple[float, float] | None:
    if size is None:
        return None
    if isinstance(size, str) and size.lower() == "column":
        return COLUMN
    try:
        width, height = map(float, size.lower().split("x") if isinstance(size, str) else size)
    except (TypeError, ValueError):
        raise InputError(f'size must be "column", or inches as in "3.5x2.5", got {size!r}') from None
    if not all(_LEAST_INCHES <= side <= _MOST_INCHES for side in (width, height)):
        raise InputError(
            f"size must be from {_LEAST_INCHES:g} to {_MOST_INCHES:g} inches each way, got {size!r}"
        )
    return width, height


def _read(style: str | PathLike[str] | None) -> dict[Any, Any]:
    if style is None or style == "default":
        return {}
    if isinstance(style, str) and style in matplotlib.style.library:
        return dict(matplotlib.style.library[style])
    try:
        is_file = Path(style).is_file()
    except (TypeError, OSError):
        is_file = False
    if not is_file:
        known = ", ".join(name for name in matplotlib.style.available if not name.startswith("_"))
        raise InputError(f"style: {style!r} is neither a file nor one of Matplotlib's styles: {known}")
    try:
        read = matplotlib.rc_params_from_file(Path(style), fail_on_error=True, use_default_template=False)
    except (OSError, ValueError) as error:
        raise InputError(f"style: {style} cannot be read: {error}") from None
    if not read:
        raise InputError(f"style: {style} has no Matplotlib settings")
    return {key: read[key] for key in read if key != "backend"}


def _check_label(text: Any) -> None:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"label: a curve's new label must be some text, got {text!r}")
    settings = matplotlib.rcParams
    for line in text.split("\n") if settings["text.parse_math"] and not settings["text.usetex"] else ():
        try:
            if is_math_text(line):
                MathTextParser("path").parse(line)
        except ValueError as error:
            reason = str(error).strip().splitlines()[-1]
            raise InputError(f"label: Matplotlib cannot read the formula in {text!r}: {reason}") from None
