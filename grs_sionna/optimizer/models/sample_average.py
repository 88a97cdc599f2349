"""The rate model of a known channel, and of an average over channel samples.

A known channel is the case of one sample. For row c of user k, on one subcarrier and sample:

    z_g = h_k^T w_g      D = 1 + sum of |z_g|^2 over noise layers      T = D + the same over signals / gap
    bound = mean of log2(T / D)
    gradient for w_g = 2 a_kg conj(h_k) z_g,   a_kg = sum over rows of price * d log(T / D) / d |z_g|^2
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna._compiled import compiled, in_place, kernel_method
from grs_sionna.optimizer.models.rate_model import covariance_factors, pack
from grs_sionna.splitting.region import Region

LN2 = math.log(2.0)


class SampleAverage:
    """Rates averaged over scaled channels `h`, complex `[samples, users, subcarriers, antennas]`."""

    def __init__(self, h: Complex, gap: float = 1.0) -> None:
        num_samples, num_users, num_subcarriers, num_antennas = h.shape
        self.gap = gap
        self.effort = 1.0 if num_samples == 1 else 1.5 * num_samples
        self.basis: Complex
        if num_samples == 1 and num_antennas > num_users:
            self.basis, triangle = np.linalg.qr(h[0].conj().transpose(1, 2, 0))
            h = triangle.conj().transpose(2, 0, 1)[None]
        else:
            self.basis = np.tile(np.eye(num_antennas, dtype=complex), (num_subcarriers, 1, 1))
        columns = h.conj().transpose(1, 2, 3, 0)
        if num_samples > 1:
            columns = covariance_factors(columns @ columns.conj().swapaxes(-1, -2) / num_samples)
        self.factors: Complex = np.ascontiguousarray(columns.transpose(0, 3, 2, 1))
        self.h = pack(h.swapaxes(-1, -2))
        # One logarithm serves a whole product of T / D; this many factors cannot overflow.
        largest = float((self.h**2).sum(axis=(2, 3)).max()) * num_subcarriers
        self.product_length = max(1, int(1000 / math.log2(2 + largest)))

    def on(self, region: Region) -> "SampledBounds":
        _, num_users, _, _, width = self.h.shape
        num_rows, num_layers = region.signal.shape
        table = _tabulate(region.user, region.signal, region.noise)
        z, rows = np.empty((num_users, num_layers, 4, width)), np.empty((num_rows, 4, width))
        return SampledBounds(
            self.h, table, self.gap, z, rows, np.empty((num_users, 2, width)), self.product_length
        )


class SampledBounds(NamedTuple):
    """The `Bounds` of a `SampleAverage`, for kernels too. `z`, `rows` and `outer` are scratch."""

    h: Real
    table: Index
    gap: float
    z: Real
    rows: Real
    outer: Real
    product_length: int

    @kernel_method
    def fill(self, w: Real, out: Real) -> None:
        _values(self.h, w, self.table, self.gap, self.z, self.rows, self.product_length, out)

    def values(self, w: Real) -> Real:
        out = np.empty(len(self.table))
        self.fill(w, out)
        return out

    def spectrum(self, w: Real) -> Real:
        total = np.zeros(self.rows[:, 0].shape)
        for h in self.h:
            _receive(h, w, self.table, self.gap, self.z, self.rows)
            total += np.log2(self.rows[:, _T] * self.rows[self.table[:, _NOISE_ROW], _INVERSE_D])
        return total / len(self.h)

    @kernel_method
    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        _gradient(self.h, w, self.table, self.gap, self.z, self.rows, prices, out)

    @kernel_method
    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        _curvature(self.h, w, self.table, self.gap, self.z, self.rows, self.outer, prices, out)


# The planes of z [users, layers, 4, subcarriers] and of rows [rows, 4, subcarriers].
_RE, _IM, _POWER, _SLOPE = 0, 1, 2, 3
_D, _INVERSE_D, _T, _NOISE_SLOPE = 0, 1, 2, 3
# The columns of the table. A row's noise is that of _PARENT (none: -1) plus the layers listed from _LAYERS up
# to _SIGNAL; its signal layers follow up to _END. Rows with equal noise share the D of their _NOISE_ROW.
_USER, _PARENT, _NOISE_ROW, _SIGNAL, _END, _LAYERS = 0, 1, 2, 3, 4, 5


@compiled
def _tabulate(user: Index, signal: Mask, noise: Mask) -> Index:
    num_rows, num_layers = signal.shape
    table = np.empty((num_rows, _LAYERS + num_layers), dtype=np.int64)
    for c in range(num_rows):
        nested = c > 0 and user[c] == user[c - 1]
        for g in range(num_layers):
            nested = nested and (noise[c, g] or not noise[c - 1, g])
        end = _LAYERS
        for g in range(num_layers):
            if noise[c, g] and not (nested and noise[c - 1, g]):
                table[c, end] = g
                end += 1
        table[c, _USER] = user[c]
        table[c, _PARENT] = table[c - 1, _NOISE_ROW] if nested else -1
        table[c, _NOISE_ROW] = table[c, _PARENT] if nested and end == _LAYERS else c
        table[c, _SIGNAL] = end
        for g in range(num_layers):
            if signal[c, g]:
                table[c, end] = g
                end += 1
        table[c, _END] = end
    return table


@in_place
def _receive(h: Real, w: Real, table: Index, gap: float, z: Real, rows: Real) -> None:
    """Fill in z, |z|^2, D and T for one sample."""
    num_users, _, span, width = h.shape
    for k in range(num_users):
        for g in range(len(w)):
            for n in range(width):
                z[k, g, _RE, n] = h[k, 0, 0, n] * w[g, 0, 0, n] - h[k, 1, 0, n] * w[g, 1, 0, n]
                z[k, g, _IM, n] = h[k, 0, 0, n] * w[g, 1, 0, n] + h[k, 1, 0, n] * w[g, 0, 0, n]
            for m in range(1, span):
                for n in range(width):
                    z[k, g, _RE, n] += h[k, 0, m, n] * w[g, 0, m, n] - h[k, 1, m, n] * w[g, 1, m, n]
                    z[k, g, _IM, n] += h[k, 0, m, n] * w[g, 1, m, n] + h[k, 1, m, n] * w[g, 0, m, n]
            for n in range(width):
                z[k, g, _POWER, n] = z[k, g, _RE, n] ** 2 + z[k, g, _IM, n] ** 2
    for c in range(len(table)):
        k, parent, q = table[c, _USER], table[c, _PARENT], table[c, _NOISE_ROW]
        if q == c:
            for n in range(width):
                rows[c, _D, n] = rows[parent, _D, n] if parent >= 0 else 1.0
            for i in range(_LAYERS, table[c, _SIGNAL]):
                g = table[c, i]
                for n in range(width):
                    rows[c, _D, n] += z[k, g, _POWER, n]
            for n in range(width):
                rows[c, _INVERSE_D, n] = 1.0 / rows[c, _D, n]
        g = table[c, table[c, _SIGNAL]]
        for n in range(width):
            rows[c, _T, n] = rows[q, _D, n] + z[k, g, _POWER, n] / gap
        for i in range(table[c, _SIGNAL] + 1, table[c, _END]):
            g = table[c, i]
            for n in range(width):
                rows[c, _T, n] += z[k, g, _POWER, n] / gap


@in_place
def _values(
    h: Real, w: Real, table: Index, gap: float, z: Real, rows: Real, length: int, bounds: Real
) -> None:
    width = w.shape[-1]
    for c in range(len(table)):
        bounds[c] = 0.0
    for s in range(len(h)):
        _receive(h[s], w, table, gap, z, rows)
        for c in range(len(table)):
            q = table[c, _NOISE_ROW]
            for start in range(0, width, length):
                product = 1.0
                for n in range(max(start, 0), min(start + length, width)):
                    product *= rows[c, _T, n] * rows[q, _INVERSE_D, n]
                bounds[c] += math.log(product) / (LN2 * width * len(h))


@in_place
def _slopes(table: Index, gap: float, z: Real, rows: Real, prices: Real, scale: float, harm: float) -> None:
    """Fill in `scale * a_kg`. `harm` is the sign of the noise layers' terms: -1 in the true slope."""
    width = z.shape[-1]
    for k in range(z.shape[0]):
        for g in range(z.shape[1]):
            for n in range(width):
                z[k, g, _SLOPE, n] = 0.0
    for c in range(len(table)):
        if table[c, _NOISE_ROW] == c:
            for n in range(width):
                rows[c, _NOISE_SLOPE, n] = 0.0
    for c in range(len(table) - 1, -1, -1):
        k, parent, q = table[c, _USER], table[c, _PARENT], table[c, _NOISE_ROW]
        price = prices[c] * scale
        if price > 0.0:
            for n in range(width):
                rows[q, _NOISE_SLOPE, n] += price * (rows[q, _INVERSE_D, n] - 1.0 / rows[c, _T, n])
            for i in range(table[c, _SIGNAL], table[c, _END]):
                g = table[c, i]
                for n in range(width):
                    z[k, g, _SLOPE, n] += price / gap / rows[c, _T, n]
        if q == c:
            for i in range(_LAYERS, table[c, _SIGNAL]):
                g = table[c, i]
                for n in range(width):
                    z[k, g, _SLOPE, n] += harm * rows[c, _NOISE_SLOPE, n]
            if parent >= 0:
                for n in range(width):
                    rows[parent, _NOISE_SLOPE, n] += rows[c, _NOISE_SLOPE, n]


