"""How a user decodes its layers. Nothing here knows what was sent.

Successive and joint decoding are one procedure: demap a layer given what is known of the others, decode it,
and keep what the decoder found out. They differ in whether the layers still to come count as noise or as
constellations, and in how often the user goes through its layers. A user with several antennas first
equalises a layer's streams, which leaves a channel with one gain and Gaussian noise for each symbol.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Index, Real, power
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.demapping import demap
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.layered_decoder import KNOWN
from grs_sionna.link.frame.layout import LayerLayout
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.estimation import ArrayReception, Reception
from grs_sionna.link.receiving.residual import Demap, Residual, soft_symbols


@dataclass(frozen=True)
class Strategy:
    """The passes over a user's layers, and the points of other layers that the demapper may enumerate."""

    num_rounds: int
    max_points: int


SUCCESSIVE = Strategy(num_rounds=1, max_points=1)
JOINT = Strategy(num_rounds=6, max_points=16)
STRATEGIES = {"sic": SUCCESSIVE, "joint": JOINT}

OwnDemappers = Mapping[tuple[int, int], Demap]
"""(Layer index, bits per symbol) -> what demaps those symbols in place of the built-in demapper."""


def receive(
    loading: Loading, heard: Sequence[Reception], strategy: Strategy, demappers: OwnDemappers | None = None
) -> list[dict[int, Decoded]]:
    """What each user decodes of one or more frames: layer index -> its blocks. An empty one is not heard."""
    if not loading.layers:
        return [{} for _ in loading.demand.users]
    return [
        Listener(loading.layout.layers, reception, {g: Attempt() for g in order}, demappers).decode(strategy)
        for order, reception in zip(loading.orders, heard, strict=True)
    ]


def by_frame(decoded: list[dict[int, Decoded]], num_frames: int) -> Iterator[list[dict[int, Decoded]]]:
    """What `receive` has found in several frames, for each of them."""
    for frame in range(num_frames):
        yield [
            {
                g: Decoded(*(part.reshape(num_frames, -1, *part.shape[1:])[frame] for part in one))
                for g, one in own.items()
            }
            for own in decoded
        ]


def copies_of(loading: Loading, decoded: list[dict[int, Decoded]], soft: bool = False) -> NDArray[Any]:
    """Each user's bits of the frame or their LLRs, `[users, num_bits]`, with 0 where it did not ask."""
    frames = np.zeros((len(decoded), loading.num_bits), dtype=np.float32 if soft else np.uint8)
    for frame, results in zip(frames, decoded, strict=True):
        for g, result in results.items():
            layer = loading.layout.layers[g]
            frame[layer.carries] = layer.join(result.payload_llr if soft else result.payload)
    return frames * loading.wanted


class Attempt:
    """What one user has of one layer's blocks, from all of their transmissions.

    Attributes:
        result: the decoder's last word on each block, or None before its first.
        is_done: whether all of them have passed their CRC.
    """

    def __init__(self) -> None:
        self.result: Decoded | None = None
        self.is_done = False
        self._llrs: dict[LayerLayout, Single] = {}

    def decode(self, layer: LayerLayout, llr: Single) -> Decoded:
        """Decode with the latest LLRs `[blocks, n]` of this transmission, and those of the others.

        A block that has passed its CRC is left alone, and gets no extrinsic LLRs.
        """
        if self.result is None:
            self.result = layer.code.decode(llr)
        else:
            payload, ok, _, soft = self.result
            failed, extrinsic = ~ok, np.zeros_like(llr)
            others = [(other.code, old[failed]) for other, old in self._llrs.items() if other is not layer]
            again = layer.code.decode(llr[failed], others)
            payload[failed], ok[failed], extrinsic[failed], soft[failed] = again
            self.result = Decoded(payload, ok, extrinsic, soft)
        self.is_done = layer.passes(self.result)
        self._llrs = {} if self.is_done else self._llrs | {layer: llr}
        return self.result


