"""Correlated Rayleigh fading as a Sionna channel model."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.utils import complex_normal

from grs_sionna._arrays import checked_covariance, complex_array, number
from grs_sionna.fading.channel_statistics import Statistics, exponential_profile, of_rayleigh
from grs_sionna.fading.receivers import of_pairs
from grs_sionna.optimizer.models.rate_model import covariance_factors
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import ChannelModel, Tensor
from grs_sionna.phy.grid import Grid, used_subcarriers

_KEPT_S, _KEPT_TAPS = 3e-6, 6
"""By default, Sionna's time channel keeps the taps up to this delay and so many more."""
_MOST_LOST = 0.01


class CorrelatedRayleigh(ChannelModel):
    """Block fading with a spatial covariance for each user, such as that of `grs_sionna.fading.one_ring`.

    It is a Sionna `ChannelModel`, for `GenerateOFDMChannel`, `OFDMChannel` and `TimeChannel`, and runs under
    XLA. Without a delay spread there is one equally strong path for each FFT bin, at whole samples, which
    makes the subcarriers independent, as in the paper. Sionna's time channel cuts late paths off, so the
    model warns when it is sampled for one whose default length would lose over 1% of the energy.

    That length is about 3 microseconds. Use a shorter `delay_spread`, or the `l_max` that the warning names;
    the model cannot see `l_max`, so it then still warns. A link's `time_domain` keeps all paths.

    Args:
        covariance: `E[h h^H]`, complex `[users, antennas, antennas]`.
        resource_grid: a Sionna `ResourceGrid`, for its FFT size and subcarrier spacing.
        delay_spread: the RMS spread of an exponential delay profile, in seconds. Subcarriers `df` apart have
            the correlation `1 / (1 + j 2 pi df delay_spread)`, as in `fading.draw_channels`, so 0 is flat
            fading. The paths then lie between the samples.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.
        rx_antennas, rx_correlation: the antennas of each user, as in `fading.draw_channels`.

    Inputs:
        batch_size, num_time_steps, sampling_frequency: as for every `ChannelModel`.

    Outputs:
        a: `[batch, users, rx_antennas, 1, antennas, paths, num_time_steps]`.
        tau: `[batch, users, 1, paths]`.

    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> from sionna.phy.channel import GenerateOFDMChannel
    >>> grid = ResourceGrid(14, 12, 30e3)
    >>> model = grs.phy.CorrelatedRayleigh(grs.fading.one_ring(4, [0, 15], 10), grid, delay_spread=1e-7)
    >>> tuple(GenerateOFDMChannel(model, grid)(3).shape)
    (3, 2, 1, 1, 4, 14, 12)
    """

    def __init__(
        self,
        covariance: ArrayLike,
        resource_grid: Grid,
        delay_spread: float | None = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        rx_antennas: int = 1,
        rx_correlation: float = 0.0,
    ) -> None:
        super().__init__(precision=precision, device=device)
        covariance = complex_array("covariance", covariance, "users, antennas, antennas")
        self._covariance = of_pairs(checked_covariance("covariance", covariance), rx_antennas, rx_correlation)
        self._rx_antennas = int(rx_antennas)
        roots = covariance_factors(self._covariance)
        if delay_spread is None:
            delays = np.arange(resource_grid.fft_size) / resource_grid.bandwidth
            powers = np.ones_like(delays)
        else:
            delay_spread = number("delay_spread", delay_spread, allow_zero=True)
            spacing_hz = resource_grid.subcarrier_spacing
            delays, powers = exponential_profile(delay_spread, spacing_hz, resource_grid.bandwidth)
        self._delay_spread = delay_spread
        self._bandwidth = bandwidth = float(resource_grid.bandwidth)
        is_late = delays * bandwidth > math.ceil(_KEPT_S * bandwidth) + _KEPT_TAPS + 0.5
        self._late_share = float(powers[is_late].sum() / powers.sum())
        self._last_lag = round(delays.max() * bandwidth) + _KEPT_TAPS
        self._roots = backend.as_complex(roots, self.precision, self.device)
        self._amplitudes = backend.as_complex(np.sqrt(powers / powers.sum()), self.precision, self.device)
        self._delays = backend.as_real(delays, self.precision, self.device)

    def _statistics(self, grid: Grid) -> Statistics:
        """The second moments on the effective subcarriers of `grid`, from which drops are drawn."""
        bins = used_subcarriers(grid) - grid.fft_size // 2
        return of_rayleigh(self._covariance, bins, grid.subcarrier_spacing, self._delay_spread)

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float | None = None
    ) -> tuple[Tensor, Tensor]:
        # An OFDM channel is sampled once a symbol, and a time channel at the bandwidth.
        is_in_time = isinstance(sampling_frequency, int | float) and sampling_frequency > self._bandwidth / 2
        if is_in_time and self._late_share > _MOST_LOST:
            warnings.warn(
                f"with delay_spread={self._delay_spread}, {self._late_share:.0%} of the energy comes later "
                "than Sionna's time channel keeps by default. Give CorrelatedRayleigh a short delay_spread, "
                f"or the time channel an l_max of {self._last_lag} or more",
                stacklevel=2,
            )
        (num_users, num_pairs, rank), num_paths = self._roots.shape, self._delays.shape[0]
        white = complex_normal([batch_size, num_users, rank, num_paths], **backend.like(self))
        a = backend.einsum("umr,burp->bump", self._roots, white * self._amplitudes)
        links = [batch_size, num_users, self._rx_antennas, 1, num_pairs // self._rx_antennas, num_paths]
        return (
            backend.broadcast_to(backend.reshape(a, [*links, 1]), [*links, num_time_steps]),
            backend.broadcast_to(self._delays, [batch_size, num_users, 1, num_paths]),
        )
