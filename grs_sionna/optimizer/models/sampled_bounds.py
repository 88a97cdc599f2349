"""The kernels of `SampleAverage`: the rows' bounds, their gradient and their curvature.

For row c of user k, on one subcarrier and sample:

    z_g = h_k^T w_g      D = 1 + sum of |z_g|^2 over noise layers      T = D + the same over signals / gap
    bound = mean of log2(T / D)
    gradient for w_g = 2 a_kg conj(h_k) z_g,   a_kg = sum over rows of price * d log(T / D) / d |z_g|^2
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna._compiled import as_written, compiled, in_place, kernel_method
from grs_sionna.optimizer.models.octets import WIDTH, get, most, product, put, total

LN2 = math.log(2.0)


class SampledBounds(NamedTuple):
    """The `Bounds` of a `SampleAverage`, for kernels too. The last four arrays are scratch.

    Every subcarrier's rate counts `weight` times, and the last one's `last_weight` times that.
    If it `is_folded`, there is one subcarrier, and the lanes of an octet hold its samples.
    """

    h: Real
    table: Index
    gap: float
    product_length: int
    is_folded: bool
    weight: float
    last_weight: float
    z: Real
    rows: Real
    beams: Real
    sums: Real

    @kernel_method
    def fill(self, w: Real, out: Real) -> None:
        _values(self, w, out)

    def values(self, w: Real) -> Real:
        out = np.empty(len(self.table))
        self.fill(w, out)
        return out

    def spectrum(self, w: Real) -> Real:
        out = np.zeros((len(self.table), len(self.h[0]) * WIDTH))
        _spectrum(self, w, out)
        out[:, w.shape[-1] - 1] *= self.last_weight
        return by_subcarrier(out, w.shape[-1], self.is_folded) * self.weight

    @kernel_method
    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        _gradient(self, w, prices, out)

    @kernel_method
    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        _curvature(self, w, prices, out)


# The planes of z [kept blocks, users, layers, 4], of rows [kept blocks, rows, 2] and of beams.
RE, IM, _POWER, _SLOPE = 0, 1, 2, 3
D, T = 0, 1
BEAMS, GRADIENT = 0, 1
# The columns of the table. A row's noise is the layers listed from LAYERS up to SIGNAL, on top of the noise
# of the row before if it EXTENDS that. Its signal layers follow up to END.
USER, EXTENDS, SIGNAL, END, LAYERS = range(5)


@compiled
def tabulate(user: Index, signal: Mask, noise: Mask) -> Index:
    num_rows, num_layers = signal.shape
    table = np.empty((num_rows, LAYERS + num_layers), dtype=np.int64)
    for c in range(num_rows):
        nested = c > 0 and user[c] == user[c - 1]
        for g in range(num_layers):
            nested = nested and (noise[c, g] or not noise[c - 1, g])
        end = LAYERS
        for g in range(num_layers):
            if noise[c, g] and not (nested and noise[c - 1, g]):
                table[c, end] = g
                end += 1
        table[c, USER] = user[c]
        table[c, EXTENDS] = nested
        table[c, SIGNAL] = end
        for g in range(num_layers):
            if signal[c, g]:
                table[c, end] = g
                end += 1
        table[c, END] = end
    return table


def by_subcarrier(lanes: Real, width: int, is_folded: bool) -> Real:
    """`[rows, lanes]` -> `[rows, subcarriers]`."""
    return lanes.sum(axis=1, keepdims=True) if is_folded else lanes[:, :width]


@in_place
def load_beams(beams: Real, w: Real, b: int, is_folded: bool) -> None:
    """Copy block `b` of the packed beams."""
    for g in range(len(w)):
        for m in range(w.shape[2]):
            if is_folded:
                put(beams, (BEAMS, g, RE, m), w[g, RE, m, 0])
                put(beams, (BEAMS, g, IM, m), w[g, IM, m, 0])
            else:
                put(beams, (BEAMS, g, RE, m), get(w, (g, RE, m, b * WIDTH)))
                put(beams, (BEAMS, g, IM, m), get(w, (g, IM, m, b * WIDTH)))


@in_place
def store_gradient(beams: Real, out: Real, b: int, is_folded: bool) -> None:
    """Move the beams' gradient to block `b` of a packed one, and leave zeros for the next sum."""
    for g in range(len(out)):
        for part in range(2):
            for m in range(out.shape[2]):
                if is_folded:
                    out[g, part, m, 0] = total(get(beams, (GRADIENT, g, part, m)))
                else:
                    put(out, (g, part, m, b * WIDTH), get(beams, (GRADIENT, g, part, m)))
                put(beams, (GRADIENT, g, part, m), 0.0)


