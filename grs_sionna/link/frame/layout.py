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
from grs_sionna.coding.block_code import BlockCode, Decoded
from grs_sionna.coding.interleaver import spread_evenly
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.transport_block import REDUNDANCY_VERSIONS, TransportBlock, scrambling_sequence

N_ID = 1
"""The scrambling identity of the cell."""


class LayerLayout(ABC):
    """One layer's code blocks, and the places of their scrambled bits in `[resource elements, most bits]`.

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
        self, carries: Index, parts: Index, num_bits_per_symbol: Index, code: BlockCode, num_blocks: int
    ) -> None:
        self.carries, self.parts, self.code, self.num_blocks = carries, parts, code, num_blocks
        self.num_bits_per_symbol, self.most_bits = num_bits_per_symbol.ravel(), int(num_bits_per_symbol.max())
        ends, edges = np.cumsum(parts)[:, None], code.payload * np.arange(num_blocks + 1)
        self.bits_in_block: Index = np.diff(np.clip(edges, ends - parts[:, None], ends)).astype(np.int64)

    @abstractmethod
    def segment(self, frame: Bits) -> Bits:
        """The payloads `[blocks, payload]` of this layer, out of a frame `[num_bits]`."""

    def join(self, payloads: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `segment`: this layer's part of the frame, `[len(carries)]`."""
        return payloads.ravel()[: len(self.carries)]

    def passes(self, decoded: Decoded) -> bool:
        """Whether all CRCs of the layer hold."""
        return bool(decoded.ok.all())

    def modulate(self, coded: Bits) -> Complex:
        """The symbols `[resource elements]` that carry the blocks `[blocks, n]`."""
        return qam.modulate(self.labels(coded), self.num_bits_per_symbol)

    @abstractmethod
    def labels(self, coded: Bits) -> Bits:
        """The bits of those symbols, `[resource elements, most bits]`, with zeros past a symbol's own."""

    @abstractmethod
    def to_blocks(self, llr: Single) -> Single:
        """Sort LLRs `[resource elements, most bits]` into `[blocks, n]`."""

    @abstractmethod
    def to_symbols(self, llr: Single, padding: float) -> Single:
        """The inverse of `to_blocks`. Bits outside the blocks are zeros, and get the LLR `padding`."""

    def _padded(self, frame: Bits, size: int) -> Bits:
        bits = np.zeros(size, dtype=np.uint8)
        bits[: len(self.carries)] = frame[self.carries]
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
        super().__init__(carries, parts, num_bits_per_symbol, code, num_blocks)
        self._places = spread_evenly(num_bits_per_symbol, num_blocks, code.n)
        self._scrambler = np.random.default_rng(seed).integers(0, 2, self._places.shape, dtype=np.uint8)
        self._signs = 1 - 2 * self._scrambler.astype(np.float32)

    def segment(self, frame: Bits) -> Bits:
        return self._padded(frame, self.num_blocks * self.code.payload).reshape(self.num_blocks, -1)

    def labels(self, coded: Bits) -> Bits:
        return self._spread(coded ^ self._scrambler, 0)

    def to_blocks(self, llr: Single) -> Single:
        return np.asarray(llr.take(self._places) * self._signs)

    def to_symbols(self, llr: Single, padding: float) -> Single:
        return self._spread(llr * self._signs, padding)

    def _spread(self, blocks: NDArray[Any], padding: float) -> NDArray[Any]:
        spread = np.full(len(self.num_bits_per_symbol) * self.most_bits, padding, dtype=blocks.dtype)
        spread[self._places.ravel()] = blocks.ravel()
        return spread.reshape(-1, self.most_bits)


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
        self._elements, order = np.flatnonzero(num_bits_per_symbol), int(num_bits_per_symbol.max())
        longest = -(-len(self._elements) // block.num_blocks)
        self._num_short = longest * block.num_blocks - len(self._elements)
        version = REDUNDANCY_VERSIONS[transmission % len(REDUNDANCY_VERSIONS)]
        code = block.code(longest * order).in_version(version)
        super().__init__(carries, parts, num_bits_per_symbol, code, block.num_blocks)
        self._scrambler = scrambling_sequence(rnti, N_ID, len(self._elements) * order).reshape(-1, order)
        self._signs = 1 - 2 * self._scrambler.astype(np.float32)

    def segment(self, frame: Bits) -> Bits:
        return self.block.segment(self._padded(frame, self.block.size))

    def passes(self, decoded: Decoded) -> bool:
        return super().passes(decoded) and self.block.holds(decoded.payload)

    def labels(self, coded: Bits) -> Bits:
        return self._on_grid(self._interleave(coded) ^ self._scrambler, 0)

    def to_blocks(self, llr: Single) -> Single:
        symbols = llr[self._elements, : self.most_bits] * self._signs
        blocks, start = np.zeros((self.num_blocks, self.code.n), dtype=symbols.dtype), 0
        for part in self._sent(blocks):
            end = start + part.size // self.most_bits
            by_block = symbols[start:end].reshape(len(part), -1, self.most_bits)
            part[:], start = by_block.swapaxes(1, 2).reshape(part.shape), end
        return blocks

    def to_symbols(self, llr: Single, padding: float) -> Single:
        return self._on_grid(self._interleave(llr) * self._signs, padding)

    def _sent(self, blocks: NDArray[Any]) -> list[NDArray[Any]]:
        """Views of the bits that are sent, of the shorter blocks and of the longer ones."""
        short, long = blocks[: self._num_short, : -self.most_bits], blocks[self._num_short :]
        return [short, long] if short.size else [long]

    def _interleave(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """`[blocks, n]` -> `[symbols, bits]`. TS 38.212, 5.4.2.2, writes a row for each bit of a symbol."""
        rows = [part.reshape(len(part), self.most_bits, -1) for part in self._sent(blocks)]
        return np.concatenate([part.swapaxes(1, 2).reshape(-1, self.most_bits) for part in rows])

    def _on_grid(self, symbols: NDArray[Any], padding: float) -> NDArray[Any]:
        grid = np.full((len(self.num_bits_per_symbol), self.most_bits), padding, dtype=symbols.dtype)
        grid[self._elements] = symbols
        return grid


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

    def modulate(self, frame: Bits) -> Complex:
        """A frame's bits `[num_bits]` -> `[layers, resource elements]`."""
        return np.array([layer.modulate(layer.code.encode(layer.segment(frame))) for layer in self.layers])
