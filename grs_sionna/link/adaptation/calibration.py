"""The code rate that the LDPC decoder reaches at a given mutual information and block error rate.

With `I` the mean BICM information per coded bit, a block of rate `r` fails with the probability

    Phi((r - (I - gap)) / spread),

where `gap` and `spread` are smooth functions of `I`, the block length and the modulation. Their coefficients
in `calibration.json` are fitted to simulated blocks by `scripts/calibrate_link.py`.
"""

import json
import math
from functools import cache
from importlib.resources import files

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import in_place


@in_place
def terms(
    information: float, n: float, bits_per_symbol: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The functions whose weighted sums are the gap and the logarithm of the spread."""
    i, order = min(max(information, 1e-6), 0.98), bits_per_symbol / 10
    bell = i * (1 - i)
    scale = math.sqrt(bell / n)  # The shape of the finite-length penalty of an erasure channel.
    gap = (i, i**2, i**3, i**4, bell * order, bell * order * i, bell * order**2, scale, scale * i, 1 / n)
    return gap, (1.0, math.log(bell), math.log(n), i, order)


@in_place
def threshold(fitted: Real, information: float, n: float, bits_per_symbol: float) -> tuple[float, float]:
    """The code rate at which half of the blocks fail, and the spread of that rate from block to block.

    Args:
        fitted: the `coefficients`.
        information: the mean mutual information per coded bit.
        n: the coded bits in a block.
        bits_per_symbol: the mean over the symbols that carry the block.
    """
    gap_terms, spread_terms = terms(information, n, bits_per_symbol)
    gap = log_spread = 0.0
    for i, term in enumerate(gap_terms):
        gap += fitted[i] * term
    for i, term in enumerate(spread_terms):
        log_spread += fitted[len(gap_terms) + i] * term
    return information - gap, math.exp(log_spread)


@cache
def coefficients() -> Real:
    """Those of the gap, and then those of the spread."""
    fitted = json.loads(files("grs_sionna.link.adaptation").joinpath("calibration.json").read_text())
    return np.array(fitted["gap"] + fitted["log_spread"])