@as_written
def _receive(model: SampledBounds, s: int, b: int) -> None:
    """Fill in z, |z|^2, D and T for one sample and block."""
    h, table, z, rows, beams = model.h, model.table, model.z, model.rows, model.beams
    at, share = min(b, len(z) - 1), 1.0 / model.gap
    for k in range(z.shape[1]):
        for g in range(z.shape[2]):
            re = im = re_2 = im_2 = most(0.0, 0.0)
            for m in range(h.shape[4]):
                h_re, h_im = get(h, (s, b, k, RE, m)), get(h, (s, b, k, IM, m))
                w_re, w_im = get(beams, (BEAMS, g, RE, m)), get(beams, (BEAMS, g, IM, m))
                re, re_2, im, im_2 = (
                    re + h_re * w_re,
                    re_2 + h_im * w_im,
                    im + h_re * w_im,
                    im_2 + h_im * w_re,
                )
            re, im = re - re_2, im + im_2
            put(z, (at, k, g, RE), re)
            put(z, (at, k, g, IM), im)
            put(z, (at, k, g, _POWER), re * re + im * im)
    noise = most(1.0, 1.0)
    for c in range(len(table)):
        k, signal = table[c, USER], most(0.0, 0.0)
        if not table[c, EXTENDS]:
            noise = most(1.0, 1.0)
        for i in range(LAYERS, table[c, SIGNAL]):
            noise = noise + get(z, (at, k, table[c, i], _POWER))
        for i in range(table[c, SIGNAL], table[c, END]):
            signal = signal + get(z, (at, k, table[c, i], _POWER))
        put(rows, (at, c, D), noise)
        put(rows, (at, c, T), noise + signal * share)


@as_written
def _values(model: SampledBounds, w: Real, bounds: Real) -> None:
    (num_samples, num_blocks), rows, products = model.h.shape[:2], model.rows, model.sums
    for c in range(len(model.table)):
        bounds[c] = 0.0
    length, lane = 0, (w.shape[-1] - 1) % WIDTH
    for b in range(num_blocks):
        load_beams(model.beams, w, b, model.is_folded)
        at = min(b, len(rows) - 1)
        for s in range(num_samples):
            _receive(model, s, b)
            ends = b + 1 == num_blocks or (b + 2 == num_blocks and model.last_weight != 1.0)
            is_last = length + 1 == model.product_length or (ends and s + 1 == num_samples)
            for c in range(len(model.table)):
                d, t = get(rows, (at, c, D)), get(rows, (at, c, T))
                if length:
                    d, t = d * get(products, (c, D)), t * get(products, (c, T))
                put(products, (c, D), d)
                put(products, (c, T), t)
                if is_last:
                    nats = math.log(product(t / d))
                    if b + 1 == num_blocks and model.last_weight != 1.0:
                        ratio = products[c, T, lane] / products[c, D, lane]
                        nats += (model.last_weight - 1.0) * math.log(ratio)
                    bounds[c] += nats * model.weight / (LN2 * w.shape[-1] * num_samples)
            length = 0 if is_last else length + 1


@as_written
def _spectrum(model: SampledBounds, w: Real, out: Real) -> None:
    num_samples, num_blocks = model.h.shape[:2]
    for b in range(num_blocks):
        load_beams(model.beams, w, b, model.is_folded)
        at = min(b, len(model.rows) - 1)
        for s in range(num_samples):
            _receive(model, s, b)
            for c in range(len(out)):
                for lane in range(WIDTH if model.is_folded else min(WIDTH, w.shape[-1] - b * WIDTH)):
                    ratio = model.rows[at, c, T, lane] / model.rows[at, c, D, lane]
                    out[c, b * WIDTH + lane] += math.log2(ratio) / num_samples


@in_place
def _is_kept(model: SampledBounds) -> bool:
    """Whether the scratch still holds all that the last `fill` received."""
    return bool(len(model.z) == model.h.shape[0] * model.h.shape[1])


