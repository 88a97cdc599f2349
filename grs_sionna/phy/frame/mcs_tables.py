"""The MCS tables of the PDSCH, TS 38.214, 5.1.3.1, as Sionna has them."""

from functools import cache

import numpy as np

from grs_sionna._arrays import count
from grs_sionna.coding.transport_block import Mcs
from grs_sionna.phy._backend import as_real, to_numpy

STANDARDS = ("free", "nr")

_NUM_ENTRIES = {1: 29, 2: 28, 3: 29, 4: 27}
"""The later indices have no code rate."""
_RATE_UNIT = 1 / 2048


def mcs_entries(mcs_table: int) -> tuple[Mcs, ...]:
    """Table 1 (up to 64-QAM), 2 (256-QAM), 3 (low rates) or 4 (1024-QAM), by index."""
    return _read(checked_table(mcs_table))


def checked_table(mcs_table: int) -> int:
    if count("mcs_table", mcs_table) not in _NUM_ENTRIES:
        raise ValueError(f"mcs_table must be 1, 2, 3 or 4, got {mcs_table!r}")
    return int(mcs_table)


def mcs_entry(mcs_table: int, mcs: int) -> Mcs:
    entries = mcs_entries(mcs_table)
    if count("mcs", mcs, least=0) >= len(entries):
        raise ValueError(f"mcs must be from 0 to {len(entries) - 1} in table {mcs_table}, got {mcs}")
    return entries[mcs]


@cache
def _read(mcs_table: int) -> tuple[Mcs, ...]:
    from sionna.phy.nr.utils import decode_mcs_index

    indices = as_real(np.arange(_NUM_ENTRIES[mcs_table]), "single")
    orders, rates = map(to_numpy, decode_mcs_index(indices, table_index=mcs_table, is_pusch=False))
    return tuple(
        Mcs(int(order), round(float(rate) / _RATE_UNIT) * _RATE_UNIT)
        for order, rate in zip(orders, rates, strict=True)
    )
