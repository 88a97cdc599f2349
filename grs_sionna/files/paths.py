"""Sionna's paths `(a, tau)` as a frequency response."""

from dataclasses import replace
from typing import Any

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.files.variables import MAX_BYTES_AT_ONCE, Selection, Variable, joined

LAYOUT = (
    "gains [slots, users, rx_antennas, transmitters, antennas, paths, times] with real delays "
    "[slots, users, transmitters, paths] or [slots, users, rx_antennas, transmitters, antennas, paths], "
    "both with or both without slots"
)


def as_paths(a: Variable, tau: Variable) -> tuple[Variable, Variable] | None:
    """Both with the same axes up to the paths, or None unless they have Sionna's `LAYOUT` in just one way."""
    readings = [(a, 6), (a, 7)]
    if not a.is_complex and a.shape[:1] == (2,):  # The ray tracer's (real, imaginary), saved as one array.
        readings.append((joined(_entry(a, 0), _entry(a, 1)), 6))
    fitting = []
    for stored, num_axes in readings:
        shape = _padded(stored, num_axes)
        if len(shape) != num_axes or tau.is_complex:
            continue
        gains = _with_ones(stored, shape, range(len(stored.shape)))
        *slots, users, _, transmitters, _, paths, _ = shape
        if _padded(tau, num_axes - 1) == shape[:-1]:
            fitting.append((gains, _with_ones(tau, shape[:-1], range(len(tau.shape)))))
        elif _padded(tau, num_axes - 3) == (*slots, users, transmitters, paths):
            places = [axis for axis in range(num_axes - 1) if axis - len(slots) not in (1, 3)]
            shared = (*slots, users, 1, transmitters, 1, paths)
            fitting.append((gains, _with_ones(tau, shared, places[: len(tau.shape)])))
    return fitting[0] if len(fitting) == 1 else None


def frequency_response(a: Variable, tau: Variable, frequencies: Real) -> Variable:
    """`h(f) = sum_p a_p exp(-2j pi f tau_p)` of what `as_paths` gives: `[..., times, subcarriers]`."""

    def read(part: Selection) -> Any:
        *links, times, subcarriers = part
        gains = a.read((*links, slice(None), times))
        delays = tau.read((*links, slice(None))).astype(np.float64)
        kept = frequencies[subcarriers]
        if 16 * delays.size * kept.size > MAX_BYTES_AT_ONCE:
            raise ValueError("the phases of its paths take too much memory; read fewer slots or users")
        return gains.swapaxes(-1, -2) @ np.exp(-2j * np.pi * delays[..., None] * kept)

    shape = (*a.shape[:-2], a.shape[-1], len(frequencies))
    return Variable(shape, read, is_complex=True, linked_files=a.linked_files + tau.linked_files)


def _padded(variable: Variable, num_axes: int) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length 1."""
    return variable.shape + (1,) * (num_axes - len(variable.shape)) * variable.from_matlab


def _with_ones(variable: Variable, shape: tuple[int, ...], places: range | list[int]) -> Variable:
    """The variable's axes stand at `places`. The others have length 1, whichever part is asked for."""
    added = tuple(axis for axis in range(len(shape)) if axis not in places)

    def read(part: Selection) -> Any:
        return np.expand_dims(variable.read(tuple(part[axis] for axis in places)), added)

    return replace(variable, shape=shape, read=read)


def _entry(variable: Variable, index: int) -> Variable:
    def read(part: Selection) -> Any:
        return variable.read((slice(index, index + 1), *part))[0]

    return replace(variable, shape=variable.shape[1:], read=read)
