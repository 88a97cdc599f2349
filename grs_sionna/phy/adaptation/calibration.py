"""The code rate that the LDPC decoder reaches at a given mutual information and block error rate.

With `I` the mean BICM information per coded bit, a block of rate `r` fails with the probability

    Phi((r - (I - gap)) / spread),

where `gap` and `spread` are smooth functions of `I`, the block length and the modulation. Their coefficients
in `calibration.json` are fitted to simulated blocks by `scripts/calibrate_link.py`.
"""

import json
from functools import cache
from importlib.resources import files

import numpy as np

from grs_sionna._arrays import Real


def terms(information: Real, n: Real, bits_per_symbol: Real) -> tuple[Real, Real]:
    """The functions `[..., terms]` whose weighted sums are the gap and the logarithm of the spread."""
    i, n, order = np.broadcast_arrays(np.clip(information, 1e-6, 0.98), n, bits_per_symbol / 10)
    bell = i * (1 - i)
    scale = np.sqrt(bell / n)  # The shape of the finite-length penalty of an erasure channel.
    gap = [i, i**2, i**3, i**4, bell * order, bell * order * i, bell * order**2, scale, scale * i, 1 / n]
    return np.stack(gap, axis=-1), np.stack([np.ones_like(i), np.log(bell), np.log(n), i, order], axis=-1)


def threshold(information: Real, n: Real, bits_per_symbol: Real) -> tuple[Real, Real]:
    """The code rate at which half of the blocks fail, and the spread of that rate from block to block.

    Args:
        information: the mean mutual information per coded bit.
        n: the coded bits in a block.
        bits_per_symbol: the mean over the symbols that carry the block.
    """
    gap_terms, spread_terms = terms(information, n, bits_per_symbol)
    gap, spread = _coefficients()
    return information - gap_terms @ gap, np.exp(spread_terms @ spread)


@cache
def _coefficients() -> tuple[Real, Real]:
    fitted = json.loads(files("grs_sionna.phy.adaptation").joinpath("calibration.json").read_text())
    return np.array(fitted["gap"]), np.array(fitted["log_spread"])
