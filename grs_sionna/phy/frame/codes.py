"""Code blocks of any size, from a few of Sionna's 5G LDPC codes.

Every new size of a Sionna encoder or decoder takes longer to build than a slot takes to decode. So a block
is cut from the next larger of a few mother codes, in the way of 5G's own rate matching: unused information
bits are known zeros, and the coded bits are read from a circular buffer, which punctures or repeats them.
Blocks of one mother code are then processed together, whatever their slot, layer and user.
"""

from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.fec.ldpc import LDPC5GEncoder, LDPCBPDecoder

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna.coding.qam import Bits
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor

CRC_BITS = 16
MIN_PAYLOAD = 24
"""The fewest payload bits in a code block."""
MAX_CODERATE = 0.9
"""The highest code rate, with the CRC counted as information."""
NUM_ITERATIONS = 40
"""The most iterations of belief propagation. The calibration holds for this number."""
CERTAIN = 30.0
"""The LLR of a bit that is known."""

_ITERATIONS_PER_CHECK = 4
_Key = TypeVar("_Key", bound=Hashable)


class _Mother(NamedTuple):
    """A 5G LDPC code at its lowest rate: base graph, information bits and lifting size."""

    graph: str
    k: int
    z: int

    @property
    def n(self) -> int:
        """The information and parity bits, including the first `2 z`, which are never sent."""
        return 2 * self.z + self.k * (3 if self.graph == "bg1" else 5)


# The decoder leaves out the rows of parity bits that were not sent, in these steps.
_ROWS = {"bg1": (12, 24, 46), "bg2": (16, 42)}
_MOTHERS = {
    "bg1": [_Mother("bg1", 22 * z, z) for z in (48, 64, 96, 128, 192, 256, 384)],
    "bg2": [_Mother("bg2", k, z) for k, z in ((48, 8), (96, 16), (192, 32), (384, 48), (640, 72))]
    + [_Mother("bg2", 10 * z, z) for z in (96, 128, 192, 256, 384)],
}


def count_blocks(payload: ArrayLike, num_coded_bits: ArrayLike) -> Real:
    """The fewest code blocks that hold a payload. Under rate 1/3 they are the shorter ones of graph 2."""
    high_rate = np.multiply(3, payload) > num_coded_bits
    longest = np.where(high_rate, _MOTHERS["bg1"][-1].k, _MOTHERS["bg2"][-1].k)
    return np.asarray(np.maximum(np.ceil(payload / (longest - CRC_BITS)), 1))


