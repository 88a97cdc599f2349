"""A few numbers that tell one function's beams from another's.

A hash would also tell apart two runs of one network that round differently, as on another processor.
"""

import math

import numpy as np

from grs_sionna._arrays import Complex

Fingerprint = list[float]
"""The number of beams, their norm, and their projections on fixed vectors. Part of the results format."""

_NUM_PROJECTIONS = 8
_TOLERANCE = 1e-4
"""Of the norm: well above what single precision loses."""


def fingerprint(w: Complex) -> Fingerprint:
    """Of `[layers, subcarriers, antennas]`."""
    # Chirps spread over all entries as random vectors do, and depend on no generator's version.
    squares = np.arange(1.0, w.size + 1) ** 2
    chirps = (np.exp(1j * math.sqrt(k + 2) * squares) for k in range(_NUM_PROJECTIONS))
    projections = [complex(chirp @ w.ravel()) for chirp in chirps]
    return [len(w), float(np.linalg.norm(w)), *(part for one in projections for part in (one.real, one.imag))]


def alike(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether two sets of beams are the same up to rounding."""
    return one[0] == other[0] and math.dist(one[1:], other[1:]) <= _TOLERANCE * max(one[1], other[1])
