"""How a user decodes its layers. Nothing here knows what was sent.

Successive and joint decoding are one procedure: demap a layer given what is known of the others, decode it,
and keep what the decoder found out. They differ in whether the layers still to come count as noise or as
constellations, and in how often the user goes through its layers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, Mask, Real
from grs_sionna.coding.qam import Bits
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.demapper import LayerDemapper
from grs_sionna.phy.frame import codes
from grs_sionna.phy.frame.codes import CERTAIN, Decoded
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.splitting.demand import User

_METRICS_PER_CALL = 2**22  # Bounds the demapper's memory.


@dataclass(frozen=True)
class Strategy:
    """The passes over a user's layers, and the points of other layers that the demapper may enumerate."""

    num_rounds: int
    max_points: int


SUCCESSIVE = Strategy(num_rounds=1, max_points=1)
JOINT = Strategy(num_rounds=6, max_points=16)


class Listener:
    """One user's view of a batch of frames, and what it has decoded so far.

    Args:
        y: the received data elements, `[batch, elements]`.
        gain: the gain of every layer that was sent, `[batch, elements, layers]`.
        no: the power of noise and estimation errors, `[batch, elements]`.

    Attributes:
        order: the indices of the user's layers, first decoded first.
        results: layer index -> its decoded blocks.
    """

    def __init__(self, loading: Loading, user: User, y: Complex, gain: Complex, no: Real) -> None:
        self.loading = loading
        self.order = [loading.layers.index(layer) for layer in loading.decoding_order[user]]
        self.results: dict[int, Decoded] = {}
        self._layers = loading.layout.layers
        self._bits = np.stack([layer.num_bits_per_symbol for layer in self._layers], axis=-1)
        self._y, self._gain = y / np.sqrt(no), gain * (self._bits > 0) / np.sqrt(no)[..., None]
        self._cancelled: set[int] = set()
        self._priors: dict[int, Real] = {}

    def is_done(self, g: int) -> bool:
        return g in self.results and bool(self.results[g].ok.all())

    def demap(self, g: int, max_points: int, precision: str) -> Real:
        """The LLRs `[batch * blocks, n]` of layer `g`."""
        open_layers = [j for j in range(len(self._layers)) if j != g and j not in self._cancelled]
        others = [j for j in open_layers if j in (self.order if max_points > 1 else self._priors)]
        power = np.abs(self._gain) ** 2
        no = 1 + power[..., [j for j in open_layers if j not in others]].sum(axis=-1)

        involved = [g, *others]
        most_bits = int(self._bits[:, involved].max())
        gain = self._gain[..., involved]
        bits = np.broadcast_to(self._bits[:, involved], gain.shape)
        prior = np.zeros((*gain.shape, most_bits))
        for place, j in enumerate(involved):
            if j in self._priors:
                prior[:, :, place, : self._priors[j].shape[-1]] = self._priors[j]
        if len(others) > 1:
            rank = np.argsort(-np.insert(power[..., others], 0, np.inf, axis=-1), axis=-1, kind="stable")
            gain, bits = np.take_along_axis(gain, rank, axis=2), np.take_along_axis(bits, rank, axis=2)
            prior = np.take_along_axis(prior, rank[..., None], axis=2)

        max_points = max_points if others else 1
        demapper = _demapper(most_bits, max_points, precision)
        sent = bits[..., 0] > 0
        inputs = [x[sent] for x in (self._y, gain, no, bits, prior)]
        step = max(_METRICS_PER_CALL // ((max_points + len(others)) * 2 ** (most_bits // 2 + 1)), 1)
        parts = [demapper(*(x[i : i + step] for x in inputs))[0] for i in range(0, sent.sum(), step)]
        llr = np.zeros((*sent.shape, most_bits), dtype=parts[0].dtype)
        llr[sent] = np.vstack(parts)
        return self._layers[g].to_blocks(llr[..., : self._bits[:, g].max()])

    def open_blocks(self, g: int) -> Mask | slice:
        """The blocks of layer `g` that have not passed their CRC."""
        return ~self.results[g].ok if g in self.results else slice(None)

    def record(self, g: int, decoded: Decoded) -> None:
        """Keep the decoder's results for the `open_blocks` of layer `g`."""
        if g not in self.results:
            self.results[g] = decoded
            return
        blocks = self.open_blocks(g)
        payload, ok, extrinsic = self.results[g]
        payload[blocks], ok[blocks], extrinsic[blocks] = decoded

    def cancel(self, g: int, coded: Bits) -> None:
        """Use layer `g`, whose decoded payloads were encoded again as `coded`, to help the other layers."""
        if self.is_done(g):
            self._y = self._y - self._gain[..., g] * self._layers[g].modulate(coded)
            self._cancelled.add(g)
        else:
            _, ok, extrinsic = self.results[g]
            belief = np.where(ok[:, None], CERTAIN * (2.0 * coded - 1), extrinsic)
            self._priors[g] = self._layers[g].to_symbols(belief, padding=-CERTAIN)

    def frames(self) -> Bits:
        """The frames `[batch, num_bits]` as decoded, with zeros on the layers of other users."""
        frames = np.zeros((len(self._y), self.loading.num_bits), dtype=np.uint8)
        for g, result in self.results.items():
            frames[:, self._layers[g].carries] = self._layers[g].join(result.payload)
        return frames


def decode(listeners: Sequence[Listener], strategy: Strategy, precision: str) -> None:
    """Let all listeners decode their layers in step, so that their code blocks can share batches."""
    depth = max((len(listener.order) for listener in listeners), default=0)
    for rounds_left in reversed(range(strategy.num_rounds)):
        for stage in range(depth):
            turns = [(x, x.order[stage]) for x in listeners if stage < len(x.order)]
            turns = [(x, g) for x, g in turns if not x.is_done(g)]
            jobs = [
                (
                    x.loading.layout.layers[g].code,
                    x.demap(g, strategy.max_points, precision)[x.open_blocks(g)],
                )
                for x, g in turns
            ]
            for (x, g), decoded in zip(turns, codes.decode(jobs, precision), strict=True):
                x.record(g, decoded)

            still_to_come = slice(0 if rounds_left else stage + 1, None)
            turns = [(x, g) for x, g in turns if not all(map(x.is_done, x.order[still_to_come]))]
            payloads = [(x.loading.layout.layers[g].code, x.results[g].payload) for x, g in turns]
            for (x, g), coded in zip(turns, codes.encode(payloads, precision), strict=True):
                x.cancel(g, coded)


@cache
def _demapper(most_bits: int, max_points: int, precision: str) -> Callable[..., list[NDArray[Any]]]:
    block = LayerDemapper(most_bits, max_points, precision)
    return backend.on_arrays(lambda *inputs: [block(*inputs)], precision)
