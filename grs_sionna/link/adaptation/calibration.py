"""The code rate that the LDPC decoder reaches at a given mutual information and block error rate.

With `I` the mean BICM information per coded bit, a block of rate `r` fails with the probability

    Phi((r - (I - gap)) / spread),

where `gap` and `spread` are smooth functions of `I`, the block length, the modulation, and how unevenly the
information lies on the bits. Their coefficients in `calibration.json` are fitted to simulated blocks by
`scripts/calibrate_link.py`.
"""

import json
import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import in_place


class Unevenness(NamedTuple):
    """How a block's information lies on its bits, relative to the most that its mean allows.

    Attributes:
        variance: that of the bits' information, from 0 where all are alike to 1 where each is known or lost.
            LDPC codes come less close to the capacity with erasures than with noise.
        lead: by how much the first half of the bits, which holds the systematic ones, has more than the
            mean, from -1 to 1. It is negative for a user who misses the largest constellations.
    """

    variance: float
    lead: float


@in_place
def unevenness(mean: float, mean_square: float, first_half: float) -> Unevenness:
    """From the mean of the bits' information, of its square, and of that of the first half of the bits."""
    most = max(mean * (1 - mean), 1e-6)
    return Unevenness((mean_square - mean**2) / most, (first_half - mean) / math.sqrt(most))


@in_place
def terms(
    information: float, n: float, bits_per_symbol: float, uneven: Unevenness
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The functions whose weighted sums are the gap and the logarithm of the spread."""
    i, order = min(max(information, 1e-6), 0.98), bits_per_symbol / 10
    bell = i * (1 - i)
    scale = math.sqrt(bell / n)  # The shape of the finite-length penalty of an erasure channel.
    even = (i, i**2, i**3, i**4, bell * order, bell * order * i, bell * order**2, scale, scale * i, 1 / n)
    variance, lead, lag = bell * uneven.variance, math.sqrt(bell) * uneven.lead, min(uneven.lead, 0.0)
    gap = (*even, variance, variance * i, variance * uneven.variance, lead, lead * i, math.sqrt(bell) * lag)
    return gap, (1.0, math.log(bell), math.log(n), i, order, uneven.variance, uneven.variance**2, lag)


@in_place
def threshold(
    fitted: Real, information: float, n: float, bits_per_symbol: float, uneven: Unevenness
) -> tuple[float, float]:
    """The code rate at which half of the blocks fail, and the spread of that rate from block to block.

    Args:
        fitted: the `coefficients`.
        information: the mean mutual information per coded bit.
        n: the coded bits in a block.
        bits_per_symbol: the mean over the symbols that carry the block.
    """
    gap_terms, spread_terms = terms(information, n, bits_per_symbol, uneven)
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
