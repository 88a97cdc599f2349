"""The MCS tables of the PDSCH, TS 38.214, 5.1.3.1, as Sionna has them."""

from functools import cache

from grs_sionna._arrays import as_array, count
from grs_sionna.coding.transport_block import Mcs
from grs_sionna.link.config import NUM_MCS, check_mcs

_RATE_UNIT = 1 / 2048


def mcs_entries(mcs_table: int) -> tuple[Mcs, ...]:
    """Table 1 (up to 64-QAM), 2 (256-QAM), 3 (low rates) or 4 (1024-QAM), by index."""
    return _read(count("mcs_table", mcs_table, most=len(NUM_MCS)))


def mcs_entry(mcs_table: int, mcs: int) -> Mcs:
    entries = mcs_entries(mcs_table)
    check_mcs(mcs_table, mcs)
    return entries[mcs]


@cache
def _read(mcs_table: int) -> tuple[Mcs, ...]:
    from sionna.phy.nr.utils import decode_mcs_index

    found = (
        decode_mcs_index(mcs, table_index=mcs_table, is_pusch=False) for mcs in range(NUM_MCS[mcs_table])
    )
    return tuple(
        Mcs(int(as_array(order).item()), round(as_array(rate).item() / _RATE_UNIT) * _RATE_UNIT)
        for order, rate in found
    )
