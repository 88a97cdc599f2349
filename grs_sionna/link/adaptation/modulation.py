"""The QAM orders and the code rate of one layer, from the information that its users will get."""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding import qam
from grs_sionna.coding.block_code import CRC_BITS, MAX_CODERATE, MIN_PAYLOAD, count_blocks
from grs_sionna.coding.qam import information
from grs_sionna.link.adaptation.calibration import coefficients, threshold

_PRICES = np.geomspace(0.002, 0.15, 7)
"""What a coded bit may cost, in bits of mutual information. Each price gives one choice of modulations."""
_NUM_ORDERS = len(qam.ORDERS)
_HEAVY_TAIL = 0.3
"""Widens the margin at high code rates, where up to three times more blocks fail than the normal law says."""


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
    return _load(np.ascontiguousarray(gaussian), qam.information_table(), frame)


@compiled
def _load(gaussian: Real, table: Real, frame: Frame) -> tuple[Index, float]:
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

    bits, best = np.zeros(width, np.int64), 0.0
    for choice in range(len(depths)):
        per_symbol = used = 0
        for n in range(width):
            per_symbol += 2 * depths[choice, n]
            used += depths[choice, n] > 0
        payload = _payload(totals[choice], per_symbol, per_symbol / used, frame) if used else 0.0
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


@in_place
def _payload(totals: Real, per_symbol: int, order: float, frame: Frame) -> float:
    """`totals` is the information in one OFDM symbol of `per_symbol` coded bits, `[users, draws]`."""
    coded, num_blocks, rate = per_symbol * frame.num_symbols * frame.num_slots, 1, 0.0
    for _ in range(3):  # The rate sets the number of blocks, whose length sets the rate.
        rate = MAX_CODERATE
        n = float(coded // num_blocks)
        for user in range(len(totals)):
            rate = min(rate, safe_rate(totals[user], float(per_symbol), n, order, num_blocks, frame))
        num_blocks, before = count_blocks(rate * coded, coded), num_blocks
        if num_blocks == before:
            break
    per_block = math.floor(rate * (coded // num_blocks)) - CRC_BITS
    return float(num_blocks * per_block) if per_block >= MIN_PAYLOAD else 0.0


@in_place
def safe_rate(totals: Real, num_bits: float, n: float, order: float, num_blocks: int, frame: Frame) -> float:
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
    # Only shortfalls cause errors, and in fading they outweigh the surpluses. They come from few draws, so
    # they count a standard error more if they are Gaussian, and more if a few are deep.
    shortfall += 0.4 * its_square / max(shortfall, 1e-30) / math.sqrt(num_draws)
    fading = 2 * shortfall * (1 / frame.num_slots + 1 / num_draws)
    limit, spread = threshold(frame.fitted, mean, n, order)
    # The noise gives each block its own chance to fail, while the fading is common to all of them.
    for_all = 2 * math.log(num_blocks) * spread**2 if frame.whole_layers else 0.0
    return limit - (1 + _HEAVY_TAIL * mean**4) * math.sqrt(frame.margin**2 * (spread**2 + fading) + for_all)
