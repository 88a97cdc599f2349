"""The resource blocks and the MCS of one layer under NR, from the information that its users will get."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding import qam
from grs_sionna.coding.base_graphs import lifting_size
from grs_sionna.coding.qam import bit_information, information
from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.adaptation.calibration import Unevenness, coefficients, unevenness
from grs_sionna.link.adaptation.modulation import UNEVEN_DRAWS, Frame, safe_rate
from grs_sionna.link.frame.mcs_tables import mcs_entries
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_NUM_ORDERS = len(qam.ORDERS)
_DEAD = 0.02
"""The share of the best resource blocks' information under which others are never used."""
_HIGHEST_RATE = 0.95
"""A user need not try to decode a first transmission above it: TS 38.214, 5.1.3."""


class Grant(NamedTuple):
    """A layer's resource blocks `[resource blocks]`, its MCS index, and the size of its transport block."""

    blocks: Mask
    mcs: int
    size: int


class _Menu(NamedTuple):
    """The transport blocks on offer. The other arrays than `depths` are `[number of resource blocks, MCS]`.

    Attributes:
        depths: half the bits per symbol, `[MCS]`.
        sizes: the payload bits, or 0 for a block that is not on offer.
        rates: the true rate of the code blocks, with their CRCs.
        split_losses: see `_split_loss`.
    """

    depths: Index
    sizes: Index
    num_blocks: Index
    rates: Real
    split_losses: Real
    num_streams: int


