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
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

from grs_sionna._arrays import Index, Real
from grs_sionna.coding import block_code, ldpc, qam
from grs_sionna.coding.demapping import demap
from grs_sionna.link.adaptation import calibration
from grs_sionna.link.adaptation.modulation import unevenness_of
from grs_sionna.link.frame.layout import FreeLayout

SEED = 1
NUM_ROUGH_BLOCKS = 5000
SHARED = 0.5
"""The share of the draws from `shared_channel`."""


class Block(NamedTuple):
    """What a block's chance depends on, apart from its code rate: the arguments of `calibration.terms`."""

    information: float
    n: float
    order: float
    uneven: calibration.Unevenness


def own_channel(rng: Generator) -> tuple[Real, Real, int]:
    """One user's SINR on the subcarriers, the information that guides the modulation, and the symbols."""
    size = int(np.exp(rng.uniform(np.log(30), np.log(12000))))
    level_db = rng.uniform(-20, 34)
    if rng.random() < 0.6:
        sinr = 10 ** (rng.normal(level_db, rng.uniform(0, 8), size) / 10)
        return sinr, information_at(sinr), 1
    diversity = np.exp(rng.uniform(0, 2) ** 2)  # From Rayleigh fading to almost none.
    sinr = 10 ** (level_db / 10) * rng.gamma(diversity, 1 / diversity, size)
    return sinr, np.tile(information_at(sinr).mean(axis=0), (size, 1)), 1


def shared_channel(rng: Generator) -> tuple[Real, Real, int]:
    """As `own_channel`, on a layer of two users whose SINRs vary by tens of dB, often against each other."""
    width, num_symbols = (int(np.exp(rng.uniform(*np.log(ends)))) for ends in ((3, 300), (8, 60)))
    first, other = rng.normal(size=(2, width))
    correlation = rng.uniform(-1, 0.7)
    swings = rng.uniform(5, 20) * np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * other])
    sinr = 10 ** (
        (rng.uniform(-5, 30) - rng.uniform(0, 5, (2, 1)) + np.minimum(swings, rng.uniform(0, 20))) / 10
    )
    if rng.random() < 0.6:  # Beams that serve the two in turn leave one of them with nothing.
        turn = rng.choice(3, width, p=rng.dirichlet([1, 1, 1]))
        heard = 10 ** (rng.normal(rng.uniform(5, 30), rng.uniform(2, 8), (2, width)) / 10)
        sinr = heard * np.where(turn == np.arange(2)[:, None], 10 ** -rng.uniform(1.5, 5), 1)
    share = rng.choice([0, 0.5, 0.5, 1])
    return sinr[0], share * information_at(sinr[0]) + (1 - share) * information_at(sinr[1]), num_symbols


def rough_rate(rng: Generator, block: Block) -> float:
    """A code rate from a wide band under the mutual information."""
    information = block.information
    bell = information * (1 - information)
    width = 0.1 * information**0.6 * (1 - information) ** 0.2 + 5 * np.sqrt(bell / block.n)
    return information - rng.uniform(0.1, 0.7) * (width + bell * block.uneven.variance**2)


def aimed_rate(coefficients: Real, rng: Generator, block: Block) -> float:
    """A code rate at which, by an earlier fit, from 0.003% to 79% of the blocks fail."""
    limit, spread = calibration.threshold(coefficients, *block)
    return limit + rng.uniform(-4, 0.8) * spread


def information_at(sinr: Real) -> Real:
    """`[symbols, ORDERS]`."""
    table = qam.information_table()
    steps = qam.TABLE_STEP * np.arange(len(table))
    return np.stack([np.interp(np.log2(1 + sinr), steps, column) for column in table.T], axis=1)


def random_block(rng: Generator, choose_rate: Callable[..., float]) -> tuple[int, Index, Real, Block]:
    """One code block's payload, and the bits and the SINR of its symbols, `[symbols, subcarriers]`."""
    while True:
        sinr, guide, num_symbols = (shared_channel if rng.random() < SHARED else own_channel)(rng)
        depths = np.argmax(guide - np.exp(rng.uniform(np.log(0.002), np.log(0.15))) * qam.ORDERS, axis=1)
        bits = qam.ORDERS[depths]
        if not (n := int(bits.sum()) * num_symbols):
            continue
        mean = information_at(sinr)[np.arange(len(sinr)), depths].sum() / bits.sum()
        uneven = unevenness_of(np.log2(1 + sinr)[None], depths, qam.bit_information_table())
        block = Block(mean, float(n), bits[bits > 0].mean(), uneven)
        rate = choose_rate(rng, block)
        payload = int(rate * n) - block_code.CRC_BITS
        fits = payload >= block_code.MIN_PAYLOAD and rate <= block_code.MAX_CODERATE
        if fits and block_code.count_blocks(float(payload), n) == 1:
            return payload, np.tile(bits, (num_symbols, 1)), np.tile(sinr, (num_symbols, 1)), block


def simulate(num_blocks: int, rng: Generator, choose_rate: Callable[..., float]) -> Real:
    """Rows of information, length, bits per symbol, code rate, 1 if the block failed, and its unevenness."""
    rows = []
    for _ in range(num_blocks):
        payload, bits, sinr, block = random_block(rng, choose_rate)
        layer, gain = (
            FreeLayout(np.arange(payload), np.array([payload]), bits[None], seed=0),
            np.sqrt(sinr.ravel()),
        )
        code, b = layer.code, rng.integers(0, 2, (1, payload), dtype=np.uint8)
        y = gain * layer.modulate(code.encode(b)) + rng.normal(size=(len(gain), 2)) @ [1, 1j] / 2**0.5
        decoded = code.decode(layer.to_blocks(demap(y, gain[None], np.ones(len(y)), bits.reshape(1, -1))))
        failed = not decoded.ok.all() or (decoded.payload != b).any()
        rows.append([*block[:3], code.k / code.n, failed, *block.uneven])
    return np.array(rows)


def scorer(rows: Real) -> tuple[Callable[[Real], Real], int, int]:
    """The function from coefficients to each block's argument of Phi, and how many are the gap's and all."""
    terms = (calibration.terms(*row[:3], calibration.Unevenness(*row[5:])) for row in rows)
    gap, spread = map(np.array, zip(*terms, strict=True))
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
    parser.add_argument("--blocks", type=int, default=70000, help="the blocks aimed at the waterfall")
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
