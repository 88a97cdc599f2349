"""The way of a frame's bits: from message units to layers, to code blocks, and to the bits of symbols.

Where a layer has several streams, its "subcarriers" are the columns of `sent_streams.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Bits, Complex, Index
from grs_sionna.coding import qam
from grs_sionna.coding.bit_places import NOT_SENT, BitPlaces, gather_llrs, spread_bits, spread_llrs
from grs_sionna.coding.block_code import BlockCode, Decoded
from grs_sionna.coding.interleaver import spread_evenly
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.transport_block import REDUNDANCY_VERSIONS, TransportBlock, scrambling_sequence

N_ID = 1
"""The scrambling identity of the cell."""


class LayerLayout(ABC):
    """One layer's code blocks, and the places of their scrambled bits in `[resource elements, most bits]`.

    Several frames are taken as one with more blocks and more resource elements, frame after frame.

    Attributes:
        carries: the indices of the frame's bits that ride on this layer.
        parts: how many of them each message unit has, `[units]`.
        code, num_blocks: the layer's equal code blocks.
        bits_in_block: how many bits of each unit each block holds, `[units, blocks]`.
        num_bits_per_symbol: `[resource elements]`.
        is_one_block: whether the payload arrives whole or not at all, and not block by block.
    """

    is_one_block: bool

    def __init__(
        self,
        carries: Index,
        parts: Index,
        num_bits_per_symbol: Index,
        code: BlockCode,
        places: Index,
        scrambler: Bits,
    ) -> None:
        """`places` and `scrambler` are `[blocks, n]`."""
        num_blocks = len(places)
        self.carries, self.parts, self.code, self.num_blocks = carries, parts, code, num_blocks
        self.num_bits_per_symbol, self.most_bits = num_bits_per_symbol.ravel(), int(num_bits_per_symbol.max())
        ends, edges = np.cumsum(parts)[:, None], code.payload * np.arange(num_blocks + 1)
        self.bits_in_block: Index = np.diff(np.clip(edges, ends - parts[:, None], ends)).astype(np.int64)
        size = len(self.num_bits_per_symbol) * self.most_bits
        self._table = BitPlaces(places.ravel(), scrambler.ravel(), size)
        self._last: tuple[Bits, Complex] | None = None

    @abstractmethod
    def segment(self, frames: Bits) -> Bits:
        """The payloads `[blocks, payload]` of this layer, out of `[(frames), num_bits]`."""

    def join(self, payloads: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `segment`: this layer's part of one frame, `[len(carries)]`."""
        return payloads.ravel()[: len(self.carries)]

    def passes(self, decoded: Decoded) -> bool:
        """Whether all CRCs of the layer hold."""
        return bool(decoded.ok.all())

    def symbols_of(self, payloads: Bits) -> Complex:
        """Encode and modulate. All who cancel a layer ask for the same, so the last answer is kept."""
        last = self._last
        if last is None or not np.array_equal(last[0], payloads):
            last = self._last = payloads.copy(), self.modulate(self.code.encode(payloads))
        return last[1]

    def modulate(self, coded: Bits) -> Complex:
        """The symbols `[resource elements]` that carry the blocks `[blocks, n]`."""
        labels = self.labels(coded).reshape(-1, len(self.num_bits_per_symbol), self.most_bits)
        return qam.modulate(labels, self.num_bits_per_symbol).ravel()

    def labels(self, coded: Bits) -> Bits:
        """The bits of those symbols, `[resource elements, most bits]`, with zeros past a symbol's own."""
        by_frame = np.ascontiguousarray(coded).reshape(-1, self.num_blocks * self.code.n)
        return spread_bits(self._table, by_frame).reshape(-1, self.most_bits)

    def to_blocks(self, llr: Single) -> Single:
        """Sort LLRs `[resource elements, most bits]` into `[blocks, n]`."""
        by_frame = np.ascontiguousarray(llr, dtype=np.float32).reshape(-1, self._table.size)
        return gather_llrs(self._table, by_frame).reshape(-1, self.code.n)

    def to_symbols(self, llr: Single, padding: float) -> Single:
        """The inverse of `to_blocks`. Bits outside the blocks are zeros, and get the LLR `padding`."""
        by_frame = llr.reshape(-1, self.num_blocks * self.code.n)
        return spread_llrs(self._table, by_frame, padding).reshape(-1, self.most_bits)

    def _padded(self, frames: Bits, size: int) -> Bits:
        """`[frames, size]`."""
        frames = np.atleast_2d(frames)
        bits = np.zeros((len(frames), size), dtype=np.uint8)
        bits[:, : len(self.carries)] = frames.take(self.carries, axis=1)
        return bits


