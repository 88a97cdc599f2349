"""A layer's streams, as the codes and as the antennas see them.

To codes, modulation and HARQ, a layer has a row of columns: its streams on the first subcarrier, then those
on the second, as NR maps a codeword. To beams and pilots, each stream that is sent is like a layer of its
own. With one stream for each layer both are the subcarriers and layers themselves.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, Mask, Real

MOST_NR_STREAMS = 4
"""Those of one codeword: TS 38.211, table 7.3.1.3-1."""


class SentStreams:
    """The streams in use of `active`, `[layers, subcarriers, (streams)]`, layer after layer.

    Attributes:
        per_layer: the length of the axis of streams, or 1.
        layer, place: each one's layer, and its place on that axis.
        active: where each is sent, `[streams, subcarriers]`.
    """

    def __init__(self, active: Mask) -> None:
        by_stream = np.atleast_3d(active)
        self._num_layers, _, self.per_layer = by_stream.shape
        self.layer, self.place = np.nonzero(by_stream.any(axis=1))
        self.active: Mask = by_stream[self.layer, :, self.place]

    def of_layer(self, g: int) -> list[int]:
        return [s for s, layer in enumerate(self.layer.tolist()) if layer == g]

    def of_layers(self, layers: Iterable[int]) -> list[int]:
        return [s for g in layers for s in self.of_layer(g)]

    def beams(self, w: Complex) -> Complex:
        """`[layers, subcarriers, antennas, (streams)]` -> `[streams, subcarriers, antennas]`."""
        return w if w.ndim == 3 else w[self.layer, :, :, self.place]

    def from_columns(self, values: NDArray[Any]) -> NDArray[Any]:
        """`[layers, ..., columns]` -> `[streams, ..., subcarriers]`."""
        if self.per_layer == 1:
            return values
        return values.reshape(*values.shape[:-1], -1, self.per_layer)[self.layer, ..., self.place]

    def in_columns(self, values: NDArray[Any]) -> NDArray[Any]:
        """`[..., streams, subcarriers]` -> `[..., layers, columns]`, with zeros on the streams not in use."""
        if self.per_layer == 1:
            return values
        *leading, _, width = values.shape
        columns = np.zeros((*leading, self._num_layers, width, self.per_layer), values.dtype)
        columns[..., self.layer, :, self.place] = np.moveaxis(values, -2, 0)
        return columns.reshape(*leading, self._num_layers, -1)

    def by_layer(self, values: Real, layers: list[int]) -> Real:
        """`[streams of these layers, draws, subcarriers]` -> `[these layers, draws, columns]`."""
        if self.per_layer == 1:
            return values
        every = np.zeros((values.shape[1], *self.layer.shape, values.shape[2]))
        every[:, self.of_layers(layers)] = values.swapaxes(0, 1)
        return self.in_columns(every).swapaxes(0, 1)[layers]


def lit(active: NDArray[Any]) -> Mask:
    """The layers that have anything, of `[layers, ...]`."""
    return np.asarray(active.any(axis=tuple(range(1, active.ndim))))


def of_layers(active: NDArray[Any], kept: Mask) -> NDArray[Any]:
    """`[layers, ...]` with zeros on all but the `kept` layers."""
    return np.asarray(active * kept.reshape(-1, *[1] * (active.ndim - 1)))


def with_one_rank(active: Mask, least_share: float = 0.0) -> Mask:
    """As NR sends a layer: with the same streams on all its subcarriers.

    These are the most used one, and any other that is in use on more than `least_share` of them.
    """
    if active.ndim == 2:
        return active
    subcarriers, counts = active.any(axis=2, keepdims=True), active.sum(axis=1, keepdims=True)
    streams = (counts > least_share * subcarriers.sum(axis=1, keepdims=True)) | (
        counts == counts.max(axis=2, keepdims=True)
    )
    return np.asarray(subcarriers & streams & (streams.cumsum(axis=2) <= MOST_NR_STREAMS))
