"""The QAM orders and the code rate of one layer, from the information that its users will get."""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding import qam
from grs_sionna.coding.block_code import CRC_BITS, MAX_CODERATE, MIN_PAYLOAD, count_blocks
from grs_sionna.coding.qam import bit_information, information
from grs_sionna.link.adaptation.calibration import Unevenness, coefficients, threshold, unevenness

_PRICES = np.geomspace(0.002, 0.15, 7)
"""What a coded bit may cost, in bits of mutual information. Each price gives one choice of modulations."""
_NUM_ORDERS = len(qam.ORDERS)
UNEVEN_DRAWS = 4
"""The draws from which the `Unevenness` is taken. It varies far less between them than the information."""
_HEAVY_TAIL = 0.3
"""Widens the margin at high code rates, where up to three times more blocks fail than the normal law says."""
_ERASURES = 0.8
"""Widens it where bits are either known or lost. There a block's fate depends on which bits are lost. That
is the same in every frame, so the error rate of one loading strays far from the mean of all."""
_SEEN_MARGIN, _TAIL_GROWTH = 2.33, 0.9
"""Up to this margin, that of a target of 0.01, the draws reach far enough into their tail. Beyond, the
variance grows with a power of their kurtosis over the normal one, which fits the tail of flat fading."""


class Frame(NamedTuple):
    """What a layer's code rate depends on, apart from its information. `fitted` is the calibration."""

    num_symbols: int
    num_slots: int
    margin: float
    whole_layers: bool
    fitted: Real


def load_layer(
    gaussian: Real, num_symbols: int, num_slots: int, margin: float, whole_layers: bool = False
) -> tuple[Index, float]:
    """The bits per symbol `[subcarriers]`, and the most payload bits in a frame.

    Args:
        gaussian: the information per Gaussian symbol, `[users, draws, subcarriers]`.
        margin: how far the code rate stays under the threshold, in standard deviations.
        whole_layers: whether the margin is for all of the layer's blocks together, and not for each.
    """
    frame = Frame(num_symbols, num_slots, margin, whole_layers, coefficients())
    return _load(np.ascontiguousarray(gaussian), qam.information_table(), qam.bit_information_table(), frame)


@compiled
def _load(gaussian: Real, table: Real, bit_table: Real, frame: Frame) -> tuple[Index, float]:
    num_users, num_draws, width = gaussian.shape
    depths = _choices(gaussian, table)
    totals, at_hand = np.empty((len(depths), num_users, num_draws)), np.empty((width, _NUM_ORDERS))
    for user in range(num_users):
        for draw in range(num_draws):
            for n in range(width):
                for depth in range(_NUM_ORDERS):
                    at_hand[n, depth] = information(table, gaussian[user, draw, n], depth)
            for choice in range(len(depths)):
                total = 0.0
                for n in range(width):
                    total += at_hand[n, depths[choice, n]]
                totals[choice, user, draw] = total

    bits, best, uneven = np.zeros(width, np.int64), 0.0, np.empty((num_users, 2))
    for choice in range(len(depths)):
        per_symbol = used = 0
        for n in range(width):
            per_symbol += 2 * depths[choice, n]
            used += depths[choice, n] > 0
        if not used:
            continue
        for user in range(num_users):
            uneven[user, 0], uneven[user, 1] = unevenness_of(gaussian[user], depths[choice], bit_table)
        payload = _payload(totals[choice], uneven, per_symbol, per_symbol / used, frame)
        if payload > best:
            best = payload
            for n in range(width):
                bits[n] = 2 * depths[choice, n]
    return bits, best


@compiled
def _choices(gaussian: Real, table: Real) -> Index:
    """Half the bits per symbol, `[choices, subcarriers]`.

    The weakest user sets the rate, but who that is depends on the choice. So each user is tried as the guide
    to it, and so is their mean.
    """
    num_users, num_draws, width = gaussian.shape
    guides = np.zeros((num_users + 1, width, _NUM_ORDERS))
    for user in range(num_users):
        for draw in range(num_draws):
            for n in range(width):
                for depth in range(_NUM_ORDERS):
                    share = information(table, gaussian[user, draw, n], depth) / num_draws
                    guides[user, n, depth] += share
                    guides[num_users, n, depth] += share / num_users
    depths = np.zeros(((num_users + (num_users > 1)) * len(_PRICES), width), np.int8)
    for choice in range(len(depths)):
        guide, price = choice // len(_PRICES), _PRICES[choice % len(_PRICES)]
        for n in range(width):
            best = 0.0
            for depth in range(1, _NUM_ORDERS):
                if guides[guide, n, depth] - 2 * depth * price > best:
                    best, depths[choice, n] = guides[guide, n, depth] - 2 * depth * price, depth
    return depths