class FreeLayout(LayerLayout):
    """Blocks of any size, each of which is spread over all of the layer's symbols.

    Args:
        num_bits_per_symbol: `[slots, symbols, subcarriers]`.
        earlier: the last transmission of the same blocks. This one goes on where it ended.
    """

    is_one_block = False

    def __init__(
        self,
        carries: Index,
        parts: Index,
        num_bits_per_symbol: Index,
        seed: int,
        earlier: LayerLayout | None = None,
    ) -> None:
        coded = int(num_bits_per_symbol.sum())
        if earlier is None:
            code, num_blocks = BlockCode.split(len(carries), coded)
        else:
            code, num_blocks = earlier.code.continued(coded // earlier.num_blocks), earlier.num_blocks
        places = spread_evenly(num_bits_per_symbol, num_blocks, code.n)
        scrambler = np.random.default_rng(seed).integers(0, 2, places.shape, dtype=np.uint8)
        super().__init__(carries, parts, num_bits_per_symbol, code, places, scrambler)

    def segment(self, frames: Bits) -> Bits:
        return self._padded(frames, self.num_blocks * self.code.payload).reshape(-1, self.code.payload)


class TransportLayout(LayerLayout):
    """A transport block of 5G NR, whose code blocks follow each other over subcarriers and then symbols.

    The first blocks may have one symbol less than the others. `code.n` is the length of the longer ones. The
    last bits of the shorter ones are not sent, and have an LLR of 0.

    Args:
        num_bits_per_symbol: 0 or the order of the MCS, `[1, symbols, subcarriers]`.
        transmission: how often the block has been sent before.
    """

    is_one_block = True

    def __init__(
        self,
        carries: Index,
        parts: Index,
        num_bits_per_symbol: Index,
        block: TransportBlock,
        rnti: int,
        transmission: int = 0,
    ) -> None:
        self.block, self.transmission = block, transmission
        elements, order = np.flatnonzero(num_bits_per_symbol), int(num_bits_per_symbol.max())
        longest = -(-len(elements) // block.num_blocks)
        version = REDUNDANCY_VERSIONS[transmission % len(REDUNDANCY_VERSIONS)]
        code = block.code(longest * order).in_version(version)

        sequence = scrambling_sequence(rnti, N_ID, len(elements) * order).reshape(-1, order)
        places = np.full((block.num_blocks, code.n), NOT_SENT)
        scrambler, start = np.zeros(places.shape, np.uint8), 0
        num_short = longest * block.num_blocks - len(elements)
        for b in range(block.num_blocks):
            end = start + longest - (b < num_short)
            # TS 38.212, 5.4.2.2, writes a row for each bit of a symbol.
            rows = elements[start:end] * order + np.arange(order)[:, None]
            places[b, : rows.size], scrambler[b, : rows.size] = rows.ravel(), sequence[start:end].T.ravel()
            start = end
        super().__init__(carries, parts, num_bits_per_symbol, code, places, scrambler)

    def segment(self, frames: Bits) -> Bits:
        return self.block.segment(self._padded(frames, self.block.size))

    def passes(self, decoded: Decoded) -> bool:
        return super().passes(decoded) and self.block.holds(decoded.payload)


class FrameLayout:
    """The layout of all layers.

    Args:
        payloads: `[layers, units]`.
        lay_out: from a layer's index and the indices of its bits in the frame, its layout.

    Attributes:
        unit_of_bit: the message unit of each of a frame's bits, `[num_bits]`.
        layers: each layer's layout.
    """

    def __init__(self, payloads: Index, lay_out: Callable[[int, Index], LayerLayout]) -> None:
        num_layers, num_units = payloads.shape
        self.unit_of_bit = np.repeat(np.arange(num_units), payloads.sum(axis=0))
        layer_of_bit = np.repeat(np.tile(np.arange(num_layers), num_units), payloads.T.ravel())
        self.layers: Sequence[LayerLayout] = tuple(
            lay_out(g, np.flatnonzero(layer_of_bit == g)) for g in range(num_layers)
        )

    def modulate(self, frames: Bits) -> Complex:
        """`[(frames), num_bits]` -> `[layers, resource elements]`."""
        return np.array([layer.symbols_of(layer.segment(frames)) for layer in self.layers])
