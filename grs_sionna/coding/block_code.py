"""Code blocks of any size: a payload, its CRC and a 5G LDPC code."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Mask
from grs_sionna._compiled import in_place
from grs_sionna.coding.base_graphs import INFO_COLUMNS, MAX_LIFTING, lifting_size
from grs_sionna.coding.crc import CRC16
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
    """The payloads `[blocks, payload]`, the CRC results `[blocks]`, and extrinsic LLRs `[blocks, n]`."""

    payload: Bits
    ok: Mask
    extrinsic: Single


@dataclass(frozen=True)
class BlockCode:
    """A code block that turns `payload` bits and their CRC into `n` coded bits."""

    payload: int
    n: int

    @staticmethod
    def split(payload: int, num_coded_bits: int) -> tuple["BlockCode", int]:
        """The code and the number of the fewest equal blocks that hold `payload` bits."""
        num_blocks = count_blocks(float(payload), num_coded_bits)
        per_block = max(-(-payload // num_blocks), MIN_PAYLOAD)
        return BlockCode(per_block, num_coded_bits // num_blocks), num_blocks

    @property
    def k(self) -> int:
        return self.payload + CRC_BITS

    @cached_property
    def ldpc(self) -> LDPCCode:
        """The graph is that of TS 38.212, 7.2.2, but for short blocks of a high rate.

        On graph 2 these would lack parity bits of the core, without which some do not decode at any SNR.
        """
        k, n = self.k, self.n
        low_rate = k <= _LONGEST_ON_GRAPH_2 and k <= 0.67 * n
        graph = 2 if low_rate or (k <= 292 and n - k >= 2 * lifting_size(2, k)) else 1
        return LDPCCode(graph, lifting_size(graph, k), k, n)

    def encode(self, payloads: Bits) -> Bits:
        """`[blocks, payload]` -> `[blocks, n]`."""
        return self.ldpc.encode(CRC16.attach(payloads))

    def decode(self, llr: Single) -> Decoded:
        """Decode LLRs `log(P1 / P0)`, `[blocks, n]`."""
        information, coded = self.ldpc.decode(llr)
        bits = (information >= 0).view(np.uint8)  # An undecided bit is 1, since zeros would pass their CRC.
        return Decoded(bits[:, : self.payload], CRC16.holds(bits), coded - np.clip(llr, -KNOWN, KNOWN))
