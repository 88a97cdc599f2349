"""Code blocks of any size: a payload, its CRC and a 5G LDPC code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Mask
from grs_sionna._compiled import in_place
from grs_sionna.coding.base_graphs import INFO_COLUMNS, MAX_LIFTING, lifting_size
from grs_sionna.coding.crc import CRC, CRC16
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.layered_decoder import KNOWN
from grs_sionna.coding.ldpc import LDPCCode

CRC_BITS = CRC16.degree
MIN_PAYLOAD = 24
"""The fewest payload bits in a code block."""
MAX_CODERATE = 0.9
"""The highest code rate, with the CRC counted as information."""

_LONGEST_ON_GRAPH_1, _LONGEST_ON_GRAPH_2 = (INFO_COLUMNS[graph] * MAX_LIFTING for graph in (1, 2))


@in_place
def count_blocks(payload: float, num_coded_bits: int) -> int:
    """The fewest code blocks that hold a payload. Under rate 1/3 they are the shorter ones of graph 2."""
    longest = _LONGEST_ON_GRAPH_1 if 3 * payload > num_coded_bits else _LONGEST_ON_GRAPH_2
    return max(int(np.ceil(payload / (longest - CRC_BITS))), 1)


class Decoded(NamedTuple):
    """What the decoder found.

    Attributes:
        payload, payload_llr: the bits and their LLRs, `[blocks, payload]`.
        ok: the CRC results, `[blocks]`.
        extrinsic: LLRs of the coded bits, `[blocks, n]`.
    """

    payload: Bits
    ok: Mask
    extrinsic: Single
    payload_llr: Single


@dataclass(frozen=True)
class BlockCode:
    """A code block that turns `payload` bits and their CRC into `n` coded bits.

    Attributes:
        base_graph: 1 or 2, or None for the one that suits the block.
        start: where the coded bits begin in the circular buffer.
    """

    payload: int
    n: int
    crc: CRC = CRC16
    base_graph: int | None = None
    start: int = 0

    @staticmethod
    def split(payload: int, num_coded_bits: int) -> tuple["BlockCode", int]:
        """The code and the number of the fewest equal blocks that hold `payload` bits."""
        num_blocks = count_blocks(float(payload), num_coded_bits)
        per_block = max(-(-payload // num_blocks), MIN_PAYLOAD)
        return BlockCode(per_block, num_coded_bits // num_blocks), num_blocks

    @property
    def k(self) -> int:
        return self.payload + self.crc.degree

    @cached_property
    def ldpc(self) -> LDPCCode:
        """The graph is that of TS 38.212, 7.2.2, but for short blocks of a high rate.

        On graph 2 these would lack parity bits of the core, without which some do not decode at any SNR.
        """
        k, n = self.k, self.n
        low_rate = k <= _LONGEST_ON_GRAPH_2 and k <= 0.67 * n
        graph = self.base_graph or (2 if low_rate or (k <= 292 and n - k >= 2 * lifting_size(2, k)) else 1)
        return LDPCCode(graph, lifting_size(graph, k), k, n, self.start)

    def continued(self, n: int) -> "BlockCode":
        """The next `n` bits of the same codewords."""
        start = (self.start + self.n) % len(self.ldpc.circle)
        return replace(self, n=n, base_graph=self.ldpc.base_graph, start=start)

    def in_version(self, version: int) -> "BlockCode":
        """The redundancy version 0, 1, 2 or 3 of the same codewords."""
        return replace(self, start=self.ldpc.start_of(version))

    def encode(self, payloads: Bits) -> Bits:
        """`[blocks, payload]` -> `[blocks, n]`."""
        return self.ldpc.encode(self.crc.attach(payloads))

    def decode(self, llr: Single, earlier: Sequence[tuple["BlockCode", Single]] = ()) -> Decoded:
        """Decode LLRs `log(P1 / P0)`, `[blocks, n]`.

        Args:
            earlier: the code and the LLRs of each earlier transmission of the same blocks.
        """
        if earlier:
            information, coded = self.ldpc.combine(llr, [(code.ldpc, heard) for code, heard in earlier])
        else:
            information, coded = self.ldpc.decode(llr)
        bits = (information >= 0).view(np.uint8)  # An undecided bit is 1, since zeros would pass their CRC.
        coded -= np.clip(llr, -KNOWN, KNOWN)
        return Decoded(bits[:, : self.payload], self.crc.holds(bits), coded, information[:, : self.payload])
