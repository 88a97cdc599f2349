"""Correlated Rayleigh fading as a Sionna channel model."""

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.utils import complex_normal

from grs_sionna._arrays import checked_covariance, complex_array, number
from grs_sionna.optimizer.models.rate_model import covariance_factors
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import ChannelModel, Tensor
from grs_sionna.phy.frame.grid import Grid


class CorrelatedRayleigh(ChannelModel):
    """Block fading with a spatial covariance for each user, such as that of `grs_sionna.fading.one_ring`.

    It is a Sionna `ChannelModel`, for `GenerateOFDMChannel`, `OFDMChannel` and `TimeChannel`, and runs under
    XLA. There is one path for each FFT bin, at whole samples. Without a delay spread the paths are equally
    strong, which makes the subcarriers independent, as in the paper.

    Args:
        covariance: `E[h h^H]`, complex `[users, antennas, antennas]`.
        resource_grid: a Sionna `ResourceGrid`, for its FFT size and bandwidth.
        delay_spread: in seconds. Powers then fall as `exp(-delay / delay_spread)`, and 0 is flat fading.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Inputs:
        batch_size, num_time_steps, sampling_frequency: as for every `ChannelModel`.

    Outputs:
        a: `[batch, users, 1, 1, antennas, paths, num_time_steps]`.
        tau: `[batch, users, 1, paths]`.
    """

    def __init__(
        self,
        covariance: ArrayLike,
        resource_grid: Grid,
        delay_spread: float | None = None,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        covariance = complex_array("covariance", covariance, "users, antennas, antennas")
        roots = covariance_factors(checked_covariance("covariance", covariance))
        delays = np.arange(resource_grid.fft_size) / resource_grid.bandwidth
        powers = np.ones_like(delays)
        if delay_spread is not None:
            powers = np.exp(-delays / max(number("delay_spread", delay_spread, allow_zero=True), 1e-30))
        kept = powers > 1e-9
        self._roots = backend.as_complex(roots, self.precision)
        self._amplitudes = backend.as_complex(np.sqrt(powers[kept] / powers[kept].sum()), self.precision)
        self._delays = backend.as_real(delays[kept], self.precision)

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float | None = None
    ) -> tuple[Tensor, Tensor]:
        (num_users, num_antennas, rank), num_paths = self._roots.shape, self._delays.shape[0]
        white = complex_normal([batch_size, num_users, rank, num_paths], precision=self.precision)
        a = backend.einsum("umr,burp->bump", self._roots, white * self._amplitudes)
        whole = [batch_size, num_users, 1, 1, num_antennas, num_paths, num_time_steps]
        return (
            backend.broadcast_to(a[:, :, None, None, :, :, None], whole),
            backend.broadcast_to(self._delays, [batch_size, num_users, 1, num_paths]),
        )
