"""Checks of a design in plain loops, which share no code with the package."""

import math
from itertools import combinations

import numpy as np
import pytest


def rayleigh(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unicast_requests(num_users):
    return {k: [k] for k in range(1, num_users + 1)}


SCHEMES = ("grs", "1l-rs", "noma", "noma-sic", "ofdma", "hrs", "noma-clustered")
OBJECTIVES = ("weighted-sum", "max-min", "proportional-fair")
SEVEN_MESSAGES = {1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]}


def rows(design):
    """Every (user's position, signal layers, noise layers) of the design's rate region."""
    for k, user in enumerate(design.demand.users):
        own = [g for g, layer in enumerate(design.layers) if user in layer]
        others = [g for g in range(len(design.layers)) if g not in own]
        if design.decoding == "joint":
            for size in range(1, len(own) + 1):
                for signal in combinations(own, size):
                    yield k, list(signal), others
        else:
            order = [design.layers.index(layer) for layer in design.decoding_order[user]]
            assert sorted(order) == own
            for turn, g in enumerate(order):
                yield k, [g], others + order[turn + 1 :]


def slacks(design, h):
    """Each row's bound less its rate. The channel may have a leading axis of draws, which is averaged."""
    gap = 10 ** (design.gap_db / 10)
    if design.rx_antennas:
        yield from _log_det_slacks(design, h, gap)
        return
    heard = [[np.abs((h[..., k, :, :] * w).sum(axis=-1)) ** 2 for w in design.w] for k in range(h.shape[-3])]
    for k, signal, noise in rows(design):
        sinr = sum(heard[k][g] for g in signal) / (design.no + sum(heard[k][g] for g in noise))
        yield np.mean(np.log1p(sinr / gap)) / math.log(2) - sum(design.layer_rates[g] for g in signal)


def _log_det_slacks(design, h, gap):
    for k, signal, noise in rows(design):
        gains = [h[..., k, :, :, :] @ w for w in design.w]
        heard = [z @ z.conj().swapaxes(-1, -2) for z in gains]
        rest = design.no * np.eye(design.rx_antennas) + sum(heard[g] for g in noise)
        nats = np.linalg.slogdet(rest + sum(heard[g] for g in signal) / gap)[1] - np.linalg.slogdet(rest)[1]
        yield np.mean(nats) / math.log(2) - sum(design.layer_rates[g] for g in signal)


def assert_consistent(design):
    """The bundles and power limits hold, and the rates of parts, units and layers add up to the objective."""
    assert np.isfinite(design.w).all()
    assert (np.abs(design.w) ** 2).sum() <= design.power * (1 + 1e-9)
    for n in range(design.w.shape[1]):
        assert np.array_equal(design.w[:, n], design.w[:, n - n % design.bundle])
    if design.power_per_antenna is not None:
        for m, limit in enumerate(np.broadcast_to(design.power_per_antenna, design.w.shape[2])):
            assert (np.abs(design.w[:, :, m]) ** 2).sum() <= limit * (1 + 1e-9)
    for unit, parts in design.split.items():
        assert all(unit <= layer and rate >= 0 for layer, rate in parts.items())
        assert design.rates[unit] == pytest.approx(sum(parts.values()))
        assert design.rates[unit] >= design.demand.min_rates[unit] * (1 - 1e-6)
    for layer, rate in zip(design.layers, design.layer_rates, strict=True):
        assert rate == pytest.approx(sum(parts.get(layer, 0) for parts in design.split.values()))
    weighted = [(design.demand.weights[unit], rate) for unit, rate in design.rates.items()]
    if design.objective_name == "max-min":
        assert design.objective == pytest.approx(min(rate / weight for weight, rate in weighted if weight))
    elif design.objective_name == "proportional-fair":
        total = sum(weight for weight, _ in weighted)
        assert design.objective == pytest.approx(math.prod(r ** (weight / total) for weight, r in weighted))
    else:
        assert design.objective == pytest.approx(sum(weight * rate for weight, rate in weighted))


def assert_achievable(design, h, error=1e-8):
    assert_consistent(design)
    assert min(slacks(design, h)) >= -error


def water_filling(gains, power):
    """The bits, summed over parallel channels with unit noise."""
    gains = sorted(gains, reverse=True)
    while gains:
        level = (power + sum(1 / gain for gain in gains)) / len(gains)
        if level * gains[-1] >= 1:
            return sum(math.log2(level * gain) for gain in gains)
        gains.pop()
    return 0.0


def least_power(gains, bits):
    """The inverse of `water_filling`."""
    gains = sorted(gains, reverse=True)
    while gains:
        level = 2 ** ((bits - sum(map(math.log2, gains))) / len(gains))
        if level * gains[-1] >= 1 - 1e-12:
            return sum(level - 1 / gain for gain in gains)
        gains.pop()
    return math.inf if bits else 0.0
