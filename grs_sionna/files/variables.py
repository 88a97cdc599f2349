"""An array in a file of any format, and the ways in which several arrays make up one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAX_BYTES_AT_ONCE = 4 * 2**30
"""The most that is read into memory in one piece."""
MAX_ENTRIES = 200_000
"""The most arrays, cells and fields of one file."""
MAX_DEPTH = 32
"""How deep structs and cells may be nested."""

Selection = tuple[slice, ...]


class Cells(NamedTuple):
    """The cells or structs that make up a variable.

    Attributes:
        entries: by their number from 0, columns first. A cell without such an array is missing.
        rest: what follows the index in the variable's name: ".H" in `user(2).H`.
    """

    shape: tuple[int, ...]
    entries: dict[int, "Variable"]
    rest: str


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that the program that saved it shows.

    Attributes:
        num_cell_axes: how many of the leading axes count cells, or the entries of a struct array.
        flaw: why the array cannot be read, if so.
        is_alias: whether the file lists the same array under an earlier name.
        linked_files: the other files from which it is read.
    """

    shape: tuple[int, ...]
    read: Callable[[Selection], Any]
    is_complex: bool
    from_matlab: bool = False
    num_cell_axes: int = 0
    flaw: str | None = None
    cells: Cells | None = None
    is_alias: bool = False
    linked_files: tuple[Path, ...] = ()


Found = dict[str, Variable]
"""The arrays in a value, by the rest of their names: "" for the value itself, ".H" for a struct's field."""


class Budget:
    """Stops the walk through a file whose cells never end, or contain themselves."""

    def __init__(self) -> None:
        self._num_entries = 0

    def spend(self, depth: int) -> None:
        self._num_entries += 1
        if depth > MAX_DEPTH:
            raise ValueError(f"its structs and cells are nested more than {MAX_DEPTH} deep")
        if self._num_entries > MAX_ENTRIES:
            raise ValueError(f"it has more than {MAX_ENTRIES:,} cells and fields; save one array instead")


def under(prefix: str, found: Found) -> Found:
    return {prefix + name: variable for name, variable in found.items()}


def stacked(cells: Sequence[Found], shape: Sequence[int]) -> Found:
    """The arrays of MATLAB's cells, given columns first, behind those axes of `shape` that are not 1."""
    names = dict.fromkeys(name for cell in cells for name in cell)
    return {
        name: _stack(
            Cells(tuple(shape), {n: cell[name] for n, cell in enumerate(cells) if name in cell}, name)
        )
        for name in names
        if len(cells) * len(names) <= 10 * MAX_ENTRIES  # Cells with so little in common are no channel.
    }


def _stack(cells: Cells) -> Variable:
    entries = list(cells.entries.values())
    cell_shape = tuple(length for length in cells.shape if length != 1) or (1,)
    first, num_axes = entries[0], len(cell_shape)

    def read(part: Selection) -> Any:
        places = np.arange(len(entries)).reshape(cell_shape, order="F")[part[:num_axes]]
        values = np.stack([entries[int(place)].read(part[num_axes:]) for place in places.flat])
        return values.reshape(places.shape + values.shape[1:])

    flaw = next((entry.flaw for entry in entries if entry.flaw), None)
    if len(entries) < math.prod(cell_shape):
        flaw = f"only {len(entries)} of its {math.prod(cell_shape)} cells hold numbers"
    elif other := next((entry for entry in entries if entry.shape != first.shape), None):
        flaw = f"its cells differ in shape, {list(first.shape)} and {list(other.shape)}"
    is_complex = any(entry.is_complex for entry in entries)
    shape, num_cell_axes = cell_shape + first.shape, num_axes + first.num_cell_axes
    linked = tuple(file for entry in entries for file in entry.linked_files)
    return Variable(shape, read, is_complex, True, num_cell_axes, flaw, cells, linked_files=linked)


def joined(real: Variable, imaginary: Variable) -> Variable:
    """Two real arrays of one shape as a complex one."""

    def read(part: Selection) -> Any:
        return complex_of(real.read(part), imaginary.read(part))

    return replace(real, read=read, is_complex=True, linked_files=real.linked_files + imaginary.linked_files)


def complex_of(real: Any, imaginary: Any) -> Any:
    """`real + 1j * imaginary` in double precision, without the NaN that this makes of an infinity."""
    values = np.array(real, dtype=np.complex128)
    values.imag = imaginary
    return values


def of_elements(shape: Sequence[int], dtype: Any, read: Callable[[Selection], Any]) -> Variable | None:
    """The variable of an array whose elements are numbers or (real, imaginary) records; else None."""
    if any(length < 0 for length in shape):
        raise ValueError(f"an array has the shape {list(shape)}")
    if dtype.kind in "iufc":
        return Variable(tuple(shape), read, is_complex=dtype.kind == "c")
    if not (names := _complex_fields(dtype)):
        return None

    def read_records(part: Selection) -> Any:
        records = read(part)
        return complex_of(records[names[0]], records[names[1]])

    return Variable(tuple(shape), read_records, is_complex=True)


def _complex_fields(dtype: Any) -> tuple[str, str] | None:
    """The fields of a record that holds a complex number. HDF5 has no one convention for their names."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in (*product(("real", "re", "r"), ("imaginary", "imag", "im", "i")), ("i", "q")):
        if fields.keys() == {real, imaginary} and len(dtype.names) == 2:
            return fields[real], fields[imaginary]
    return None


def refuse_if_large(num_bytes: int, remedy: str) -> None:
    if num_bytes > MAX_BYTES_AT_ONCE:
        raise ValueError(
            f"its format must be read whole, and {num_bytes / 2**30:.1f} GiB is past the limit of "
            f"{MAX_BYTES_AT_ONCE // 2**30} GiB; write it with {remedy}, which can be read in pieces"
        )
