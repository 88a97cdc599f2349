"""The numeric arrays in `.npy`, `.npz`, MATLAB and HDF5 files. Nothing is ever unpickled."""

import math
import struct
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

MAX_BYTES_AT_ONCE = 4 * 2**30
"""The most that is read into memory in one piece."""

Selection = tuple[slice, ...]
_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that the program that saved it shows."""

    shape: tuple[int, ...]
    read: Callable[[Selection], Any]
    from_matlab: bool = False


def variables(path: Path) -> dict[str, Variable]:
    """The file's numeric arrays by name. The format is told from the content, not from the suffix."""
    with path.open("rb") as file:
        start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            file.seek(0)
            variable = _numpy(file, partial(_mapped, path, 0))
            return {path.stem: variable} if variable else {}
    if start.startswith(b"PK"):
        return _npz(path)
    if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return _matlab_5(path)

    import h5py

    if h5py.is_hdf5(path):
        return _hdf5(path, from_matlab=start.startswith(b"MATLAB"))
    raise ValueError("it is not a .npy, .npz, HDF5 or MATLAB file (in Octave, save with -v7)")


def _numpy(file: IO[bytes], reader: Callable[..., Any]) -> Variable | None:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.kind not in "iufc":
        return None
    return Variable(shape, partial(reader, file.tell(), shape, dtype, "F" if fortran else "C"))


def _mapped(path: Path, start: int, offset: int, shape: Any, dtype: Any, order: Any, part: Selection) -> Any:
    # A new map for each piece, so that the pages read so far do not stay with the process.
    return np.array(np.memmap(path, dtype, "r", start + offset, shape, order)[part])


def _npz(path: Path) -> dict[str, Variable]:
    @cache
    def unpacked(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def whole(name: str, _offset: int, shape: Any, dtype: Any, _order: Any, part: Selection) -> Any:
        _refuse_if_large(math.prod(shape) * dtype.itemsize, "np.save or np.savez")
        return unpacked(name)[part]

    found = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename.removesuffix(".npy")
            reader = partial(whole, name)
            if member.compress_type == zipfile.ZIP_STORED:
                # A member's data follows 30 fixed bytes, which end in the lengths of two more fields.
                raw.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
                reader = partial(_mapped, path, start)
            with archive.open(member) as file:
                if variable := _numpy(file, reader):
                    found[name] = variable
    return found


def _matlab_5(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    @cache
    def unpacked(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    def whole(name: str, shape: tuple[int, ...], part: Selection) -> Any:
        _refuse_if_large(math.prod(shape) * 16, "save -v7.3")
        return unpacked(name)[part]

    return {
        name: Variable(shape, partial(whole, name, shape), from_matlab=True)
        for name, shape, kind in whosmat(path)
        if kind in _MATLAB_NUMBERS
    }


def _hdf5(path: Path, *, from_matlab: bool) -> dict[str, Variable]:
    import h5py

    # MATLAB stores columns first, so HDF5 shows its axes in reverse.
    step = -1 if from_matlab else 1
    found = {}

    def read(name: str, part: Selection) -> Any:
        with h5py.File(path, "r", locking=False) as file:
            values = file[name][part[::step]]
        if parts := _complex_parts(values.dtype):
            values = values[parts[0]] + 1j * values[parts[1]]
        return values.T if from_matlab else values

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
            return
        kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
        numeric = item.dtype.kind in "iufc" or _complex_parts(item.dtype)
        if numeric and kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs:
            found[name] = Variable(item.shape[::step], partial(read, name), from_matlab)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def _complex_parts(dtype: Any) -> tuple[str, str] | None:
    """The fields of a record that holds a complex number. HDF5 has no one convention for their names."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
        if fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None


def _refuse_if_large(num_bytes: int, remedy: str) -> None:
    if num_bytes > MAX_BYTES_AT_ONCE:
        raise ValueError(
            f"its format must be read whole, and {num_bytes / 2**30:.1f} GiB is past the limit of "
            f"{MAX_BYTES_AT_ONCE // 2**30} GiB; write it with {remedy}, which can be read in pieces"
        )
