"""The way of a frame's bits: from message units to layers, to code blocks, and to the bits of symbols."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Bits, Complex, Index
from grs_sionna.coding import qam
from grs_sionna.coding.block_code import BlockCode
from grs_sionna.coding.interleaver import spread_evenly
from grs_sionna.coding.lanes import Single


class FrameLayout:
    """The layout of all layers.

    Args:
        payloads: `[layers, units]`.
        num_bits_per_symbol: `[layers, slots, symbols, subcarriers]`.

    Attributes:
        unit_of_bit: the message unit of each of a frame's bits, `[num_bits]`.
        layers: each layer's layout.
    """

    def __init__(self, payloads: Index, num_bits_per_symbol: Index) -> None:
        num_layers, num_units = payloads.shape
        self.unit_of_bit = np.repeat(np.arange(num_units), payloads.sum(axis=0))
        layer_of_bit = np.repeat(np.tile(np.arange(num_layers), num_units), payloads.T.ravel())
        self.layers = tuple(
            LayerLayout(np.flatnonzero(layer_of_bit == g), payloads[g], num_bits_per_symbol[g], seed=g)
            for g in range(num_layers)
        )

    def modulate(self, frame: Bits) -> Complex:
        """A frame's bits `[num_bits]` -> `[layers, resource elements]`."""
        return np.stack([layer.modulate(layer.code.encode(layer.segment(frame))) for layer in self.layers])


class LayerLayout:
    """One layer's code blocks, and the places of their scrambled bits in `[resource elements, most bits]`.

    Args:
        parts: the bits of each message unit on this layer, `[units]`.
        num_bits_per_symbol: `[slots, symbols, subcarriers]`.

    Attributes:
        carries: the indices of the frame's bits that ride on this layer.
        code, num_blocks: the layer's equal code blocks.
        bits_in_block: how many bits of each unit each block holds, `[units, blocks]`.
        num_bits_per_symbol: `[resource elements]`.
    """

    def __init__(self, carries: Index, parts: Index, num_bits_per_symbol: Index, seed: int) -> None:
        self.carries, self.num_bits_per_symbol = carries, num_bits_per_symbol.ravel()
        self.code, self.num_blocks = BlockCode.split(len(carries), int(num_bits_per_symbol.sum()))
        self.most_bits = int(num_bits_per_symbol.max())
        self._places = spread_evenly(num_bits_per_symbol, self.num_blocks, self.code.n)
        self._scrambler = np.random.default_rng(seed).integers(0, 2, self._places.shape, dtype=np.uint8)
        self._signs = 1 - 2 * self._scrambler.astype(np.float32)
        ends, edges = np.cumsum(parts)[:, None], self.code.payload * np.arange(self.num_blocks + 1)
        self.bits_in_block: Index = np.diff(np.clip(edges, ends - parts[:, None], ends)).astype(np.int64)

    def segment(self, frame: Bits) -> Bits:
        """The payloads `[blocks, payload]` of this layer, out of a frame `[num_bits]`."""
        payloads = np.zeros(self.num_blocks * self.code.payload, dtype=np.uint8)
        payloads[: len(self.carries)] = frame[self.carries]
        return payloads.reshape(self.num_blocks, -1)

    def join(self, payloads: Bits) -> Bits:
        """The inverse of `segment`: this layer's part of the frame, `[len(carries)]`."""
        return payloads.ravel()[: len(self.carries)]

    def modulate(self, coded: Bits) -> Complex:
        """The symbols `[resource elements]` that carry the blocks `[blocks, n]`."""
        return qam.modulate(self._spread(coded ^ self._scrambler, 0), self.num_bits_per_symbol)

    def to_blocks(self, llr: Single) -> Single:
        """Sort LLRs `[resource elements, most bits]` into `[blocks, n]`."""
        return np.asarray(llr.take(self._places) * self._signs)

    def to_symbols(self, llr: Single, padding: float) -> Single:
        """The inverse of `to_blocks`. Bits outside the blocks are zeros, and get the LLR `padding`."""
        return self._spread(llr * self._signs, padding)

    def _spread(self, blocks: NDArray[Any], padding: float) -> NDArray[Any]:
        spread = np.full(len(self.num_bits_per_symbol) * self.most_bits, padding, dtype=blocks.dtype)
        spread[self._places.ravel()] = blocks.ravel()
        return spread.reshape(-1, self.most_bits)
