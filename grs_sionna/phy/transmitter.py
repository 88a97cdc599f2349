"""From message bits to the layers on a resource grid."""

from collections.abc import Sequence

import numpy as np
from sionna.phy.ofdm import ResourceGridMapper

from grs_sionna._arrays import Bits, Complex
from grs_sionna.link.frame.grid_streams import Loadings, Streams
from grs_sionna.link.frame.loading import Loading
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.grid import Grid, check_grid


class Transmitter(Block):
    """Splits the messages over the layers, and gives each layer a CRC, a 5G LDPC code, QAM and its pilots.

    The output goes into a `LayerPrecoder`. The block runs eagerly. Where a loading has `rx_antennas`, the
    axis of layers has an entry for each stream of a layer that is sent.

    Args:
        loading: what to send, or a list with a loading for each batch item.
        resource_grid: a grid for the loading, such as that of `resource_grid`.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.
        return_coded_bits: whether the output is `(x, c)`, with labels to train a demapper on.

    Input:
        b: zeros and ones, `[batch, num_bits]`. An item with a smaller loading takes the first of its bits.

    Outputs, with `slots = batch * loading.num_slots`:
        x: `[slots, 1, layers, symbols, fft_size]`, with a mean energy of 1 where sent.
        c: the coded and scrambled bits of each symbol in the order of Sionna's `Mapper`, with zeros past its
            own: `[slots, layers, symbols with data, effective subcarriers, most bits per symbol]`.

    Attributes:
        layers, w, num_bits: the layer of each stream, the beams for a `LayerPrecoder`, and the bits in a
            frame. With a list of loadings they are those of all together, and `w` has an axis of slots.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> transmitter = grs.phy.Transmitter(loading, grs.phy.resource_grid(loading))
    >>> tuple(transmitter(np.zeros((3, loading.num_bits), np.float32)).shape)
    (3, 1, 1, 14, 12)
    """

    def __init__(
        self,
        loading: Loadings,
        resource_grid: Grid,
        precision: str | None = None,
        device: str | None = None,
        *,
        return_coded_bits: bool = False,
    ) -> None:
        super().__init__(precision=precision, device=device)
        self._streams = streams = Streams(loading)
        check_grid(resource_grid, streams)
        self.loading, self.layers, self.w, self.num_bits = (
            loading,
            streams.layers,
            streams.beams(),
            streams.num_bits,
        )
        self._return_coded_bits = return_coded_bits
        self._num_elements = streams.num_symbols * streams.active.shape[1]
        self._dtype = np.complex64 if self.precision == "single" else np.complex128
        self._mapper = ResourceGridMapper(resource_grid, **backend.like(self))

    def call(self, b: Tensor) -> Tensor:
        bits = backend.to_numpy(b)
        if bits.ndim != 2 or bits.shape[1] != self.num_bits or not bits.size:
            raise ValueError(f"b must have shape [batch, {self.num_bits}], got {list(bits.shape)}")
        if ((bits != 0) & (bits != 1)).any():
            raise ValueError("b must hold only zeros and ones")
        loadings = self._streams.of_frames(len(bits), "b")
        frames = list(zip(loadings, bits.astype(np.uint8), strict=True))
        x = self.send([loading.layout.modulate(frame) for loading, frame in frames], loadings)
        return (x, self._coded_bits(frames)) if self._return_coded_bits else x

    def _coded_bits(self, frames: Sequence[tuple[Loading, Bits]]) -> Tensor:
        streams = self._streams
        most = max(int(loading.num_bits_per_symbol.max(initial=0)) for loading in streams.loadings)
        elements = (streams.num_symbols, streams.active.shape[1])
        c = np.zeros((len(frames), streams.num_slots, len(self.layers), *elements, most), np.uint8)
        for slots, (loading, frame) in zip(c, frames, strict=True):
            sent, places = loading.sent_streams, streams.places(loading)
            for g, layer in enumerate(loading.layout.layers):
                labels = layer.labels(layer.code.encode(layer.segment(frame)))
                labels = labels.reshape(len(slots), *elements, sent.per_layer, -1)
                for s in sent.of_layer(g):
                    slots[:, places[s], ..., : layer.most_bits] = labels[..., sent.place[s], :]
        return backend.as_real(c.reshape(-1, *c.shape[2:]), self.precision, self.device)

    def send(self, frames: Sequence[Complex], loadings: Sequence[Loading]) -> Tensor:
        """Grids from some items' symbols. For this package; not a stable interface."""
        streams = self._streams
        slots = np.zeros((len(frames), streams.num_slots, len(self.layers), self._num_elements), self._dtype)
        for frame, loading, symbols in zip(frames, loadings, slots, strict=True):
            if loading.layers:
                layers = loading.sent_streams.from_columns(
                    frame.reshape(len(loading.layers), streams.num_slots, -1)
                )
                symbols[:, streams.places(loading)] = layers.swapaxes(0, 1)
        return self._mapper(
            backend.as_complex(slots.reshape(-1, 1, *slots.shape[2:]), self.precision, self.device)
        )
