"""What is left of a frame when a layer's turn comes, for demappers other than the built-in one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from grs_sionna._arrays import Complex, Index, Real, power
from grs_sionna.coding import qam
from grs_sionna.coding.lanes import Single


@dataclass(frozen=True, eq=False)
class Residual:
    """`y = sum_l gain[..., l] x[l] + noise` on a user's data elements, `[slots, symbols, subcarriers]`.

    Attributes:
        gain: with a last axis of all layers: the one to demap, the user's later ones in its order, those of
            other users, and the cancelled ones, whose gain is 0.
        no: the power of the noise, of the estimate's error, and of what cancellation has missed.
        num_bits_per_symbol: in the shape of `gain`, and 0 where a layer is cancelled or not sent.
    """

    y: Complex
    gain: Complex
    no: Real
    num_bits_per_symbol: Index

    def on(self, subcarriers: Index) -> "Residual":
        kept = np.s_[:, :, subcarriers]
        return Residual(self.y[kept], self.gain[kept], self.no[kept], self.num_bits_per_symbol[kept])

    def alone(self) -> tuple[Complex, Complex, Real, Index]:
        """The first arguments of `demap`, if there is only the one layer."""
        return (
            self.y.ravel(),
            self.gain.reshape(1, -1),
            self.no.ravel(),
            self.num_bits_per_symbol.reshape(1, -1),
        )

    def equalized(self) -> tuple[Complex, Real]:
        """Unbiased estimates of the first layer's symbols, and the power of all else in them."""
        disturbance = self.no + power(self.gain[..., 1:]).sum(axis=-1)
        # A layer that does not arrive gets a gain that says nothing, and stays finite in single precision.
        least = 1e-12 * disturbance
        own = np.where(power(self.gain[..., 0]) > least, self.gain[..., 0], np.sqrt(least))
        return self.y / own, disturbance / power(own)


Demap = Callable[[Residual], Single]
"""Gives the first layer's LLRs, `[slots, symbols, subcarriers, bits]`, where it has one constellation."""


def soft_symbols(llr: Single, num_bits_per_symbol: Index) -> tuple[Complex, Real]:
    """The mean and the variance of each symbol, from the LLRs `[symbols, most bits]` of independent bits."""
    depth = llr.shape[1] // 2
    ones = expit(llr.astype(float)).reshape(-1, depth, 2).swapaxes(1, 2)[:, :, None]
    chances = np.where(qam.labels(depth), ones, 1 - ones).prod(axis=-1)  # [symbols, axis, labels]
    levels = qam.levels(depth)[num_bits_per_symbol // 2, None]
    mean = (chances * levels).sum(axis=-1)
    variance = (chances * (levels - mean[..., None]) ** 2).sum(axis=(1, 2))
    return mean[:, 0] + 1j * mean[:, 1], variance
