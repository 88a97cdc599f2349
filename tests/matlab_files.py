"""Writes MATLAB's v7.3 as MATLAB lays it out, from the values that `scipy.io.savemat` takes for v5."""

import h5py
import numpy as np


def cell(entries, shape=None):
    cells = np.empty(len(entries), dtype=object)
    for place, entry in enumerate(entries):
        cells[place] = entry
    return cells.reshape(shape or (1, -1))


def struct_array(field, entries):
    return np.rec.fromarrays([cell(entries)], names=field)


def save_73(path, variables):
    """HDF5 behind a text header, with reversed axes, complex numbers as records, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _write(group, name, value):
    if isinstance(value, dict):
        kind, struct = "struct", group.create_group(name)
        for field, inner in value.items():
            _write(struct, field, inner)
    elif isinstance(value, str):
        kind, group[name] = "char", np.array([[ord(char)] for char in value], dtype=np.uint16)
    elif (value := np.atleast_2d(value)).dtype.names:
        kind, struct = "struct", group.create_group(name)
        for field in value.dtype.names:
            _write_references(struct, field, value[field])
    elif value.dtype == object:
        kind = "cell"
        _write_references(group, name, value)
    elif np.iscomplexobj(value):
        kind, group[name] = "double", np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    else:
        kind, group[name] = "double", value.T
    group[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return group[name]


def _write_references(group, name, cells):
    store = group.file.require_group("#refs#")
    references = group.create_dataset(name, cells.T.shape, dtype=h5py.ref_dtype)
    for place, entry in np.ndenumerate(cells.T):
        references[place] = _write(store, str(len(store)), entry).ref
