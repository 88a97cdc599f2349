"""Fit the block error model to simulated code blocks, and write `link/adaptation/calibration.json`.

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

from grs_sionna._arrays import Index, Real
from grs_sionna.coding import block_code, ldpc, qam
from grs_sionna.coding.demapping import demap
from grs_sionna.link.adaptation import calibration
from grs_sionna.link.frame.layout import FreeLayout

SEED = 1
NUM_ROUGH_BLOCKS = 3000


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
    """A code rate at which, by an earlier fit, from 0.02% to 79% of the blocks fail."""
    limit, spread = calibration.threshold(coefficients, information, float(n), order)
    return limit + rng.uniform(-3.6, 0.8) * spread


def information_at(sinr: Real) -> Real:
    """`[symbols, ORDERS]`."""
    table = qam.information_table()
    steps = qam.TABLE_STEP * np.arange(len(table))
    return np.stack([np.interp(np.log2(1 + sinr), steps, column) for column in table.T], axis=1)


def random_block(rng: Generator, choose_rate: Callable[..., float]) -> tuple[int, Index, Real, float]:
    """One code block's payload, the bits and the SINR of its symbols, and its information per coded bit."""
    while True:
        sinr, is_known = random_sinr(rng)
        information = information_at(sinr)
        guide = information if is_known else np.tile(information.mean(axis=0), (len(sinr), 1))
        choice = np.argmax(guide - np.exp(rng.uniform(np.log(0.002), np.log(0.15))) * qam.ORDERS, axis=1)
        bits = qam.ORDERS[choice]
        n = int(bits.sum())
        if not n:
            continue
        mean = information[np.arange(len(sinr)), choice].sum() / n
        rate = choose_rate(rng, mean, n, bits[bits > 0].mean())
        payload = int(rate * n) - block_code.CRC_BITS
        fits = payload >= block_code.MIN_PAYLOAD and rate <= block_code.MAX_CODERATE
        if fits and block_code.count_blocks(float(payload), n) == 1:
            return payload, bits, sinr, mean


def simulate(num_blocks: int, rng: Generator, choose_rate: Callable[..., float]) -> Real:
    """Rows of information, length, bits per symbol, code rate, and 1 if the block failed."""
    rows = []
    for _ in range(num_blocks):
        payload, bits, sinr, information = random_block(rng, choose_rate)
        layer = FreeLayout(np.arange(payload), np.array([payload]), bits[None, None], seed=0)
        code, b = layer.code, rng.integers(0, 2, (1, payload), dtype=np.uint8)
        y = (
            np.sqrt(sinr) * layer.modulate(code.encode(b))
            + rng.normal(size=(len(sinr), 2)) @ [1, 1j] / 2**0.5
        )
        decoded = code.decode(layer.to_blocks(demap(y, np.sqrt(sinr)[None], np.ones(len(y)), bits[None])))
        failed = not decoded.ok.all() or (decoded.payload != b).any()
        rows.append([information, code.n, bits[bits > 0].mean(), code.k / code.n, failed])
    return np.array(rows)


def scorer(rows: Real) -> tuple[Callable[[Real], Real], int, int]:
    """The function from coefficients to each block's argument of Phi, and how many are the gap's and all."""
    gap, spread = map(np.array, zip(*(calibration.terms(*row[:3]) for row in rows), strict=True))
    split = gap.shape[1]

    def scores(coefficients: Real) -> Real:
        return (rows[:, 3] - rows[:, 0] + gap @ coefficients[:split]) / np.exp(spread @ coefficients[split:])

    return scores, split, split + spread.shape[1]


def fit(rows: Real) -> tuple[Real, int]:
    """The coefficients of greatest likelihood, those of the gap first, and how many these are."""
    scores, split, size = scorer(rows)
    start = np.zeros(size)
    start[split] = np.log(0.03)
    sign = 2 * rows[:, 4] - 1
    return minimize(lambda c: -log_ndtr(sign * scores(c)).sum(), start, method="BFGS", jac="3-point").x, split


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", type=int, default=40000, help="the blocks aimed at the waterfall")
    parser.add_argument("--out", type=Path, default=files("grs_sionna.link.adaptation") / "calibration.json")
    arguments = parser.parse_args()
    if arguments.blocks < 5:
        parser.error("--blocks must be at least 5, since a fifth is held out")
    rng = np.random.default_rng(SEED)
    rough = simulate(NUM_ROUGH_BLOCKS, rng, rough_rate)
    rows = simulate(arguments.blocks, rng, partial(aimed_rate, fit(rough)[0]))
    held_out, fitted = np.split(rows, [len(rows) // 5])
    coefficients, split = fit(np.vstack([rough, fitted]))

    predicted = ndtr(scorer(held_out)[0](coefficients))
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
        "iterations": ldpc.NUM_ITERATIONS,
        "gap": coefficients[:split].round(5).tolist(),
        "log_spread": coefficients[split:].round(5).tolist(),
        "held_out": check,
    }
    text = json.dumps(result, indent=2)
    arguments.out.write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
