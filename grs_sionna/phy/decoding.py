"""How a user decodes its layers. Nothing here knows what was sent.

Successive and joint decoding are one procedure: demap a layer given what is known of the others, decode it,
and keep what the decoder found out. They differ in whether the layers still to come count as noise or as
constellations, and in how often the user goes through its layers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Bits, Complex
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.demapping import demap
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.layered_decoder import KNOWN
from grs_sionna.phy.frame.estimation import Belief, Reception
from grs_sionna.phy.frame.loading import Loading


@dataclass(frozen=True)
class Strategy:
    """The passes over a user's layers, and the points of other layers that the demapper may enumerate."""

    num_rounds: int
    max_points: int


SUCCESSIVE = Strategy(num_rounds=1, max_points=1)
JOINT = Strategy(num_rounds=6, max_points=16)


def receive(loading: Loading, heard: Sequence[Reception], strategy: Strategy) -> list[dict[int, Decoded]]:
    """What each user decodes of one frame: layer index -> its blocks. An empty frame has no receptions."""
    if not loading.layers:
        return [{} for _ in loading.demand.users]
    return [
        _Listener(loading, order, reception.y, reception.belief).decode(strategy)
        for order, reception in zip(loading.orders, heard, strict=True)
    ]


def copies_of(loading: Loading, decoded: list[dict[int, Decoded]]) -> Bits:
    """Each user's copy of the frame, `[users, num_bits]`, with zeros where it did not ask for a bit."""
    frames = np.zeros((len(decoded), loading.num_bits), dtype=np.uint8)
    for frame, results in zip(frames, decoded, strict=True):
        for g, result in results.items():
            layer = loading.layout.layers[g]
            frame[layer.carries] = layer.join(result.payload)
    return frames * loading.wanted


class _Listener:
    """One user's view of a frame, and what it has decoded so far."""

    def __init__(self, loading: Loading, order: list[int], y: Complex, belief: Belief) -> None:
        self._layers, self._order, self._y, self._belief = loading.layout.layers, order, y, belief
        self._results: dict[int, Decoded] = {}
        self._done: set[int] = set()
        self._priors: dict[int, Single] = {}

    def decode(self, strategy: Strategy) -> dict[int, Decoded]:
        for rounds_left in reversed(range(strategy.num_rounds)):
            for turn, g in enumerate(self._order):
                if g not in self._done:
                    self._decode_layer(g, self._demap(g, strategy.max_points))
                    still_to_come = self._order if rounds_left else self._order[turn + 1 :]
                    if not self._done.issuperset(still_to_come):
                        self._cancel(g)
        return self._results

    def _demap(self, g: int, max_points: int) -> Single:
        """The LLRs `[blocks, n]` of layer `g`."""
        open_layers = [j for j in range(len(self._layers)) if j != g and j not in self._done]
        others = [j for j in open_layers if j in (self._order if max_points > 1 else self._priors)]
        no = self._on_elements(self._belief.disturbance([j for j in open_layers if j not in others]))
        involved = [g, *others]
        gain = np.stack([self._on_elements(self._belief.gain[..., j, :]) for j in involved])
        orders = np.stack([self._layers[j].num_bits_per_symbol for j in involved])
        prior = None
        if self._priors.keys() & involved:
            prior = np.zeros((*gain.shape, max(self._layers[j].most_bits for j in involved)), np.float32)
            for place, j in enumerate(involved):
                prior[place, :, : self._layers[j].most_bits] = self._priors.get(j, 0.0)
        return self._layers[g].to_blocks(demap(self._y.ravel(), gain, no, orders, prior, max_points))

    def _decode_layer(self, g: int, llr: Single) -> None:
        if g in self._results:  # A block that has passed its CRC is left alone.
            payload, ok, extrinsic = self._results[g]
            failed = ~ok
            payload[failed], ok[failed], extrinsic[failed] = self._layers[g].code.decode(llr[failed])
        else:
            self._results[g] = self._layers[g].code.decode(llr)
        if self._results[g].ok.all():
            self._done.add(g)

    def _cancel(self, g: int) -> None:
        """Subtract layer `g` if it is decoded, and else keep what the decoder made of it as a prior."""
        layer, (payload, ok, extrinsic) = self._layers[g], self._results[g]
        if g in self._done:
            symbols = layer.modulate(layer.code.encode(payload)).reshape(self._y.shape)
            self._y = self._y - self._belief.gain[..., g, :] * symbols
        else:
            extrinsic[ok] = np.where(layer.code.encode(payload[ok]), KNOWN, -KNOWN)
            self._priors[g] = layer.to_symbols(extrinsic, padding=-KNOWN)

    def _on_elements(self, values: NDArray[Any]) -> NDArray[Any]:
        spread = np.empty(self._y.shape, values.dtype)
        spread[:] = values
        return spread.ravel()
