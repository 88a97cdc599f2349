"""Correlated Rayleigh fading as a Sionna channel model, and the bridge between the two channel layouts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.utils import complex_normal

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count, number
from grs_sionna.optimizer.rate_model import covariance_factors
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import ChannelModel, Tensor
from grs_sionna.phy.grid import Grid, used_subcarriers

_H_FREQ = "batch, users, rx antennas, transmitters, antennas, symbols, fft_size"


class CorrelatedRayleigh(ChannelModel):
    """Block fading with a spatial covariance for each user, such as that of `grs_sionna.fading.one_ring`.

    It is a Sionna `ChannelModel`, for `GenerateOFDMChannel`, `OFDMChannel` and `TimeChannel`, and runs under
    XLA. There is one path for each FFT bin, at whole samples. Without a delay spread the paths are equally
    strong, which makes the subcarriers independent, as in the paper.

    Args:
        covariance: `E[h h^H]`, complex `[users, antennas, antennas]`.
        resource_grid: a Sionna `ResourceGrid`, for its FFT size and bandwidth.
        delay_spread: in seconds. Powers then fall as `exp(-delay / delay_spread)`, and 0 is flat fading.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Inputs:
        batch_size, num_time_steps, sampling_frequency: as for every `ChannelModel`.

    Outputs:
        a: `[batch, users, 1, 1, antennas, paths, num_time_steps]`.
        tau: `[batch, users, 1, paths]`.
    """

    def __init__(
        self,
        covariance: ArrayLike,
        resource_grid: Grid,
        delay_spread: float | None = None,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        covariance = complex_array("covariance", covariance, "users, antennas, antennas")
        roots = covariance_factors(checked_covariance("covariance", covariance))
        delays = np.arange(resource_grid.fft_size) / resource_grid.bandwidth
        powers = np.ones_like(delays)
        if delay_spread is not None:
            powers = np.exp(-delays / max(number("delay_spread", delay_spread, allow_zero=True), 1e-30))
        kept = powers > 1e-9
        self._roots = backend.as_complex(roots, self.precision)
        self._amplitudes = backend.as_complex(np.sqrt(powers[kept] / powers[kept].sum()), self.precision)
        self._delays = backend.as_real(delays[kept], self.precision)

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float | None = None
    ) -> tuple[Tensor, Tensor]:
        (num_users, num_antennas, rank), num_paths = self._roots.shape, self._delays.shape[0]
        white = complex_normal([batch_size, num_users, rank, num_paths], precision=self.precision)
        a = backend.einsum("umr,burp->bump", self._roots, white * self._amplitudes)
        whole = [batch_size, num_users, 1, 1, num_antennas, num_paths, num_time_steps]
        return (
            backend.broadcast_to(a[:, :, None, None, :, :, None], whole),
            backend.broadcast_to(self._delays, [batch_size, num_users, 1, num_paths]),
        )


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
