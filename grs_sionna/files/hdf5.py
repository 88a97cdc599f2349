"""The numeric arrays in HDF5 files, which include MATLAB's of v7.3."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from grs_sionna.files.variables import (
    MAX_DEPTH,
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
_FILTERS = {307: "BZip2", 32001: "Blosc", 32004: "LZ4", 32008: "Bitshuffle", 32015: "Zstd", 32026: "Blosc2"}


def hdf5_variables(path: Path, *, from_matlab: bool) -> Found:
    """The file's arrays by name: paths such as `run/H`, or for MATLAB dotted names."""
    if not h5py.is_hdf5(path):
        raise ValueError("it is not a .npy, .npz, HDF5 or MATLAB file (in Octave, save with -v7)")
    with ExitStack() as open_files:
        file = open_files.enter_context(_opened(path))
        if not from_matlab:
            return _Walk(path, open_files).arrays(file)
        found: Found = {}
        budget = Budget()
        for name in (name for name in file if not name.startswith("#")):
            found |= under(name, _matlab(path, file[name], budget, depth=0))
        return found


class _BrokenLinkError(Exception):
    """Says why a link is not followed."""


class _Walk:
    """Lists the arrays under all their names. HDF5 would follow a link to any file, so that is done here."""

    def __init__(self, path: Path, open_files: ExitStack) -> None:
        self._path, self._open_files = path, open_files
        self._budget = Budget()
        self._seen: set[tuple[Path, int]] = set()
        self._linked: dict[Path, Any] = {}

    def arrays(self, group: Any, above: tuple[Any, ...] = ()) -> Found:
        found: Found = {}
        for name in group:
            self._budget.spend(len(above))
            try:
                item = self._follow(group, name, depth=0)
            except _BrokenLinkError as error:
                found[str(name)] = Variable((), lambda _: None, is_complex=False, flaw=str(error))
                continue
            if isinstance(item, h5py.Group) and item not in (*above, group):
                found |= under(f"{name}/", self.arrays(item, (*above, group)))
            elif isinstance(item, h5py.Dataset) and (variable := self._array(item)):
                found[str(name)] = variable
        return found

    def _array(self, dataset: Any) -> Variable | None:
        path = Path(dataset.file.filename)
        identity = path, h5py.h5o.get_info(dataset.id).addr
        is_alias = identity in self._seen
        self._seen.add(identity)
        variable = _dataset(path, dataset, dataset.name)
        linked = () if path == self._path else (path,)
        return variable and replace(variable, is_alias=is_alias, linked_files=linked)

    def _follow(self, group: Any, name: str, depth: int) -> Any:
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            return group[name]
        if link is None or depth > MAX_DEPTH:
            raise _BrokenLinkError(f"it links to {name!r}, which leads to nothing")
        self._budget.spend(depth=0)
        if isinstance(link, h5py.ExternalLink):
            item = self._beside(link.filename)
        else:
            item = group.file if link.path.startswith("/") else group
        for step in link.path.split("/"):
            if step not in ("", "."):
                item = self._follow(item, step, depth + 1)
        return item

    def _beside(self, name: str) -> Any:
        folder = self._path.parent
        path = folder / Path(name).name
        if (folder / name).parent.resolve() != folder.resolve() or not h5py.is_hdf5(path):
            raise _BrokenLinkError(f"it links to {name!r}, which is no HDF5 file in the same folder")
        if path not in self._linked:
            try:
                self._linked[path] = self._open_files.enter_context(_opened(path))
            except OSError:
                raise _BrokenLinkError(f"it links to {name!r}, which cannot be opened") from None
        return self._linked[path]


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
    variable = Variable(shape, read, is_complex=True) if is_pair else of_elements(shape, element, read)
    return variable and replace(variable, flaw=_missing_filter(dataset))


def _missing_filter(dataset: Any) -> str | None:
    """Why the dataset cannot be decompressed, if so."""
    settings = dataset.id.get_create_plist()
    for position in range(settings.get_nfilters()):
        number, _, _, name = settings.get_filter(position)
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import_module("hdf5plugin")  # Which registers its filters.
        if h5py.h5z.filter_avail(number):
            continue
        # A writer may skip a filter, and then sets its bit in the chunk's mask.
        masks = (dataset.id.get_chunk_info(n).filter_mask for n in range(dataset.id.get_num_chunks()))
        if any(not mask >> position & 1 for mask in masks):
            name = _FILTERS.get(number) or name.decode("latin-1") or "number"
            return (
                f"it needs the HDF5 filter {name} ({number}); install the package hdf5plugin, which has the "
                "common ones, or save it with gzip"
            )
    return None


def _matlab(path: Path, item: Any, budget: Budget, depth: int) -> Found:
    """A struct is a group. A cell array, and each field of a struct array, is a dataset of references."""
    budget.spend(depth)
    if "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs:
        return {}
    found: Found = {}
    if isinstance(item, h5py.Group):
        for field in item:
            inner = item[field]
            if _is_references(inner) and _matlab_class(inner) is None:
                found |= _cells(path, inner, budget, depth + 1, f".{field}")
            else:
                found |= under(f".{field}", _matlab(path, inner, budget, depth + 1))
    elif _is_references(item):
        found = _cells(path, item, budget, depth, "")
    elif stored := _dataset(path, item, item.ref):
        # MATLAB stores columns first, so HDF5 shows its axes in reverse.
        read = partial(_reversed, stored)
        found[""] = replace(stored, shape=stored.shape[::-1], read=read, from_matlab=True)
    return found


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and bool(h5py.check_ref_dtype(item.dtype))


def _cells(path: Path, item: Any, budget: Budget, depth: int, field: str) -> Found:
    if item.size > MAX_ENTRIES:
        raise ValueError(f"it has more than {MAX_ENTRIES:,} cells; save one array instead")
    cells = [_matlab(path, item.file[one], budget, depth + 1) if one else {} for one in item[...].flat]
    return stacked([under(field, cell) for cell in cells], item.shape[::-1])


def _reversed(stored: Variable, part: Selection) -> Any:
    return stored.read(part[::-1]).T


def _matlab_class(item: Any) -> str | None:
    name = item.attrs.get("MATLAB_class")
    return None if name is None else str(np.asarray(name).astype(str).item())