@in_place
def _gradient(
    h: Real, w: Real, table: Index, gap: float, z: Real, rows: Real, prices: Real, out: Real
) -> None:
    num_samples, num_users, _, span, width = h.shape
    out.fill(0.0)
    for s in range(num_samples):
        if num_samples > 1:  # Cheaper than keeping every sample's z, which would not fit in the cache.
            _receive(h[s], w, table, gap, z, rows)
        _slopes(table, gap, z, rows, prices, 2.0 / (LN2 * width * num_samples), -1.0)
        for g in range(len(w)):
            for k in range(num_users):
                for m in range(span):
                    for n in range(width):
                        re, im = z[k, g, _SLOPE, n] * z[k, g, _RE, n], z[k, g, _SLOPE, n] * z[k, g, _IM, n]
                        out[g, 0, m, n] += h[s, k, 0, m, n] * re + h[s, k, 1, m, n] * im
                        out[g, 1, m, n] += h[s, k, 0, m, n] * im - h[s, k, 1, m, n] * re


@in_place
def _curvature(
    h: Real, w: Real, table: Index, gap: float, z: Real, rows: Real, outer: Real, prices: Real, out: Real
) -> None:
    """`sum_k a_kg conj(h_k) h_k^T`, with every term of `a` taken as positive."""
    num_samples, num_users, _, span, width = h.shape
    out.fill(0.0)
    for s in range(num_samples):
        if num_samples > 1:
            _receive(h[s], w, table, gap, z, rows)
        _slopes(table, gap, z, rows, prices, 2.0 / (LN2 * width * num_samples), 1.0)
        for i in range(span):
            for j in range(i + 1):
                for k in range(num_users):
                    for n in range(width):
                        a, b, c, d = h[s, k, 0, i, n], h[s, k, 1, i, n], h[s, k, 0, j, n], h[s, k, 1, j, n]
                        outer[k, 0, n] = a * c + b * d
                        outer[k, 1, n] = a * d - b * c
                for g in range(len(w)):
                    for k in range(num_users):
                        for n in range(width):
                            out[g, 0, i, j, n] += z[k, g, _SLOPE, n] * outer[k, 0, n]
                            out[g, 1, i, j, n] += z[k, g, _SLOPE, n] * outer[k, 1, n]
