"""The bridge between Sionna's layout of a channel and the optimiser's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, complex_array, count
from grs_sionna.link.slot import holding_still, receive_axis
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.grid import Grid, used_subcarriers

_H_FREQ = "batch, users, rx antennas, transmitters, antennas, symbols, fft_size"


def from_h_freq(
    h_freq: Tensor, resource_grid: Grid | None = None, symbol: int = 0, *, rx_antennas: int | None = None
) -> Tensor:
    """Sionna's channel as the optimiser takes it: `[batch, users, subcarriers, (rx_antennas,) antennas]`.

    A tensor in a graph, or one whose gradient is recorded, stays a tensor, and gradients pass, also under
    XLA. All else becomes a NumPy array.

    Args:
        h_freq: `[batch, users, rx antennas, 1, antennas, symbols, fft_size]`, or one slot without the batch
            axis, as the ray tracer's `paths.cfr()` gives it. The values are not scaled or conjugated.
        resource_grid: if given, only its effective subcarriers are kept.
        symbol: the OFDM symbol whose channel is taken.
        rx_antennas: without it, one receive antenna gets no axis, and more than the transmitter has are
            refused as the sign of an uplink.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> grs.phy.from_h_freq(np.ones((5, 3, 1, 1, 4, 14, 12), np.complex64)).shape
    (5, 3, 12, 4)
    """
    if backend.must_stay_tensor(h_freq):
        return tensor_from_h_freq(h_freq, resource_grid, symbol, rx_antennas)
    h = complex_array("h_freq", channel_array(h_freq), _H_FREQ)
    _check_slot(h.shape, resource_grid, symbol)
    has_axis = receive_axis_of(h.shape[2], h.shape[4], rx_antennas)
    h = h[:, :, :, 0, :, symbol].transpose(0, 1, 4, 2, 3)
    h = h if has_axis else h[:, :, :, 0]
    return h if resource_grid is None else h[:, :, used_subcarriers(resource_grid)]


def receive_axis_of(found: int, num_antennas: int, rx_antennas: int | None) -> int | None:
    """The optimiser's `rx_antennas` for a channel with `found` of them, which the caller may name."""
    if rx_antennas is None:
        _refuse_uplink(found, num_antennas)
    elif found != count("rx_antennas", rx_antennas):
        raise ValueError(
            f"the channel has {found} receive antennas for each user, but rx_antennas is {rx_antennas}"
        )
    return rx_antennas or receive_axis(found)


def check_made_for(rx_antennas: int | None, found: int, num_antennas: int) -> None:
    """Refuse a channel with `found` receive antennas, for a design or a loading with other `rx_antennas`."""
    if found != (rx_antennas or 1):
        _refuse_uplink(found, num_antennas if rx_antennas is None else None)
        raise ValueError(
            f"the channel has {found} receive antennas for each user, but the beams were made for "
            f"{rx_antennas or 1}; design them with rx_antennas={found}"
        )


def with_receive_antennas(channel: Any, grid: Grid, rx_antennas: int | None) -> Any:
    """A plain array, which has that axis if `rx_antennas` is given, in Sionna's layout. All else stays."""
    is_model = callable(channel) or (isinstance(channel, Sequence) and all(map(callable, channel)))
    if rx_antennas is None or channel is None or is_model or (h := channel_array(channel)).ndim == 7:
        return channel
    return to_h_freq(h, grid, rx_antennas=rx_antennas)


def channel_array(channel: Any) -> NDArray[Any]:
    """A channel's values. The ray tracer's six axes get a batch axis, and its (real, imaginary) is joined."""
    array = backend.to_numpy(channel)
    if isinstance(channel, tuple) and array.ndim == 7 and len(array) == 2 and np.isrealobj(array):
        array = array[0] + 1j * array[1]
    return array[None] if array.ndim == 6 else array


