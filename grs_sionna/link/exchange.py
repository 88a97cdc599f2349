"""One frame from its symbols to the users' receptions, in the frequency domain.

This is what the blocks do one after the other, on arrays and without a Sionna resource grid, which takes
longer to build than a frame takes to send.
"""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.receiving.dmrs_smoothing import estimate
from grs_sionna.link.receiving.estimation import Reception, receptions


class Transmission(NamedTuple):
    """A frame on its way.

    Attributes:
        x: its symbols, `[layers, resource elements x streams]`.
        h: the channel as in a `Slot`, with all of the frame's symbols or with one.
        no: `[users]` or `[users, subcarriers]`.
        dmrs: the pilots, or None if the users know their channel.
        motion: what the users know of how their channel moves.
    """

    loading: Loading
    x: Complex
    h: Complex
    no: Real
    dmrs: Dmrs | None
    motion: Motion | None = None


def over_subcarriers(config: LinkConfig, frame: Transmission, rng: np.random.Generator) -> list[Reception]:
    """`exchange` with the loading's own beams."""
    w = frame.loading.sent_streams.beams(frame.loading.w).astype(
        np.complex64 if config.precision == "single" else np.complex128
    )
    return exchange(frame, np.broadcast_to(w, (len(frame.h), *w.shape)), rng)


def exchange(frame: Transmission, w: Complex, rng: np.random.Generator) -> list[Reception]:
    """What each user receives of a frame with the beams `[slots, streams, subcarriers, antennas]`.

    Each receive antenna hears and estimates as a user of its own would.
    The noise on the data is drawn first, so that loadings with other pilots meet the same.
    """
    loading, x, h, no, dmrs, motion = frame
    sent, no, gain = loading.sent_streams, no.repeat(h.shape[4], axis=0), _stream_gains(h, w)
    data = sent.from_columns(x.reshape(len(x), loading.num_slots, loading.num_symbols, -1))
    if dmrs is None:
        return receptions(loading, _through(gain, data, no, rng), gain, np.zeros(len(no)), no[:, None])
    is_still = gain.shape[2] == 1
    y = _through(gain if is_still else gain[:, :, dmrs.data_symbols], data, no, rng)
    heard = _through(gain if is_still else gain[:, :, dmrs.symbols], dmrs.values[:, None], no, rng)
    doppler = motion.doppler if motion else None
    slots = [estimate(dmrs, heard[:, s], no, beams, dmrs.data_symbols, doppler) for s, beams in enumerate(w)]
    h_hat, err_var = (np.stack(parts, axis=1) for parts in zip(*slots, strict=True))
    if motion is None:
        return receptions(loading, y, h_hat, err_var, no[:, None])
    powers = motion.layer_powers(sent.beams(loading.w))
    drift, fade, _ = motion.ageing(
        dmrs, powers, err_var.mean(axis=(1, 2)).sum(axis=2) / dmrs.active.sum(axis=1)
    )
    return receptions(
        loading, y, h_hat, err_var, no[:, None], (drift[..., None] * powers[:, None], fade[..., None])
    )


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Complex Gaussian noise of unit power."""
    return np.asarray(rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * 0.5**0.5)


def _through(gain: Complex, x: Complex, no: Real, rng: np.random.Generator) -> Complex:
    """`[streams, slots, symbols, subcarriers]` -> `[rx antennas, slots, symbols, subcarriers]`."""
    y = white_noise((*gain.shape[:2], *x.shape[2:]), rng) * np.sqrt(no).reshape(len(no), 1, 1, -1)
    for g, symbols in enumerate(x):
        y += gain[..., g, :] * symbols
    return y


def _stream_gains(h: Complex, w: Complex) -> Complex:
    """`[users x rx antennas, slots, symbols, streams, subcarriers]`."""
    num_slots, _, num_symbols, num_subcarriers, _, num_antennas = h.shape
    rows = np.moveaxis(h, 4, 2).reshape(num_slots, -1, num_subcarriers, num_antennas).swapaxes(1, 2)
    gain = rows @ w.transpose(0, 2, 3, 1)
    gain = gain.reshape(num_slots, num_subcarriers, -1, num_symbols, w.shape[1])
    return np.ascontiguousarray(gain.transpose(2, 0, 3, 4, 1))