@as_written
def _slopes(model: SampledBounds, s: int, b: int, prices: Real, scale: float, harm: float) -> int:
    """Fill in `scale * a_kg`, and return where. `harm` is the sign of the noise layers' terms."""
    table, z, rows = model.table, model.z, model.rows
    if not _is_kept(model):
        _receive(model, s, b)
    at, noise_slope = min(b, len(z) - 1), most(0.0, 0.0)
    for k in range(z.shape[1]):
        for g in range(z.shape[2]):
            put(z, (at, k, g, _SLOPE), 0.0)
    for c in range(len(table) - 1, -1, -1):
        k, price = table[c, USER], prices[c] * scale
        if price > 0.0:
            d, t = get(rows, (at, c, D)), get(rows, (at, c, T))
            both = price / (d * t)
            noise_slope, slope = noise_slope + (t - d) * both, d * both * (1.0 / model.gap)
            for i in range(table[c, SIGNAL], table[c, END]):
                put(z, (at, k, table[c, i], _SLOPE), get(z, (at, k, table[c, i], _SLOPE)) + slope)
        for i in range(LAYERS, table[c, SIGNAL]):
            put(z, (at, k, table[c, i], _SLOPE), get(z, (at, k, table[c, i], _SLOPE)) + harm * noise_slope)
        if not table[c, EXTENDS]:
            noise_slope = most(0.0, 0.0)
    return at


@in_place
def _gradient(model: SampledBounds, w: Real, prices: Real, out: Real) -> None:
    h, z, beams, is_sum = model.h, model.z, model.beams, len(model.h) > 1
    num_samples, num_blocks, num_users, _, span, _ = h.shape
    for b in range(num_blocks):
        if not _is_kept(model):
            load_beams(model.beams, w, b, model.is_folded)
        for s in range(num_samples):
            at = _slopes(model, s, b, prices, 2.0 * model.weight / (LN2 * w.shape[-1] * num_samples), -1.0)
            for g in range(len(w)):
                for k in range(num_users):
                    slope = get(z, (at, k, g, _SLOPE))
                    put(model.sums, (k, RE), slope * get(z, (at, k, g, RE)))
                    put(model.sums, (k, IM), slope * get(z, (at, k, g, IM)))
                for m in range(span):
                    re = im = re_2 = im_2 = most(0.0, 0.0)
                    for k in range(num_users):
                        h_re, h_im = get(h, (s, b, k, RE, m)), get(h, (s, b, k, IM, m))
                        z_re, z_im = get(model.sums, (k, RE)), get(model.sums, (k, IM))
                        re, re_2 = re + h_re * z_re, re_2 + h_im * z_im
                        im, im_2 = im + h_re * z_im, im_2 + h_im * z_re
                    if is_sum:
                        put(beams, (GRADIENT, g, RE, m), get(beams, (GRADIENT, g, RE, m)) + (re + re_2))
                        put(beams, (GRADIENT, g, IM, m), get(beams, (GRADIENT, g, IM, m)) + (im - im_2))
                    else:
                        put(out, (g, RE, m, b * WIDTH), re + re_2)
                        put(out, (g, IM, m, b * WIDTH), im - im_2)
        if is_sum:
            store_gradient(beams, out, b, model.is_folded)
    for g in range(len(w) if model.last_weight != 1.0 else 0):
        for m in range(span):
            out[g, RE, m, -1] *= model.last_weight
            out[g, IM, m, -1] *= model.last_weight


@in_place
def _curvature(model: SampledBounds, w: Real, prices: Real, out: Real) -> None:
    """`sum_k a_kg conj(h_k) h_k^T`, with every term of `a` taken as positive."""
    h, outer = model.h, model.sums
    num_samples, num_blocks, num_users, _, span, _ = h.shape
    for b in range(num_blocks):
        if not _is_kept(model):
            load_beams(model.beams, w, b, model.is_folded)
        for s in range(num_samples):
            at = _slopes(model, s, b, prices, 2.0 * model.weight / (LN2 * w.shape[-1] * num_samples), 1.0)
            for i in range(span):
                for j in range(i + 1):
                    for k in range(num_users):
                        p, q = get(h, (s, b, k, RE, i)), get(h, (s, b, k, IM, i))
                        r, t = get(h, (s, b, k, RE, j)), get(h, (s, b, k, IM, j))
                        put(outer, (k, RE), p * r + q * t)
                        put(outer, (k, IM), p * t - q * r)
                    for g in range(len(w)):
                        re = im = most(0.0, 0.0)
                        if s:
                            re, im = get(out, (g, RE, i, j, b * WIDTH)), get(out, (g, IM, i, j, b * WIDTH))
                        for k in range(num_users):
                            slope = get(model.z, (at, k, g, _SLOPE))
                            re, im = re + slope * get(outer, (k, RE)), im + slope * get(outer, (k, IM))
                        if model.is_folded:
                            re, im = most(total(re), total(re)), most(total(im), total(im))
                        put(out, (g, RE, i, j, b * WIDTH), re)
                        put(out, (g, IM, i, j, b * WIDTH), im)
    for g in range(len(w) if model.last_weight != 1.0 else 0):
        for i in range(span):
            for j in range(i + 1):
                out[g, RE, i, j, -1] *= model.last_weight
                out[g, IM, i, j, -1] *= model.last_weight
