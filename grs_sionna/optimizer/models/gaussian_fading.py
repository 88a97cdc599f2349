"""The exact ergodic rates of Gaussian fading.

With `conj(h) = F u` and `u ~ CN(0, I)`, a set of layers arrives with the power `u^H A u`, where `A` sums
`z z^H` over the layers and `z = F^H w`. That is a sum of independent exponentials whose means `l` are the
eigenvalues of `A`, so

    E log(1 + power) = integral over t > 0 of exp(-t) (1 - 1 / prod(1 + t l)) / t dt.

The trapezoid rule in `log t` converges geometrically. The gradient for `A` is `U diag(d/dl) U^H`, which stays
well defined where eigenvalues repeat. A row's bound is the difference of two such terms, for T and for D.
"""

import math

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna._compiled import compiled
from grs_sionna.optimizer.models.rate_model import antenna_basis, covariance_factors, pack, unpack
from grs_sionna.splitting.region import Region

STEP = 0.5
"""The quadrature's step in log t. Its error is about exp(-pi^2 / STEP), or 3e-9."""


class GaussianFading:
    """Ergodic rates for the scaled covariances `E[h h^H]`, `[users, subcarriers, antennas, antennas]`.

    With `every_antenna`, the basis is the antennas themselves.
    """

    effort = 20.0

    rx_antennas = streams = 1

    def __init__(self, covariance: Complex, gap: float = 1.0, *, every_antenna: bool = False) -> None:
        self.gap, self.sizes = gap, np.ones(covariance.shape[1], dtype=np.int64)
        covariance = covariance.conj()
        traces = np.trace(covariance, axis1=-2, axis2=-1).real
        together = (covariance / np.maximum(traces, 1e-300)[..., None, None]).sum(axis=0)
        span = covariance_factors(together).shape[-1]
        self.basis: Complex = np.linalg.eigh(together)[1][..., -span:]
        if every_antenna:
            self.basis = antenna_basis(*covariance.shape[1:3])
        self.columns = covariance_factors(_adjoint(self.basis) @ covariance @ self.basis)
        """F: `[users, subcarriers, span, rank]`."""
        self.factors: Complex = np.ascontiguousarray(self.columns.transpose(0, 3, 2, 1))
        # The nodes reach down to where t l is 1e-4 for any beams. Below that the integrand is linear in t,
        # and one more node stands for the geometric series of all the rest.
        largest = 1.0 + float(traces.max()) * covariance.shape[1]
        t = np.exp(np.arange(3.25, math.log(1e-4 / largest) - STEP, -STEP))
        weights = STEP * np.exp(-t) / math.log(2.0)
        weights[-1] /= 1.0 - math.exp(-STEP)
        self.nodes = np.stack([t, weights])

    def on(self, region: Region) -> "_Bounds":
        return _Bounds(self, region)


class _Bounds:
    def __init__(self, model: GaussianFading, region: Region) -> None:
        self._model = model
        # Many rows share a set of layers. A set is its user, then each layer's share in its power.
        shares = np.vstack([region.noise + region.signal / model.gap, region.noise])
        sets: dict[tuple[int, bytes], int] = {}
        users = np.tile(region.user, 2)
        which = np.array(
            [sets.setdefault((k, row.tobytes()), len(sets)) for k, row in zip(users, shares, strict=True)]
        )
        first = np.unique(which, return_index=True)[1]
        self._user, self._shares = users[first], shares[first]
        self._t, self._d = which.reshape(2, -1)
        self._region = region

    def spectrum(self, w: Real) -> Real:
        z = _adjoint(self._model.columns) @ unpack(w).T
        self._frame: Complex = self._model.columns
        if z.shape[-2] > z.shape[-1] + 1:
            # The layers reach few directions. One further direction, with no power, speaks for the rest.
            rotation, z = np.linalg.qr(z)
            self._frame = self._frame @ rotation
            z = np.pad(z, ((0, 0), (0, 0), (0, 1), (0, 0)))
        self._z = np.ascontiguousarray(z)
        terms, self._slopes = _expected_logs(self._z, self._user, self._shares, self._model.nodes)
        return np.asarray(terms[self._t] - terms[self._d])

    def values(self, w: Real) -> Real:
        return np.asarray(self.spectrum(w).mean(axis=1))

    def fill(self, w: Real, out: Real) -> None:
        out[: len(self._t)] = self.values(w)

    def _per_layer(self, prices: Real, harm: float) -> Complex:
        """The slope of `prices @ values` for each `z z^H`: `[users, layers, subcarriers, size, size]`."""
        region, prices = self._region, prices[: len(self._t), None]
        weights = np.zeros(self._shares.shape)
        np.add.at(weights, self._t, prices * (region.signal / self._model.gap - harm * region.noise))
        np.add.at(weights, self._d, prices * harm * region.noise)
        return _combine(self._slopes, self._user, 2.0 * weights / self._z.shape[1], len(self._z))

    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        size = self._frame.shape[-1]
        pulled = np.einsum("kgnij,knjg->knig", self._per_layer(prices, -1.0)[..., :size, :], self._z)
        out[:] = pack((self._frame @ pulled).sum(axis=0).T)

    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        blocks, frame, size = self._per_layer(prices, 1.0), self._frame, self._frame.shape[-1]
        total = np.zeros((*blocks.shape[1:3], frame.shape[2], frame.shape[2]), dtype=complex)
        for block, used, whole in zip(blocks, frame, self._model.columns, strict=True):
            total += used @ block[..., :size, :size] @ _adjoint(used)
            if size < block.shape[-1]:
                total += block[..., -1:, -1:] * (whole @ _adjoint(whole) - used @ _adjoint(used))
        total = total.transpose(0, 2, 3, 1)
        out[:, 0], out[:, 1] = total.real, total.imag


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


