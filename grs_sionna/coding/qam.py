"""The square QAM of TS 38.211, 5.1, as tables, so that every resource element can have its own order.

Even bits of a label choose the real part and odd bits the imaginary part. A smaller constellation
uses the leading bits and ignores the rest, and one of 0 bits is the point 0.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from grs_sionna._arrays import Bits, Complex, Index, Real
from grs_sionna._compiled import compiled, in_place

MAX_BITS = 10
"""1024-QAM, the largest constellation of 5G."""
ORDERS = np.arange(0, MAX_BITS + 1, 2)
"""The possible numbers of bits per symbol."""

TABLE_STEP, _TABLE_END = 0.01, 15.0


@cache
def labels(depth: int) -> Real:
    """The bits of each label of one axis: `[2^depth, depth]`."""
    return 1.0 * (np.arange(2**depth)[:, None] >> np.arange(depth)[::-1] & 1)


@cache
def levels(depth: int) -> Real:
    """The amplitude of each label of one axis, for 0 to `depth` bits in use: `[depth + 1, 2^depth]`."""
    table, signs = np.zeros((depth + 1, 2**depth)), 1 - 2 * labels(depth)
    for used in range(1, depth + 1):
        for bit in reversed(range(used)):  # Each bit mirrors what the later ones give.
            table[used] = signs[:, bit] * (2 ** (used - 1 - bit) - table[used])
        table[used] /= np.sqrt(2 * (4**used - 1) / 3)
    return table


def modulate(bits: Bits, num_bits_per_symbol: Index) -> Complex:
    """Map `[..., symbols, most bits]` in Sionna's bit order to `[..., symbols]` of unit mean energy.

    `num_bits_per_symbol` is one number, or `[symbols]`.
    """
    orders = np.ascontiguousarray(np.broadcast_to(num_bits_per_symbol, bits.shape[-2]))
    rows = np.ascontiguousarray(bits).reshape(-1, *bits.shape[-2:])
    return _modulate(rows, orders.astype(np.uint8), levels(bits.shape[-1] // 2)).reshape(bits.shape[:-1])


@compiled
def _modulate(bits: Bits, orders: Bits, table: Real) -> Complex:
    symbols, one = np.empty(bits.shape[:2], np.complex128), np.uint64(1)
    for row in range(len(bits)):
        for e in range(bits.shape[1]):
            in_phase = quadrature = np.uint64(0)
            for level in range(bits.shape[2] // 2):
                in_phase = in_phase << one | bits[row, e, np.uint64(2 * level)]
                quadrature = quadrature << one | bits[row, e, np.uint64(2 * level + 1)]
            depth = np.uint64(orders[e]) >> one
            symbols[row, e] = complex(table[depth, in_phase], table[depth, quadrature])
    return symbols


@in_place
def information(table: Real, gaussian: float, depth: int) -> float:
    """The BICM information in bits of a symbol with `2 depth` bits, where a Gaussian one has `gaussian`.

    `table` is `information_table()`. A negative value, which a wrong channel estimate can give, stays so.
    """
    position = min(gaussian, _TABLE_END) / TABLE_STEP
    below = max(int(position), 0)
    return float(table[below, depth] + (position - below) * (table[below + 1, depth] - table[below, depth]))


@in_place
def bit_information(table: Real, gaussian: float, depth: int, level: int) -> float:
    """The part of `information` in each of the two bits `level` pairs from the start of the symbol.

    `table` is `bit_information_table()`. Its steps are fine enough to take the nearest.
    """
    return float(table[int(min(max(gaussian, 0.0), _TABLE_END) / TABLE_STEP + 0.5), depth, level])


@cache
def information_table() -> Real:
    """`[log2(1 + SINR) in even steps, ORDERS]`."""
    return np.asarray(2 * bit_information_table().sum(axis=2))


@cache
def bit_information_table() -> Real:
    """`[log2(1 + SINR) in even steps, ORDERS, bits of one axis]`, by Gauss-Hermite quadrature."""
    noise, weights = np.polynomial.hermite.hermgauss(24)
    coarse_db = np.arange(-23.0, 48)
    steps = TABLE_STEP * np.arange(1, _TABLE_END / TABLE_STEP + 3)
    table = np.zeros((len(steps) + 1, len(ORDERS), MAX_BITS // 2))
    for depth in range(1, len(ORDERS)):
        points = 10 ** (coarse_db[:, None] / 20) * levels(depth)[depth]
        distance = points[:, :, None, None] + noise[:, None] - points[:, None, None, :]
        posterior = softmax(-(distance**2), axis=-1)  # [sinr, sent, noise, guess]
        agrees = labels(depth)[:, None, :] == labels(depth)  # [sent, guess, bit]
        per_bit = weights @ np.log2(2 * (posterior @ agrees)).mean(axis=1) / np.sqrt(np.pi)
        smooth = CubicSpline(coarse_db, np.log(np.maximum(per_bit, 1e-9)))
        table[1:, depth, :depth] = np.minimum(np.exp(smooth(10 * np.log10(2**steps - 1))), 1.0)
    return table
