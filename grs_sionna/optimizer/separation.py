"""Streams that a linear receiver can take apart.

No rate depends on a unitary mix of a layer's streams, but an MMSE equaliser reaches the layer's rate only if
they arrive orthogonal, once the rest is whitened. On a shared layer no mix does that for all users.
"""

import numpy as np

from grs_sionna._arrays import Complex, power
from grs_sionna.optimizer.design import Design


def separated(design: Design, h: Complex | None) -> Complex:
    """The design's beams, turned so that their whitened Gram matrix is diagonal, and ordered by power.

    That matrix is summed over a layer's users and a bundle's subcarriers. Unused streams are zero.

    Args:
        h: `[users, subcarriers, rx antennas, antennas]` over the noise's amplitude. Without it, the beams
            themselves are made orthogonal.
    """
    firsts = np.arange(0, design.w.shape[1], design.bundle)
    w = design.w[:, firsts]
    gram = _gram(w) if h is None else np.add.reduceat(_whitened_gram(design, h), firsts, axis=1)
    # This sets unused streams apart from those that nobody hears.
    unused = ~w.any(axis=2) * np.abs(gram).max(axis=(2, 3), initial=1e-300)[..., None]
    w = w @ np.linalg.eigh(gram - unused[..., None] * np.eye(w.shape[3]))[1]
    powers = power(w).sum(axis=2, keepdims=True)
    w = np.where(powers > 1e-24 * powers.max(axis=3, keepdims=True), w, 0)
    w = np.take_along_axis(w, np.argsort(-powers, axis=3, kind="stable"), axis=3)
    return w[:, np.arange(design.w.shape[1]) // design.bundle]


def _whitened_gram(design: Design, h: Complex) -> Complex:
    """`[layers, subcarriers, streams, streams]`, against all that a successive receiver has not cancelled."""
    w = design.w
    gram = np.zeros((*w.shape[:2], w.shape[3], w.shape[3]), dtype=complex)
    for user, channel in zip(design.demand.users, h, strict=True):
        z, order = channel @ w, [design.layers.index(layer) for layer in design.decoding_order[user]]
        heard = z @ z.conj().swapaxes(2, 3)
        rest = np.eye(h.shape[2]) + np.delete(heard, order, axis=0).sum(axis=0)
        for g in reversed(order):
            gram[g] += z[g].conj().swapaxes(1, 2) @ np.linalg.solve(rest, z[g])
            rest += heard[g]
    return gram


def _gram(w: Complex) -> Complex:
    return np.asarray(w.conj().swapaxes(2, 3) @ w)
