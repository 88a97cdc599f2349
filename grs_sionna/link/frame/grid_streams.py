"""One loading for a whole batch, or one for each item, on the streams of one resource grid."""

from collections.abc import Sequence

import numpy as np

from grs_sionna._arrays import Complex, Mask
from grs_sionna.link.frame.loading import Loading
from grs_sionna.splitting.demand import Group

Loadings = Loading | Sequence[Loading]


class Streams:
    """A stream for each stream of a layer that any of the loadings sends.

    Attributes:
        layers: the layer of each stream.
        distinct_layers: each of them once.
        active: where any loading sends each stream, `[streams, subcarriers]`.
        num_bits: the most bits in a frame.
        num_symbols, num_slots, demand, standard, rx_antennas: those that the loadings have in common.
    """

    def __init__(self, loadings: Loadings) -> None:
        self.is_per_item = not isinstance(loadings, Loading)
        given = loadings if isinstance(loadings, Sequence) else [loadings]
        if not given or not all(isinstance(one, Loading) for one in given):
            raise ValueError("loading must be a Loading, or a list with a Loading for each batch item")
        self.loadings: tuple[Loading, ...] = tuple(given)
        first = self.loadings[0]
        self.demand, self.num_symbols, self.num_slots = first.demand, first.num_symbols, first.num_slots
        self.standard, self.rx_antennas = first.standard, first.rx_antennas
        for item, one in enumerate(self.loadings):
            if one.standard != first.standard:
                raise ValueError(
                    f"the loadings of a batch must have the same standard. Item 0 has {first.standard!r}, "
                    f"and item {item} {one.standard!r}"
                )
            if one.rx_antennas != first.rx_antennas:
                raise ValueError(
                    f"the loadings of a batch must have the same rx_antennas. Item 0 has "
                    f"{first.rx_antennas}, and item {item} {one.rx_antennas}"
                )
            if one.demand.requests != first.demand.requests or _size(one) != _size(first):
                raise ValueError(
                    "the loadings of a batch must have the same requests and size. In subcarriers, antennas, "
                    f"symbols and slots, item 0 has {_size(first)}, and item {item} {_size(one)}"
                )
        used = [layer for one in self.loadings for layer in one.layers]
        self.distinct_layers = self.demand.ordered(used) if self.is_per_item else first.layers
        sent = {key for one in self.loadings for key in _keys(one)}
        self._keys = sorted(sent, key=lambda key: (self.distinct_layers.index(key[0]), key[1]))
        self.layers = tuple(layer for layer, _ in self._keys)
        self.num_bits = max(one.num_bits for one in self.loadings)
        self.active: Mask = np.zeros((len(self.layers), first.w.shape[1]), dtype=bool)
        for one in self.loadings:
            self.active[self.places(one)] |= one.sent_streams.active

    def places(self, loading: Loading) -> list[int]:
        """Those of a loading's `sent_streams`."""
        return [self._keys.index(key) for key in _keys(loading)]

    def of_layers(self, w: Complex) -> Complex:
        """From `[..., distinct layers, subcarriers, antennas, streams]` to the layout of `beams`."""
        parts = [w[..., self.distinct_layers.index(layer), :, :, place] for layer, place in self._keys]
        return np.stack(parts, axis=-3)

    def of_frames(self, num_frames: int, name: str) -> Sequence[Loading]:
        """The loading of each frame in a batch. `name` is the argument that gave their number."""
        if not self.is_per_item:
            return self.loadings * num_frames
        if num_frames != len(self.loadings):
            raise ValueError(
                f"{name} is for a batch of {num_frames}, but there are {len(self.loadings)} loadings: "
                "give one for each item, or a single Loading for all"
            )
        return self.loadings

    def beams(self) -> Complex:
        """`[streams, subcarriers, antennas]`, with an axis of slots in front if each item has its own."""
        w = np.zeros((len(self.loadings), len(self.layers), *self.loadings[0].w.shape[1:3]), dtype=complex)
        for item, loading in enumerate(self.loadings):
            w[item, self.places(loading)] = loading.sent_streams.beams(loading.w)
        return np.repeat(w, self.num_slots, axis=0) if self.is_per_item else w[0]


def _keys(loading: Loading) -> list[tuple[Group, int]]:
    """The layer of each stream that is sent, and its place among that layer's."""
    sent = loading.sent_streams
    return [(loading.layers[g], place) for g, place in zip(sent.layer, sent.place.tolist(), strict=True)]


def _size(loading: Loading) -> list[int]:
    return [*loading.w.shape[1:3], loading.num_symbols, loading.num_slots]