@dataclass(frozen=True)
class BlockCode:
    """A code block that turns `payload` bits and their CRC into `n` coded bits."""

    payload: int
    n: int

    @staticmethod
    def split(payload: int, num_coded_bits: int) -> tuple["BlockCode", int]:
        """The code and the number of the fewest equal blocks that hold `payload` bits."""
        num_blocks = int(count_blocks(payload, num_coded_bits))
        per_block = max(-(-payload // num_blocks), MIN_PAYLOAD)
        return BlockCode(per_block, num_coded_bits // num_blocks), num_blocks

    @property
    def k(self) -> int:
        return self.payload + CRC_BITS

    @cached_property
    def mother(self) -> _Mother:
        # The choice of TS 38.212, 7.2.2, except that graph 2 takes all of the short blocks.
        second = self.k <= 640 or (self.k <= 3840 and self.k <= 0.67 * self.n)
        return next(mother for mother in _MOTHERS["bg2" if second else "bg1"] if mother.k >= self.k)

    @cached_property
    def positions(self) -> Index:
        """The place of each coded bit in the mother code: `[n]`."""
        mother = self.mother
        return np.resize(np.r_[2 * mother.z : self.k, mother.k : mother.n], self.n)

    @cached_property
    def rows(self) -> int:
        """The rows of the base graph that the decoder needs."""
        mother, last = self.mother, self.positions.max()
        return next(rows for rows in _ROWS[mother.graph] if mother.k + rows * mother.z > last)


class Decoded(NamedTuple):
    """The payloads `[blocks, payload]`, the CRC results `[blocks]`, and extrinsic LLRs `[blocks, n]`."""

    payload: Bits
    ok: Mask
    extrinsic: Real


def encode(jobs: Sequence[tuple[BlockCode, Bits]], precision: str) -> list[Bits]:
    """Encode payloads `[blocks, payload]`, each with its code, into `[blocks, n]`."""
    coded: dict[int, Bits] = {}
    for mother, members in _grouped([code.mother for code, _ in jobs]).items():
        parts = [jobs[j] for j in members]
        u = np.vstack([np.pad(bits, ((0, 0), (0, mother.k - code.payload))) for code, bits in parts])
        sizes = [len(bits) for _, bits in parts]
        payload = np.repeat([code.payload for code, _ in parts], sizes)
        np.put_along_axis(u, payload[:, None] + np.arange(CRC_BITS), _crc(u, payload), axis=1)
        sent = [_encoder(mother, precision).run(u[start : start + 16])[0] for start in range(0, len(u), 16)]
        words = np.hstack([u[:, : 2 * mother.z], np.vstack(sent).astype(np.uint8)])
        for j, rows in zip(members, np.split(words, np.cumsum(sizes)[:-1]), strict=True):
            coded[j] = rows[:, jobs[j][0].positions]
    return [coded[j] for j in range(len(jobs))]


def decode(jobs: Sequence[tuple[BlockCode, Real]], precision: str) -> list[Decoded]:
    """Decode LLRs `[blocks, n]`, each with its code. A block stops as soon as its CRC holds."""
    decoded: dict[int, Decoded] = {}
    for (mother, rows), members in _grouped([(code.mother, code.rows) for code, _ in jobs]).items():
        decoder = _decoder(mother, rows, precision)
        parts = [_to_mother(*jobs[j]) for j in members]
        sizes = [len(part) for part in parts]
        k = np.repeat([jobs[j][0].k for j in members], sizes)
        posterior, ok = decoder.decode(np.vstack(parts), k)
        cuts = np.cumsum(sizes)[:-1]
        for j, soft, passed in zip(members, np.split(posterior, cuts), np.split(ok, cuts), strict=True):
            code, llr = jobs[j]
            extrinsic = soft[:, code.positions] - np.clip(llr, -CERTAIN, CERTAIN)
            bits = (soft[:, : code.payload] >= 0).astype(np.uint8)
            decoded[j] = Decoded(bits, passed, np.clip(extrinsic, -CERTAIN, CERTAIN))
    return [decoded[j] for j in range(len(jobs))]


def _grouped(keys: Sequence[_Key]) -> dict[_Key, list[int]]:
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return groups


def _to_mother(code: BlockCode, llr: Real) -> Real:
    """LLRs of the mother code's bits: repeats add up, punctured bits are open and unused ones are 0."""
    mother = code.mother
    whole = np.zeros((len(llr), mother.k + code.rows * mother.z), dtype=llr.dtype)
    lap = mother.n - mother.k + max(code.k - 2 * mother.z, 0)
    for start in range(0, code.n, lap):
        whole[:, code.positions[start : start + lap]] += llr[:, start : start + lap].clip(-CERTAIN, CERTAIN)
    whole[:, code.k : mother.k] = -CERTAIN
    return whole


def _crc(bits: Bits, lengths: Index) -> Bits:
    """5G's CRC16 of the first `lengths` bits of each row: `[rows, CRC_BITS]`.

    Sionna's `CRCEncoder` serves one length only. The standard library has the same polynomial, for whole
    bytes, and leading zeros leave a CRC as it is.
    """
    filled = (np.r_[np.zeros(-k % 8, np.uint8), row[:k]] for row, k in zip(bits, lengths, strict=True))
    sums = np.array([crc_hqx(np.packbits(row).tobytes(), 0) for row in filled], dtype=">u2")
    return np.unpackbits(sums.view(np.uint8)).reshape(-1, CRC_BITS)


class _Encoder:
    """Sionna's encoder for a mother code."""

    def __init__(self, mother: _Mother, precision: str) -> None:
        self.block = LDPC5GEncoder(mother.k, mother.n - 2 * mother.z, bg=mother.graph, precision=precision)
        self.run = backend.on_arrays(lambda u: [self.block(u)], precision)


class _Decoder:
    """Sionna's belief propagation on the first `rows` rows of a mother code, with an early stop."""

    def __init__(self, mother: _Mother, rows: int, precision: str) -> None:
        encoder = _encoder(mother, precision).block
        columns = np.r_[: mother.k, encoder.k_ldpc : encoder.k_ldpc + rows * mother.z]
        pcm = encoder.pcm[: rows * mother.z][:, columns]
        block = LDPCBPDecoder(
            pcm,
            cn_update="boxplus",
            hard_out=False,
            num_iter=_ITERATIONS_PER_CHECK,
            llr_max=1000.0,  # A clipped posterior would spoil the extrinsic LLRs.
            return_state=True,
            precision=precision,
        )

        def iterate(llr: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
            posterior, state = block(llr, msg_v2c=backend.batch_first(state))
            return posterior, backend.batch_first(state)

        self._iterate = backend.on_arrays(iterate, precision)
        self._degrees = pcm.getnnz(axis=0)
        self._batch_size = max(backend.MESSAGES_PER_BATCH // pcm.nnz, 1)

    def decode(self, llr: Real, k: Index) -> tuple[Real, Mask]:
        """Posterior LLRs, and whether the first `k` bits of each block pass their CRC."""
        posterior, ok = np.empty_like(llr), np.zeros(len(llr), dtype=bool)
        for start in range(0, len(llr), self._batch_size):
            busy = np.arange(start, min(start + self._batch_size, len(llr)))
            state = np.repeat(llr[busy], self._degrees, axis=1)  # Sionna sorts the edges by their bit.
            for _ in range(NUM_ITERATIONS // _ITERATIONS_PER_CHECK):
                soft, state = self._iterate(llr[busy], state)
                # An undecided bit counts as 1, since a block of zeros would pass its CRC.
                failed = _crc((soft >= 0).astype(np.uint8), k[busy]).any(axis=1)
                posterior[busy], ok[busy] = soft, ~failed
                busy, state = busy[failed], state[failed]
                if not busy.size:
                    break
        return posterior, ok


_encoder = cache(_Encoder)
_decoder = cache(_Decoder)
