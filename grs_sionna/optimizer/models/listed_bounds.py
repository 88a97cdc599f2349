"""The kernels of a known channel for a run whose beams are few on each subcarrier.

`sampled_bounds.py` has the formulas. There the lanes of an octet are subcarriers, and most of them idle on a
single subcarrier, or where each layer is sent on a few. Here the lanes are the beams of one subcarrier. To
the solver they are one layer on many subcarriers: `[1, 2, span, lanes]`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna._compiled import as_written, compiled, in_place, kernel_method
from grs_sionna.optimizer.models.octets import WIDTH, aligned, get, most, put
from grs_sionna.optimizer.models.sampled_bounds import (
    END,
    EXTENDS,
    IM,
    LAYERS,
    LN2,
    RE,
    SIGNAL,
    USER,
    D,
    SampledBounds,
    T,
)

Unsigned = NDArray[np.uint32]
"""As an index it needs no check for counting from the end."""

_LEAST_SAVING = 3
"""A list pays from this factor on the lanes, since it works out the rows one subcarrier at a time."""
_POWER, _SLOPE = 2, 3
# The columns of a term are those of a row in the table, with the row in place of its user.
_ROW, _NOISE = USER, LAYERS


class Listing:
    """A lane for each of the `allowed` beams `[layers, subcarriers]`. A subcarrier takes whole octets."""

    def __init__(self, allowed: Mask, num_users: int, span: int) -> None:
        octets = _octets(allowed)
        self._subcarriers = np.repeat(np.arange(len(octets)), octets)
        self._lanes = np.where(allowed, allowed.cumsum(axis=0) + (octets.cumsum() - octets) * WIDTH, 0) - 1
        self._packed_shape = (len(allowed), 2, span, len(octets))
        self.shape = (1, 2, span, len(self._subcarriers) * WIDTH)
        (layer, subcarrier), part = allowed.nonzero(), np.arange(2 * span)[:, None]
        self._in_packed = ((layer * 2 * span + part) * len(octets) + subcarrier).ravel()
        self._in_listed = (part * self.shape[-1] + self._lanes[layer, subcarrier]).ravel()
        self._z = aligned(4, num_users, len(self._subcarriers))

    @staticmethod
    def pays(allowed: Mask) -> bool:
        num_layers, width = allowed.shape
        return width == 1 or 0 < _LEAST_SAVING * int(_octets(allowed).sum()) <= num_layers * -(
            -width // WIDTH
        )

    def listed(self, w: Real) -> Real:
        """From packed beams, which may have further axes in front."""
        return _moved(w, self._in_packed, self._in_listed, self.shape)

    def packed(self, w: Real) -> Real:
        """The inverse of `listed`."""
        return _moved(w, self._in_listed, self._in_packed, self._packed_shape)

    def bounds(self, dense: SampledBounds) -> "ListedBounds":
        """The same rows, for listed beams."""
        terms, places = _list_terms(dense.table, self._lanes, self.shape[-1])
        return ListedBounds(
            dense.h[0],
            self._subcarriers,
            terms,
            places,
            1.0 / dense.gap,
            1.0 / (LN2 * self._packed_shape[-1]),
            self._z,
            self._z.reshape(4, -1),
            np.empty((len(terms), 2)),
            np.empty(len(dense.table)),
        )


def _moved(w: Real, source: Index, target: Index, shape: tuple[int, ...]) -> Real:
    batch = w.shape[:-4]
    out = np.zeros((*batch, math.prod(shape)))
    out[..., target] = w.reshape(*batch, -1).take(source, axis=-1)
    return out.reshape(*batch, *shape)


def _octets(allowed: Mask) -> Index:
    return np.asarray(-(-allowed.sum(axis=0) // WIDTH))


class ListedBounds(NamedTuple):
    """What a run needs of `Bounds`. The last four arrays are scratch.

    Attributes:
        subcarriers: that of each octet of beams.
        terms: each row on each subcarrier where it has a signal. They point into `places`.
        places: where in a plane of `flat` a user hears a beam.
        share, scale: the inverse of the gap, and the bits per subcarrier of a nat.
        z: `[4, users, octets, lanes]`, of which `flat` is a view.
        powers: D and T of each term.
        ratios: for each row, a product of T / D.
    """

    h: Real
    subcarriers: Index
    terms: Unsigned
    places: Unsigned
    share: float
    scale: float
    z: Real
    flat: Real
    powers: Real
    ratios: Real

    @kernel_method
    def fill(self, w: Real, out: Real) -> None:
        _hear(self, w)
        _values(self, out)

    @kernel_method
    def gradient(self, w: Real, prices: Real, out: Real) -> None:
        _slopes(self, prices, -1.0)
        _gradient(self, out)

    @kernel_method
    def curvature(self, w: Real, prices: Real, out: Real) -> None:
        _slopes(self, prices, 1.0)
        _curvature(self, out)

    @kernel_method
    def reorder(self, prices: Real) -> bool:
        """Let each user decode its cheapest row first, and say whether that changed an order.

        This is for successive decoding on one subcarrier, where a term adds the signal before to its noise.
        """
        terms, places, has_changed = self.terms, self.places, False
        for last in range(len(terms)):
            e = last
            while terms[e, EXTENDS] and prices[terms[e, _ROW]] > prices[terms[e - 1, _ROW]]:
                own, other = terms[e, SIGNAL], terms[e - 1, SIGNAL]
                terms[e, _ROW], terms[e - 1, _ROW] = terms[e - 1, _ROW], terms[e, _ROW]
                places[own], places[other] = places[other], places[own]
                e, has_changed = e - 1, True
        for e in range(len(terms)):
            if terms[e, EXTENDS]:
                places[terms[e, _NOISE]] = places[terms[e - 1, SIGNAL]]
        return has_changed

    @kernel_method
    def rank(self, prices: Real) -> None:
        """Write prices of the rows for which `reorder` gives the present orders."""
        for e in range(len(self.terms)):
            prices[self.terms[e, _ROW]] = len(self.terms) - e


@compiled
def _list_terms(table: Index, lanes: Index, num_lanes: int) -> tuple[Unsigned, Unsigned]:
    """A row without a signal on a subcarrier hands its noise on to the next."""
    terms, places = np.empty((0, 5), np.uint32), np.empty(0, np.uint32)
    count = first = 0
    for turn in range(2):  # The first turn only counts.
        if turn:
            terms, places = np.empty((count, 5), np.uint32), np.empty(first + 2 * len(lanes), np.uint32)
        count = first = 0
        for n in range(lanes.shape[1]):
            end, extends = first, 0
            for c in range(len(table)):
                if not table[c, EXTENDS]:
                    end, extends = first, 0
                signal = end
                for i in range(LAYERS, table[c, END]):
                    if lanes[table[c, i], n] >= 0:
                        if turn:
                            places[end] = table[c, USER] * num_lanes + lanes[table[c, i], n]
                        end += 1
                        signal += i < table[c, SIGNAL]
                if end > signal:
                    if turn:
                        terms[count, _ROW], terms[count, EXTENDS] = c, extends
                        terms[count, _NOISE], terms[count, SIGNAL], terms[count, END] = first, signal, end
                    count, first, extends = count + 1, end, 1
    return terms, places


@in_place
def _hear(model: ListedBounds, w: Real) -> None:
    h, z = model.h, model.z
    for b in range(len(model.subcarriers)):
        block, lane = model.subcarriers[b] // WIDTH, model.subcarriers[b] % WIDTH
        for k in range(z.shape[1]):
            re = im = most(0.0, 0.0)
            for m in range(w.shape[2]):
                p, q = h[block, k, RE, m, lane], h[block, k, IM, m, lane]
                u, v = get(w, (0, RE, m, b * WIDTH)), get(w, (0, IM, m, b * WIDTH))
                re, im = re + (p * u - q * v), im + (p * v + q * u)
            put(z, (RE, k, b), re)
            put(z, (IM, k, b), im)
            put(z, (_POWER, k, b), re * re + im * im)


@in_place
def _values(model: ListedBounds, out: Real) -> None:
    terms, places, flat, ratios = model.terms, model.places, model.flat, model.ratios
    for c in range(len(ratios)):
        ratios[c], out[c] = 1.0, 0.0
    noise = 1.0
    for e in range(len(terms)):
        noise, signal, row = noise if terms[e, EXTENDS] else 1.0, 0.0, terms[e, _ROW]
        for i in range(terms[e, _NOISE], terms[e, SIGNAL]):
            noise += flat[_POWER, places[i]]
        for i in range(terms[e, SIGNAL], terms[e, END]):
            signal += flat[_POWER, places[i]]
        model.powers[e, D], model.powers[e, T] = noise, noise + signal * model.share
        ratios[row] *= model.powers[e, T] / noise
        if ratios[row] > 1e150:
            ratios[row], out[row] = 1.0, out[row] + math.log(ratios[row])
    for c in range(len(ratios)):
        out[c] = (out[c] + math.log(ratios[c])) * model.scale


@as_written
def _slopes(model: ListedBounds, prices: Real, harm: float) -> None:
    """`harm` is the sign of the noise layers' terms."""
    terms, places, flat, noise_slope = model.terms, model.places, model.flat, 0.0
    for k in range(model.z.shape[1]):
        for b in range(model.z.shape[2]):
            put(model.z, (_SLOPE, k, b), 0.0)
    for e in range(len(terms) - 1, -1, -1):
        if prices[terms[e, _ROW]] > 0.0:
            d, t = model.powers[e, D], model.powers[e, T]
            both = 2.0 * model.scale * prices[terms[e, _ROW]] / (d * t)
            noise_slope += (t - d) * both
            for i in range(terms[e, SIGNAL], terms[e, END]):
                flat[_SLOPE, places[i]] += d * both * model.share
        if noise_slope != 0.0:
            for i in range(terms[e, _NOISE], terms[e, SIGNAL]):
                flat[_SLOPE, places[i]] += harm * noise_slope
        if not terms[e, EXTENDS]:
            noise_slope = 0.0


