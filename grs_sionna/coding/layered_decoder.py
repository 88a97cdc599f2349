"""Layered belief propagation on a lifted graph, with the exact box-plus and an early stop.

A row's `z` checks are independent, so they lie side by side on the lanes. Inside, LLRs are `log2(P0 / P1)`.

The box-plus of magnitudes works on odds. With `u = 2^-|LLR|` for each bit, let `even` and `odd` be the
weights of an even and an odd number of errors among some bits. One more bit makes them `even + u odd` and
`odd + u even`, and the message is `log2(even / odd)`. That needs no `tanh`, which saturates in single
precision.

Each column of posteriors is stored twice in a row, turned by the shift of the edge that last wrote it. So any
shift of it is one contiguous read. The lanes past `z` in a row's last vector compute, and are never used.
"""

from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index
from grs_sionna._compiled import compiled, in_place
from grs_sionna.coding.base_graphs import CORE_ROWS, Graph
from grs_sionna.coding.lanes import (
    LN2,
    WIDTH,
    Single,
    aligned_zeros,
    exp2,
    filled,
    lanes_under,
    least,
    load,
    log2,
    store,
    times_sign,
    with_sign,
)

KNOWN = 100.0
"""The LLR of a filler bit, and the most that a received bit counts for."""

_MAX_DEGREE = 19
_CONFIDENT = 1.0
"""The core's checks alone can hold by chance, but then for bits whose odds are under 2 to this power."""


class _State(NamedTuple):
    """The arrays of one block, whose last axes are padded to whole vectors.

    Attributes:
        posterior: `[columns, 2 z]`.
        turn: the bit at which each column starts, `[columns]`.
        messages: from the checks, `[edges, z]`.
        odds: each edge's `u` in the row at hand, and then its outgoing odds, `[degree, z]`.
        before: `even` and `odd` of the edges before each one, for one vector of checks.
    """

    posterior: Single
    turn: Index
    messages: Single
    odds: Single
    before: Single


