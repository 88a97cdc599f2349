"""The numeric arrays in `.npy`, `.npz`, MATLAB and HDF5 files. Nothing is ever unpickled."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from grs_sionna.files.matlab_5 import matlab_5_variables
from grs_sionna.files.variables import Found, Selection, Variable, of_elements, refuse_if_large

_MATLAB_5_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}


def variables(path: Path) -> Found:
    """The file's numeric arrays by name. The format is told from the content, not from the suffix."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a file")
    with path.open("rb") as file:
        start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            file.seek(0)
            variable = _numpy(file, path.stat().st_size, partial(_mapped, path, 0))
            return {path.stem: variable} if variable else {}
    if start.startswith(b"PK"):
        return _npz(path)
    if start[124:] in _MATLAB_5_BYTE_ORDERS:
        return matlab_5_variables(path, _MATLAB_5_BYTE_ORDERS[start[124:]])

    from grs_sionna.files.hdf5 import hdf5_variables  # h5py takes time to import.

    return hdf5_variables(path, from_matlab=start.startswith(b"MATLAB"))


def _numpy(file: IO[bytes], num_bytes: int, reader: Callable[..., Any]) -> Variable | None:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    variable = of_elements(shape, dtype, partial(reader, file.tell(), shape, dtype, "F" if fortran else "C"))
    if variable and file.tell() + math.prod(shape) * dtype.itemsize > num_bytes:
        raise ValueError("it is cut short")
    return variable


def _mapped(path: Path, start: int, offset: int, shape: Any, dtype: Any, order: Any, part: Selection) -> Any:
    # A new map for each piece, so that the pages read so far do not stay with the process.
    return np.array(np.memmap(path, dtype, "r", start + offset, shape, order)[part])


def _npz(path: Path) -> Found:
    @cache
    def unpacked(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def whole(name: str, _offset: int, shape: Any, dtype: Any, _order: Any, part: Selection) -> Any:
        refuse_if_large(math.prod(shape) * dtype.itemsize, "np.save or np.savez")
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
                if variable := _numpy(file, member.file_size, reader):
                    found[name] = variable
    return found
