"""From message bits to the layers on a resource grid."""

import numpy as np
from sionna.phy.ofdm import ResourceGridMapper

from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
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
        self._num_elements = loading.num_data_elements // loading.num_slots
        self._dtype = np.complex64 if self.precision == "single" else np.complex128
        self._mapper = ResourceGridMapper(resource_grid, precision=self.precision)

    def call(self, b: Tensor) -> Tensor:
        bits, loading = backend.to_numpy(b), self.loading
        if bits.ndim != 2 or bits.shape[1] != loading.num_bits or not bits.size:
            raise ValueError(f"b must have shape [batch, {loading.num_bits}], got {list(bits.shape)}")
        if ((bits != 0) & (bits != 1)).any():
            raise ValueError("b must hold only zeros and ones")
        slots = np.empty(
            (len(bits), loading.num_slots, 1, len(loading.layers), self._num_elements), self._dtype
        )
        for frame, symbols in zip(bits, slots, strict=True):
            layers = loading.layout.modulate(frame.astype(np.uint8))
            symbols[:, 0] = layers.reshape(len(layers), loading.num_slots, -1).swapaxes(0, 1)
        return self._mapper(backend.as_complex(slots.reshape(-1, *slots.shape[2:]), self.precision))
