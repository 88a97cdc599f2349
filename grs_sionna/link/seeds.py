"""Where randomness comes from: the caller's seed, the use, and the slot or the drop."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The uses of randomness. The numbers are part of the results format: changing one changes results."""

    CHANNEL = 0
    FADED_SLOTS = 1
    STATISTICS = 2
    ESTIMATE = 3
    BELIEF = 4
    OPTIMIZER = 5
    LINK = 6
    DROP = 7
    RANGES = 8
    REQUESTS = 9


Seeds = Callable[[Stream, int], int]
"""The seed for a use, in the slot or drop with this number."""


def derived_seed(seed: int, stream: Stream, index: int) -> int:
    """A 63-bit seed. Sweep points and curves share it, so that their differences are not sampling noise."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), index))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1
