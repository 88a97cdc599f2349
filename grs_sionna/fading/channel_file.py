"""Channels from a file, brought into the layout `[slots, users, subcarriers, antennas]`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.fading.containers import MAX_BYTES_AT_ONCE, Variable, variables

AXES = ("slots", "users", "subcarriers", "antennas")
_SIONNA_AXES = ("slots", "users", "rx_ant", "tx", "antennas", "symbol", "subcarriers")


class ChannelFile:
    """Channels in a `.npy`, `.npz`, MATLAB (v5 to v7.3) or HDF5 file, read a few slots at a time.

    Args:
        path: the file.
        variable: the array's name. It may be left out if the file has only one numeric array.
        axes: the names of the array's axes in order, from "slots", "users", "subcarriers" and "antennas".
            One that is left out has length 1. The default is that order, with missing leading axes allowed.
            Seven axes are Sionna's `[batch, rx, rx_ant, tx, tx_ant, symbol, fft]`, of which the first OFDM
            symbol is read.
        conjugate: true if the file follows the `h^H w` convention of most papers.

    Attributes:
        shape: `(slots, users, subcarriers, antennas)`.
        contents: the file's variables and their shapes, as text.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        variable: str | None = None,
        axes: Sequence[str] | None = None,
        *,
        conjugate: bool = False,
    ) -> None:
        self.path, self._conjugate = Path(path), conjugate
        with self._reading():
            found = variables(self.path)
        self.contents = ", ".join(f"{name!r} {list(entry.shape)}" for name, entry in found.items())
        self._variable = self._choose(found, variable)
        self._axes = self._name_axes(axes)
        sizes = dict(zip(self._axes, self._variable.shape, strict=True))
        if sizes.get("rx_ant", 1) != 1 or sizes.get("tx", 1) != 1:
            raise self._refusal("Sionna's layout must have one transmitter, and one antenna at each receiver")
        if 0 in sizes.values():
            raise self._refusal("the array is empty")
        self.shape = tuple(sizes.get(axis, 1) for axis in AXES)

    def read(self, start: int = 0, stop: int | None = None) -> Complex:
        """The slots from `start` up to `stop`, by default all: `[slots, users, subcarriers, antennas]`."""
        stop = self.shape[0] if stop is None else stop
        if not 0 <= start < stop <= self.shape[0]:
            raise ValueError(f"{self.path} has {self.shape[0]} slots, so it has no slots {start} to {stop}")
        if (size := 16 * (stop - start) * math.prod(self.shape[1:])) > MAX_BYTES_AT_ONCE:
            raise ValueError(
                f"{self.path}: {stop - start} slots take {size / 2**30:.1f} GiB, past the limit of "
                f"{MAX_BYTES_AT_ONCE // 2**30} GiB; read fewer at once"
            )
        parts = {"slots": slice(start, stop), "symbol": slice(1)}
        with self._reading():
            values = self._variable.read(tuple(parts.get(axis, slice(None)) for axis in self._axes))
        order = [self._axes.index(axis) for axis in AXES if axis in self._axes]
        values = np.moveaxis(values, order, range(len(order))).reshape(stop - start, *self.shape[1:])
        return np.array(values.conj() if self._conjugate else values, dtype=np.complex128, order="C")

    def _choose(self, found: dict[str, Variable], name: str | None) -> Variable:
        if not found:
            raise ValueError(
                f"{self.path} holds no plain numeric array. Pickled objects, cells and structs are not read: "
                "save the channels as one complex array"
            )
        if name is None:
            if len(found) > 1:
                raise self._refusal("it has several arrays, so name one with `variable`")
            return next(iter(found.values()))
        if name.lstrip("/") not in found:
            raise self._refusal(f"it has no numeric variable {name!r}")
        return found[name.lstrip("/")]

    def _name_axes(self, axes: Sequence[str] | None) -> tuple[str, ...]:
        ndim = len(self._variable.shape)
        if axes is None:
            if ndim == len(_SIONNA_AXES):
                return _SIONNA_AXES
            if not 1 <= ndim <= len(AXES):
                raise self._refusal(f"the array must have 1 to 4 axes, or Sionna's 7, but has {ndim}")
            return AXES[-ndim:]
        if not set(axes) <= set(AXES) or len(set(axes)) < len(axes):
            raise ValueError(f"axes must be a list of distinct names from {list(AXES)}, got {axes!r}")
        # MATLAB drops trailing axes of length 1.
        if len(axes) < ndim or (len(axes) > ndim and not self._variable.from_matlab):
            raise self._refusal(f"`axes` names {len(axes)} axes, but the array has {ndim}")
        return tuple(axes[:ndim])

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self.path}: {reason}. The file holds {self.contents}")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each format's library has its own exceptions for a damaged file.
            reason = getattr(error, "strerror", None) or error
            raise ValueError(f"{self.path} cannot be read: {reason}") from error
