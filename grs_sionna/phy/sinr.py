"""The SINR at which each user decodes each layer, for system-level simulation."""

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config

from grs_sionna._arrays import Complex, complex_array, noise_by_subcarrier
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.loading import Loading, in_use
from grs_sionna.link.frame.sent_streams import SentStreams
from grs_sionna.link.receiving.equalization import successive
from grs_sionna.optimizer.design import Design
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.channels.h_freq import channel_array, check_h_freq, check_made_for
from grs_sionna.phy.grid import Grid, data_symbols, used_subcarriers

_H_FREQ = "batch, users, rx_antennas, 1, antennas, symbols, fft_size"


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
    No gradient passes. With `rx_antennas` they are those behind the linear MMSE equaliser, and the last axis
    is `layers x streams`.

    Args:
        design_or_loading: gives the beams, and where each layer is sent.
        h: `[users, subcarriers, (rx_antennas,) antennas]`, with or without a batch axis, or an `h_freq`.
        no: the noise power on each subcarrier: one number, `[users]`, `[batch, users]` or
            `[batch, users, subcarriers]`. Axes of length 1 broadcast.
        resource_grid: says which symbols and FFT bins of an `h_freq` carry data.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Returns:
        Linear SINRs `[symbols, subcarriers, users, layers]`, after a batch axis if `h` has one, as
        `sionna.sys` takes them. They are 0 where a layer is not sent or a user does not decode it. The
        symbols are those with data: of the loading, or else of the grid or the `h_freq`, or else 14.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> sinr = np.asarray(grs.phy.layer_sinr(design, h, 0.1))
    >>> sinr.shape, round(float(sinr.mean()), 2)
    ((14, 12, 1, 1), 20.0)
    """
    sent = design_or_loading
    if not isinstance(sent, Design | Loading):
        raise ValueError(f"design_or_loading must be a Design or a Loading, got {type(sent).__name__}")
    axes = f"users, subcarriers, {'rx_antennas, ' if sent.rx_antennas else ''}antennas"
    given = complex_array("h", channel_array(h), axes, f"batch, {axes}", _H_FREQ)
    channel, users = _on_data_elements(given, resource_grid, sent.rx_antennas), sent.demand.users
    check_made_for(sent.rx_antennas, *channel.shape[4:])
    found, wanted = list(channel.shape[1::2]), [len(users), *sent.w.shape[1:3]]
    if found != wanted:
        advice = "; pass resource_grid to leave out empty carriers" if given.ndim == 7 else ""
        raise ValueError(f"h must have [users, subcarriers, antennas] = {wanted}, got {found}{advice}")
    num_symbols = _num_symbols(sent, channel, resource_grid)
    noise = noise_by_subcarrier(backend.to_numpy(no), len(channel), len(users), wanted[1])

    active = sent.active if isinstance(sent, Loading) else in_use(sent, num_symbols)
    streams = SentStreams(np.ones_like(active))
    gain = np.einsum("busnrm,lnm->urlbsn", channel, streams.beams(sent.w))
    gain *= streams.from_columns(active.reshape(len(active), np.prod(active.shape[1:])))[:, None, None]
    sinr = np.zeros(gain[:, 0].shape)
    for k, user in enumerate(users):
        order = [streams.of_layer(sent.layers.index(layer)) for layer in sent.decoding_order.get(user, ())]
        floor = np.broadcast_to(noise[:, k, None], (gain.shape[1], *noise[:, k, None].shape))
        for own, equalizer in zip(order, successive(gain[k], floor, order), strict=True):
            sinr[k, own] = equalizer.sinr
    sinr = sinr.transpose(2, 3, 4, 0, 1)
    sinr = np.broadcast_to(sinr, (len(sinr), num_symbols, *sinr.shape[2:]))
    return backend.as_real(
        sinr[0] if given.ndim == axes.count(",") + 1 else sinr, precision or config.precision
    )


def _on_data_elements(h: Complex, grid: Grid | None, rx_antennas: int | None) -> Complex:
    """`[batch, users, symbols or 1, subcarriers, rx antennas, antennas]`."""
    if h.ndim < 7:
        h = h if rx_antennas else h[..., None, :]
        return h.reshape(-1, h.shape[-4], 1, *h.shape[-3:])
    check_h_freq(h.shape, fft_size=None if grid is None else grid.fft_size)
    h = h[:, :, :, 0].transpose(0, 1, 4, 5, 2, 3)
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
