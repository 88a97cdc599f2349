"""Layouts on some of a layer's OFDM symbols, so that retransmissions and new bits can share a slot."""

import numpy as np

from grs_sionna._arrays import Index
from grs_sionna.coding.block_code import CRC_BITS, MIN_PAYLOAD, count_blocks
from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.frame.layout import FreeLayout, LayerLayout, TransportLayout
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.frame.mcs_tables import mcs_entries
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_DENSER = 1.015
"""A shortened transport block may have this much more per symbol than the whole one."""


def resent(earlier: LayerLayout, loading: Loading, g: int, symbols: range) -> LayerLayout:
    """The next transmission of `earlier`'s blocks, on these symbols of layer `g` and with its modulation."""
    bits = _bits_per_symbol(loading, g, symbols)
    if isinstance(earlier, TransportLayout):
        version = earlier.transmission + 1
        return TransportLayout(earlier.carries, earlier.parts, bits, earlier.block, g + 1, version)
    return FreeLayout(earlier.carries, earlier.parts, bits, g, earlier)


def shortened(loading: Loading, g: int, symbols: range) -> LayerLayout | None:
    """As much of layer `g`'s payload as these symbols hold at its code rate; None if that is too little."""
    whole, bits = loading.layout.layers[g], _bits_per_symbol(loading, g, symbols)
    if len(symbols) in (0, loading.num_symbols):
        return whole if symbols else None
    if isinstance(whole, TransportLayout):
        return _shortened_block(whole, loading, g, symbols)
    with_crcs = (len(whole.carries) + CRC_BITS * whole.num_blocks) * len(symbols) // loading.num_symbols
    payload = with_crcs - CRC_BITS * count_blocks(float(with_crcs), int(bits.sum()))
    return FreeLayout(*_first_bits(whole, payload), bits, g) if payload >= MIN_PAYLOAD else None


def _shortened_block(whole: TransportLayout, loading: Loading, g: int, symbols: range) -> LayerLayout | None:
    """The standard rounds sizes, and counts 13 symbols at most, so the same MCS may now be too dense."""
    is_sent, share = _bits_per_symbol(loading, g, symbols) > 0, len(symbols) / loading.num_symbols
    for mcs in mcs_entries(loading.mcs_table)[loading.mcs[g] :: -1]:
        block = TransportBlock.of(mcs, int(loading.active[g].sum()) // RESOURCE_BLOCK, len(symbols))
        payload = len(whole.carries) * block.size // whole.block.size
        if payload and block.size <= _DENSER * share * whole.block.size:
            bits = is_sent * mcs.num_bits_per_symbol
            return TransportLayout(*_first_bits(whole, payload), bits, block, g + 1)
    return None


def _first_bits(whole: LayerLayout, payload: int) -> tuple[Index, Index]:
    """The same share of each message unit's bits, `payload` in all: their indices, and how many each has."""
    ends = np.cumsum(whole.parts)
    parts = np.diff(ends * payload // ends[-1], prepend=0)
    by_unit = np.split(whole.carries, ends[:-1])
    return np.concatenate([own[:size] for own, size in zip(by_unit, parts, strict=True)]), parts


def _bits_per_symbol(loading: Loading, g: int, symbols: range) -> Index:
    """`[slots, symbols, columns]`."""
    bits = np.zeros((loading.num_slots, loading.num_symbols, loading.active[g].size), dtype=np.int64)
    bits[:, symbols] = loading.num_bits_per_symbol[g].ravel()
    return bits
