"""Pilots outside NR: a whole OFDM symbol for each layer."""

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask


def pilot_symbols(active: Mask) -> Index:
    """The first OFDM symbol that is free for each layer's pilots. `active` is `[layers, subcarriers]`."""
    taken = np.zeros_like(active)
    symbols = np.zeros(len(active), dtype=np.int64)
    for g, subcarriers in enumerate(active):
        symbols[g] = np.argmin((taken & subcarriers).any(axis=1))
        taken[symbols[g]] |= subcarriers
    return symbols


def count_pilot_symbols(active: Mask) -> int:
    return int(pilot_symbols(active).max()) + 1 if active.any() else 0


def pilot_values(active: Mask) -> Complex:
    """`[layers, pilot symbols, subcarriers]`. Over these symbols a layer has the mean power of its data."""
    symbols, num_subcarriers = pilot_symbols(active), active.shape[1]
    num_symbols = int(symbols.max()) + 1
    sequence = np.sqrt(num_symbols) * zadoff_chu(num_subcarriers)
    return np.asarray(np.eye(num_symbols)[symbols, :, None] * (active * sequence)[:, None])


def zadoff_chu(length: int) -> Complex:
    """A sequence of unit power that keeps the peak power of the time signal low."""
    n = np.arange(length)
    return np.asarray(np.exp(-1j * np.pi * n * (n + length % 2) / length))
