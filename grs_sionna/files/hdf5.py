"""The numeric arrays in HDF5 files, which include MATLAB's of v7.3."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from grs_sionna.files.variables import (
    MAX_ENTRIES,
    Budget,
    Found,
    Selection,
    Variable,
    complex_of,
    of_elements,
    stacked,
    under,
)

_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def hdf5_variables(path: Path, *, from_matlab: bool) -> Found:
    """The file's arrays by name: paths such as `run/H`, or for MATLAB dotted names."""
    if not h5py.is_hdf5(path):
        raise ValueError("it is not a .npy, .npz, HDF5 or MATLAB file (in Octave, save with -v7)")
    found: Found = {}
    budget = Budget()

    def visit(name: str, item: Any) -> None:
        budget.spend(depth=0)
        if isinstance(item, h5py.Dataset) and (variable := _dataset(path, item, name)):
            found[name] = variable

    with _opened(path) as file:
        if from_matlab:
            for name in (name for name in file if not name.startswith("#")):
                found |= under(name, _matlab(path, file[name], budget, depth=0))
        else:
            file.visititems(visit)
    return found


def _opened(path: Path) -> Any:
    """Without a lock, which network file systems refuse. If the process has the file open, as it did then."""
    for locking in (False, None, True):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return h5py.File(path, "r", locking="best-effort")


def _dataset(path: Path, dataset: Any, address: Any) -> Variable | None:
    """An element may itself be an array. Its axes then come last, and a last axis of 2 reals is a pair."""
    if dataset.shape is None:
        return None
    element, inner = dataset.dtype.base, dataset.dtype.shape
    is_pair = element.kind in "iuf" and inner[-1:] == (2,)
    shape, num_outer = dataset.shape + (inner[:-1] if is_pair else inner), len(dataset.shape)

    def read(part: Selection) -> Any:
        with _opened(path) as file:
            values = np.asarray(file[address][part[:num_outer]])
        values = values[(slice(None),) * num_outer + part[num_outer:]]
        return complex_of(values[..., 0], values[..., 1]) if is_pair else values

    if not shape or _matlab_class(dataset) not in {None, *_MATLAB_NUMBERS}:
        return None
    return Variable(shape, read, is_complex=True) if is_pair else of_elements(shape, element, read)


def _matlab(path: Path, item: Any, budget: Budget, depth: int) -> Found:
    """A struct is a group. A cell array, and each field of a struct array, is a dataset of references."""
    budget.spend(depth)
    if "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs:
        return {}
    found: Found = {}
    if isinstance(item, h5py.Group):
        for field in item:
            found |= under(f".{field}", _matlab(path, item[field], budget, depth + 1))
    elif h5py.check_ref_dtype(item.dtype):
        if item.size > MAX_ENTRIES:
            raise ValueError(f"it has more than {MAX_ENTRIES:,} cells; save one array instead")
        cells = [_matlab(path, item.file[one], budget, depth + 1) if one else {} for one in item[...].flat]
        found = stacked(cells, item.shape[::-1])
    elif stored := _dataset(path, item, item.ref):
        # MATLAB stores columns first, so HDF5 shows its axes in reverse.
        read = partial(_reversed, stored)
        found[""] = replace(stored, shape=stored.shape[::-1], read=read, from_matlab=True)
    return found


def _reversed(stored: Variable, part: Selection) -> Any:
    return stored.read(part[::-1]).T


def _matlab_class(item: Any) -> str | None:
    name = item.attrs.get("MATLAB_class")
    return None if name is None else str(np.asarray(name).astype(str).item())