@compiled
def _combine(slopes: Complex, user: Index, weights: Real, num_users: int) -> Complex:
    _, width, size, _ = slopes.shape
    flat = slopes.reshape(len(slopes), -1)
    out = np.zeros((num_users, weights.shape[1], flat.shape[1]), dtype=np.complex128)
    for s in range(len(slopes)):
        for g in range(weights.shape[1]):
            if weights[s, g] != 0.0:
                for i in range(flat.shape[1]):
                    out[user[s], g, i] += weights[s, g] * flat[s, i]
    return out.reshape(num_users, weights.shape[1], width, size, size)


@compiled
def _expected_logs(z: Complex, user: Index, shares: Real, nodes: Real) -> tuple[Real, Complex]:
    """`E log2(1 + power)` `[sets, subcarriers]` and its derivative for A.

    `z` is `[users, subcarriers, size, layers]`.
    """
    _, width, size, num_layers = z.shape
    terms = np.zeros((len(user), width))
    slopes = np.zeros((len(user), width, size, size), dtype=np.complex128)
    a, vectors = np.empty((size, size), dtype=np.complex128), np.empty((size, size), dtype=np.complex128)
    excess = np.empty(nodes.shape[1])
    for s in range(len(user)):
        k = user[s]
        for n in range(width):
            a.fill(0.0)
            for g in range(num_layers):
                if shares[s, g] > 0.0:
                    for i in range(size):
                        for j in range(size):
                            a[i, j] += shares[s, g] * z[k, n, i, g] * z[k, n, j, g].conjugate()
            _diagonalise(a, vectors)
            excess.fill(0.0)  # prod(1 + t l) - 1, without cancellation
            for i in range(size):
                mean = max(a[i, i].real, 0.0)
                for q in range(len(excess)):
                    excess[q] = min(excess[q] + nodes[0, q] * mean * (1.0 + excess[q]), 1e100)
            total = 0.0
            for q in range(len(excess)):
                weight = nodes[1, q] / (1.0 + excess[q])
                total += weight * excess[q]
                excess[q] = weight * nodes[0, q]
            terms[s, n] = total
            for m in range(size):
                mean, slope = max(a[m, m].real, 0.0), 0.0
                for q in range(len(excess)):
                    slope += excess[q] / (1.0 + nodes[0, q] * mean)
                for i in range(size):
                    for j in range(size):
                        slopes[s, n, i, j] += slope * vectors[m, i] * vectors[m, j].conjugate()
    return terms, slopes


@compiled
def _diagonalise(a: Complex, vectors: Complex) -> None:
    """Cyclic Jacobi rotations: `a` becomes diagonal, and row m of `vectors` the eigenvector of `a[m, m]`.

    For matrices this small, LAPACK's call overhead is several times the whole work.
    """
    size = len(a)
    vectors.fill(0.0)
    for i in range(size):
        vectors[i, i] = 1.0
    for _ in range(30):
        done = True
        for p in range(size):
            for q in range(p + 1, size):
                off, top, bottom = a[p, q], a[p, p].real, a[q, q].real
                square = off.real**2 + off.imag**2
                # What counts is 1 + t l, so an entry is small against the diagonal plus the noise.
                if square <= 1e-20 * (abs(top) + 1e-3) * (abs(bottom) + 1e-3):
                    continue
                done = False
                half = 0.5 * (bottom - top)
                ratio = 1.0 / (half + math.copysign(math.sqrt(half * half + square), half))
                cos = 1.0 / math.sqrt(1.0 + square * ratio * ratio)
                sin = off * (ratio * cos)
                for i in range(size):
                    u, v = a[i, p], a[i, q]
                    a[i, p], a[i, q] = cos * u - sin.conjugate() * v, sin * u + cos * v
                    a[p, i], a[q, i] = a[i, p].conjugate(), a[i, q].conjugate()
                    u, v = vectors[p, i], vectors[q, i]
                    vectors[p, i], vectors[q, i] = cos * u - sin.conjugate() * v, sin * u + cos * v
                a[p, p], a[q, q] = top - square * ratio, bottom + square * ratio
                a[p, q] = a[q, p] = 0.0
        if done:
            break
