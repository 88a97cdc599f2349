"""Phases that let a receiver interpolate a layer's gain between pilots.

No rate depends on a beam's phase, so a solver leaves each subcarrier's where its start had it.
"""

import numpy as np

from grs_sionna._arrays import Complex, power

_RESIDUE = 1e-3
"""A beam with under this share of its layer's mean power points anywhere, so none is lined up with it."""


def with_smooth_phases(w: Complex, h: Complex | None, bundle: int) -> Complex:
    """Turn each bundle's beam so that its gains go on from where the layer last had power.

    Args:
        w: `[layers, subcarriers, antennas]`.
        h: `[users, subcarriers, antennas]` over the noise's amplitude. Without it, the beams stand in for
            their gains.
    """
    width = w.shape[1]
    gains = w if h is None else (w.swapaxes(0, 1) @ h.transpose(1, 2, 0)).swapaxes(0, 1)
    firsts = np.arange(0, width, min(bundle, width))
    lasts = np.append(firsts[1:], width) - 1
    powers = power(w[:, firsts]).sum(axis=2)
    is_lit = powers > _RESIDUE * powers.mean(axis=1, keepdims=True)
    # For each bundle from the second on, the last earlier one with power, or -1.
    earlier = np.maximum.accumulate(np.where(is_lit, np.arange(len(firsts)), -1), axis=1)[:, :-1]
    before = gains[np.arange(len(w))[:, None], lasts[earlier]]
    steps = np.zeros(powers.shape)
    steps[:, 1:] = np.angle((before * gains[:, firsts[1:]].conj()).sum(axis=2)) * (earlier >= 0)
    angles = np.cumsum(steps * is_lit, axis=1) + steps * ~is_lit
    return np.asarray(w * np.repeat(np.exp(1j * angles), lasts + 1 - firsts, axis=1)[..., None])
