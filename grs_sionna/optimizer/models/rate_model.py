"""A rate model turns beams into each row's bound and its gradient.

Models work in scaled units, where the noise is 1 and the total power equals the number of subcarriers, and in
the span of the channels. There the beams are *packed*: real `[layers, 2, span, subcarriers]`, with the real
parts before the imaginary ones and the subcarriers last, so that the kernels' inner loops use SIMD.

A layer with several streams has such a pair for each: `[layers, 2 x streams, span, subcarriers]`. So whatever
switches, moves or weighs whole layers need not know of streams.
"""

import math
from collections.abc import Hashable
from typing import Protocol

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna.splitting.region import Region


class Bounds(Protocol):
    """A rate model applied to a region. `gradient` and `curvature` follow a `fill` for the same beams.

    A model's bounds may share their scratch, so no other is evaluated in between.
    Those three take the beams as `each_stream` gives them.
    """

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

        One Hermitian block per beam, `[beams, 2, span, span, subcarriers]`; the lower triangle is read.
        """


class RateModel(Hashable, Protocol):
    """What the transmitter knows about the channel, as the fast solver needs it.

    Attributes:
        basis: orthonormal columns that span the useful beams, `[subcarriers, antennas, span]`.
        factors: `F` with `F F^H = E[conj(h) h^T]` in that basis, `[users, rank, span, subcarriers]`. It
            is summed over a user's antennas. The columns are orthogonal, and the strongest comes last.
        effort: the cost of one evaluation, relative to a known channel of the same size.
        gap: the factor by which every SINR is lowered.
        sizes: how many of the band's subcarriers each of the model's stands for; see `bundles.py`.
        rx_antennas, streams: those of each user, and of each layer.
    """

    basis: Complex
    effort: float
    gap: float
    sizes: Index
    rx_antennas: int
    streams: int

    @property
    def factors(self) -> Complex: ...

    def on(self, region: Region) -> Bounds:
        """Prepare to evaluate the rows of `region`."""


def pack(values: Complex) -> Real:
    """Complex `[..., span, subcarriers]` -> real `[..., 2, span, subcarriers]`."""
    packed = np.empty((*values.shape[:-2], 2, *values.shape[-2:]))
    packed[..., 0, :, :], packed[..., 1, :, :] = values.real, values.imag
    return packed


def unpack(packed: Real) -> Complex:
    """The inverse of `pack`."""
    return np.asarray(packed[..., 0, :, :] + 1j * packed[..., 1, :, :])


def each_stream(w: Real) -> Real:
    """Packed beams, with each stream as if it were a layer."""
    return w.reshape(-1, 2, *w.shape[2:])


def by_layer(w: Real, streams: int) -> Real:
    """The inverse of `each_stream`."""
    return w.reshape(-1, 2 * streams, *w.shape[2:])


def full_power(w: Real) -> Real:
    """Packed beams, scaled to the power limit. More power never lowers a bound."""
    return np.asarray(w * math.sqrt(w.shape[-1] / max(float(np.vdot(w, w)), 1e-300)))


def to_antennas(model: RateModel, w: Real) -> Complex:
    """Packed beams -> `[layers x streams, subcarriers, antennas]`."""
    beams = (model.basis @ unpack(each_stream(w)).T).transpose(2, 0, 1) / np.sqrt(relative_sizes(model))[
        :, None
    ]
    return np.ascontiguousarray(beams).take(np.repeat(np.arange(len(model.sizes)), model.sizes), axis=1)


def from_antennas(model: RateModel, w: Complex) -> Real:
    """`[layers x streams, subcarriers, antennas]` -> packed beams, without the part that no user hears.

    A bundle takes the beams of its middle subcarrier.
    """
    middles = np.cumsum(model.sizes) - (model.sizes + 1) // 2
    beams = w[:, middles] * np.sqrt(relative_sizes(model))[:, None]
    return by_layer(pack((beams.transpose(1, 0, 2) @ model.basis.conj()).transpose(1, 2, 0)), model.streams)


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


def factors_by_user(columns: Complex, rx_antennas: int) -> Complex:
    """A model's `factors`, from any factors `[users x rx antennas, subcarriers, span, count]`."""
    columns = np.concatenate([columns[r::rx_antennas] for r in range(rx_antennas)], axis=-1)
    adjoint = columns.conj().swapaxes(-1, -2)
    if columns.shape[-1] > columns.shape[-2]:
        factors = covariance_factors(columns @ adjoint)
    else:
        factors = columns @ np.linalg.eigh(adjoint @ columns)[1]
    return np.ascontiguousarray(factors.transpose(0, 3, 2, 1))


def strongest(factors: Complex, number: int) -> Complex:
    """So many of each user's eigenmodes, strongest first and filled up with zeros. Shaped like `factors`."""
    modes = factors[:, ::-1][:, :number]
    return (
        modes
        if modes.shape[1] == number
        else np.pad(modes, [(0, 0), (0, number - modes.shape[1]), (0, 0), (0, 0)])
    )


def modes_as_users(model: RateModel, decodes: Mask) -> tuple[Complex, Mask]:
    """A rough picture with one antenna at each user: a layer's n-th stream goes to its users' n-th modes.

    Returns the modes `[users x streams, span, subcarriers]`, and `decodes` for them and the streams.
    """
    modes = strongest(model.factors, model.streams)
    return modes.reshape(-1, *modes.shape[2:]), np.kron(decodes, np.eye(model.streams)) > 0


def similarity(model: RateModel) -> Real:
    """The mean squared cosine between two users' channels, `[users, users]`."""
    factors = model.factors.transpose(3, 0, 2, 1)
    outer = (factors @ factors.conj().swapaxes(-1, -2)).reshape(*factors.shape[:2], -1)
    outer /= np.maximum(np.linalg.norm(outer, axis=-1, keepdims=True), 1e-300)
    return np.asarray((outer @ outer.conj().swapaxes(-1, -2)).real.mean(axis=0))


def gains(model: RateModel) -> Real:
    """The mean of `|h|^2`, `[users, subcarriers]`."""
    return np.asarray((model.factors.real**2 + model.factors.imag**2).sum(axis=(1, 2)))
