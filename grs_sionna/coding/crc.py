"""The cyclic redundancy checks of TS 38.212, 5.1."""

from functools import cache
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Bits, Index, Mask
from grs_sionna._compiled import compiled


class CRC(NamedTuple):
    """A generator polynomial of the given degree, whose lower coefficients are the bits of `polynomial`."""

    degree: int
    polynomial: int

    def attach(self, bits: Bits) -> Bits:
        """`[blocks, length]` -> `[blocks, length + degree]`."""
        return np.concatenate([bits, self._remainder(bits)], axis=1)

    def holds(self, bits: Bits) -> Mask:
        """Which of `[blocks, length + degree]` end in their own CRC."""
        # The zeros that fill the last byte leave a remainder of 0 as it is, and any other not 0.
        return np.asarray(_registers(np.packbits(bits, axis=1), self.degree, _steps(self)) == 0)

    def _remainder(self, bits: Bits) -> Bits:
        num_odd = bits.shape[1] % 8
        first = np.packbits(bits[:, :num_odd], axis=1) >> 8 - num_odd  # Zeros in front change nothing.
        packed = np.concatenate([first, np.packbits(bits[:, num_odd:], axis=1)], axis=1)
        registers = _registers(packed, self.degree, _steps(self))
        return (registers[:, None] >> np.arange(self.degree)[::-1] & 1).astype(np.uint8)


CRC16 = CRC(16, 0x1021)
CRC24A = CRC(24, 0x864CFB)
CRC24B = CRC(24, 0x800063)


@cache
def _steps(crc: CRC) -> Index:
    """The remainder of each byte."""
    registers = np.arange(256) << crc.degree - 8
    for _ in range(8):
        registers = registers << 1 ^ crc.polynomial * (registers >> crc.degree - 1 & 1)
    return registers & (1 << crc.degree) - 1


@compiled
def _registers(packed: Bits, degree: int, steps: Index) -> Index:
    registers = np.empty(len(packed), np.int64)
    for b in range(len(packed)):
        register = 0
        for byte in packed[b]:
            register = (register << 8) ^ steps[np.uint8(register >> (degree - 8) ^ byte)]
        registers[b] = register & ((1 << degree) - 1)
    return registers
