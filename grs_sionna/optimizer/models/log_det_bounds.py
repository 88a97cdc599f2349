"""The kernels of `SampleAverage` for users with several antennas.

For row c of user k, on one subcarrier and sample:

    Z_g = H_k W_g      D = I + sum of Z_g Z_g^H over noise layers      T = D + the same over signals / gap
    bound = mean of log2(det T / det D)
    gradient for W_g = 2 H_k^H A_kg Z_g,   A_kg = sum over rows of price * (T^-1 / gap, or T^-1 - D^-1)

A Hermitian matrix takes one real square: for i >= j, the real part of its entry (i, j) lies at (i, j), and
for i > j the imaginary part at (j, i).
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import in_place, kernel_method
from grs_sionna.optimizer.models.octets import WIDTH, get, most, put, total
from grs_sionna.optimizer.models.rate_model import each_stream
from grs_sionna.optimizer.models.sampled_bounds import (
    BEAMS,
    END,
    EXTENDS,
    GRADIENT,
    IM,
    LAYERS,
    LN2,
    RE,
    SIGNAL,
    USER,
    D,
    T,
    by_subcarrier,
    load_beams,
    store_gradient,
)


class LogDetBounds(NamedTuple):
    """The `Bounds` of a `SampleAverage` whose users have several antennas. All from `z` on is scratch.

    Its kernels take the beams as `each_stream` gives them. The shapes leave out the octet.

    Attributes:
        is_folded: as for `SampledBounds`.
        weights: how many times each subcarrier's rate counts, `[blocks]`. Only the last may differ.
        z: `[kept blocks, users x rx antennas, beams, 2]`.
        inverses: those of D and T, negated: `[kept blocks, rows, 2, rx antennas, rx antennas]`.
        matrices: `Z Z^H`, and later `A`: `[users, layers, rx antennas, rx antennas]`.
        running: a sum that goes on from row to row, `[rx antennas, rx antennas]`.
        column: two vectors over all users' antennas, one after the other: `[2 x users x rx antennas, 2]`.
        ratios: `det T / det D`, and a product of them: `[2, rows]`.
    """

    h: Real
    table: Index
    gap: float
    product_length: int
    is_folded: bool
    weights: Real
    z: Real
    inverses: Real
    matrices: Real
    running: Real
    column: Real
    ratios: Real
    beams: Real

    @kernel_method
    def fill(self, w: Real, out: Real) -> None:
        _values(self, w, out)

    def values(self, w: Real) -> Real:
        out = np.empty(len(self.table))
        self.fill(each_stream(w), out)
        return out

    def spectrum(self, w: Real) -> Real:
        out = np.zeros((len(self.table), self.weights.size))
        _spectrum(self, each_stream(w), out)
        return by_subcarrier(out * self.weights.ravel(), w.shape[-1], self.is_folded)

    @kernel_method
    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        _gradient(self, w, prices, out)

    @kernel_method
    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        _curvature(self, w, prices, out)


_RATIO, _PRODUCT = 0, 1


@in_place
def _hear(model: LogDetBounds, s: int, b: int, at: int) -> None:
    """Fill in Z and Z Z^H for one sample and block."""
    h, z, beams, heard = model.h, model.z, model.beams, model.matrices
    num_users, num_layers, size = heard.shape[:3]
    for r in range(z.shape[1]):
        for beam in range(z.shape[2]):
            re = im = re_2 = im_2 = most(0.0, 0.0)
            for m in range(h.shape[4]):
                p, q = get(h, (s, b, r, RE, m)), get(h, (s, b, r, IM, m))
                u, v = get(beams, (BEAMS, beam, RE, m)), get(beams, (BEAMS, beam, IM, m))
                re, re_2, im, im_2 = re + p * u, re_2 + q * v, im + p * v, im_2 + q * u
            put(z, (at, r, beam, RE), re - re_2)
            put(z, (at, r, beam, IM), im + im_2)
    streams = z.shape[2] // num_layers
    for k in range(num_users):
        for i in range(size):
            for j in range(i + 1):
                for g in range(num_layers):
                    re = im = most(0.0, 0.0)
                    for beam in range(g * streams, (g + 1) * streams):
                        p, q = get(z, (at, k * size + i, beam, RE)), get(z, (at, k * size + i, beam, IM))
                        u, v = get(z, (at, k * size + j, beam, RE)), get(z, (at, k * size + j, beam, IM))
                        re, im = re + (p * u + q * v), im + (q * u - p * v)
                    put(heard, (k, g, j, i), im)
                    put(heard, (k, g, i, j), re)


@in_place
def _invert(model: LogDetBounds, at: int, c: int) -> None:
    """Replace a row's D and T by their negated inverses, and note `det T / det D`.

    This is Gauss-Jordan elimination. No pivot is under 1, since neither matrix is under the identity.
    """
    a, column, ratio = model.inverses, model.column, most(1.0, 1.0)
    for which in range(2):
        for n in range(a.shape[3]):
            pivot = most(1.0, get(a, (at, c, which, n, n)))
            share = 1.0 / pivot
            ratio = ratio * (pivot if which == T else share)
            for i in range(a.shape[3]):
                low, high = min(i, n), max(i, n)
                put(column, (i, RE), get(a, (at, c, which, high, low)))
                put(column, (i, IM), get(a, (at, c, which, low, high)) * ((i > n) - (i < n)))
                put(a, (at, c, which, i, n), 0.0)
                put(a, (at, c, which, n, i), 0.0)
            put(column, (n, RE), -1.0)
            for i in range(a.shape[3]):
                p, q = get(column, (i, RE)) * share, get(column, (i, IM)) * share
                for j in range(i + 1):
                    u, v = get(column, (j, RE)), get(column, (j, IM))
                    put(a, (at, c, which, i, j), get(a, (at, c, which, i, j)) - (p * u + q * v))
                    if j < i:
                        put(a, (at, c, which, j, i), get(a, (at, c, which, j, i)) - (q * u - p * v))
    put(model.ratios, (_RATIO, c), most(1.0, ratio))  # In this order a NaN stays.


@in_place
def _receive(model: LogDetBounds, s: int, b: int) -> None:
    """Fill in Z, the inverses and the ratios for one sample and block."""
    table, heard, at = model.table, model.matrices, min(b, len(model.z) - 1)
    _hear(model, s, b, at)
    for c in range(len(table)):
        k = table[c, USER]
        for i in range(len(model.running)):
            for j in range(len(model.running)):
                noise, signal = most(0.0, 1.0 * (i == j)), most(0.0, 0.0)
                if table[c, EXTENDS]:
                    noise = get(model.running, (i, j))
                for place in range(LAYERS, table[c, SIGNAL]):
                    noise = noise + get(heard, (k, table[c, place], i, j))
                for place in range(table[c, SIGNAL], table[c, END]):
                    signal = signal + get(heard, (k, table[c, place], i, j))
                put(model.running, (i, j), noise)
                put(model.inverses, (at, c, D, i, j), noise)
                put(model.inverses, (at, c, T, i, j), noise + signal * (1.0 / model.gap))
        _invert(model, at, c)


@in_place
def _values(model: LogDetBounds, w: Real, bounds: Real) -> None:
    (num_samples, num_blocks), ratios, length = model.h.shape[:2], model.ratios, 0
    for c in range(len(model.table)):
        bounds[c] = 0.0
    for b in range(num_blocks):
        load_beams(model.beams, w, b, model.is_folded)
        lanes = WIDTH if model.is_folded else min(WIDTH, w.shape[-1] - b * WIDTH)
        for s in range(num_samples):
            _receive(model, s, b)
            is_last = length + 1 == model.product_length or (b + 2 >= num_blocks and s + 1 == num_samples)
            for c in range(len(model.table)):
                ratio = get(ratios, (_RATIO, c))
                put(ratios, (_PRODUCT, c), ratio * get(ratios, (_PRODUCT, c)) if length else ratio)
                for lane in range(lanes if is_last else 0):
                    nats = math.log(ratios[_PRODUCT, c, lane]) * model.weights[b, lane]
                    bounds[c] += nats / (LN2 * w.shape[-1] * num_samples)
            length = 0 if is_last else length + 1


@in_place
def _spectrum(model: LogDetBounds, w: Real, out: Real) -> None:
    num_samples, num_blocks = model.h.shape[:2]
    for b in range(num_blocks):
        load_beams(model.beams, w, b, model.is_folded)
        lanes = WIDTH if model.is_folded else min(WIDTH, w.shape[-1] - b * WIDTH)
        for s in range(num_samples):
            _receive(model, s, b)
            for c in range(len(out)):
                for lane in range(lanes):
                    out[c, b * WIDTH + lane] += math.log2(model.ratios[_RATIO, c, lane]) / num_samples


@in_place
def _slopes(model: LogDetBounds, s: int, b: int, prices: Real, width: int, harm: float) -> int:
    """Fill in `A`, as a term of the mean, and return where Z is. `harm` is the sign of the noise's terms."""
    table, slopes, at = model.table, model.matrices, min(b, len(model.z) - 1)
    if len(model.z) < model.h.shape[0] * model.h.shape[1]:
        _receive(model, s, b)
    scale = get(model.weights, (b,)) * (2.0 / (LN2 * width * len(model.h)))
    for i in range(len(model.running)):
        for j in range(len(model.running)):
            for k in range(len(slopes)):
                for g in range(slopes.shape[1]):
                    put(slopes, (k, g, i, j), 0.0)
            noise_slope = most(0.0, 0.0)
            for c in range(len(table) - 1, -1, -1):
                k, price = table[c, USER], scale * prices[c]
                if prices[c] > 0.0:
                    d, t = get(model.inverses, (at, c, D, i, j)), get(model.inverses, (at, c, T, i, j))
                    noise_slope, slope = noise_slope + (t - d) * price, t * price * (-1.0 / model.gap)
                    for place in range(table[c, SIGNAL], table[c, END]):
                        entry = (k, table[c, place], i, j)
                        put(slopes, entry, get(slopes, entry) + slope)
                for place in range(LAYERS, table[c, SIGNAL]):
                    entry = (k, table[c, place], i, j)
                    put(slopes, entry, get(slopes, entry) + harm * noise_slope)
                if not table[c, EXTENDS]:
                    noise_slope = most(0.0, 0.0)
    return at