@compiled
def decode(
    graph: Graph, k: int, positions: Index, llr: Single, num_iterations: int, checked_rows: int
) -> tuple[Single, Single]:
    """The posteriors of the `k` information bits, and of the bits at `positions` that `llr` belongs to.

    A block stops once the checks of the first `checked_rows` rows hold.
    """
    z, num_columns = graph.z, graph.info_columns + len(graph.starts) - 1
    padded = -(-z // WIDTH) * WIDTH
    state = _State(
        aligned_zeros(num_columns, 2 * padded),
        np.empty(num_columns, np.int64),
        aligned_zeros(graph.starts[-1], padded),
        aligned_zeros(_MAX_DEGREE, padded),
        aligned_zeros(2 * _MAX_DEGREE, WIDTH),
    )
    word = np.empty(num_columns * z + WIDTH, np.float32)
    information, coded = np.empty((len(llr), k), np.float32), np.empty(llr.shape, np.float32)
    limit, scale = np.float32(KNOWN), np.float32(1 / LN2)
    for b in range(len(llr)):
        word.fill(0.0)
        for i in range(k, graph.info_columns * z):
            word[i] = KNOWN / LN2
        for i in range(len(positions)):
            word[np.uint64(positions[i])] -= min(max(llr[b, i], -limit), limit) * scale
        _run(graph, state, word, num_iterations, checked_rows)
        for i in range(k):
            information[b, i] = -LN2 * word[i]
        for i in range(len(positions)):
            coded[b, i] = -LN2 * word[np.uint64(positions[i])]
    return information, coded


@in_place
def _run(graph: Graph, state: _State, word: Single, num_iterations: int, checked_rows: int) -> None:
    """Replace the channel's LLRs of a whole codeword by its posteriors."""
    z, posterior = graph.z, state.posterior
    state.messages.fill(0.0)
    posterior.fill(0.0)
    state.turn.fill(0)
    for column in range(len(posterior)):
        for start in (0, z):
            for i in range(0, z, WIDTH):
                store(posterior, column * posterior.shape[1] + start + i, load(word, column * z + i))
    for _ in range(num_iterations):
        for row in range(len(graph.starts) - 1):
            _update_row(graph, state, graph.starts[row], graph.starts[row + 1] - graph.starts[row])
        if _is_settled(graph, state, checked_rows):
            break
    for column in range(len(posterior)):
        first_bit = column * posterior.shape[1] + z - state.turn[column]
        for i in range(0, z, WIDTH):
            store(word, column * z + i, load(posterior, first_bit + i))


@in_place
def _source(graph: Graph, state: _State, e: int) -> int:
    """Where the posteriors of an edge's bits start."""
    column = np.uint64(graph.columns[np.uint64(e)])
    offset = graph.shifts[np.uint64(e)] - state.turn[column]
    return int(np.int64(column) * state.posterior.shape[1] + (offset + graph.z if offset < 0 else offset))


@in_place
def _update_row(graph: Graph, state: _State, first: int, degree: int) -> None:
    """Three short loops, which a processor overlaps far better than one long one."""
    posterior, _, messages, odds, before = state
    padded = messages.shape[1]
    for j in range(degree):
        source = _source(graph, state, first + j)
        for i in range(0, padded, WIDTH):
            given = load(posterior, source + i) - load(messages, (first + j) * padded + i)
            store(messages, (first + j) * padded + i, given)  # Until the last loop makes the new message.
            store(odds, j * padded + i, times_sign(exp2(with_sign(given, -1.0)), given))

    # The signs ride on u, and are taken off for the sums.
    for i in range(0, padded, WIDTH):
        even, odd, parity = filled(1.0), filled(0.0), filled(1.0)
        for j in range(degree):
            signed = load(odds, j * padded + i)
            u = times_sign(signed, signed)
            store(before, 2 * j * WIDTH, even)
            store(before, (2 * j + 1) * WIDTH, odd)
            even, odd, parity = even + u * odd, odd + u * even, times_sign(parity, signed)
        even, odd = filled(1.0), filled(0.0)
        for j in range(degree - 1, -1, -1):
            signed = load(odds, j * padded + i)
            u = times_sign(signed, signed)
            even_before, odd_before = load(before, 2 * j * WIDTH), load(before, (2 * j + 1) * WIDTH)
            ratio = (even_before * even + odd_before * odd) / (even_before * odd + odd_before * even)
            store(odds, j * padded + i, times_sign(times_sign(ratio, parity), signed))
            even, odd = even + u * odd, odd + u * even

    for j in range(degree):
        column = graph.columns[first + j]
        state.turn[column] = graph.shifts[first + j]
        for i in range(padded - WIDTH, -1, -WIDTH):  # Downwards, so that the second copy covers the padding.
            signed = load(odds, j * padded + i)
            message = times_sign(log2(times_sign(signed, signed)), signed)
            updated = load(messages, (first + j) * padded + i) + message
            store(messages, (first + j) * padded + i, message)
            store(posterior, 2 * column * padded + i, updated)
            store(posterior, 2 * column * padded + graph.z + i, updated)


@in_place
def _is_settled(graph: Graph, state: _State, num_rows: int) -> bool:
    """Whether the first rows' checks hold, with no bit of the core in doubt."""
    for row in range(num_rows):
        for i in range(0, graph.z, WIDTH):
            parity, weakest = filled(1.0), filled(np.inf)
            for e in range(graph.starts[row], graph.starts[row + 1]):
                bit = load(state.posterior, _source(graph, state, e) + i)
                parity, weakest = times_sign(parity, bit), least(weakest, times_sign(bit, bit))
            failing = lanes_under(times_sign(weakest, parity), _CONFIDENT if row < CORE_ROWS else 0.0)
            if failing & ((1 << min(graph.z - i, WIDTH)) - 1):
                return False
    return True
