"""Beams on a resource grid."""

import numpy as np

from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.channels.h_freq import check_h_freq
from grs_sionna.phy.grid import Grid, used_subcarriers


class LayerPrecoder(Block):
    """Superposes the layers on the antennas: `x[m] = sum_l w[l, m] s[l]` on each subcarrier.

    Unlike Sionna's precoders it does not normalise: the beams carry the powers. The block is differentiable
    and runs under XLA.

    Args:
        resource_grid: a Sionna `ResourceGrid` with one transmitter.
        w: the beams on the effective subcarriers, complex `[layers, subcarriers, antennas]`, or one set for
            each slot, `[batch, layers, subcarriers, antennas]`. An array, a tensor or a trainable variable.
            Without it, each call must bring its beams. Layers with several streams come as in
            `Transmitter.w`, or as `[batch, layers, subcarriers, antennas, streams]`, for `layers x streams`.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs:
        x: the layers, `[batch, 1, layers, symbols, fft_size]`.
        w: optional beams for this call, as above.

    Output:
        The antennas' signals, `[batch, 1, antennas, symbols, fft_size]`.

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> precoder = grs.phy.LayerPrecoder(ResourceGrid(14, 12, 30e3), np.full((1, 12, 4), 0.5))
    >>> tuple(precoder(np.ones((3, 1, 1, 14, 12), np.complex64)).shape)
    (3, 1, 4, 14, 12)
    """

    def __init__(
        self,
        resource_grid: Grid,
        w: Tensor | None = None,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        if resource_grid.num_tx != 1:
            raise ValueError(f"resource_grid must have one transmitter, got {resource_grid.num_tx}")
        self.w = w
        self._used = used_subcarriers(resource_grid)
        self._is_used = np.isin(np.arange(resource_grid.fft_size), self._used)
        self._subcarrier_of_bin = np.maximum(np.cumsum(self._is_used) - 1, 0)

    def call(self, x: Tensor, w: Tensor | None = None) -> Tensor:
        w = self.checked_beams(w, x)
        expected = [1, w.shape[-3], len(self._is_used)]
        if len(x.shape) != 5 or [x.shape[1], x.shape[2], x.shape[4]] != expected:
            raise ValueError(
                f"x must have shape [batch, 1, {expected[1]} layers, symbols, {expected[2]}], "
                f"got {list(x.shape)}"
            )
        on_bins = backend.take(w, self._subcarrier_of_bin, -2)
        on_bins = on_bins * backend.as_complex(self._is_used[:, None], self.precision, self.device)
        return backend.einsum("...lsf,...lfm->...msf", x[:, 0], on_bins)[:, None]

    def effective_channel(self, h_freq: Tensor, w: Tensor | None = None) -> Tensor:
        """The gain of each layer at each user, in the layout of Sionna's channel estimates.

        Args:
            h_freq: `[batch, users, rx antennas, 1, antennas, symbols, fft_size]`.
            w: optional beams for this call.

        Returns:
            `[batch, users, rx antennas, 1, layers, symbols, effective subcarriers]`.
        """
        h_freq = backend.as_complex(h_freq, self.precision, self.device)
        w = self.checked_beams(w, h_freq)
        check_h_freq(h_freq.shape, num_antennas=w.shape[-1], fft_size=len(self._is_used))
        h = backend.take(h_freq[:, :, :, 0], self._used, -1)
        return backend.einsum("...urmsn,...lnm->...urlsn", h, w)[:, :, :, None]

    def checked_beams(self, w: Tensor | None, batch: Tensor) -> Tensor:
        """The beams for a call on `batch`. For this package; not a stable interface."""
        if w is None and self.w is None:
            raise ValueError("the precoder has no beams: pass w when building it or when calling it")
        w = backend.as_complex(self.w if w is None else w, self.precision, self.device)
        if len(w.shape) == 5:
            sizes = [-1, w.shape[1] * w.shape[4], *w.shape[2:4]]
            w = backend.reshape(backend.transpose(w, [0, 1, 4, 2, 3]), sizes)
        if len(w.shape) not in (3, 4) or w.shape[-2] != len(self._used):
            raise ValueError(
                f"w must have shape [layers, {len(self._used)} subcarriers, antennas], with or without a "
                f"batch axis in front, got {list(w.shape)}. For a loading with streams, pass Transmitter.w"
            )
        if len(w.shape) == 4 and len({*w.shape[:1], *batch.shape[:1]} - {1, None}) > 1:
            raise ValueError(f"w has beams for {w.shape[0]} slots, but the batch has {batch.shape[0]}")
        return w
