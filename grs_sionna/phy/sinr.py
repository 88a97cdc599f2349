"""The SINR at which each user decodes each layer, for system-level simulation."""

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config

from grs_sionna._arrays import Complex, complex_array, noise_by_subcarrier, power
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.loading import Loading, in_use
from grs_sionna.link.receiving.estimation import GainEstimate
from grs_sionna.optimizer.design import Design
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.channels.h_freq import channel_array, check_h_freq
from grs_sionna.phy.grid import Grid, data_symbols, used_subcarriers

_LAYOUTS = (
    "users, subcarriers, antennas",
    "batch, users, subcarriers, antennas",
    "batch, users, 1, 1, antennas, symbols, fft_size",
)


def layer_sinr(
    design_or_loading: Design | Loading,
    h: Tensor,
    no: ArrayLike,
    *,
    resource_grid: Grid | None = None,
    precision: str | None = None,
) -> Tensor:
    """Each layer's SINR at each user who knows its channel, once the layers before it are cancelled.

    The order is `decoding_order`. The rates of a design with joint decoding may need more than these SINRs.
    No gradient passes.

    Args:
        design_or_loading: gives the beams, and where each layer is sent.
        h: `[users, subcarriers, antennas]`, with or without a batch axis in front, or Sionna's `h_freq`.
        no: the noise power on each subcarrier: one number, `[users]`, `[batch, users]` or
            `[batch, users, subcarriers]`. Axes of length 1 broadcast.
        resource_grid: says which symbols and FFT bins of an `h_freq` carry data.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Returns:
        Linear SINRs `[symbols, subcarriers, users, layers]`, after a batch axis if `h` has one, as
        `sionna.sys` takes them. They are 0 where a layer is not sent or a user does not decode it. The
        symbols are those with data: of the loading, or else of the grid or the `h_freq`, or else 14.
    """
    sent = design_or_loading
    if not isinstance(sent, Design | Loading):
        raise ValueError(f"design_or_loading must be a Design or a Loading, got {type(sent).__name__}")
    given = complex_array("h", channel_array(h), *_LAYOUTS)
    channel, users = _on_data_elements(given, resource_grid), sent.demand.users
    found, wanted = [channel.shape[1], *channel.shape[3:]], [len(users), *sent.w.shape[1:]]
    if found != wanted:
        advice = "; pass resource_grid to leave out empty carriers" if given.ndim == 7 else ""
        raise ValueError(f"h must have [users, subcarriers, antennas] = {wanted}, got {found}{advice}")
    num_symbols = _num_symbols(sent, channel, resource_grid)
    noise = noise_by_subcarrier(backend.to_numpy(no), len(channel), len(users), wanted[1])

    active = sent.active if isinstance(sent, Loading) else in_use(sent, num_symbols)
    gain = np.einsum("busnm,lnm->ubsln", channel, sent.w) * active
    sinr = np.zeros(gain.shape)
    for k, user in enumerate(users):
        order = [sent.layers.index(layer) for layer in sent.decoding_order.get(user, ())]
        disturbance = GainEstimate(gain[k], noise[:, k, None]).successive(order)
        sinr[k][:, :, order] = power(gain[k][:, :, order]) / disturbance
    sinr = sinr.transpose(1, 2, 4, 0, 3)
    sinr = np.broadcast_to(sinr, (len(sinr), num_symbols, *sinr.shape[2:]))
    return backend.as_real(sinr[0] if given.ndim == 3 else sinr, precision or config.precision)


def _on_data_elements(h: Complex, grid: Grid | None) -> Complex:
    """`[batch, users, symbols or 1, subcarriers, antennas]`."""
    if h.ndim < 7:
        return h.reshape(-1, h.shape[-3], 1, *h.shape[-2:])
    check_h_freq(h.shape, fft_size=None if grid is None else grid.fft_size)
    h = h[:, :, 0, 0].transpose(0, 1, 3, 4, 2)
    if grid is None:
        return h
    if h.shape[2] not in (1, grid.num_ofdm_symbols):
        raise ValueError(f"h must have 1 symbol or the grid's {grid.num_ofdm_symbols}, got {h.shape[2]}")
    return (h if h.shape[2] == 1 else h[:, :, data_symbols(grid)])[:, :, :, used_subcarriers(grid)]


def _num_symbols(sent: Design | Loading, channel: Complex, grid: Grid | None) -> int:
    given = channel.shape[2] if grid is None else len(data_symbols(grid))
    is_open = grid is None and given == 1
    if isinstance(sent, Design):
        return LinkConfig.symbols if is_open else given
    if not is_open and given != sent.num_symbols:
        raise ValueError(
            f"the loading has {sent.num_symbols} symbols of data, but {'h' if grid is None else 'the grid'} "
            f"has {given}; pass the loading's resource_grid"
        )
    return sent.num_symbols
