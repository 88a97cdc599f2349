"""From message bits to the layers on a resource grid."""

import numpy as np
from sionna.phy.ofdm import ResourceGridMapper

from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.frame import codes
from grs_sionna.phy.frame.grid import Grid, check_grid
from grs_sionna.phy.frame.loading import Loading


class Transmitter(Block):
    """Splits the messages over the layers, and gives each layer a CRC, a 5G LDPC code, QAM and its pilots.

    The output goes into a `LayerPrecoder`. The block runs eagerly.

    Args:
        loading: what to send.
        resource_grid: a grid for the loading, such as that of `resource_grid`.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Input:
        b: zeros and ones, `[batch, loading.num_bits]`.

    Output:
        `[batch * loading.num_slots, 1, layers, symbols, fft_size]`, with a mean energy of 1 where sent.
    """

    def __init__(self, loading: Loading, resource_grid: Grid, precision: str | None = None) -> None:
        super().__init__(precision=precision)
        check_grid(resource_grid, loading)
        self.loading = loading
        self._mapper = ResourceGridMapper(resource_grid, precision=self.precision)

    def call(self, b: Tensor) -> Tensor:
        bits, loading = backend.to_numpy(b), self.loading
        if bits.ndim != 2 or bits.shape[1] != loading.num_bits or not bits.size:
            raise ValueError(f"b must have shape [batch, {loading.num_bits}], got {list(bits.shape)}")
        if ((bits != 0) & (bits != 1)).any():
            raise ValueError("b must hold only zeros and ones")
        layers, bits = loading.layout.layers, bits.astype(np.uint8)
        coded = codes.encode([(layer.code, layer.segment(bits)) for layer in layers], self.precision)
        symbols = [layer.modulate(blocks) for layer, blocks in zip(layers, coded, strict=True)]
        slots = np.stack([x.reshape(len(bits) * loading.num_slots, 1, -1) for x in symbols], axis=2)
        return self._mapper(backend.as_complex(slots, self.precision))