@compiled
def unevenness_of(gaussian: Real, depths: Index, bit_table: Real) -> Unevenness:
    """That of one user's `[draws, subcarriers]`, with half the bits per symbol `depths`.

    The interleaver fills the levels that lie furthest from the end of their symbols first.
    """
    num_draws, variance, lead = min(len(gaussian), UNEVEN_DRAWS), 0.0, 0.0
    for draw in range(num_draws):
        sums, counts, squares = np.zeros(_NUM_ORDERS), np.zeros(_NUM_ORDERS), 0.0
        for n in range(len(depths)):
            for level in range(depths[n]):
                one = bit_information(bit_table, gaussian[draw, n], depths[n], level)
                sums[depths[n] - level] += one
                counts[depths[n] - level] += 1
                squares += one**2
        size, first_half = counts.sum(), 0.0
        room = size / 2
        for from_end in range(_NUM_ORDERS - 1, 0, -1):
            taken = min(room, counts[from_end])
            first_half += sums[from_end] * taken / max(counts[from_end], 1.0)
            room -= taken
        uneven = unevenness(sums.sum() / size, squares / size, 2 * first_half / size)
        variance, lead = variance + uneven.variance / num_draws, lead + uneven.lead / num_draws
    return Unevenness(variance, lead)


@in_place
def _payload(totals: Real, uneven: Real, per_symbol: int, order: float, frame: Frame) -> float:
    """`totals` is the information in one OFDM symbol of `per_symbol` coded bits, `[users, draws]`."""
    coded, num_blocks, rate = per_symbol * frame.num_symbols * frame.num_slots, 1, 0.0
    for _ in range(3):  # The rate sets the number of blocks, whose length sets the rate.
        rate = MAX_CODERATE
        n = float(coded // num_blocks)
        for user in range(len(totals)):
            own = Unevenness(uneven[user, 0], uneven[user, 1])
            rate = min(rate, safe_rate(totals[user], own, float(per_symbol), n, order, num_blocks, frame))
        num_blocks, before = count_blocks(rate * coded, coded), num_blocks
        if num_blocks == before:
            break
    per_block = math.floor(rate * (coded // num_blocks)) - CRC_BITS
    return float(num_blocks * per_block) if per_block >= MIN_PAYLOAD else 0.0


@in_place
def safe_rate(
    totals: Real, uneven: Unevenness, num_bits: float, n: float, order: float, num_blocks: int, frame: Frame
) -> float:
    """The highest code rate for one user, who gets the information `totals` `[draws]` out of `num_bits`.

    Args:
        n, order: the coded bits in each of `num_blocks` blocks, and the mean bits of their symbols.
    """
    num_draws = len(totals)
    mean = shortfall = its_square = 0.0
    for draw in range(num_draws):
        mean += totals[draw] / (num_bits * num_draws)
    for draw in range(num_draws):
        short = min(totals[draw] / num_bits - mean, 0.0) ** 2
        shortfall += short / num_draws
        its_square += short**2 / num_draws
    heaviness = max(its_square / max(6 * shortfall**2, 1e-60), 1.0) if frame.num_slots == 1 else 1.0
    # Only shortfalls cause errors, and in fading they outweigh the surpluses. They come from few draws, so
    # they count a standard error more if they are Gaussian, and more if a few are deep.
    shortfall += 0.4 * its_square / max(shortfall, 1e-30) / math.sqrt(num_draws)
    shortfall *= heaviness ** (_TAIL_GROWTH * max(frame.margin - _SEEN_MARGIN, 0.0))
    fading = 2 * shortfall * (1 / frame.num_slots + 1 / num_draws)
    limit, spread = threshold(frame.fitted, mean, n, order, uneven)
    # The noise gives each block its own chance to fail, while the fading is common to all of them.
    for_all = 2 * math.log(num_blocks) * spread**2 if frame.whole_layers else 0.0
    widening = 1 + _HEAVY_TAIL * mean**4 + _ERASURES * uneven.variance**2
    return limit - widening * math.sqrt(frame.margin**2 * (spread**2 + fading) + for_all)
