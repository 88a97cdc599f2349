"""Where the coded bits of a layer's blocks lie among the bits of its symbols."""

import math

import numpy as np

from grs_sionna._arrays import Index
from grs_sionna._compiled import compiled

_GOLDEN_CUT = (5**0.5 - 1) / 2


@compiled
def spread_evenly(orders: Index, num_blocks: int, n: int) -> Index:
    """Each coded bit's place, `[blocks, n]`, in the flat `[slots, symbols, subcarriers, most bits]`.

    As in 5G, the first bits of a block, which are the systematic ones, take the best protected bits of the
    symbols. Every block gets an equal part of each subcarrier in each slot, so that all meet the same fading.

    Args:
        orders: the bits of each symbol, `[slots, symbols, subcarriers]`.
    """
    num_slots, num_symbols, num_subcarriers = orders.shape
    most_bits = orders.max()
    places, of_level = np.empty((num_blocks, n), np.int64), np.empty(orders.size, np.int64)
    taken, turn = np.zeros(num_blocks, np.int64), 0
    for bits_from_end in range(most_bits, 0, -1):
        size = 0
        for slot in range(num_slots):
            for subcarrier in range(num_subcarriers):
                for symbol in range(num_symbols):
                    bit = orders[slot, symbol, subcarrier] - bits_from_end
                    element = (slot * num_symbols + symbol) * num_subcarriers + subcarrier
                    of_level[size] = element * most_bits + bit
                    size += bit >= 0
        # The level is dealt out to the blocks in turn. Each takes its share in long strides, so that a fade
        # does not hit a whole column of its code.
        for first in range(num_blocks):
            block = (turn + first) % num_blocks
            share = min((size - first + num_blocks - 1) // num_blocks, n - taken[block])
            stride, place = int(share * _GOLDEN_CUT) + 1, 0
            while math.gcd(stride, share) > 1:
                stride += 1
            for i in range(share):
                places[block, taken[block] + i] = of_level[first + place * num_blocks]
                place += stride
                place -= share if place >= share else 0
            taken[block] += share
        turn += size
    return places