@in_place
def _weigh(model: LogDetBounds, g: int) -> None:
    """Write `A_kg` times each user's part of the column's first half to its second half."""
    slopes, column, size, half = model.matrices, model.column, len(model.running), model.z.shape[1]
    for k in range(len(slopes)):
        for i in range(size):
            re = im = most(0.0, 0.0)
            for j in range(size):
                low, high = min(i, j), max(i, j)
                p, q = get(slopes, (k, g, high, low)), get(slopes, (k, g, low, high)) * ((i > j) - (i < j))
                u, v = get(column, (k * size + j, RE)), get(column, (k * size + j, IM))
                re, im = re + (p * u - q * v), im + (p * v + q * u)
            put(column, (half + k * size + i, RE), re)
            put(column, (half + k * size + i, IM), im)


@in_place
def _add_back(model: LogDetBounds, s: int, b: int, beam: int, first: int) -> None:
    """Add `H^H` times the second half of the column to a beam's gradient, from its entry `first` on."""
    h, beams, half = model.h, model.beams, model.z.shape[1]
    for m in range(first, h.shape[4]):
        re, im = get(beams, (GRADIENT, beam, RE, m)), get(beams, (GRADIENT, beam, IM, m))
        re_2 = im_2 = most(0.0, 0.0)
        for r in range(half):
            p, q = get(h, (s, b, r, RE, m)), get(h, (s, b, r, IM, m))
            u, v = get(model.column, (half + r, RE)), get(model.column, (half + r, IM))
            re, re_2, im, im_2 = re + p * u, re_2 + q * v, im + p * v, im_2 + q * u
        put(beams, (GRADIENT, beam, RE, m), re + re_2)
        put(beams, (GRADIENT, beam, IM, m), im - im_2)


