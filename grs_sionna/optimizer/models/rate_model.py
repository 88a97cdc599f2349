"""A rate model turns beams into each row's bound and its gradient.

Models work in scaled units, where the noise is 1 and the total power equals the number of subcarriers, and in
the span of the channels. There the beams are *packed*: real `[layers, 2, span, subcarriers]`, with the real
parts before the imaginary ones and the subcarriers last, so that the kernels' inner loops use SIMD.
"""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.splitting.region import Region


class Bounds(Protocol):
    """A rate model applied to a region. `gradient` and `curvature` follow a `fill` for the same beams."""

    def fill(self, w: Real, out: Real) -> None:
        """Write each row's bound in bit/s/Hz to the start of `out`."""

    def values(self, w: Real) -> Real:
        """What `fill` writes, `[rows]`."""

    def spectrum(self, w: Real) -> Real:
        """The terms of which `values` is the mean: `[rows, subcarriers]`."""

    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        """Write the gradient of `prices @ values` to `out`, packed like the beams."""

    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        """Write a positive semidefinite guess at the size of the Hessian of `prices @ values`.

        One Hermitian block per beam, `[layers, 2, span, span, subcarriers]`; the lower triangle is read.
        """


class RateModel(Hashable, Protocol):
    """What the transmitter knows about the channel, as the fast solver needs it.

    Attributes:
        basis: orthonormal columns that span the useful beams, `[subcarriers, antennas, span]`.
        factors: `F` with `F F^H = E[conj(h) h^T]` in that basis, `[users, rank, span, subcarriers]`.
        effort: the cost of one evaluation, relative to a known channel of the same size.
        gap: the factor by which every SINR is lowered.
        sizes: how many of the band's subcarriers each of the model's stands for; see `bundles.py`.
    """

    basis: Complex
    effort: float
    gap: float
    sizes: Index

    @property
    def factors(self) -> Complex: ...

    def on(self, region: Region) -> Bounds:
        """Prepare to evaluate the rows of `region`."""


def pack(values: Complex) -> Real:
    """Complex `[..., span, subcarriers]` -> real `[..., 2, span, subcarriers]`."""
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis=-3))


def unpack(packed: Real) -> Complex:
    """The inverse of `pack`."""
    return np.asarray(packed[..., 0, :, :] + 1j * packed[..., 1, :, :])


def full_power(w: Real) -> Real:
    """Packed beams, scaled to the power limit. More power never lowers a bound."""
    return np.asarray(w * np.sqrt(w.shape[-1] / max(float(np.vdot(w, w)), 1e-300)))


def to_antennas(model: RateModel, w: Real) -> Complex:
    """Packed beams -> `[layers, subcarriers, antennas]`."""
    beams = (model.basis @ unpack(w).T).transpose(2, 0, 1) / np.sqrt(relative_sizes(model))[:, None]
    return np.ascontiguousarray(beams).take(np.repeat(np.arange(len(model.sizes)), model.sizes), axis=1)


def from_antennas(model: RateModel, w: Complex) -> Real:
    """`[layers, subcarriers, antennas]` -> packed beams, without the part that no user hears.

    A bundle takes the beams of its middle subcarrier.
    """
    middles = np.cumsum(model.sizes) - (model.sizes + 1) // 2
    beams = w[:, middles] * np.sqrt(relative_sizes(model))[:, None]
    return pack((beams.transpose(1, 0, 2) @ model.basis.conj()).transpose(1, 2, 0))


def relative_sizes(model: RateModel) -> Real:
    """`sizes` over their mean. All are 1 unless the last bundle is short."""
    return np.asarray(model.sizes / model.sizes.mean())


def is_bundled(model: RateModel) -> bool:
    return bool(model.sizes[0] > 1)


def antenna_basis(width: int, num_antennas: int) -> Complex:
    """The `basis` in which each coordinate is an antenna."""
    return np.broadcast_to(np.eye(num_antennas, dtype=complex), (width, num_antennas, num_antennas))


def covariance_factors(covariance: Complex) -> Complex:
    """`F` with `F F^H = covariance`, as `[..., size, rank]`, for the largest numerical rank of the batch.

    Eigenvalues, not Cholesky: the covariance of a narrow ring of scatterers is close to singular.
    """
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-14 * values[..., -1:], values, 0.0)
    rank = max(1, int((values > 0).sum(axis=-1).max()))
    return np.asarray((vectors * np.sqrt(values)[..., None, :])[..., -rank:])


def similarity(model: RateModel) -> Real:
    """The mean squared cosine between two users' channels, `[users, users]`."""
    factors = model.factors.transpose(3, 0, 2, 1)
    outer = (factors @ factors.conj().swapaxes(-1, -2)).reshape(*factors.shape[:2], -1)
    outer /= np.maximum(np.linalg.norm(outer, axis=-1, keepdims=True), 1e-300)
    return np.asarray((outer @ outer.conj().swapaxes(-1, -2)).real.mean(axis=0))


def gains(model: RateModel) -> Real:
    """The mean of `|h|^2`, `[users, subcarriers]`."""
    return np.asarray((model.factors.real**2 + model.factors.imag**2).sum(axis=(1, 2)))
