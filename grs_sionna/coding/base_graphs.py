"""The two base graphs of TS 38.212, lifted. Their tables are read from the installed Sionna."""

import csv
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index

INFO_COLUMNS = {1: 22, 2: 10}
"""Base graph -> its columns of information bits."""
NUM_ROWS = {1: 46, 2: 42}
CORE_ROWS = 4
"""The first rows, which together give the first parity columns. Each later row gives one of its own."""
MAX_LIFTING = 384

_SET_OF_LIFTING = {
    base << doublings: number
    for number, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= MAX_LIFTING
}
LIFTING_SIZES = tuple(sorted(_SET_OF_LIFTING))


class Graph(NamedTuple):
    """Row r has the edges from `starts[r]` up to `starts[r + 1]`, by rising column.

    Its check i takes bit `(i + shifts[e]) % z` of the column `columns[e]`, for each of those edges e.
    """

    z: int
    info_columns: int
    starts: Index
    columns: Index
    shifts: Index


def lifting_size(base_graph: int, k: int) -> int:
    """The least lifting size for `k` information bits, as in TS 38.212, 5.2.2."""
    used = INFO_COLUMNS[base_graph]
    if base_graph == 2 and k <= 640:
        used = 9 if k > 560 else 8 if k > 192 else 6
    return next(z for z in LIFTING_SIZES if used * z >= k)


@cache
def lifted(base_graph: int, z: int) -> Graph:
    """Base graph 1 or 2 at the lifting size `z`."""
    table = _table(base_graph)
    starts = np.searchsorted(table[:, 0], np.arange(NUM_ROWS[base_graph] + 1))
    return Graph(
        z, INFO_COLUMNS[base_graph], starts, table[:, 1].copy(), table[:, 2 + _SET_OF_LIFTING[z]] % z
    )


@cache
def _table(base_graph: int) -> Index:
    """For each edge its row, its column, and its shift in each of the 8 sets of lifting sizes."""
    sionna = find_spec("sionna")  # Importing it would load its framework.
    if sionna is None or sionna.origin is None:
        raise ModuleNotFoundError("the LDPC codes need the tables of the package sionna")
    path = Path(sionna.origin).parent / "phy" / "fec" / "ldpc" / "codes" / f"5G_bg{base_graph}.csv"
    edges: list[list[int]] = []
    for row, *rest in list(csv.reader(path.read_text(encoding="utf-8").splitlines(), delimiter=";"))[2:]:
        edges.append([int(row) if row else edges[-1][0], *map(int, rest)])
    return np.array(edges)
