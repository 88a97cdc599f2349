"""Rayleigh fading with a given covariance over the antennas and the subcarriers."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count, number
from grs_sionna.fading.receivers import of_pairs


def draw_channels(
    covariance: ArrayLike,
    num_subcarriers: int,
    *,
    rng: np.random.Generator | int,
    num_slots: int | None = None,
    delay_spread: float | None = None,
    subcarrier_spacing: float = 30e3,
    rx_antennas: int | None = None,
    rx_correlation: float = 0.0,
) -> Complex:
    """Draw Gaussian channels: `[users, subcarriers, antennas]`, or `[slots, ...]` with `num_slots`.

    Users and slots are independent. More slots from the same generator extend fewer.

    Args:
        covariance: `E[h h^H]`, `[users, antennas, antennas]` or `[users, subcarriers, antennas, antennas]`.
        num_subcarriers: the number of subcarriers.
        rng: a generator, or a seed for one.
        num_slots: how many draws to stack on a leading axis.
        delay_spread: the RMS delay spread of an exponential delay profile, in seconds. Subcarriers `df`
            apart then have the correlation `1 / (1 + j 2 pi df delay_spread)`, so 0 gives flat fading.
            By default the subcarriers are independent, as in the paper.
        subcarrier_spacing: in Hz. It matters only with a delay spread.
        rx_antennas: the antennas of each user, on an axis before the last.
        rx_correlation: that of two neighbours among them, from 0 to 1. It falls exponentially with distance.

    >>> import grs_sionna as grs
    >>> grs.fading.draw_channels(grs.fading.one_ring(4, [-30, 0, 30], 10), 72, rng=1).shape
    (3, 72, 4)
    """
    num_subcarriers = count("num_subcarriers", num_subcarriers)
    spatial = _checked(covariance, num_subcarriers)
    root = square_root(of_pairs(spatial, 1 if rx_antennas is None else rx_antennas, rx_correlation))
    if not isinstance(rng, np.random.Generator):
        rng = np.random.default_rng(count("rng, unless it is a numpy.random.Generator,", rng, least=0))

    slots = () if num_slots is None else (count("num_slots", num_slots),)
    parts = rng.standard_normal((*slots, len(root), num_subcarriers, root.shape[-1], 2))
    white = (parts[..., 0] + 1j * parts[..., 1]) / np.sqrt(2)
    if delay_spread is not None:
        delay_spread = number("delay_spread", delay_spread, allow_zero=True)
        turns = delay_spread * number("subcarrier_spacing", subcarrier_spacing)
        white = _frequency_root(num_subcarriers, turns) @ white
    h: Complex = white @ root.swapaxes(1, 2) if root.ndim == 3 else (root @ white[..., None])[..., 0]
    return h if rx_antennas is None else h.reshape(*h.shape[:-1], rx_antennas, -1)


def _checked(covariance: ArrayLike, num_subcarriers: int) -> Complex:
    layouts = ("users, antennas, antennas", "users, subcarriers, antennas, antennas")
    matrices = complex_array("covariance", covariance, *layouts)
    if matrices.shape[-1] != matrices.shape[-2] or matrices.shape[1:-2] not in ((), (num_subcarriers,)):
        raise ValueError(
            f"covariance must have shape [{layouts[0]}] or [users, {num_subcarriers}, antennas, antennas], "
            f"got {list(matrices.shape)}"
        )
    return checked_covariance("covariance", matrices)


def square_root(matrices: Complex) -> Complex:
    # One-ring covariances are nearly singular, which rules out Cholesky. The Hermitian root is also unique,
    # so a seed gives the same channels whichever eigenvectors the machine's LAPACK picks.
    values, vectors = np.linalg.eigh(matrices)
    values[values < 1e-14 * values[..., -1:]] = 0
    return np.asarray((vectors * np.sqrt(values)[..., None, :]) @ vectors.conj().swapaxes(-2, -1))


@lru_cache(maxsize=2)
def _frequency_root(num_subcarriers: int, turns: float) -> Complex:
    lag = np.subtract.outer(np.arange(num_subcarriers), np.arange(num_subcarriers))
    return square_root(1 / (1 + 2j * np.pi * turns * lag))