@in_place
def _gradient(model: LogDetBounds, w: Real, prices: Real, out: Real) -> None:
    streams = len(w) // model.matrices.shape[1]
    for b in range(model.h.shape[1]):
        load_beams(model.beams, w, b, model.is_folded)
        for s in range(len(model.h)):
            at = _slopes(model, s, b, prices, w.shape[-1], -1.0)
            for beam in range(len(w)):
                for r in range(model.z.shape[1]):
                    for part in range(2):
                        put(model.column, (r, part), get(model.z, (at, r, beam, part)))
                _weigh(model, beam // streams)
                _add_back(model, s, b, beam, 0)
        store_gradient(model.beams, out, b, model.is_folded)


@in_place
def _curvature(model: LogDetBounds, w: Real, prices: Real, out: Real) -> None:
    """`sum_k H_k^H A_kg H_k` for each stream of layer g, with every term of `A` taken as positive."""
    num_layers, span = model.matrices.shape[1], w.shape[2]
    streams = len(w) // num_layers
    for b in range(model.h.shape[1]):
        load_beams(model.beams, w, b, model.is_folded)
        for s in range(len(model.h)):
            _slopes(model, s, b, prices, w.shape[-1], 1.0)
            for j in range(span):
                for r in range(model.z.shape[1]):
                    for part in range(2):
                        put(model.column, (r, part), get(model.h, (s, b, r, part, j)))
                for g in range(num_layers):
                    _weigh(model, g)
                    _add_back(model, s, b, g, j)
                    for part in range(2):
                        for i in range(j, span):
                            entry = get(model.beams, (GRADIENT, g, part, i))
                            put(model.beams, (GRADIENT, g, part, i), 0.0)
                            if model.is_folded:
                                entry = most(total(entry), total(entry))
                            if s:
                                entry = entry + get(out, (g * streams, part, i, j, b * WIDTH))
                            for beam in range(g * streams, (g + 1) * streams):
                                put(out, (beam, part, i, j, b * WIDTH), entry)
