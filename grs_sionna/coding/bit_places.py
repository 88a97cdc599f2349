"""Scrambling and interleaving by a table, for many frames at once."""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Index
from grs_sionna._compiled import compiled
from grs_sionna.coding.lanes import Single

NOT_SENT = -1


class BitPlaces(NamedTuple):
    """Where the coded bits of one frame's blocks lie among the `size` bits of its symbols.

    Attributes:
        places: each bit's place, or `NOT_SENT`.
        scrambler: 1 for each bit that is inverted on the way.
    """

    places: Index
    scrambler: Bits
    size: int


@compiled
def spread_bits(table: BitPlaces, coded: Bits) -> Bits:
    """`[frames, coded bits]` -> `[frames, size]`, with zeros in the places that have no bit."""
    places, scrambler, size = table
    spread = np.zeros((len(coded), size), np.uint8)
    for frame in range(len(coded)):
        source, target = coded[frame], spread[frame]
        for i in range(len(places)):
            if places[i] != NOT_SENT:
                target[np.uint64(places[i])] = source[i] ^ scrambler[i]
    return spread


@compiled
def gather_llrs(table: BitPlaces, llr: Single) -> Single:
    """`[frames, size]` -> `[frames, coded bits]`, with 0 for the bits that were not sent."""
    places, scrambler, _ = table
    gathered = np.empty((len(llr), len(places)), np.float32)
    for frame in range(len(llr)):
        source, target = llr[frame], gathered[frame]
        for i in range(len(places)):
            target[i] = source[np.uint64(places[i])] if places[i] != NOT_SENT else np.float32(0)
        for i in range(len(places)):
            target[i] = -target[i] if scrambler[i] else target[i]
    return gathered


def spread_llrs(table: BitPlaces, llr: Single, padding: float) -> Single:
    """The inverse of `gather_llrs`."""
    spread, sent = np.full((len(llr), table.size), padding, np.float32), table.places != NOT_SENT
    spread[:, table.places[sent]] = np.where(table.scrambler, -llr, llr)[:, sent]
    return spread