def choose_grant(
    gaussian: Real,
    allowed: Mask,
    together: int,
    mcs_table: int,
    num_symbols: int,
    margin: float,
    num_streams: int = 1,
) -> Grant:
    """The largest transport block that the users decode. Its size is 0 if there is none.

    Resource blocks are given up from the weakest on. The weakest user sets the rate, but who that is depends
    on the choice, so each user is tried as the guide to it, and so is their mean.

    Args:
        gaussian: the information per Gaussian symbol, `[users, draws, resource blocks, samples of each]`.
        allowed: the resource blocks to choose from.
        together: the number of neighbouring resource blocks that are kept or given up as one.
        margin: how far the code rate stays under the threshold, in standard deviations.
        num_streams: those on each resource block. The samples are of all of them.
    """
    places = np.flatnonzero(allowed & _worth_sending(gaussian.mean(axis=(0, 1, 3)), together))
    best = Grant(np.zeros_like(allowed), 0, 0)
    if not places.size:
        return best
    gaussian = np.ascontiguousarray(gaussian[:, :, places])
    bicm = _per_resource_block(gaussian, qam.information_table())
    moments = _moments(np.ascontiguousarray(gaussian[:, :UNEVEN_DRAWS]), qam.bit_information_table())
    guides = list(gaussian.mean(axis=(1, 3)))
    if len(guides) > 1:
        guides.append(np.mean(guides, axis=0))
    _, group, group_sizes = np.unique(places // together, return_inverse=True, return_counts=True)
    menu = _menu(mcs_table, len(allowed), num_symbols, num_streams)
    frame = Frame(num_symbols, 1, margin, True, coefficients())
    imbalance = _imbalance(gaussian[:, :UNEVEN_DRAWS], num_streams)
    for guide in guides:
        strongest_first = np.argsort(-np.bincount(group, guide) / group_sizes, kind="stable")
        rank = np.argsort(strongest_first)[group]
        last, mcs, size = _search(bicm, moments, imbalance, rank, menu, frame, best.size)
        if size > best.size:
            best = Grant(np.isin(np.arange(len(allowed)), places[rank <= last]), mcs, size)
    return best


def largest_size(
    mcs_table: int, num_resource_blocks: int, band: int, num_symbols: int, num_streams: int = 1
) -> int:
    """That of the transport blocks that adaptation may choose on so many of a band's resource blocks."""
    return int(_menu(mcs_table, band, num_symbols, num_streams).sizes[num_resource_blocks].max())


def _imbalance(gaussian: Real, num_streams: int) -> Real:
    """The variance over the streams of their mean information per coded bit, `[orders, users]`."""
    if num_streams == 1:
        return np.zeros((_NUM_ORDERS, len(gaussian)))
    streams = (np.ascontiguousarray(gaussian[..., s::num_streams]) for s in range(num_streams))
    means = [_per_resource_block(one, qam.information_table()).mean(axis=3) for one in streams]
    return np.asarray(np.var(means, axis=0).mean(axis=2) / np.maximum(qam.ORDERS, 1)[:, None] ** 2)


def _worth_sending(gaussian: Real, together: int) -> Mask:
    """Dead resource blocks could round the size up by lowering the code rate, but would waste their power."""
    group = np.arange(len(gaussian)) // together
    means = np.bincount(group, gaussian) / np.bincount(group)
    return np.asarray(means[group] > _DEAD * means.max())


@lru_cache(maxsize=32)
def _menu(mcs_table: int, most_resource_blocks: int, num_symbols: int, num_streams: int) -> _Menu:
    entries = mcs_entries(mcs_table)
    shape = (most_resource_blocks + 1, len(entries))
    depths = np.array([entry.num_bits_per_symbol // 2 for entry in entries])
    menu = _Menu(
        depths,
        np.zeros(shape, np.int64),
        np.ones(shape, np.int64),
        np.ones(shape),
        np.zeros(shape),
        num_streams,
    )
    for width in range(1, most_resource_blocks + 1):
        for mcs, entry in enumerate(entries):
            block = TransportBlock.of(entry, width * num_streams, num_symbols)
            coded = width * num_streams * RESOURCE_BLOCK * num_symbols * entry.num_bits_per_symbol
            code = block.code(coded // block.num_blocks)
            # On graph 2, a block that lacks parity bits of the core may not decode at any SNR.
            is_sound = block.base_graph == 1 or code.n - code.k >= 2 * lifting_size(2, code.k)
            if is_sound and code.k <= _HIGHEST_RATE * code.n:
                menu.sizes[width, mcs], menu.num_blocks[width, mcs] = block.size, block.num_blocks
                menu.rates[width, mcs] = code.k / code.n
                menu.split_losses[width, mcs] = _split_loss(block.base_graph, code.k, num_streams)
    return menu


def _split_loss(base_graph: int, k: int, num_streams: int) -> float:
    """The code rate that is lost for each unit of `_imbalance`, about the most that simulated blocks show.

    Streams take a block's bits in turn. If their number shares a factor with the lifting size, the weak
    stream's bits are the same part of every circulant, and some of the standard's codes mix the parts poorly.
    """
    size = lifting_size(base_graph, k)
    if math.gcd(size, num_streams) == 1:
        return 0.0
    return 0.35 if base_graph == 2 else 0.7 * (size // (size & -size) in (9, 13))


@compiled
def _per_resource_block(gaussian: Real, table: Real) -> Real:
    """The mean BICM information of a symbol, `[orders, users, draws, resource blocks]`."""
    num_users, num_draws, width, num_samples = gaussian.shape
    bicm = np.zeros((_NUM_ORDERS, num_users, num_draws, width))
    for user in range(num_users):
        for draw in range(num_draws):
            for n in range(width):
                for depth in range(1, _NUM_ORDERS):
                    total = 0.0
                    for sample in range(num_samples):
                        total += information(table, gaussian[user, draw, n, sample], depth)
                    bicm[depth, user, draw, n] = total / num_samples
    return bicm


@compiled
def _moments(gaussian: Real, bit_table: Real) -> Real:
    """The three arguments of `unevenness`, `[orders, users, 3 for each draw, resource blocks]`."""
    num_users, num_draws, width, num_samples = gaussian.shape
    moments = np.zeros((_NUM_ORDERS, num_users, 3 * num_draws, width))
    for user, draw, n, sample in np.ndindex(num_users, num_draws, width, num_samples):
        for depth in range(1, _NUM_ORDERS):
            for level in range(depth):
                one = bit_information(bit_table, float(gaussian[user, draw, n, sample]), depth, level)
                part, in_first_half = one / (depth * num_samples), min(max(depth / 2 - level, 0.0), 1.0)
                moments[depth, user, 3 * draw, n] += part
                moments[depth, user, 3 * draw + 1, n] += part * one
                moments[depth, user, 3 * draw + 2, n] += part * 2 * in_first_half
    return moments


@in_place
def _mean_unevenness(sums: Real, width: int) -> Unevenness:
    """From one user's `_moments`, summed over `width` resource blocks."""
    variance = lead = 0.0
    for at in range(0, len(sums), 3):
        one = unevenness(sums[at] / width, sums[at + 1] / width, sums[at + 2] / width)
        variance, lead = variance + 3 * one.variance / len(sums), lead + 3 * one.lead / len(sums)
    return Unevenness(variance, lead)


@compiled
def _search(
    bicm: Real, moments: Real, imbalance: Real, rank: Index, menu: _Menu, frame: Frame, to_beat: int
) -> tuple[int, int, int]:
    """The last rank in use, the MCS and the size of the largest block, if that is above `to_beat`."""
    _, num_users, num_draws, width = bicm.shape
    totals, sums, kept = bicm.sum(axis=3), moments.sum(axis=3), np.arange(width)
    worst, running = np.empty(num_draws), np.zeros(width + 1)
    best = (0, 0, to_beat)
    for last in range(rank.max(), -1, -1):
        for mcs in range(len(menu.depths) - 1, -1, -1):
            size, num_blocks, depth = menu.sizes[width, mcs], menu.num_blocks[width, mcs], menu.depths[mcs]
            order, rate, holds = 2.0 * depth, menu.rates[width, mcs], size > best[2]
            loss = menu.split_losses[width, mcs]
            n = width * menu.num_streams * RESOURCE_BLOCK * frame.num_symbols * order / num_blocks
            for user in range(num_users):  # The mean over all code blocks is the quicker test.
                if holds:
                    uneven = _mean_unevenness(sums[depth, user], width)
                    holds = rate + loss * imbalance[depth, user] <= safe_rate(
                        totals[depth, user], uneven, width * order, n, order, num_blocks, frame
                    )
            for user in range(num_users):
                if holds and num_blocks > 1:
                    _worst_block(
                        bicm[depth, user], kept[:width], frame.num_symbols, num_blocks, running, worst
                    )
                    uneven = _mean_unevenness(sums[depth, user], width)
                    holds = rate + loss * imbalance[depth, user] <= safe_rate(
                        worst, uneven, order, n, order, num_blocks, frame
                    )
            if holds:
                best = (last, mcs, size)
        left = 0
        for place in kept[:width]:
            if rank[place] < last:
                kept[left] = place
                left += 1
            else:
                _take_out(totals, bicm, place)
                _take_out(sums, moments, place)
        width = left
    return best


@in_place
def _take_out(totals: Real, values: Real, n: int) -> None:
    """Subtract the resource block `n` of `values` from their `totals`."""
    for depth in range(_NUM_ORDERS):
        for user in range(totals.shape[1]):
            for draw in range(totals.shape[2]):
                totals[depth, user, draw] -= values[depth, user, draw, n]


@in_place
def _worst_block(
    bicm: Real, kept: Index, num_symbols: int, num_blocks: int, running: Real, worst: Real
) -> None:
    """Fill `worst` `[draws]` with the least mean information in a block, from `[draws, resource blocks]`.

    The code blocks follow each other along the `kept` resource blocks, in one OFDM symbol after the other.
    """
    width = len(kept)
    length = width * num_symbols / num_blocks
    for draw in range(len(bicm)):
        for i in range(width):
            running[i + 1] = running[i] + bicm[draw, kept[i]]
        least, before = math.inf, 0.0
        for block in range(num_blocks):
            end = (block + 1) * length
            symbol, i = divmod(int(end), width)
            so_far = symbol * running[width] + running[i] + (end - int(end)) * bicm[draw, kept[i]]
            least, before = min(least, so_far - before), so_far
        worst[draw] = least / length
