"""One frame from its symbols to the users' receptions, in the frequency domain.

This is what the blocks do one after the other, on arrays and without a Sionna resource grid, which takes
longer to build than a frame takes to send.
"""

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.phy.frame.dmrs import Dmrs
from grs_sionna.phy.frame.dmrs_smoothing import estimate
from grs_sionna.phy.frame.estimation import Reception, least_squares, pilot_values, receptions
from grs_sionna.phy.frame.loading import Loading


def exchange(
    loading: Loading,
    x: Complex,
    gain: Complex,
    no: Real,
    *,
    pilots: bool,
    rng: np.random.Generator,
) -> list[Reception]:
    """Send a frame's symbols `[layers, resource elements]`, and return what each user receives.

    Args:
        gain: `[users, slots, symbols or 1, layers, subcarriers]`, with the pilot symbols first.
        no: `[users]`.
        rng: for the noise. That on the data comes first, so that loadings with other pilots meet the same.
    """
    num_layers, num_subcarriers, _ = loading.w.shape
    data = x.reshape(num_layers, loading.num_slots, -1, num_subcarriers)
    h_hat, err_var = gain[:, :, -loading.num_symbols :], np.zeros(len(no))
    y = _through(h_hat, data, no, rng)
    if pilots:
        values = pilot_values(loading.active)
        heard = _through(gain[:, :, : values.shape[1]], values[:, None], no, rng)
        h_hat, variance = least_squares(heard[:, :, None], values)
        err_var = np.multiply.outer(no, variance)
    return receptions(loading, y, h_hat, err_var, no[:, None])


def exchange_with_dmrs(
    loading: Loading, x: Complex, gain: Complex, no: Real, dmrs: Dmrs, w: Complex, rng: np.random.Generator
) -> list[Reception]:
    """`exchange` for pilots inside the slot. `w` has the beams `[slots, layers, subcarriers, antennas]`."""
    num_layers, num_subcarriers, _ = loading.w.shape
    data = x.reshape(num_layers, loading.num_slots, -1, num_subcarriers)
    is_still = gain.shape[2] == 1
    y = _through(gain if is_still else gain[:, :, dmrs.data_symbols], data, no, rng)
    heard = _through(gain if is_still else gain[:, :, dmrs.symbols], dmrs.values[:, None], no, rng)
    slots = [estimate(dmrs, heard[:, slot], no, beams, dmrs.data_symbols) for slot, beams in enumerate(w)]
    h_hat, err_var = (np.stack(parts, axis=1) for parts in zip(*slots, strict=True))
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


def layer_gains(h: Complex, w: Complex) -> Complex:
    """`[users, slots, symbols, layers, subcarriers]`, from channels and beams for one or each slot.

    Args:
        h: `[slots, users, symbols, subcarriers, antennas]`.
        w: `[slots or 1, layers, subcarriers, antennas]`.
    """
    num_slots, num_users, num_symbols, num_subcarriers, num_antennas = h.shape
    rows = h.reshape(num_slots, -1, num_subcarriers, num_antennas).swapaxes(1, 2)
    gain = rows @ w.transpose(0, 2, 3, 1)
    gain = gain.reshape(num_slots, num_subcarriers, num_users, num_symbols, -1)
    return np.ascontiguousarray(gain.transpose(2, 0, 3, 4, 1))
