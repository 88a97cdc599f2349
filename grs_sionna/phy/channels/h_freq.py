"""The bridge between Sionna's layout of a channel and the optimiser's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, complex_array, count
from grs_sionna.link.slot import holding_still
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.grid import Grid, used_subcarriers

_H_FREQ = "batch, users, rx antennas, transmitters, antennas, symbols, fft_size"


def from_h_freq(h_freq: Tensor, resource_grid: Grid | None = None, symbol: int = 0) -> Tensor:
    """Sionna's channel as the optimiser takes it, slot by slot: `[batch, users, subcarriers, antennas]`.

    A tensor in a graph, or one whose gradient is recorded, stays a tensor. All else becomes a NumPy array.

    Args:
        h_freq: `[batch, users, 1, 1, antennas, symbols, fft_size]`, or one slot without the batch axis, as
            the ray tracer's `paths.cfr()` gives it. The values are not scaled or conjugated.
        resource_grid: if given, only its effective subcarriers are kept.
        symbol: the OFDM symbol whose channel is taken.
    """
    if backend.must_stay_tensor(h_freq):
        return tensor_from_h_freq(h_freq, resource_grid, symbol)
    h = complex_array("h_freq", channel_array(h_freq), _H_FREQ)
    _check_slot(h.shape, resource_grid, symbol)
    h = h[:, :, 0, 0, :, symbol].swapaxes(-1, -2)
    return h if resource_grid is None else h[:, :, used_subcarriers(resource_grid)]


def channel_array(channel: Any) -> NDArray[Any]:
    """A channel's values. The ray tracer's six axes get a batch axis, and its (real, imaginary) is joined."""
    array = backend.to_numpy(channel)
    if isinstance(channel, tuple) and array.ndim == 7 and len(array) == 2 and np.isrealobj(array):
        array = array[0] + 1j * array[1]
    return array[None] if array.ndim == 6 else array


def tensor_from_h_freq(h_freq: Tensor, resource_grid: Grid | None, symbol: int) -> Tensor:
    """`from_h_freq` from tensor to tensor, also in an eager call."""
    h_freq = h_freq[None] if len(h_freq.shape) == 6 else h_freq
    _check_slot(h_freq.shape, resource_grid, symbol)
    h = backend.transpose(h_freq[:, :, 0, 0, :, symbol], [0, 1, 3, 2])
    return h if resource_grid is None else backend.take(h, used_subcarriers(resource_grid), 2)


def to_h_freq(h: Tensor, resource_grid: Grid) -> Tensor:
    """The inverse of `from_h_freq`, for a channel that holds still over the slot and is 0 on empty carriers.

    A tensor in a graph, or one whose gradient is recorded, stays a tensor. All else becomes a NumPy array.

    Args:
        h: `[users, subcarriers, antennas]` or `[batch, users, subcarriers, antennas]`.
        resource_grid: a Sionna `ResourceGrid` with that many effective subcarriers.

    Returns:
        `[batch, users, 1, 1, antennas, 1, fft_size]`, whose one symbol broadcasts in Sionna's blocks.
    """
    is_tensor = backend.must_stay_tensor(h)
    if not is_tensor:
        h = complex_array("h", h, "users, subcarriers, antennas", "batch, users, subcarriers, antennas")
    elif len(h.shape) not in (3, 4):
        raise ValueError(
            "h must have shape [users, subcarriers, antennas], with or without a batch axis in front, "
            f"got {list(h.shape)}"
        )
    h, used = h[None] if len(h.shape) == 3 else h, used_subcarriers(resource_grid)
    if h.shape[2] != len(used):
        raise ValueError(f"h has {h.shape[2]} subcarriers, but the resource grid uses {len(used)}")
    if is_tensor:
        precision, device = backend.precision_of(h), backend.device_of(h)
        to_bins = backend.as_complex(used[:, None] == np.arange(resource_grid.fft_size), precision, device)
        on_bins = backend.einsum("bunm,nf->bumf", backend.as_complex(h, precision, device), to_bins)
        return on_bins[:, :, None, None, :, None]
    return on_all_bins(holding_still(h), resource_grid)


def in_slot_layout(h_freq: Complex, resource_grid: Grid) -> Complex:
    """From Sionna's layout to that of a `Slot`."""
    h = h_freq[:, :, :, 0][..., used_subcarriers(resource_grid)]
    return h.transpose(0, 1, 4, 5, 2, 3)


def on_all_bins(h: Complex, resource_grid: Grid) -> Complex:
    """The inverse of `in_slot_layout`."""
    used = h.transpose(0, 1, 4, 5, 2, 3)[:, :, :, None]
    h_freq = np.zeros((*used.shape[:-1], resource_grid.fft_size), dtype=np.complex128)
    h_freq[..., used_subcarriers(resource_grid)] = used
    return h_freq


def _check_slot(shape: Sequence[int], resource_grid: Grid | None, symbol: int) -> None:
    check_h_freq(shape, fft_size=None if resource_grid is None else resource_grid.fft_size)
    count("symbol", symbol, least=0)
    if shape[5] is not None and symbol >= shape[5]:
        raise ValueError(f"symbol must be under {shape[5]}, the number of OFDM symbols, got {symbol}")


def check_h_freq(
    shape: Sequence[int], *, num_antennas: int | None = None, fft_size: int | None = None
) -> None:
    """Raise a `ValueError` unless a shape in Sionna's layout is that of a MISO downlink of this size."""
    if len(shape) != 7:
        raise ValueError(f"the channel must have Sionna's shape [{_H_FREQ}], got {list(shape)}")
    if None not in (shape[2], shape[4]) and shape[2] > shape[4]:
        raise ValueError(
            f"the channel looks like an uplink: each receiver has {shape[2]} antennas, and each transmitter "
            f'{shape[4]}. Build the model with direction="downlink", for users with one antenna each'
        )
    if shape[2] != 1:
        raise ValueError(
            f"the channel has {shape[2]} receive antennas for each user, but only 1 is supported. "
            "Give the users one antenna with one polarisation, or keep one with h[:, :, :1]"
        )
    if shape[3] != 1:
        raise ValueError(
            f"the channel has {shape[3]} transmitters, but only a downlink from 1 base station is "
            "supported. "
            "Set a topology with one, or keep one with h[:, :, :, :1]"
        )
    for what, found, expected in (("antennas", shape[4], num_antennas), ("FFT bins", shape[6], fft_size)):
        if expected not in (None, found):
            raise ValueError(f"the channel must have {expected} {what}, got {found}")
