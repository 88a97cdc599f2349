"""Sionna's square QAM as tables, so that every resource element can have its own order.

Even bits of a label choose the real part and odd bits the imaginary part. A smaller constellation
uses the leading bits and ignores the rest, and one of 0 bits is the point 0.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp
from sionna.phy.mapping import pam

from grs_sionna._arrays import Complex, Index, Real

Bits = NDArray[np.uint8]

MAX_BITS = 10
"""1024-QAM, the largest constellation of 5G."""
ORDERS = np.arange(0, MAX_BITS + 1, 2)
"""The possible numbers of bits per symbol."""

_SINR_DB = np.arange(-40, 45, 0.1)


@cache
def labels(depth: int) -> Real:
    """The bits of each label of one axis: `[2^depth, depth]`."""
    return 1.0 * (np.arange(2**depth)[:, None] >> np.arange(depth)[::-1] & 1)


@cache
def levels(depth: int) -> Real:
    """The amplitude of each label of one axis, for 0 to `depth` bits in use: `[depth + 1, 2^depth]`."""
    table = np.zeros((depth + 1, 2**depth))
    for used in range(1, depth + 1):
        table[used] = np.repeat(pam(used, precision="double").real / np.sqrt(2), 2 ** (depth - used))
    return table


def modulate(bits: Bits, num_bits_per_symbol: Index) -> Complex:
    """Map `[..., symbols, most bits]` in Sionna's bit order to `[..., symbols]` of unit mean energy."""
    depth = bits.shape[-1] // 2
    values = 2 ** np.arange(depth)[::-1]
    in_phase, quadrature = (levels(depth)[num_bits_per_symbol // 2, bits[..., a::2] @ values] for a in (0, 1))
    return np.asarray(in_phase + 1j * quadrature)


def information(sinr: Real) -> Real:
    """The BICM mutual information in bits per symbol, at each of `ORDERS`: `[..., orders]`."""
    sinr_db = 10 * np.log10(np.maximum(sinr, 1e-30))
    position = np.clip((sinr_db - _SINR_DB[0]) / (_SINR_DB[1] - _SINR_DB[0]), 0, len(_SINR_DB) - 1.001)
    below, share = position.astype(int), position[..., None] % 1
    table = _information_table()
    return np.where(position[..., None] > 0, table[below] * (1 - share) + table[below + 1] * share, 0.0)


@cache
def _information_table() -> Real:
    """`[_SINR_DB, ORDERS]`, by Gauss-Hermite quadrature over the noise on one axis."""
    noise, weights = np.polynomial.hermite.hermgauss(24)
    coarse_db = np.arange(-41, 46, 0.5)
    table = np.zeros((len(_SINR_DB), len(ORDERS)))
    for depth in range(1, len(ORDERS)):
        points = 10 ** (coarse_db[:, None] / 20) * levels(depth)[depth]
        distance = points[:, :, None, None] + noise[:, None] - points[:, None, None, :]
        metric = -(distance**2)  # [sinr, sent, noise, guess]
        posterior = np.exp(metric - logsumexp(metric, axis=-1, keepdims=True))
        agrees = labels(depth)[:, None, :] == labels(depth)  # [sent, guess, bit]
        per_axis = np.log2(2 * (posterior @ agrees)).sum(axis=-1).mean(axis=1) @ weights / np.sqrt(np.pi)
        table[:, depth] = np.exp(CubicSpline(coarse_db, np.log(2 * per_axis))(_SINR_DB))
    return table