def tensor_from_h_freq(
    h_freq: Tensor, resource_grid: Grid | None, symbol: int, rx_antennas: int | None = None
) -> Tensor:
    """`from_h_freq` from tensor to tensor, also in an eager call."""
    h_freq = h_freq[None] if len(h_freq.shape) == 6 else h_freq
    _check_slot(h_freq.shape, resource_grid, symbol)
    h = backend.transpose(h_freq[:, :, :, 0, :, symbol], [0, 1, 4, 2, 3])
    h = h if receive_axis_of(h_freq.shape[2], h_freq.shape[4], rx_antennas) else h[:, :, :, 0]
    return h if resource_grid is None else backend.take(h, used_subcarriers(resource_grid), 2)


def to_h_freq(h: Tensor, resource_grid: Grid, *, rx_antennas: int | None = None) -> Tensor:
    """The inverse of `from_h_freq`, for a channel that holds still over the slot and is 0 on empty carriers.

    A tensor in a graph, or one whose gradient is recorded, stays a tensor. All else becomes a NumPy array.

    Args:
        h: `[users, subcarriers, antennas]` or `[batch, users, subcarriers, antennas]`.
        resource_grid: a Sionna `ResourceGrid` with that many effective subcarriers.
        rx_antennas: those of each user, if `h` has an axis for them before the last.

    Returns:
        `[batch, users, rx antennas, 1, antennas, 1, fft_size]`. The one symbol broadcasts in Sionna's blocks.

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> grs.phy.to_h_freq(np.ones((3, 12, 4)), ResourceGrid(14, 12, 30e3)).shape
    (1, 3, 1, 1, 4, 1, 12)
    """
    is_tensor = backend.must_stay_tensor(h)
    axes = f"users, subcarriers, {'' if rx_antennas is None else 'rx_antennas, '}antennas"
    num_axes = axes.count(",") + 1
    if not is_tensor:
        h = complex_array("h", h, axes, f"batch, {axes}")
    elif len(h.shape) not in (num_axes, num_axes + 1):
        raise ValueError(
            f"h must have shape [{axes}], with or without a batch axis in front, got {list(h.shape)}"
        )
    h, used = h[None] if len(h.shape) == num_axes else h, used_subcarriers(resource_grid)
    h = h[:, :, :, None] if rx_antennas is None else h
    receive_axis_of(h.shape[3], h.shape[4], rx_antennas)
    if h.shape[2] != len(used):
        raise ValueError(f"h has {h.shape[2]} subcarriers, but the resource grid uses {len(used)}")
    if is_tensor:
        precision, device = backend.precision_of(h), backend.device_of(h)
        to_bins = backend.as_complex(used[:, None] == np.arange(resource_grid.fft_size), precision, device)
        on_bins = backend.einsum("bunrm,nf->burmf", backend.as_complex(h, precision, device), to_bins)
        return on_bins[:, :, :, None, :, None]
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
    """Raise a `ValueError` unless a shape in Sionna's layout is that of a downlink of this size."""
    if len(shape) != 7:
        raise ValueError(f"the channel must have Sionna's shape [{_H_FREQ}], got {list(shape)}")
    if shape[3] != 1:
        _refuse_uplink(shape[2], shape[4])
        raise ValueError(
            f"the channel has {shape[3]} transmitters, but only a downlink from 1 base station is "
            "supported. "
            "Set a topology with one, or keep one with h[:, :, :, :1]"
        )
    for what, found, expected in (("antennas", shape[4], num_antennas), ("FFT bins", shape[6], fft_size)):
        if expected not in (None, found):
            raise ValueError(f"the channel must have {expected} {what}, got {found}")


def _refuse_uplink(rx_antennas: int | None, num_antennas: int | None) -> None:
    if rx_antennas and num_antennas and rx_antennas > num_antennas:
        raise ValueError(
            f"the channel looks like an uplink: each receiver has {rx_antennas} antennas, and each "
            f'transmitter {num_antennas}. Build the model with direction="downlink". If it is one, pass '
            f"rx_antennas={rx_antennas}"
        )
