"""The transport blocks of 5G NR: their size, their code blocks and their scrambling."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits
from grs_sionna._compiled import compiled
from grs_sionna.coding.base_graphs import INFO_COLUMNS, MAX_LIFTING
from grs_sionna.coding.block_code import BlockCode
from grs_sionna.coding.crc import CRC16, CRC24A, CRC24B
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

REDUNDANCY_VERSIONS = (0, 2, 3, 1)
"""Those of a block's transmissions, in turn."""

_MOST_ELEMENTS = 156
"""The most elements of a resource block that count towards the size."""
_SMALL_SIZES = (  # TS 38.214, table 5.1.3.2-1
    *range(24, 192, 8),
    *range(192, 384, 16),
    *range(384, 576, 24),
    *range(576, 768, 32),
    *(768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, 1416, 1480),
    *(1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088, 2152, 2216, 2280, 2408, 2472, 2536, 2600, 2664),
    *(2728, 2792, 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824),
)
_LARGEST_SMALL = _SMALL_SIZES[-1]
_GOLD_OFFSET = 1600


class Mcs(NamedTuple):
    """A modulation and coding scheme: the bits of a symbol, and the target code rate."""

    num_bits_per_symbol: int
    coderate: float


class TransportBlock(NamedTuple):
    """`size` bits and their CRC, cut into `num_blocks` equal code blocks on one base graph."""

    size: int
    base_graph: int
    num_blocks: int

    @staticmethod
    def of(mcs: Mcs, num_resource_blocks: int, num_symbols: int) -> "TransportBlock":
        """For `num_symbols` OFDM symbols of data, by TS 38.214, 5.1.3.2, and TS 38.212, 7.2.2 and 5.2.2."""
        elements = min(RESOURCE_BLOCK * num_symbols, _MOST_ELEMENTS) * num_resource_blocks
        size = _size(elements * mcs.num_bits_per_symbol * mcs.coderate, mcs.coderate)
        small = size <= 292 or (size <= _LARGEST_SMALL and mcs.coderate <= 0.67)
        base_graph = 2 if small or mcs.coderate <= 0.25 else 1
        return TransportBlock(size, base_graph, _count_blocks(size, base_graph))

    def code(self, n: int) -> BlockCode:
        """The code of its blocks. A single block has only the transport block's CRC."""
        if self.num_blocks > 1:
            return BlockCode((self.size + CRC24A.degree) // self.num_blocks, n, CRC24B, self.base_graph)
        return BlockCode(self.size, n, CRC16 if self.size <= _LARGEST_SMALL else CRC24A, self.base_graph)

    def segment(self, bits: Bits) -> Bits:
        """`[(transport blocks), size]` -> the payloads of their code blocks, `[blocks, payload]`."""
        bits = np.atleast_2d(bits)
        return (CRC24A.attach(bits) if self.num_blocks > 1 else bits).reshape(len(bits) * self.num_blocks, -1)

    def holds(self, payloads: Bits) -> bool:
        """Whether `[blocks, payload]` pass the CRCs that span several code blocks, if there are any."""
        whole = payloads.reshape(len(payloads) // self.num_blocks, -1)
        return self.num_blocks == 1 or bool(CRC24A.holds(whole).all())


def _size(nominal: float, coderate: float) -> int:
    if nominal <= _LARGEST_SMALL:
        step = 2 ** max(3, math.floor(math.log2(nominal)) - 6)
        return _SMALL_SIZES[bisect_left(_SMALL_SIZES, step * math.floor(nominal / step))]
    crc = CRC24A.degree
    step = 2 ** (math.floor(math.log2(nominal - crc)) - 5)
    rounded = max(3840, step * math.floor((nominal - crc) / step + 0.5))
    whole_bytes = 8 * _count_blocks(rounded, 2 if coderate <= 0.25 else 1)
    return int(whole_bytes * math.ceil((rounded + crc) / whole_bytes) - crc)


def _count_blocks(size: int, base_graph: int) -> int:
    longest, with_crc = INFO_COLUMNS[base_graph] * MAX_LIFTING, size + CRC24A.degree
    if size <= _LARGEST_SMALL or with_crc <= longest:
        return 1
    return math.ceil(with_crc / (longest - CRC24B.degree))


def scrambling_sequence(rnti: int, n_id: int, length: int) -> Bits:
    """That of the first codeword of a PDSCH: TS 38.211, 7.3.1.1."""
    return _gold_sequence(rnti * 2**15 + n_id, length)


@compiled
def _gold_sequence(c_init: int, length: int) -> Bits:
    """TS 38.211, 5.2.1. Each register holds the next 31 bits of its sequence, the first one lowest."""
    sequence, first, second = np.empty(length, np.uint8), 1, c_init
    for i in range(-_GOLD_OFFSET, length):
        if i >= 0:
            sequence[i] = (first ^ second) & 1
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return sequence
