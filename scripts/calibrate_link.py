"""Fit the link's block error model to simulated code blocks, and write `grs_sionna/phy/calibration.json`.

    python scripts/calibrate_link.py [--blocks N] [--out FILE]

Each block gets a random length, fading profile, modulation and code rate near its limit, and passes through
the link's own interleaver, mapper, demapper and decoder. A fifth of the blocks is kept out of the fit, to
compare the predicted with the observed failures.
"""

import argparse
import json
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

from grs_sionna import Demand
from grs_sionna.phy import calibration, codes, qam
from grs_sionna.phy.decoding import SUCCESSIVE, Listener, decode
from grs_sionna.phy.loading import Loading

SEED = 1
DEMAND = Demand({1: [1]})
LAYER = frozenset([1])


def random_block(rng):
    """A loading of one code block, the SINR of its symbols, and its information per coded bit."""
    while True:
        num_symbols = int(np.exp(rng.uniform(np.log(30), np.log(8000))))
        sinr = 10 ** (rng.normal(rng.uniform(-14, 32), rng.uniform(0, 8), num_symbols) / 10)
        information = qam.information(sinr)
        # Adaptive modulation, or the one order that suits all symbols, as with statistical knowledge.
        guide = information if rng.random() < 0.7 else np.tile(information.mean(axis=0), (num_symbols, 1))
        choice = np.argmax(guide - np.exp(rng.uniform(np.log(0.002), np.log(0.15))) * qam.ORDERS, axis=1)
        bits = qam.ORDERS[choice]
        n = max(bits.sum(), 1)
        mean = information[np.arange(num_symbols), choice].sum() / n
        bell = mean * (1 - mean)
        rate = mean - rng.uniform(0.1, 0.7) * (0.1 * mean**0.6 * (1 - mean) ** 0.2 + 5 * np.sqrt(bell / n))
        payload = int(rate * n) - codes.CRC_BITS
        if (
            payload >= codes.MIN_PAYLOAD
            and rate <= codes.MAX_CODERATE
            and codes.count_blocks(payload, n) == 1
        ):
            w = np.ones((1, num_symbols, 1), dtype=complex)
            loading = Loading(DEMAND, (LAYER,), {1: (LAYER,)}, w, bits[None], np.array([[payload]]), 1)
            return loading, sinr, mean


def simulate(num_blocks, rng):
    """Rows of information, length, bits per symbol, code rate, and 1 if the block failed."""
    rows, listeners, sent = [], [], []
    for _ in range(num_blocks):
        loading, sinr, information = random_block(rng)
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


def scores(coefficients, rows):
    """The argument of Phi for each block."""
    gap, spread = calibration.terms(*rows.T[:3])
    split = gap.shape[1]
    return (rows[:, 3] - rows[:, 0] + gap @ coefficients[:split]) / np.exp(spread @ coefficients[split:])


def fit(rows):
    """The coefficients of greatest likelihood, those of the gap first."""
    gap, spread = calibration.terms(*rows.T[:3])
    start = np.zeros(gap.shape[1] + spread.shape[1])
    start[gap.shape[1]] = np.log(0.03)
    sign = 2 * rows[:, 4] - 1
    best = minimize(lambda c: -log_ndtr(sign * scores(c, rows)).sum(), start, method="BFGS", jac="3-point")
    return best.x, gap.shape[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", type=int, default=12000)
    parser.add_argument("--out", type=Path, default=files("grs_sionna.phy") / "calibration.json")
    arguments = parser.parse_args()
    rng = np.random.default_rng(SEED)
    rows = np.vstack([simulate(min(500, left), rng) for left in range(arguments.blocks, 0, -500)])
    held_out, fitted = np.split(rows, [len(rows) // 5])
    coefficients, split = fit(fitted)

    predicted = ndtr(scores(coefficients, held_out))
    bins = np.digitize(predicted, [0.001, 0.01, 0.1, 0.5, 0.9])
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
