"""The bridge between Sionna's layout of a channel and the optimiser's."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, complex_array, count
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.frame.grid import Grid, used_subcarriers

_H_FREQ = "batch, users, rx antennas, transmitters, antennas, symbols, fft_size"


def from_h_freq(h_freq: Tensor, resource_grid: Grid | None = None, symbol: int = 0) -> Complex:
    """Sionna's channel as the optimiser takes it, slot by slot: `[batch, users, subcarriers, antennas]`.

    Args:
        h_freq: `[batch, users, 1, 1, antennas, symbols, fft_size]`. The values are not scaled or conjugated.
        resource_grid: if given, only its effective subcarriers are kept.
        symbol: the OFDM symbol whose channel is taken.
    """
    h = complex_array("h_freq", backend.to_numpy(h_freq), _H_FREQ)
    check_h_freq(h.shape, fft_size=None if resource_grid is None else resource_grid.fft_size)
    if count("symbol", symbol, least=0) >= h.shape[5]:
        raise ValueError(f"symbol must be under {h.shape[5]}, the number of OFDM symbols, got {symbol}")
    h = h[:, :, 0, 0, :, symbol].swapaxes(-1, -2)
    return h if resource_grid is None else h[:, :, used_subcarriers(resource_grid)]


def to_h_freq(h: ArrayLike, resource_grid: Grid) -> Complex:
    """The inverse of `from_h_freq`, for a channel that holds still over the slot and is 0 on empty carriers.

    Args:
        h: `[users, subcarriers, antennas]` or `[batch, users, subcarriers, antennas]`.
        resource_grid: a Sionna `ResourceGrid` with that many effective subcarriers.

    Returns:
        `[batch, users, 1, 1, antennas, 1, fft_size]`, whose one symbol broadcasts in Sionna's blocks.
    """
    h = complex_array("h", h, "users, subcarriers, antennas", "batch, users, subcarriers, antennas")
    h, used = h.reshape(-1, *h.shape[-3:]), used_subcarriers(resource_grid)
    if h.shape[2] != len(used):
        raise ValueError(f"h has {h.shape[2]} subcarriers, but the resource grid uses {len(used)}")
    h_freq = np.zeros((*h.shape[:2], h.shape[3], resource_grid.fft_size), dtype=np.complex128)
    h_freq[..., used] = h.swapaxes(-1, -2)
    return h_freq[:, :, None, None, :, None]


def check_h_freq(
    shape: Sequence[int], *, num_antennas: int | None = None, fft_size: int | None = None
) -> None:
    """Raise a `ValueError` unless a shape in Sionna's layout is that of a MISO downlink of this size."""
    if len(shape) != 7:
        raise ValueError(f"the channel must have Sionna's shape [{_H_FREQ}], got {list(shape)}")
    if shape[2] != 1:
        raise ValueError(
            f"the channel has {shape[2]} receive antennas for each user, but only 1 is supported"
        )
    if shape[3] != 1:
        raise ValueError(
            f"the channel has {shape[3]} transmitters, but only 1 is supported. Is the model a downlink?"
        )
    for what, found, expected in (("antennas", shape[4], num_antennas), ("FFT bins", shape[6], fft_size)):
        if expected not in (None, found):
            raise ValueError(f"the channel must have {expected} {what}, got {found}")
