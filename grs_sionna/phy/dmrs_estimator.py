"""From the users' resource grids to each layer's gain, by the DMRS."""

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.link.frame.grid_streams import Loadings, Streams
from grs_sionna.link.receiving.dmrs_smoothing import estimate_slots
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.grid import Grid, check_grid, dmrs_of
from grs_sionna.phy.receiver import at_each_antenna, checked_grids, checked_noise


class DMRSEstimator(Block):
    """Estimates each layer's gain by least squares, and by LMMSE filters over frequency and time.

    No filter reaches across a change of a layer's beam. Each user takes the delays, the Doppler and the
    layers' powers from the pilots of the slot, so the block needs no covariances. It runs eagerly.

    Args:
        loading: one loading, or a list with one for each batch item.
        resource_grid: from `resource_grid(loading, pilots=True)`.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs, with `slots = batch * loading.num_slots`:
        y: `[slots, users, rx antennas, symbols, fft_size]`.
        no: the noise power: one number, `[slots]`, `[slots, users]` or `[slots, users, 1, 1, fft_size]`.
        w: the beams, if the `LayerPrecoder` had others than the loading's. They only show the bundles.

    Outputs, for a `SICReceiver` or `JointReceiver`:
        h_hat: `[slots, users, rx antennas, 1, layers, symbols, effective subcarriers]`, 0 where a layer is
            not sent. It is unbiased, as a least-squares estimate is. The receivers shrink it again.
        err_var: the variance of its error, in the same shape.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1, bundle=12)
    >>> loading = grs.phy.adapt(design, h, standard="nr", pilots=True)
    >>> grid = grs.phy.resource_grid(loading, pilots=True)
    >>> x = grs.phy.Transmitter(loading, grid)(np.zeros((1, loading.num_bits), np.float32))
    >>> h_hat, err_var = grs.phy.DMRSEstimator(loading, grid)(x, 0.001)  # A gain of 1, so y is x.
    >>> tuple(h_hat.shape), np.allclose(h_hat, 1, atol=0.05)
    ((1, 1, 1, 1, 1, 14, 12), True)
    """

    def __init__(
        self, loading: Loadings, resource_grid: Grid, precision: str | None = None, device: str | None = None
    ) -> None:
        super().__init__(precision=precision, device=device)
        self._streams = Streams(loading)
        check_grid(resource_grid, self._streams)
        dmrs = dmrs_of(resource_grid, self._streams)
        if dmrs is None:
            raise ValueError(
                "resource_grid has no DMRS for this loading: it must come from "
                "phy.resource_grid(loading, pilots=True)"
            )
        self._dmrs, self._grid_shape = dmrs, (resource_grid.num_ofdm_symbols, resource_grid.fft_size)

    def call(self, y: Tensor, no: Tensor, w: Tensor | None = None) -> tuple[Tensor, Tensor]:
        dmrs, received = self._dmrs, checked_grids(y, self._streams, self._grid_shape)
        heard = at_each_antenna(received)[..., dmrs.symbols[:, None], dmrs.bins].astype(np.complex128)
        noise, beams = checked_noise(no, received.shape, dmrs.bins), self._checked_beams(w, len(heard))
        if not (np.isfinite(heard).all() and np.isfinite(beams).all()):
            raise ValueError("y and w must be finite")
        h_hat, err_var = (
            x.reshape(*received.shape[:3], 1, *x.shape[2:]) for x in estimate_slots(dmrs, heard, noise, beams)
        )
        return backend.as_complex(h_hat, self.precision, self.device), backend.as_real(
            err_var, self.precision, self.device
        )

    def _checked_beams(self, w: Tensor | None, num_slots: int) -> Complex:
        if w is None:
            self._streams.of_frames(num_slots // self._streams.num_slots, "y")
        beams, shape = self._streams.beams() if w is None else backend.to_numpy(w), self._dmrs.active.shape
        if beams.shape[-3:-1] != shape or beams.shape[:-3] not in ((), (1,), (num_slots,)):
            raise ValueError(
                f"w must have shape [{shape[0]} layers, {shape[1]} subcarriers, antennas], with or without "
                f"an axis of {num_slots} slots in front, got {list(beams.shape)}"
            )
        return np.broadcast_to(beams, (num_slots, *beams.shape[-3:]))
