"""Rate models for beams that neighbouring subcarriers share.

To the solver a bundle is one subcarrier, and the channels inside it are that subcarrier's samples. Its
variable is the beam times the root of the bundle's relative size, so that a short last bundle leaves the
power a sphere.
"""

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.rate_model import Bounds, covariance_factors, factors_by_user
from grs_sionna.optimizer.models.sample_average import ONE_PORT, Ports, SampleAverage
from grs_sionna.splitting.region import Region

_ALL_UP_TO = 256
"""On up to this many subcarriers, the search sees them all."""
_MISJUDGED = 0.02
"""A few subcarriers stand for their bundle if they get the rate of trial beams right to within this."""


def bundle_sizes(width: int, bundle: int) -> Index:
    """The subcarriers in each bundle. Only the last can be short."""
    return np.minimum(bundle, width - np.arange(0, width, bundle))


def spread_out(h: Complex, sizes: Index, count: int) -> Complex:
    """`count` evenly spaced subcarriers of each bundle, with repeats if it has fewer.

    `[..., users, subcarriers, antennas]` -> `[..., count, users, bundles, antennas]`.
    """
    inside = (2 * np.arange(count)[:, None] + 1) * sizes // (2 * count)
    return h[..., np.cumsum(sizes) - sizes + inside, :].swapaxes(-3, -4)


def side_by_side(h: Complex, sizes: Index) -> Complex:
    """Like `spread_out`, with each subcarrier once. Zeros fill up a short bundle."""
    padded = np.zeros((*h.shape[:-2], len(sizes) * sizes[0], h.shape[-1]), dtype=complex)
    padded[..., : h.shape[-2], :] = h
    return np.moveaxis(padded.reshape(*h.shape[:-2], len(sizes), sizes[0], -1), -2, -4)


def on_all_subcarriers(h: Complex, sizes: Index, ports: Ports = ONE_PORT) -> SampleAverage:
    """The exact model of the channels `[samples, users x rx antennas, subcarriers, antennas]`."""
    samples = side_by_side(h, sizes)
    return SampleAverage(samples.reshape(-1, *samples.shape[2:]), sizes=sizes, is_padded=True, ports=ports)


def mean_factors(h: Complex, sizes: Index, rx_antennas: int = 1) -> Complex:
    """The `factors` of each bundle's subcarriers in `h`: `[users, rank, antennas, bundles]`."""
    columns = side_by_side(h, sizes).conj().transpose(1, 2, 3, 0)
    if rx_antennas > 1:
        return factors_by_user(columns / np.sqrt(sizes)[:, None, None], rx_antennas)
    mean = columns @ columns.conj().swapaxes(-1, -2) / sizes[:, None, None]
    return covariance_factors(mean).transpose(0, 3, 2, 1)


def num_representatives(h: Complex, sizes: Index) -> int:
    """How many subcarriers of a bundle the search must see. The more the channel changes, the more.

    Beams that are fitted to too few do better on those than on the others.
    """
    size = int(sizes[0])
    if h.shape[1] <= _ALL_UP_TO:
        return size
    whole = side_by_side(h, sizes)[:, :, sizes == size]
    whole = whole[:, :, :: max(whole.shape[2] // 24, 1)]
    # With more users than antennas, the trial beams null too little to show the harm.
    for count in (4, 6, 8, 12, 24, 48) if len(h) > h.shape[2] else (2, 3, 4, 6, 8, 12, 24, 48):
        if 2 * count > size:
            break
        few = whole[(2 * np.arange(count) + 1) * size // (2 * count)]
        w = _trial_beams(few)
        seen, true = _unicast_rates(few, w), _unicast_rates(whole, w)
        if np.abs(seen - true).sum() <= _MISJUDGED * true.sum():
            return count
    return size


def _trial_beams(h: Complex) -> Complex:
    """Regularised zero forcing `[users, bundles, antennas]` for `h[samples, users, bundles, antennas]`."""
    num_samples, num_users, _, num_antennas = h.shape
    columns = h.conj().transpose(1, 2, 3, 0)
    own = columns @ columns.conj().swapaxes(-1, -2) / num_samples
    others = own.sum(axis=0) - own
    noise = num_users + 1e-12 * np.abs(own).max()
    w = np.linalg.solve(others + noise * np.eye(num_antennas), columns[..., num_samples // 2, None])[..., 0]
    return np.asarray(w / np.maximum(np.linalg.norm(w, axis=-1, keepdims=True), 1e-150) / num_users**0.5)


def _unicast_rates(h: Complex, w: Complex) -> Real:
    """`[users, bundles]`, in nats."""
    heard = np.abs(h.transpose(1, 2, 0, 3) @ w.transpose(1, 2, 0)) ** 2
    own = np.einsum("kbsk->kbs", heard)
    return np.asarray(np.log1p(own / (1 + np.maximum(heard.sum(axis=-1) - own, 0.0))).mean(axis=-1))


class BundledFading:
    """`GaussianFading` with bundles. Where a bundle's covariances are equal, one of them is worked out."""

    rx_antennas = streams = 1

    def __init__(self, covariance: Complex, sizes: Index, gap: float) -> None:
        self.sizes, self.gap = sizes, gap
        firsts, relative = np.cumsum(sizes) - sizes, sizes / sizes.mean()
        mean = np.asarray(np.add.reduceat(covariance, firsts, axis=1) / sizes[:, None, None], dtype=complex)
        self.factors: Complex = covariance_factors(mean.conj()).transpose(0, 3, 2, 1)
        is_flat = np.abs(covariance - np.repeat(mean, sizes, axis=1)).max() <= 1e-12 * np.abs(mean).max()
        self.counts = np.ones_like(sizes) if is_flat else sizes
        """How many subcarriers of `inner` each bundle has."""
        scaled = (mean if is_flat else covariance) / np.repeat(relative, self.counts)[:, None, None]
        self.inner = GaussianFading(scaled, gap, every_antenna=True)
        self.basis = self.inner.basis[: len(sizes)]
        self.effort = self.inner.effort * float(self.counts.mean())

    def on(self, region: Region) -> "_Bounds":
        return _Bounds(self.inner.on(region), self.counts, self.sizes)


class _Bounds:
    def __init__(self, inner: Bounds, counts: Index, sizes: Index) -> None:
        self._inner, self._counts = inner, counts
        self._weights = sizes / sizes.mean() / counts

    def _repeated(self, w: Real) -> Real:
        return np.repeat(w, self._counts, axis=-1)

    def _gathered(self, terms: Real) -> Real:
        firsts = np.cumsum(self._counts) - self._counts
        return np.asarray(np.add.reduceat(terms, firsts, axis=-1) * self._weights)

    def spectrum(self, w: Real) -> Real:
        return self._gathered(self._inner.spectrum(self._repeated(w)))

    def values(self, w: Real) -> Real:
        return np.asarray(self.spectrum(w).mean(axis=1))

    def fill(self, w: Real, out: Real) -> None:
        values = self.values(w)
        out[: len(values)] = values

    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        each = self._repeated(out)
        self._inner.gradient(self._repeated(w), prices, each)
        out[:] = self._gathered(each) * self._counts.mean()

    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        each = self._repeated(out)
        self._inner.curvature(self._repeated(w), prices, each)
        out[:] = self._gathered(each) * self._counts.mean()
