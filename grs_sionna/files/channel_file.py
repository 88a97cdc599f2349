"""Channels from a file, brought into the layout `[slots, users, subcarriers, (rx_antennas,) antennas]`."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex
from grs_sionna.files.choice import chosen, named
from grs_sionna.files.containers import variables
from grs_sionna.files.paths import LAYOUT, as_paths, frequency_response
from grs_sionna.files.variables import MAX_BYTES_AT_ONCE, Found, Variable, complex_of

AXES = ("slots", "users", "subcarriers", "antennas")
_TRACER_AXES = ("users", "rx_antennas", "transmitters", "antennas", "symbols", "subcarriers")
_WITH_RECEIVE_AXIS = ("slots", "users", "subcarriers", "rx_antennas", "antennas")
_SINGLE_AXES = ("transmitters", "symbols")
"""The axes of which one entry is read."""
_MAX_LISTED = 20


class ChannelFileWarning(UserWarning):
    """The file is read, but perhaps not as it is meant."""


class RealChannelWarning(ChannelFileWarning):
    """The array is real, so it may be only one part of the channel."""


class ChannelFileError(ValueError):
    """A file that cannot be read as asked. `argument` names the argument of `ChannelFile` to mend."""

    def __init__(self, argument: str, message: str) -> None:
        super().__init__(message)
        self.argument = argument

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.argument, str(self))


class ChannelFile:
    """Channels in a `.npy`, `.npz`, MATLAB (v5 to v7.3) or HDF5 file, read a few slots at a time.

    Args:
        path: the file.
        variable: the array's name, such as "H", a struct's field "run.csi.H" or a cell "H{2}". It may be
            left out if only one array can be the channel. Two names of real arrays are the real and the
            imaginary part. Any other list is the first axis, which `axes` must name.
        axes: the names of the array's axes in order, from "slots", "users", "subcarriers", "antennas",
            "parts" (real and imaginary), "rx_antennas", "transmitters" and "symbols". One that is left out
            has length 1. The default is the first four, with missing leading axes allowed. The axes of a
            cell array come first, and by default count the users. Seven axes are Sionna's
            `[batch, rx, rx_ant, tx, tx_ant, symbol, fft]`, and six are one slot of its ray tracer.
        conjugate: true if the file follows the `h^H w` convention of most papers.
        select: an axis's name -> the entries to keep, counted from 0: one index, a list, a slice, or a
            mapping with "start", "stop" or "step". By default all are kept, but only the first symbol.
        delays: if the array holds the gains of Sionna's paths, the name of their delays in seconds and the
            subcarriers' baseband frequencies in Hz, as in `("tau", frequencies)`. `axes` and `select` then
            apply to the response, as Sionna's `cir_to_ofdm_channel` gives it.

    Attributes:
        shape: `(slots, users, subcarriers, antennas)`, of what is selected. Several receive antennas have
            an axis before the last.
        contents: the file's variables and their shapes, as text.
        caution: the text of the warning that a doubtful reading raises, or None.

    >>> import numpy as np
    >>> import tempfile
    >>> import grs_sionna as grs
    >>> from scipy.io import savemat
    >>> H = np.full((4, 8, 10), 1j)  # 4 antennas, 8 users and 10 slots.
    >>> axes, select = ["antennas", "users", "slots"], {"users": [0, 3]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     savemat(f"{folder}/h.mat", {"run": {"H": H}, "fc": 3.5e9})
    ...     file = grs.fading.ChannelFile(f"{folder}/h.mat", "run.H", axes, select=select)
    ...     file.shape, file.read(0, 1).shape
    ((10, 2, 1, 4), (1, 2, 1, 4))
    """

    def __init__(
        self,
        path: str | PathLike[str],
        variable: str | Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        *,
        conjugate: bool = False,
        select: Mapping[str, Any] | None = None,
        delays: tuple[str, ArrayLike] | None = None,
    ) -> None:
        self.path, self._conjugate = Path(path), conjugate
        with self._reading():
            found = variables(self.path)
        self.contents = _listed(found)
        stored, doubt = self._choose(found, variable, axes, delays)
        doubts = [doubt] if doubt else []
        if delays is None:
            self._variable = stored
            doubts += _signs_of_paths(stored, found)
        else:
            stored, self._variable = self._response(stored, found, delays)
        if 0 in self._variable.shape:
            raise self._refusal("variable", "the array is empty")
        self._axes = self._name_axes(axes)
        self._kept = self._select(select or {})
        self._layout = _WITH_RECEIVE_AXIS if len(self._kept["rx_antennas"]) > 1 else AXES
        self.shape = tuple(len(self._kept[axis]) for axis in self._layout)
        is_real = not stored.is_complex and "parts" not in self._axes
        if is_real:
            doubts.append(
                "the array is real, so the imaginary part is taken as 0. If that is stored apart, name both, "
                'as in variable = ["re", "im"], or name its axis "parts" in `axes`'
            )
        self.caution = None
        if doubts:
            self.caution = f"{self.path}: {'. Also, '.join(doubts)}. The file holds {self.contents}"
            warnings.warn(self.caution, RealChannelWarning if is_real else ChannelFileWarning, stacklevel=2)

    def read(self, start: int = 0, stop: int | None = None) -> Complex:
        """The slots from `start` up to `stop`, by default all, with the axes of `shape`."""
        stop = self.shape[0] if stop is None else stop
        if not 0 <= start < stop <= self.shape[0]:
            raise ValueError(f"{self.path} has {self.shape[0]} slots, so it has no slots {start} to {stop}")
        self._check_size(stop - start, math.prod(self.shape[1:]))
        slots = self._kept["slots"][start:stop]
        # Listed slots may lie far apart.
        pieces = [slots] if isinstance(slots, range) else [[slot] for slot in slots]
        values = np.concatenate([self._piece(self._kept | {"slots": piece}) for piece in pieces])
        return np.ascontiguousarray(values.conj() if self._conjugate else values, dtype=np.complex128)

    def _piece(self, kept: Mapping[str, Sequence[int]]) -> Any:
        """Reads the box around the kept entries, since not every format can read a list of them."""
        box = {axis: _around(kept[axis]) for axis in self._axes}
        num_slots = len(kept["slots"])
        self._check_size(num_slots, math.prod(map(len, box.values())) // num_slots)
        with self._reading():
            values = self._variable.read(tuple(slice(one.start, one.stop, one.step) for one in box.values()))
        for position, axis in enumerate(self._axes):
            if not isinstance(kept[axis], range):
                values = values.take(np.subtract(kept[axis], box[axis].start), position)
        order = [self._axes.index(axis) for axis in ("parts", *self._layout) if axis in self._axes]
        parts = np.moveaxis(values, order, range(len(order))).reshape(-1, num_slots, *self.shape[1:])
        return complex_of(*parts) if "parts" in self._axes else parts[0]

    def _check_size(self, num_slots: int, values_per_slot: int) -> None:
        if (size := 16 * num_slots * values_per_slot) > MAX_BYTES_AT_ONCE:
            raise ValueError(
                f"{self.path}: {num_slots} slots take {size / 2**30:.1f} GiB, past the limit of "
                f"{MAX_BYTES_AT_ONCE // 2**30} GiB; read fewer at once"
            )

    def _choose(
        self, found: Found, wanted: str | Sequence[str] | None, axes: Sequence[str] | None, delays: Any
    ) -> tuple[Variable, str | None]:
        if not found:
            raise ChannelFileError(
                "path",
                f"{self.path} holds no plain numeric array. Pickled objects, tables and sparse matrices are "
                "not read: save the channels as one complex array",
            )
        if wanted is None and delays is not None:  # Delays are real, so the gains are among the others.
            found = {name: one for name, one in found.items() if one.is_complex} or found
        with self._blaming("variable"):
            return chosen(found, wanted, axes)

    def _response(self, a: Variable, found: Found, delays: Any) -> tuple[Variable, Variable]:
        """The paths' gains, and their response."""
        with self._blaming("delays"):
            if not isinstance(delays, tuple | list) or len(delays) != 2:
                raise ValueError('give the name and the frequencies in Hz, as in delays=("tau", frequencies)')
            tau, frequencies = named(found, str(delays[0])), np.array(delays[1], dtype=np.float64)
            if frequencies.ndim != 1 or not np.isfinite(frequencies).all():
                raise ValueError("the frequencies must be a list of finite numbers")
            if not (paths := as_paths(a, tau)):
                raise ValueError(f"paths are {LAYOUT}, but these are {list(a.shape)} and {list(tau.shape)}")
        return paths[0], frequency_response(*paths, frequencies)

    def _name_axes(self, axes: Sequence[str] | None) -> tuple[str, ...]:
        if axes is None:
            return self._default_axes()
        shape, known = self._variable.shape, [*AXES, "parts", "rx_antennas", *_SINGLE_AXES]
        if not all(axis in known for axis in axes) or len(set(axes)) < len(axes):
            raise ChannelFileError(
                "axes", f"axes must be a list of distinct names from {known}, got {axes!r}"
            )
        # MATLAB drops trailing axes of length 1.
        if len(axes) < len(shape) or (len(axes) > len(shape) and not self._variable.from_matlab):
            raise self._refusal("axes", f"`axes` names {len(axes)} axes, but the array has {len(shape)}")
        sizes = dict(zip(axes, shape, strict=False))
        if "parts" in axes and (sizes.get("parts") != 2 or self._variable.is_complex):
            raise self._refusal("axes", 'the axis "parts" must have length 2, and the array must be real')
        return tuple(sizes)

    def _default_axes(self) -> tuple[str, ...]:
        shape, num_cell_axes = self._variable.shape, self._variable.num_cell_axes
        if num_cell_axes == 1 and len(shape) == 4:
            return ("users", "slots", "subcarriers", "antennas")
        if 1 <= len(shape) <= len(AXES):
            return AXES[-len(shape) :]
        if len(shape) == 7 and shape[0] == 2 and not self._variable.is_complex:
            raise self._refusal(
                "axes",
                "the first axis may be the real and the imaginary part, as the ray tracer gives them; if so, "
                f"set axes = {['parts', *_TRACER_AXES]}",
            )
        if len(shape) in (6, 7) and not num_cell_axes:
            return ("slots", *_TRACER_AXES)[-len(shape) :]
        raise self._refusal(
            "axes",
            f"the array has {len(shape)} axes, not 1 to 4 or Sionna's 6 or 7, so name them with `axes`; "
            'that of the real and the imaginary part is "parts"',
        )

    def _select(self, select: Mapping[str, Any]) -> dict[str, Sequence[int]]:
        """Each axis's name -> the indices that are kept."""
        sizes = dict.fromkeys((*AXES, "rx_antennas", *_SINGLE_AXES), 1)
        if not isinstance(select, Mapping) or not select.keys() <= sizes.keys():
            raise ChannelFileError("select", f"select must map names from {list(sizes)}, got {select!r}")
        sizes |= zip(self._axes, self._variable.shape, strict=True)
        kept: dict[str, Sequence[int]] = {axis: range(size) for axis, size in sizes.items()}
        for axis, wanted in {"symbols": 0, **select}.items():
            try:
                kept[axis] = _indices(wanted, sizes[axis])
            except ValueError as error:
                raise self._refusal("select", f"`select` for {axis} {error}") from None
        for axis in _SINGLE_AXES:
            if len(kept[axis]) > 1:
                raise self._refusal(
                    "select",
                    "the channel must have one transmitter and one symbol, but "
                    f"has {len(kept[axis])} {axis}; keep one, as in select = {{ {axis} = 0 }}",
                )
        return kept

    def _refusal(self, argument: str, reason: str) -> ChannelFileError:
        return ChannelFileError(argument, f"{self.path}: {reason}. The file holds {self.contents}")

    @contextmanager
    def _blaming(self, argument: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._refusal(argument, str(error)) from None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each format's library has its own exceptions for a damaged file.
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise ChannelFileError("path", f"{self.path} cannot be read: {reason:.500}") from error


def linked_files(file: ChannelFile) -> tuple[Path, ...]:
    """The other files that hold its numbers."""
    return file._variable.linked_files


def _indices(wanted: Any, size: int) -> Sequence[int]:
    """What `select` keeps of an axis. Unlike a slice, it never quietly keeps less than was asked for."""
    if isinstance(wanted, slice | range):
        wanted = {"start": wanted.start, "stop": wanted.stop, "step": wanted.step}
    if isinstance(wanted, Mapping):
        span = {"start": 0, "stop": size, "step": 1} | {k: v for k, v in wanted.items() if v is not None}
        if len(span) > 3 or not all(map(_is_index, span.values())) or not span["step"]:
            raise ValueError(f"takes start and stop from 0 and step from 1, got {dict(wanted)}")
        if not span["start"] < span["stop"] <= size:
            raise ValueError(f"needs start < stop <= {size}, got {span['start']} and {span['stop']}")
        return range(span["start"], span["stop"], min(span["step"], size))
    listed = wanted.tolist() if isinstance(wanted, np.ndarray) else wanted
    indices = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not indices or not all(_is_index(index) and index < size for index in indices):
        raise ValueError(f"takes indices from 0 to {size - 1}, got {wanted!r:.80}")
    if len(set(indices)) < len(indices):
        raise ValueError("lists an index twice")
    return [int(index) for index in indices]


def _is_index(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _around(indices: Sequence[int]) -> range:
    return indices if isinstance(indices, range) else range(min(indices), max(indices) + 1)


def _signs_of_paths(a: Variable, found: Found) -> list[str]:
    """A caution, if the file has an array that fits as the delays of `a`."""
    # Smaller arrays of MATLAB's, padded with axes of length 1, would fit by chance.
    names = [name for name, tau in found.items() if len(a.shape) > 4 and tau.shape and as_paths(a, tau)]
    return [
        f"the array is taken for a frequency response, but with {name!r} it looks like Sionna's paths. "
        f'If it is, set delays = "{name}"'
        for name in sorted(names, key=lambda name: "tau" not in name)[:1]
    ]


def _described(variable: Variable) -> str:
    return f"({variable.flaw:.300})" if variable.flaw and not variable.shape else str(list(variable.shape))


def _listed(found: Found) -> str:
    """Of many variables, the largest."""
    shown = set(sorted(found, key=lambda name: -math.prod(found[name].shape))[:_MAX_LISTED])
    text = ", ".join(f"{name!r:.200} {_described(one)}" for name, one in found.items() if name in shown)
    return text + (f" and {len(found) - len(shown):,} more" if len(found) > len(shown) else "")
