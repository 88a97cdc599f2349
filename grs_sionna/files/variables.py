"""An array in a file of any format, and the ways in which several arrays make up one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MAX_BYTES_AT_ONCE = 4 * 2**30
"""The most that is read into memory in one piece."""
MAX_ENTRIES = 200_000
"""The most arrays, cells and fields of one file."""
MAX_DEPTH = 32
"""How deep structs and cells may be nested."""

Selection = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that the program that saved it shows.

    Attributes:
        num_cell_axes: how many of the leading axes count cells, or the entries of a struct array.
        flaw: why the array cannot be read, if so.
    """

    shape: tuple[int, ...]
    read: Callable[[Selection], Any]
    is_complex: bool
    from_matlab: bool = False
    num_cell_axes: int = 0
    flaw: str | None = None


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
    cell_shape = tuple(length for length in shape if length != 1) or (1,)
    names = dict.fromkeys(name for cell in cells for name in cell)
    return {
        name: _stack([cell[name] for cell in cells if name in cell], cell_shape)
        for name in names
        if len(cells) * len(names) <= 10 * MAX_ENTRIES  # Cells with so little in common are no channel.
    }


def _stack(entries: Sequence[Variable], cell_shape: tuple[int, ...]) -> Variable:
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
    return Variable(cell_shape + first.shape, read, is_complex, True, num_axes + first.num_cell_axes, flaw)


def joined(real: Variable, imaginary: Variable) -> Variable:
    """Two real arrays of one shape as a complex one."""
    return replace(real, read=lambda part: complex_of(real.read(part), imaginary.read(part)), is_complex=True)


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
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
        if fields.keys() == {real, imaginary} and len(dtype.names) == 2:
            return fields[real], fields[imaginary]
    return None


def refuse_if_large(num_bytes: int, remedy: str) -> None:
    if num_bytes > MAX_BYTES_AT_ONCE:
        raise ValueError(
            f"its format must be read whole, and {num_bytes / 2**30:.1f} GiB is past the limit of "
            f"{MAX_BYTES_AT_ONCE // 2**30} GiB; write it with {remedy}, which can be read in pieces"
        )
