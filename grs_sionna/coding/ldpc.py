"""The LDPC codes of TS 38.212: encoding, and rate matching by a circular buffer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Bits, Index
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding import layered_decoder
from grs_sionna.coding.base_graphs import CORE_ROWS, NUM_ROWS, Graph, lifted
from grs_sionna.coding.lanes import Single

NUM_ITERATIONS = 30
"""The decoder's most iterations. The link's calibration holds for this number."""

_VERSION_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
"""Base graph -> where each redundancy version starts in a full buffer: TS 38.212, table 5.4.2.1-2."""


@dataclass(frozen=True)
class LDPCCode:
    """`k` information bits on base graph 1 or 2 with the lifting size `z`, of which `n` coded bits are sent.

    The first `2 z` bits are never sent, nor are the zeros that fill up the information columns. The others
    are read in a circle, from the one with the index `start`, which punctures or repeats them.
    """

    base_graph: int
    z: int
    k: int
    n: int
    start: int = 0

    @cached_property
    def circle(self) -> Index:
        """The places in the whole codeword of all bits that can be sent."""
        first_parity = self.z * lifted(self.base_graph, self.z).info_columns
        parity = first_parity + np.arange(self.z * NUM_ROWS[self.base_graph])
        return np.concatenate([np.arange(self.k), parity])[2 * self.z :]

    def start_of(self, version: int) -> int:
        """The `start` of a redundancy version. The standard counts the filler bits too."""
        return int(np.searchsorted(self.circle, (2 + _VERSION_COLUMNS[self.base_graph][version]) * self.z))

    @cached_property
    def positions(self) -> Index:
        """The place of each coded bit in the whole codeword: `[n]`."""
        return self.circle.take(self.start + np.arange(self.n), mode="wrap")

    @cached_property
    def graph(self) -> Graph:
        """The lifted graph, without the rows whose parity bits are not sent."""
        return self._graph_for(self.positions)

    def _graph_for(self, positions: Index) -> Graph:
        whole = lifted(self.base_graph, self.z)
        num_rows = max(int(positions.max()) // self.z + 1 - whole.info_columns, CORE_ROWS)
        return whole._replace(starts=whole.starts[: num_rows + 1])

    def encode(self, u: Bits) -> Bits:
        """`[blocks, k]` -> `[blocks, n]`."""
        return _encode(self.graph, self.positions, np.ascontiguousarray(u, dtype=np.uint8))

    def decode(
        self, llr: Single, num_iterations: int = NUM_ITERATIONS, *, whole_word: bool = False
    ) -> tuple[Single, Single]:
        """From LLRs `log(P1 / P0)` `[blocks, n]`, the posterior LLRs `[blocks, k]` and `[blocks, n]`.

        A block stops when its information bits are settled, or with `whole_word` when all coded bits are.
        """
        llr = np.require(llr, np.float32, ["C", "W"])
        checked_rows = len(self.graph.starts) - 1 if whole_word else CORE_ROWS
        return layered_decoder.decode(self.graph, self.k, self.positions, llr, num_iterations, checked_rows)

    def combine(
        self, llr: Single, earlier: Sequence[tuple["LDPCCode", Single]], num_iterations: int = NUM_ITERATIONS
    ) -> tuple[Single, Single]:
        """`decode`, together with the codes and LLRs of earlier transmissions of the same blocks."""
        if any((code.base_graph, code.z, code.k) != (self.base_graph, self.z, self.k) for code, _ in earlier):
            raise ValueError("transmissions can be combined only if they are of the same code blocks")
        positions = np.concatenate([self.positions, *(code.positions for code, _ in earlier)])
        together = np.concatenate([llr, *(heard for _, heard in earlier)], axis=1, dtype=np.float32)
        information, coded = layered_decoder.decode(
            self._graph_for(positions),
            self.k,
            positions,
            np.ascontiguousarray(together),
            num_iterations,
            CORE_ROWS,
        )
        return information, coded[:, : self.n]


@compiled
def _encode(graph: Graph, positions: Index, u: Bits) -> Bits:
    z, first, num_rows = graph.z, graph.info_columns, len(graph.starts) - 1
    word, total = np.empty((first + num_rows) * z, np.uint8), np.empty(z, np.uint8)
    coded = np.empty((len(u), len(positions)), np.uint8)
    for b in range(len(u)):
        word.fill(0)
        for i in range(u.shape[1]):
            word[i] = u[b, i]
        # In the sum of the core rows all parity columns cancel, but for one shift of the first.
        total.fill(0)
        shift = 0
        for e in range(graph.starts[CORE_ROWS]):
            if graph.columns[e] == first:
                shift ^= graph.shifts[e]
            elif graph.columns[e] < first:
                _add_shifted(total, 0, word, graph.columns[e] * z, graph.shifts[e], z)
        _add_shifted(word, first * z, total, 0, (z - shift) % z, z)
        # Every row but the last of the core then ends in one new column, which has no shift.
        for row in range(num_rows):
            last = graph.starts[row + 1] - 1
            for e in range(graph.starts[row], last if row != CORE_ROWS - 1 else 0):
                _add_shifted(word, graph.columns[last] * z, word, graph.columns[e] * z, graph.shifts[e], z)
        for i in range(len(positions)):
            coded[b, i] = word[positions[i]]
    return coded


@in_place
def _add_shifted(target: Bits, to: int, source: Bits, start: int, shift: int, z: int) -> None:
    """Unsigned indices spare the test for a negative one, which would keep the loops from vectorising."""
    for i in range(z - shift):
        target[np.uint64(to + i)] ^= source[np.uint64(start + shift + i)]
    for i in range(shift):
        target[np.uint64(to + z - shift + i)] ^= source[np.uint64(start + i)]
