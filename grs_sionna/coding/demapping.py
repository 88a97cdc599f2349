"""LLRs of one QAM layer among several: the compiled twin of `phy.LayerDemapper`, which describes the method.

Symbols of one order are gathered in groups of `WIDTH`. For each symbol, plain code lists the hypotheses on
the other layers. The first layer's own points, which are most of the work, are then weighed on the lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding import qam
from grs_sionna.coding.lanes import LN2, WIDTH, Lanes, Single, exp2, filled, least, load, log2, store

_MAX_DEPTH = qam.MAX_BITS // 2
_MAX_LEVELS = 2**_MAX_DEPTH
_MAX_PRIOR = 30.0


class _Symbols(NamedTuple):
    y: Complex
    gain: Complex
    no: Real
    orders: Index
    soft: Real
    """The mean of `1 - 2 bit` under the prior, `[layers, symbols, most bits]`. It is empty without priors."""


class _Group(NamedTuple):
    """`WIDTH` symbols, in units of their noise and turned so that the first layer's gain is real.

    Logarithms are to the base 2.

    Attributes:
        amplitude: that gain, `[WIDTH]`.
        residual: what each hypothesis leaves of the signal, `[hypotheses, axis, WIDTH]`.
        probability: of each hypothesis, `[hypotheses, WIDTH]`.
        penalty: the least negative metric under each hypothesis, `[hypotheses, WIDTH]`.
        prior: of the first layer, `[bits, WIDTH]`. It is replaced by the result.
        label_penalty, label_weight: `[axis, labels, WIDTH]`.
        cost: the negative metric of each point, `[hypotheses, axis, labels, WIDTH]`.
    """

    amplitude: Single
    residual: Single
    probability: Single
    penalty: Single
    prior: Single
    label_penalty: Single
    label_weight: Single
    cost: Single


class _Scratch(NamedTuple):
    """One symbol's hypotheses, the other layers by falling power, and one layer's clusters on each axis."""

    residual: Complex
    probability: Real
    ranked: Index
    centres: Real
    shares: Real


def demap(
    y: Complex, gain: Complex, no: Real, orders: Index, prior: Single | None = None, max_points: int = 1
) -> Single:
    """Extrinsic LLRs `log(P1 / P0)` of the first layer: `[symbols, its most bits]`, 0 past a symbol's own.

    Args:
        y, no: `[symbols]`.
        gain, orders: each layer's gain and bits per symbol, `[layers, symbols]`.
        prior: LLRs `[layers, symbols, most bits of any layer]`.
        max_points: the most combinations of the other layers' symbols to enumerate, strongest layers first.
    """
    prior = np.zeros((0, 0, 0), np.float32) if prior is None else np.clip(prior, -_MAX_PRIOR, _MAX_PRIOR)
    arrays = zip((y, gain, no, orders), (complex, complex, float, np.int64), strict=True)
    y, gain, no, orders = (np.require(array, kind, ["C", "W"]) for array, kind in arrays)
    symbols = _Symbols(y, gain, no, orders, np.tanh(prior * -0.5, dtype=float))
    num_pairs = (max_points.bit_length() - 1) // 2 if len(gain) > 1 else 0
    return _demap(symbols, np.ascontiguousarray(prior, dtype=np.float32), num_pairs, qam.levels(_MAX_DEPTH))


@compiled
def _demap(symbols: _Symbols, prior: Single, num_pairs: int, levels: Real) -> Single:
    own, size = symbols.orders[0], 4**num_pairs
    group = _Group(
        np.zeros(WIDTH, np.float32),
        np.zeros((size, 2, WIDTH), np.float32),
        np.ones((size, WIDTH), np.float32),
        np.zeros((size, WIDTH), np.float32),
        np.zeros((2 * _MAX_DEPTH, WIDTH), np.float32),
        np.zeros((2, _MAX_LEVELS, WIDTH), np.float32),
        np.zeros((2, _MAX_LEVELS, WIDTH), np.float32),
        np.zeros((size, 2, _MAX_LEVELS, WIDTH), np.float32),
    )
    scratch = _Scratch(
        np.empty(size, np.complex128),
        np.empty(size),
        np.empty(len(symbols.gain), np.int64),
        np.empty((2, _MAX_LEVELS)),
        np.empty((2, _MAX_LEVELS)),
    )
    of_depth, counts = np.empty((_MAX_DEPTH + 1, len(own)), np.uint32), np.zeros(_MAX_DEPTH + 1, np.int64)
    first = 0
    for end in range(1, len(own) + 1):  # Neighbours mostly have the same order.
        if end == len(own) or own[end] != own[first]:
            depth = own[first] // 2
            for e in range(first, end):
                of_depth[depth, np.uint64(counts[depth] + e - first)] = e
            counts[depth], first = counts[depth] + end - first, end
    deepest = _MAX_DEPTH
    while deepest and not counts[deepest]:
        deepest -= 1
    llr = np.zeros((len(own), 2 * deepest), np.float32)
    for depth in range(1, deepest + 1):
        members, count = of_depth[depth], counts[depth]
        for start in range(0, count, WIDTH):
            width = min(WIDTH, count - start)
            for lane in range(width):
                e = members[start + lane]
                if len(symbols.gain) > 1:
                    _list_hypotheses(symbols, e, num_pairs, scratch, group, lane)
                else:
                    turn = _turn(symbols.gain[0, e], symbols.no[e], group, lane) * symbols.y[e]
                    group.residual[0, 0, lane], group.residual[0, 1, lane] = turn.real, turn.imag
                for bit in range(2 * depth if prior.size else 0):
                    group.prior[bit, lane] = prior[0, e, bit] / LN2
            if not prior.size:
                for bit in range(2 * depth):
                    store(group.prior, bit * WIDTH, filled(0.0))
            _weigh_points(group, depth, levels)
            for lane in range(width):
                for bit in range(2 * depth):
                    llr[members[start + lane], bit] = group.prior[bit, lane] * LN2
    return llr


@in_place
def _list_hypotheses(
    symbols: _Symbols, e: int, num_pairs: int, scratch: _Scratch, group: _Group, lane: int
) -> None:
    residual, probability, ranked = scratch.residual, scratch.probability, scratch.ranked
    num_others = 0
    for layer in range(1, len(symbols.gain)):
        if symbols.orders[layer, e]:
            place = num_others
            while place and _power(symbols.gain[ranked[place - 1], e]) < _power(symbols.gain[layer, e]):
                ranked[place] = ranked[place - 1]
                place -= 1
            ranked[place] = layer
            num_others += 1

    residual[0], probability[0], count, variance = symbols.y[e], 1.0, 1, symbols.no[e]
    for place in range(num_others):
        layer = ranked[place]
        gain, depth = symbols.gain[layer, e], symbols.orders[layer, e] // 2
        known = min((num_pairs + num_others - 1 - place) // num_others, depth)
        for axis in range(2):
            variance += _power(gain) * _clusters(symbols.soft, layer, e, axis, depth, known, scratch)
        for cluster in range((1 << 2 * known) - 1, -1, -1):
            i, q = cluster >> known, cluster & ((1 << known) - 1)
            offset = gain * complex(scratch.centres[0, i], scratch.centres[1, q])
            for h in range(count):
                residual[cluster * count + h] = residual[h] - offset
                probability[cluster * count + h] = (
                    probability[h] * scratch.shares[0, i] * scratch.shares[1, q]
                )
        count <<= 2 * known

    turn = _turn(symbols.gain[0, e], variance, group, lane)
    for h in range(len(residual)):
        aligned = residual[h if h < count else 0] * turn
        group.residual[h, 0, lane], group.residual[h, 1, lane] = aligned.real, aligned.imag
        group.probability[h, lane] = max(probability[h] if h < count else 0.0, 1e-35)


@in_place
def _turn(gain: complex, variance: float, group: _Group, lane: int) -> complex:
    """The factor that takes a symbol into the units of the `group`, which gets its amplitude."""
    power = _power(gain)
    scale = 1.0 / math.sqrt(power * variance * LN2) if power > 0 else 0.0
    group.amplitude[lane] = power * scale
    return complex(gain.real * scale, -gain.imag * scale)


@in_place
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@in_place
def _clusters(soft: Real, layer: int, e: int, axis: int, depth: int, known: int, scratch: _Scratch) -> float:
    """Group one axis's points by `known` leading bits. Write the clusters, and return the variance inside.

    A bit with the sign s turns the amplitude x of the later bits into `s (2^later - x)`.
    """
    centres, shares = scratch.centres, scratch.shares
    mean = square = 0.0
    for bit in range(depth - 1, known - 1, -1):
        middle, sign = 1 << (depth - 1 - bit), soft[layer, e, 2 * bit + axis] if soft.size else 0.0
        mean, square = sign * (middle - mean), middle * (middle - 2 * mean) + square
    energy = 2.0 * ((1 << 2 * depth) - 1) / 3.0
    scale = 1.0 / math.sqrt(energy)
    centres[axis, 0], shares[axis, 0] = mean * scale, 1.0
    for bit in range(known - 1, -1, -1):
        middle, sign = 1 << (depth - 1 - bit), soft[layer, e, 2 * bit + axis] if soft.size else 0.0
        count = 1 << (known - 1 - bit)
        for c in range(count):
            centres[axis, c] = middle * scale - centres[axis, c]
            centres[axis, count + c] = -centres[axis, c]
            shares[axis, count + c] = shares[axis, c] * 0.5 * (1.0 - sign)
            shares[axis, c] *= 0.5 * (1.0 + sign)
    return max(square - mean * mean, 0.0) / energy


@in_place
def _weigh_points(group: _Group, depth: int, levels: Real) -> None:
    """Replace the first layer's priors by its extrinsic LLRs."""
    num_labels, amplitude = 1 << depth, load(group.amplitude, 0)
    for axis in range(2):
        for label in range(num_labels):
            penalty = filled(0.0)
            for bit in range(depth):
                if label >> (depth - 1 - bit) & 1:
                    penalty = penalty - load(group.prior, (2 * bit + axis) * WIDTH)
            store(group.label_penalty, (axis * _MAX_LEVELS + label) * WIDTH, penalty)
            store(group.label_weight, (axis * _MAX_LEVELS + label) * WIDTH, filled(0.0))

    best = filled(np.inf)
    for h in range(len(group.penalty)):
        penalty = 0.0 - log2(load(group.probability, h * WIDTH))
        for axis in range(2):
            penalty = penalty + _costs_on_axis(group, h, axis, depth, levels, amplitude)
        store(group.penalty, h * WIDTH, penalty)
        best = least(best, penalty)

    for h in range(len(group.penalty)):
        behind = best - load(group.penalty, h * WIDTH)
        for axis in range(2):
            other, own = (2 * h + 1 - axis) * _MAX_LEVELS, (2 * h + axis) * _MAX_LEVELS
            evidence = filled(1.0)  # With one hypothesis the other axis cancels from every ratio.
            if len(group.penalty) > 1:
                evidence = filled(0.0)
                for label in range(num_labels):
                    evidence = evidence + exp2(0.0 - load(group.cost, (other + label) * WIDTH))
            for label in range(num_labels):
                place = (axis * _MAX_LEVELS + label) * WIDTH
                weight = evidence * exp2(behind - load(group.cost, (own + label) * WIDTH))
                store(group.label_weight, place, load(group.label_weight, place) + weight)

    for axis in range(2):
        for bit in range(depth):
            ones, zeros = filled(0.0), filled(0.0)
            for label in range(num_labels):
                weight = load(group.label_weight, (axis * _MAX_LEVELS + label) * WIDTH)
                if label >> (depth - 1 - bit) & 1:
                    ones = ones + weight
                else:
                    zeros = zeros + weight
            place = (2 * bit + axis) * WIDTH
            store(group.prior, place, log2(ones) - log2(zeros) - load(group.prior, place))


@in_place
def _costs_on_axis(group: _Group, h: int, axis: int, depth: int, levels: Real, amplitude: Lanes) -> Lanes:
    """Write each label's cost above the least, and return the least."""
    received, first = load(group.residual, (2 * h + axis) * WIDTH), (2 * h + axis) * _MAX_LEVELS
    lowest = filled(np.inf)
    for label in range(1 << depth):
        distance = received - amplitude * levels[depth, label << (_MAX_DEPTH - depth)]
        cost = distance * distance + load(group.label_penalty, (axis * _MAX_LEVELS + label) * WIDTH)
        store(group.cost, (first + label) * WIDTH, cost)
        lowest = least(lowest, cost)
    for label in range(1 << depth):
        store(group.cost, (first + label) * WIDTH, load(group.cost, (first + label) * WIDTH) - lowest)
    return lowest
