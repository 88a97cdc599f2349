"""Fit the block error model to simulated code blocks, and write `phy/adaptation/calibration.json`.

    python scripts/calibrate_link.py [--blocks N] [--out FILE]

Each block gets a random length, fading profile, modulation and code rate, and passes through the link's own
interleaver, mapper, demapper and decoder. The first blocks locate the waterfall roughly. The others aim at
its lower part, where the link works. A fifth of these is kept out of the fit, to compare the predicted with
the observed failures. Nothing depends on the file that is replaced.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

from grs_sionna import Demand
from grs_sionna._arrays import Real
from grs_sionna.coding import qam
from grs_sionna.phy.adaptation import calibration
from grs_sionna.phy.decoding import SUCCESSIVE, Listener, decode
from grs_sionna.phy.frame import codes
from grs_sionna.phy.frame.loading import Loading

SEED = 1
DEMAND = Demand({1: [1]})
LAYER = frozenset([1])
NUM_ROUGH_BLOCKS = 1000


def random_sinr(rng: Generator) -> tuple[Real, bool]:
    """The SINR of a block's symbols, and whether the modulation may follow it."""
    size = int(np.exp(rng.uniform(np.log(30), np.log(12000))))
    level_db = rng.uniform(-20, 34)
    if rng.random() < 0.6:
        return 10 ** (rng.normal(level_db, rng.uniform(0, 8), size) / 10), True
    diversity = np.exp(rng.uniform(0, 2) ** 2)  # From Rayleigh fading to almost none.
    return 10 ** (level_db / 10) * rng.gamma(diversity, 1 / diversity, size), False


def rough_rate(rng: Generator, information: float, n: int, order: float) -> float:
    """A code rate from a wide band under the mutual information."""
    bell = information * (1 - information)
    width = 0.1 * information**0.6 * (1 - information) ** 0.2 + 5 * np.sqrt(bell / n)
    return information - rng.uniform(0.1, 0.7) * width


def aimed_rate(coefficients: Real, rng: Generator, information: float, n: int, order: float) -> float:
    """A code rate at which, by an earlier fit, from 0.07% to 88% of the blocks fail."""
    gap, spread = calibration.terms(information, n, order)
    limit = information - gap @ coefficients[: len(gap)]
    return limit + rng.uniform(-3.2, 1.2) * np.exp(spread @ coefficients[len(gap) :])


def random_block(rng: Generator, choose_rate: Callable[..., float]) -> tuple[Loading, Real, float]:
    """A loading of one code block, the SINR of its symbols, and its information per coded bit."""
    while True:
        sinr, is_known = random_sinr(rng)
        information = qam.information(sinr)
        guide = information if is_known else np.tile(information.mean(axis=0), (len(sinr), 1))
        choice = np.argmax(guide - np.exp(rng.uniform(np.log(0.002), np.log(0.15))) * qam.ORDERS, axis=1)
        bits = qam.ORDERS[choice]
        n = bits.sum()
        if not n:
            continue
        mean = information[np.arange(len(sinr)), choice].sum() / n
        rate = choose_rate(rng, mean, n, bits[bits > 0].mean())
        payload = int(rate * n) - codes.CRC_BITS
        fits = payload >= codes.MIN_PAYLOAD and rate <= codes.MAX_CODERATE
        if fits and codes.count_blocks(payload, n) == 1:
            w = np.ones((1, len(sinr), 1))
            return Loading(DEMAND, (LAYER,), {1: (LAYER,)}, w, bits[None], [[payload]], 1), sinr, mean


def simulate(num_blocks: int, rng: Generator, choose_rate: Callable[..., float]) -> Real:
    """Rows of information, length, bits per symbol, code rate, and 1 if the block failed."""
    if num_blocks > 250:  # Bounds the memory.
        return np.vstack([simulate(min(250, left), rng, choose_rate) for left in range(num_blocks, 0, -250)])
    rows, listeners, sent = [], [], []
    for _ in range(num_blocks):
        loading, sinr, information = random_block(rng, choose_rate)
        layer = loading.layout.layers[0]
        b = rng.integers(0, 2, (1, loading.num_bits), dtype=np.uint8)
        x = layer.modulate(codes.encode([(layer.code, b)], "single")[0])
        y = np.sqrt(sinr) * x + rng.normal(size=(*x.shape, 2)) @ [1, 1j] / np.sqrt(2)
        listeners.append(Listener(loading, 1, y, np.sqrt(sinr + 0j)[None, :, None], np.ones(y.shape)))
        sent.append(b)
        bits = layer.num_bits_per_symbol
        rows.append([information, layer.code.n, bits[bits > 0].mean(), layer.code.k / layer.code.n])
    decode(listeners, SUCCESSIVE, "single")
    return np.column_stack([rows, [(x.frames() != b).any() for x, b in zip(listeners, sent, strict=True)]])


def scores(coefficients: Real, rows: Real) -> Real:
    """The argument of Phi for each block."""
    gap, spread = calibration.terms(*rows.T[:3])
    split = gap.shape[1]
    return (rows[:, 3] - rows[:, 0] + gap @ coefficients[:split]) / np.exp(spread @ coefficients[split:])


def fit(rows: Real) -> tuple[Real, int]:
    """The coefficients of greatest likelihood, those of the gap first, and how many these are."""
    gap, spread = calibration.terms(*rows.T[:3])
    start = np.zeros(gap.shape[1] + spread.shape[1])
    start[gap.shape[1]] = np.log(0.03)
    sign = 2 * rows[:, 4] - 1
    best = minimize(lambda c: -log_ndtr(sign * scores(c, rows)).sum(), start, method="BFGS", jac="3-point")
    return best.x, gap.shape[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", type=int, default=12000, help="the blocks aimed at the waterfall")
    parser.add_argument("--out", type=Path, default=files("grs_sionna.phy.adaptation") / "calibration.json")
    arguments = parser.parse_args()
    if arguments.blocks < 5:
        parser.error("--blocks must be at least 5, since a fifth is held out")
    rng = np.random.default_rng(SEED)
    rough = simulate(NUM_ROUGH_BLOCKS, rng, rough_rate)
    rows = simulate(arguments.blocks, rng, partial(aimed_rate, fit(rough)[0]))
    held_out, fitted = np.split(rows, [len(rows) // 5])
    coefficients, split = fit(np.vstack([rough, fitted]))

    predicted = ndtr(scores(coefficients, held_out))
    bins = np.digitize(predicted, [0.003, 0.03, 0.1, 0.5])
    check = [
        {
            "blocks": int((bins == b).sum()),
            "predicted_failures": round(float(predicted[bins == b].sum()), 1),
            "failures": int(held_out[bins == b, 4].sum()),
        }
        for b in np.unique(bins)
    ]
    result = {
        "blocks": arguments.blocks,
        "seed": SEED,
        "iterations": codes.NUM_ITERATIONS,
        "gap": coefficients[:split].round(5).tolist(),
        "log_spread": coefficients[split:].round(5).tolist(),
        "held_out": check,
    }
    text = json.dumps(result, indent=2)
    arguments.out.write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
