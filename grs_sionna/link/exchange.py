"""One frame from its symbols to the users' receptions, in the frequency domain.

This is what the blocks do one after the other, on arrays and without a Sionna resource grid, which takes
longer to build than a frame takes to send.
"""

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.frame.pilots import pilot_values
from grs_sionna.link.receiving.dmrs_smoothing import estimate
from grs_sionna.link.receiving.estimation import Reception, least_squares, receptions


def over_subcarriers(
    config: LinkConfig, loading: Loading, x: Complex, h: Complex, no: Real, rng: np.random.Generator
) -> list[Reception]:
    """`exchange` with the loading's own beams, and the pilots of `config`."""
    w = loading.w.astype(np.complex64 if config.precision == "single" else np.complex128)
    pilots: Dmrs | bool = config.pilots
    if config.pilots and config.is_nr:
        bins = config.bins(loading.w.shape[1])
        pilots = Dmrs(loading.active, loading.num_symbols, config.dmrs_positions, bins)
    return exchange(loading, x, h, np.broadcast_to(w, (len(h), *w.shape)), no, pilots, rng)


def exchange(
    loading: Loading,
    x: Complex,
    h: Complex,
    w: Complex,
    no: Real,
    pilots: Dmrs | bool,
    rng: np.random.Generator,
) -> list[Reception]:
    """Send a frame's symbols `[layers, resource elements]`, and return what each user receives.

    Args:
        h: as in a `Slot`, with all of the frame's symbols or with one.
        w: the beams, `[slots, layers, subcarriers, antennas]`.
        no: `[users]`.
        pilots: NR's, or whether there are whole pilot symbols before the data.
        rng: for the noise. That on the data comes first, so that loadings with other pilots meet the same.
    """
    num_layers, num_subcarriers, _ = loading.w.shape
    data, gain = x.reshape(num_layers, loading.num_slots, -1, num_subcarriers), _layer_gains(h, w)
    if isinstance(pilots, Dmrs):
        is_still = gain.shape[2] == 1
        y = _through(gain if is_still else gain[:, :, pilots.data_symbols], data, no, rng)
        heard = _through(gain if is_still else gain[:, :, pilots.symbols], pilots.values[:, None], no, rng)
        slots = [estimate(pilots, heard[:, s], no, beams, pilots.data_symbols) for s, beams in enumerate(w)]
        h_hat, err_var = (np.stack(parts, axis=1) for parts in zip(*slots, strict=True))
        return receptions(loading, y, h_hat, err_var, no[:, None])
    h_hat, err_var = gain[:, :, -loading.num_symbols :], np.zeros(len(no))
    y = _through(h_hat, data, no, rng)
    if pilots:
        values = pilot_values(loading.active)
        heard = _through(gain[:, :, : values.shape[1]], values[:, None], no, rng)
        h_hat, variance = least_squares(heard[:, :, None], values)
        err_var = np.multiply.outer(no, variance)
    return receptions(loading, y, h_hat, err_var, no[:, None])


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Complex Gaussian noise of unit power."""
    return np.asarray(rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * 0.5**0.5)


def _through(gain: Complex, x: Complex, no: Real, rng: np.random.Generator) -> Complex:
    """`[layers, slots, symbols, subcarriers]` -> `[users, slots, symbols, subcarriers]`."""
    y = white_noise((*gain.shape[:2], *x.shape[2:]), rng) * np.sqrt(no)[:, None, None, None]
    for g, symbols in enumerate(x):
        y += gain[..., g, :] * symbols
    return y


def _layer_gains(h: Complex, w: Complex) -> Complex:
    """`[users, slots, symbols, layers, subcarriers]`, for users with one antenna."""
    num_slots, num_users, num_symbols, num_subcarriers, _, num_antennas = h.shape
    rows = h.reshape(num_slots, -1, num_subcarriers, num_antennas).swapaxes(1, 2)
    gain = rows @ w.transpose(0, 2, 3, 1)
    gain = gain.reshape(num_slots, num_subcarriers, num_users, num_symbols, -1)
    return np.ascontiguousarray(gain.transpose(2, 0, 3, 4, 1))
