"""Which of a file's arrays `variable` means. A `ValueError` says why there is none."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from grs_sionna.files.variables import Found, Variable, joined, stacked

_INDEX = re.compile(r"[{(] *(\d{1,9}(?: *, *\d{1,9})*) *[})]")
_NAMES_OF_PARTS = re.compile(r"(.*re.*\n.*im.*)|(.*)r(.*)\n\2i\3|(.*)i(.*)\n\4q\5", re.IGNORECASE)


def chosen(
    found: Found, wanted: str | Sequence[str] | None, axes: Sequence[str] | None
) -> tuple[Variable, str | None]:
    """The array, and a caution if another may have been meant."""
    if wanted is None:
        return _unnamed(found)
    if isinstance(wanted, str):
        return named(found, wanted), None
    if not isinstance(wanted, Sequence) or not 2 <= len(wanted) == len(set(map(str, wanted))):
        raise ValueError(f"give one name, or a list of two or more distinct ones, not {wanted!r}")
    return _of_list([str(name) for name in wanted], found, axes)


def named(found: Found, name: str) -> Variable:
    """By its own name, with dots for slashes, or with MATLAB's indices of cells and struct arrays."""
    variable = found.get(name)
    if variable is None:
        dotted = {_dotted(own): one for own, one in found.items()}
        variable = dotted.get(_dotted(name)) or _indexed(dotted, _dotted(name))
    if variable is None:
        raise ValueError(f"it has no numeric variable {name!r}")
    if variable.flaw:
        hint = ""
        if variable.cells and not any(one.flaw for one in variable.cells.entries.values()):
            rest, number = variable.cells.rest, min(variable.cells.entries) + 1
            hint = f'; choose one, as in variable = "{name.removesuffix(rest)}{{{number}}}{rest}"'
        raise ValueError(f"{name!r} cannot be read, since {variable.flaw}{hint}")
    return variable


def _indexed(found: Found, name: str) -> Variable | None:
    variable = found.get(_INDEX.sub("", name))
    for match in _INDEX.finditer(name):
        cells = variable.cells if variable else None
        if cells is None or cells.rest != _INDEX.sub("", name[match.end() :]):
            return None
        indices = [int(index) - 1 for index in match[1].split(",")]
        shape = (math.prod(cells.shape),) if len(indices) == 1 else cells.shape
        if len(indices) != len(shape) or not all(0 <= i < n for i, n in zip(indices, shape, strict=True)):
            raise ValueError(f"{match[0]} is outside the {list(cells.shape)} cells, which count from 1")
        variable = cells.entries.get(sum(i * math.prod(shape[:axis]) for axis, i in enumerate(indices)))
    return variable


def _of_list(names: list[str], found: Found, axes: Sequence[str] | None) -> tuple[Variable, str | None]:
    """Two real arrays are the two parts wherever `axes` allows that. Any other list is the first axis."""
    arrays = [named(found, name) for name in names]
    first = arrays[0]
    if any((one.shape, one.is_complex) != (first.shape, first.is_complex) for one in arrays):
        raise ValueError("a list must name real arrays of one shape, or complex arrays of one shape")
    has_spare_axis = axes is not None and len(axes) > len(first.shape)
    # In MATLAB's files, a spare name may be that of a trailing axis of length 1.
    names_the_list = "parts" in (axes or ()) or (has_spare_axis and not first.from_matlab)
    if len(arrays) == 2 and not first.is_complex and not names_the_list:
        caution = None
        if (axes is None or has_spare_axis) and not _NAMES_OF_PARTS.fullmatch("\n".join(names)):
            caution = (
                f"{names[0]!r} and {names[1]!r} are taken for the real and the imaginary part. If so, name "
                f"just their {len(first.shape)} axes in `axes`. For two channels, save them as complex"
            )
        return joined(*arrays), caution
    if not has_spare_axis:
        raise ValueError(f"the list is the first axis, so `axes` must name {len(first.shape) + 1} axes")
    whole = stacked([{"": one} for one in arrays], [len(arrays)])[""]
    return replace(whole, from_matlab=first.from_matlab), None


def _unnamed(found: Found) -> tuple[Variable, str | None]:
    """The file's own arrays go before those that it links to."""
    distinct = {name: one for name, one in found.items() if not one.is_alias}
    own = {name: one for name, one in distinct.items() if not one.linked_files}
    if len(own) == len(distinct) or not any(map(_may_be_channel, own.values())):
        return named(found, _only_plausible(distinct)), None
    name = _only_plausible(own)
    return named(found, name), f"{name!r} is read, and no array behind a link; name one with `variable`"


def _only_plausible(found: Found) -> str:
    """The one array that is no scalar, or the one complex matrix beside real vectors such as times."""
    arrays = {
        name: one
        for name, one in found.items()
        if math.prod(one.shape) > 1 or len(one.shape) > 2 or (one.is_complex and len(found) == 1)
    }
    if not arrays:
        raise ValueError("it has only single numbers or empty arrays, and no channel")
    likely = [name for name, one in arrays.items() if _may_be_channel(one)]
    if len(likely) == 1 and arrays[likely[0]].is_complex and _is_matrix(arrays[likely[0]]):
        return likely[0]
    if len(arrays) > 1:
        raise ValueError(
            "it has several arrays, so name one with `variable`, or the real and the imaginary part"
        )
    return next(iter(arrays))


def _may_be_channel(variable: Variable) -> bool:
    return variable.is_complex or _is_matrix(variable)


def _is_matrix(variable: Variable) -> bool:
    return sum(length > 1 for length in variable.shape) > 1


def _dotted(name: str) -> str:
    return name.lstrip("/").replace("/", ".")
