"""The cyclic redundancy checks of TS 38.212, 5.1."""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Mask
from grs_sionna._compiled import compiled


class CRC(NamedTuple):
    """A generator polynomial of the given degree, whose lower coefficients are the bits of `polynomial`."""

    degree: int
    polynomial: int

    def attach(self, bits: Bits) -> Bits:
        """`[blocks, length]` -> `[blocks, length + degree]`."""
        return np.hstack([bits, _remainder(np.ascontiguousarray(bits), *self)])

    def holds(self, bits: Bits) -> Mask:
        """Which of `[blocks, length + degree]` end in their own CRC."""
        return np.asarray(~_remainder(np.ascontiguousarray(bits), *self).any(axis=1))


CRC16 = CRC(16, 0x1021)
CRC24A = CRC(24, 0x864CFB)
CRC24B = CRC(24, 0x800063)


@compiled
def _remainder(bits: Bits, degree: int, polynomial: int) -> Bits:
    remainder = np.empty((len(bits), degree), np.uint8)
    for b in range(len(bits)):
        register = 0
        for i in range(bits.shape[1]):
            register = (register << 1) ^ (polynomial & -((register >> (degree - 1) ^ bits[b, i]) & 1))
        for i in range(degree):
            remainder[b, i] = register >> (degree - 1 - i) & 1
    return remainder