class Listener:
    """One user's view of one frame, from which it takes what it has decoded.

    Args:
        attempts: the index of each of the user's layers, in its decoding order -> what it has of that layer.
    """

    def __init__(
        self,
        layers: Sequence[LayerLayout],
        reception: Reception,
        attempts: dict[int, Attempt],
        demappers: OwnDemappers | None = None,
    ) -> None:
        self._layers, self._heard, self._estimate = layers, reception, reception.estimate
        self._attempts, self._order = attempts, list(attempts)
        self._demappers = demappers or {}
        self._done: set[int] = set()
        self._priors: dict[int, Single] = {}

    @property
    def open_attempts(self) -> list[Attempt]:
        """Those that are not done, in the decoding order."""
        return [attempt for attempt in self._attempts.values() if not attempt.is_done]

    @property
    def has_news(self) -> bool:
        """Whether another frame has given the user a layer that still disturbs the others here."""
        return any(attempt.is_done and g not in self._done for g, attempt in self._attempts.items())

    def decode(self, strategy: Strategy) -> dict[int, Decoded]:
        """Try the open layers, and return layer index -> its blocks."""
        if strategy.max_points > 1 and isinstance(self._heard, ArrayReception):
            raise ValueError('the joint receiver needs users with one antenna; with several, use "sic"')
        for g, attempt in self._attempts.items():
            if attempt.result and attempt.is_done and g not in self._done:
                self._subtract(g, attempt.result)
        for rounds_left in reversed(range(strategy.num_rounds)):
            for g, attempt in self._attempts.items():
                if g not in self._done:
                    result = attempt.decode(self._layers[g], self._demap(g, strategy.max_points))
                    if attempt.is_done:
                        self._subtract(g, result)
                    elif rounds_left or g != self._order[-1]:
                        self._keep_as_prior(g, result)
        return {g: attempt.result for g, attempt in self._attempts.items() if attempt.result}

    def _demap(self, g: int, max_points: int) -> Single:
        """The LLRs `[blocks, n]` of layer `g`."""
        open_layers = [j for j in range(len(self._layers)) if j != g and j not in self._done]
        left = None
        if isinstance(self._heard, ArrayReception):
            left = self._equalized(self._heard, g, open_layers)
            llr = demap(*left.alone(), self._priors[g][None] if g in self._priors else None)
        else:
            llr = self._among_others(g, open_layers, max_points)
        if own := {bits: one for (j, bits), one in self._demappers.items() if j == g}:
            left, on_grid = left or self._residual(g), llr.reshape(*self._heard.shape, -1)
            for bits, demapper in own.items():
                subcarriers = np.flatnonzero(left.num_bits_per_symbol[0, 0, :, 0] == bits)
                on_grid[:, :, subcarriers, :bits] = demapper(left.on(subcarriers))
        return self._layers[g].to_blocks(llr)

    def _equalized(self, heard: ArrayReception, g: int, open_layers: list[int]) -> Residual:
        """Layer `g` alone, with the others in its noise. Of a layer that failed, the mean is taken off."""
        variances: dict[int, Real | None] = dict.fromkeys(open_layers)
        for j in sorted(variances.keys() & self._priors):
            mean, variances[j] = soft_symbols(self._priors[j], self._orders(j))
            heard = heard.without(j, mean)
        y, gain = heard.equalized(g, variances)
        orders = self._orders(g).reshape(*y.shape, 1)
        return Residual(y, gain[..., None].astype(complex), np.ones(y.shape), orders)

    def _among_others(self, g: int, open_layers: list[int], max_points: int) -> Single:
        """The LLRs of each symbol of layer `g`, at a user with one antenna."""
        others = [j for j in open_layers if j in (self._order if max_points > 1 else self._priors)]
        involved, shape = [g, *others], self._heard.shape
        no, gain = np.empty(shape), np.empty((len(involved), *shape), complex)
        orders = np.empty(gain.shape, np.int64)
        no[:] = self._estimate.disturbance([j for j in open_layers if j not in others])
        for place, j in enumerate(involved):
            gain[place], own = self._estimate.gain[..., j, :], self._layers[j].num_bits_per_symbol
            orders[place].reshape(-1, len(own))[:] = own
        no, gain, orders = no.ravel(), gain.reshape(len(gain), -1), orders.reshape(len(gain), -1)
        prior = None
        if self._priors.keys() & involved:
            prior = np.zeros((*gain.shape, max(self._layers[j].most_bits for j in involved)), np.float32)
            for place, j in enumerate(involved):
                prior[place, :, : self._layers[j].most_bits] = self._priors.get(j, 0.0)
        return demap(self._heard.y.ravel(), gain, no, orders, prior, max_points)

    def _residual(self, g: int) -> Residual:
        """What successive decoding has left for layer `g`. Of a layer that failed, its mean is taken off."""
        shape, gains, turn = self._heard.shape, self._estimate.gain, self._order.index(g)
        y, no = self._heard.y, np.broadcast_to(self._estimate.floor, shape)
        for j in self._priors.keys() - self._done:
            mean, variance = soft_symbols(self._priors[j], self._orders(j))
            y = y - gains[..., j, :] * mean.reshape(shape)
            no = no + power(gains[..., j, :]) * variance.reshape(shape)
        to_come = [*self._order[turn:], *(j for j in range(len(self._layers)) if j not in self._order)]
        gain, orders = (np.zeros((*shape, len(self._layers)), kind) for kind in (complex, np.int64))
        for place, j in enumerate(to_come):
            gain[..., place] = gains[..., j, :]
            orders[..., place] = self._orders(j).reshape(shape)
        return Residual(y, gain, no, orders)

    def _subtract(self, g: int, result: Decoded) -> None:
        self._done.add(g)
        if self.open_attempts:
            self._heard = self._heard.without(g, self._layers[g].symbols_of(result.payload))

    def _keep_as_prior(self, g: int, result: Decoded) -> None:
        layer, (payload, ok, extrinsic, _) = self._layers[g], result
        extrinsic[ok] = np.where(layer.code.encode(payload[ok]), KNOWN, -KNOWN)
        self._priors[g] = layer.to_symbols(extrinsic, padding=-KNOWN)

    def _orders(self, g: int) -> Index:
        """The bits of each of layer `g`'s symbols, in all frames."""
        own = self._layers[g].num_bits_per_symbol
        return np.tile(own, math.prod(self._heard.shape) // len(own))
