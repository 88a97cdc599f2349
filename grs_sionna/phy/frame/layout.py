"""The way of a frame's bits: from message units to layers, to code blocks, and to the bits of symbols."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.coding import qam
from grs_sionna.coding.qam import Bits
from grs_sionna.phy.frame.codes import BlockCode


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
            LayerLayout(np.flatnonzero(layer_of_bit == g), num_bits_per_symbol[g], seed=g)
            for g in range(num_layers)
        )


class LayerLayout:
    """Where a layer's coded bits lie among the bits of its symbols, `[resource elements, most bits]`.

    As in 5G, the first bits of a block, which are the systematic ones, take the best protected bits of the
    symbols. Every block gets an equal part of each subcarrier in each slot, so that all blocks meet the same
    fading. The bits are interleaved and scrambled.

    Args:
        num_bits_per_symbol: `[slots, symbols, subcarriers]`.

    Attributes:
        carries: the indices of the frame's bits that ride on this layer.
        code, num_blocks: the layer's equal code blocks.
        num_bits_per_symbol: `[resource elements]`.
    """

    def __init__(self, carries: Index, num_bits_per_symbol: Index, seed: int) -> None:
        orders = num_bits_per_symbol.ravel()
        self.carries, self.num_bits_per_symbol = carries, orders
        self.code, self.num_blocks = BlockCode.split(len(carries), int(orders.sum()))
        most_bits = int(orders.max())
        rng = np.random.default_rng(seed)
        self._scrambler = rng.integers(0, 2, (len(orders), most_bits), dtype=np.uint8)

        # A bit's level is its distance from the symbol's last bit. Deal each level out to the blocks in turn.
        elements = np.arange(len(orders)).reshape(num_bits_per_symbol.shape).swapaxes(1, 2).ravel()
        bits = orders[elements] - np.arange(most_bits, 0, -1)[:, None]
        level, element = np.nonzero(bits >= 0)
        places, turns = (
            x[: self.num_blocks * self.code.n].reshape(self.code.n, self.num_blocks).T
            for x in (
                elements[element] * most_bits + bits[level, element],
                level * len(orders) + rng.permutation(len(orders))[element],
            )
        )
        self._places = np.take_along_axis(places, np.argsort(turns, axis=1), axis=1)

    def segment(self, frames: Bits) -> Bits:
        """The payloads `[batch * blocks, payload]` of this layer, out of frames `[batch, num_bits]`."""
        padding = self.num_blocks * self.code.payload - len(self.carries)
        return np.pad(frames[:, self.carries], ((0, 0), (0, padding))).reshape(-1, self.code.payload)

    def join(self, payloads: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `segment`: this layer's part of the frames, `[batch, len(carries)]`."""
        return payloads.reshape(-1, self.num_blocks * self.code.payload)[:, : len(self.carries)]

    def modulate(self, coded: Bits) -> Complex:
        """The symbols `[batch, resource elements]` that carry the blocks `[batch * blocks, n]`."""
        return qam.modulate(self._spread(coded, 0) ^ self._scrambler, self.num_bits_per_symbol)

    def to_blocks(self, llr: Real) -> Real:
        """Sort LLRs `[batch, resource elements, most bits]` into `[batch * blocks, n]`."""
        descrambled = np.where(self._scrambler, -llr, llr).reshape(len(llr), -1)
        return np.asarray(descrambled[:, self._places]).reshape(-1, self.code.n)

    def to_symbols(self, llr: Real, padding: float) -> Real:
        """The inverse of `to_blocks`. Bits outside the blocks are zeros, and get the LLR `padding`."""
        spread = self._spread(llr, padding)
        return np.where(self._scrambler, -spread, spread)

    def _spread(self, blocks: NDArray[Any], padding: float) -> NDArray[Any]:
        blocks = blocks.reshape(-1, *self._places.shape)
        spread = np.full((len(blocks), self._scrambler.size), padding, dtype=blocks.dtype)
        spread[:, self._places] = blocks
        return spread.reshape(-1, *self._scrambler.shape)
