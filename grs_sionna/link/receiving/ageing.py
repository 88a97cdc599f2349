"""What a user's estimate misses because its channel moves between the pilots and the data.

A user knows its Doppler shift and the mean power of each layer, as it knows the noise power. It counts the
resulting error as noise, and link adaptation predicts with the same model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from grs_sionna._arrays import Complex, Real
from grs_sionna.link.frame.dmrs import Dmrs


class Ageing(NamedTuple):
    """The error of interpolating over time. All three are `[users, data symbols, layers]`.

    Attributes:
        drift: the power of its random part, as a share of the layer's mean power.
        fade: the power of the part that follows the gain, as a share of the gain's power.
        noise: the factor on the noise of an estimate that takes the mean of the positions.
    """

    drift: Real
    fade: Real
    noise: Real


@dataclass(frozen=True, eq=False)
class Motion:
    """How the users' channels change within a slot, by Jakes' spectrum. Each antenna counts as a user.

    Attributes:
        doppler: the largest shift in radians per OFDM symbol, `[users]`.
        covariance: `E[h h^H]`, `[users, antennas, antennas]`.
        draw: gives zero-mean channels with that covariance, `[samples, users, subcarriers, antennas]`.
    """

    doppler: Real
    covariance: Complex
    draw: Callable[[], Complex]

    def layer_powers(self, w: Complex) -> Real:
        """The mean power of each beam's gain, `[users, layers, subcarriers]`."""
        return np.asarray(np.einsum("ulnm,lnm->uln", w @ self.covariance[:, None], w.conj()).real)

    def ageing(self, dmrs: Dmrs, powers: Real, error: Real) -> Ageing:
        """That of the best filter whose weights sum to 1.

        Args:
            powers: the `layer_powers`.
            error: the variance that noise gives the estimate of a still channel, `[users, layers]`.
        """
        doppler, times = self.doppler[:, None, None, None], dmrs.symbols[dmrs.rows]
        among_pilots = j0(doppler * (times[:, :, None] - times[:, None]))
        with_data = j0(doppler * (times[:, :, None] - dmrs.data_symbols))
        mean = (powers * dmrs.active).sum(axis=2) / dmrs.active.sum(axis=1)
        noise = np.clip(dmrs.positions * error / np.maximum(mean, 1e-300), 1e-12, 1e12)
        inverse = np.linalg.inv(among_pilots + noise[..., None, None] * np.eye(dmrs.positions))
        weights, even = inverse @ with_data, inverse.sum(axis=3, keepdims=True)
        weights += even / even.sum(axis=2, keepdims=True) * (1 - weights.sum(axis=2, keepdims=True))
        explained = (weights * with_data).sum(axis=2)
        whole = 1 - 2 * explained + (weights * (among_pilots @ weights)).sum(axis=2)
        fade = (1 - explained) ** 2
        parts = np.maximum(whole - fade, 0.0), fade, dmrs.positions * (weights**2).sum(axis=2)
        return Ageing(*(part.swapaxes(1, 2) for part in parts))