@in_place
def _gradient(model: ListedBounds, out: Real) -> None:
    h, z = model.h, model.z
    for b in range(len(model.subcarriers)):
        block, lane = model.subcarriers[b] // WIDTH, model.subcarriers[b] % WIDTH
        for m in range(out.shape[2]):
            re = im = most(0.0, 0.0)
            for k in range(z.shape[1]):
                p, q = h[block, k, RE, m, lane], h[block, k, IM, m, lane]
                u, v, slope = get(z, (RE, k, b)), get(z, (IM, k, b)), get(z, (_SLOPE, k, b))
                re, im = re + slope * (p * u + q * v), im + slope * (p * v - q * u)
            put(out, (0, RE, m, b * WIDTH), re)
            put(out, (0, IM, m, b * WIDTH), im)


@in_place
def _curvature(model: ListedBounds, out: Real) -> None:
    h, z = model.h, model.z
    for b in range(len(model.subcarriers)):
        block, lane = model.subcarriers[b] // WIDTH, model.subcarriers[b] % WIDTH
        for i in range(out.shape[2]):
            for j in range(i + 1):
                re = im = most(0.0, 0.0)
                for k in range(z.shape[1]):
                    p, q = h[block, k, RE, i, lane], h[block, k, IM, i, lane]
                    r, s = h[block, k, RE, j, lane], h[block, k, IM, j, lane]
                    slope = get(z, (_SLOPE, k, b))
                    re, im = re + slope * (p * r + q * s), im + slope * (p * s - q * r)
                put(out, (0, RE, i, j, b * WIDTH), re)
                put(out, (0, IM, i, j, b * WIDTH), im)
