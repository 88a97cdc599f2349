"""The options of link adaptation, checked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Mask, choice, count, number
from grs_sionna.phy.frame.dmrs import checked_positions, count_dmrs_symbols
from grs_sionna.phy.frame.estimation import count_pilot_symbols
from grs_sionna.phy.frame.mcs_tables import STANDARDS, checked_table, mcs_entry

LEAST_BLER, MOST_BLER = 0.001, 0.5
_NR_SYMBOLS = 14


@dataclass(frozen=True)
class LoadingSettings:
    """The keywords of `adapt` and `design_for_link`, with `backoff_db` as one number for each user."""

    backoff_db: tuple[float, ...]
    target_bler: float
    pilots: bool
    num_symbols: int
    num_slots: int
    standard: str = "free"
    mcs_table: int = 2
    mcs: int | None = None
    dmrs_positions: int = 2
    whole_layers: bool = False

    def __post_init__(self) -> None:
        if not LEAST_BLER <= number("target_bler", self.target_bler) <= MOST_BLER:
            raise ValueError(
                f"target_bler must be from {LEAST_BLER} to {MOST_BLER}, where the calibration holds, "
                f"got {self.target_bler}"
            )
        count("num_symbols", self.num_symbols)
        count("num_slots", self.num_slots)
        checked_positions(self.dmrs_positions)
        checked_table(self.mcs_table)
        if choice("standard", self.standard, STANDARDS) == "free":
            if self.mcs is not None:
                raise ValueError('mcs needs standard="nr"')
            return
        if self.num_symbols > _NR_SYMBOLS:
            raise ValueError(f"an NR slot has at most {_NR_SYMBOLS} symbols, got {self.num_symbols}")
        if self.mcs is not None:
            mcs_entry(self.mcs_table, self.mcs)
        if self.pilots and self.num_symbols <= self.dmrs_positions:
            raise ValueError(
                f"a slot of {self.num_symbols} symbols has no room for data beside "
                f"dmrs_positions={self.dmrs_positions}"
            )

    @property
    def is_nr(self) -> bool:
        return self.standard == "nr"

    def count_pilots(self, active: Mask) -> int:
        """The OFDM symbols with pilots, for layers that are sent on `[layers, subcarriers]`."""
        if not self.pilots:
            return 0
        sent = active[active.any(axis=1)]
        return count_dmrs_symbols(sent, self.dmrs_positions) if self.is_nr else count_pilot_symbols(sent)

    def count_data_symbols(self, active: Mask) -> int:
        """Under NR the pilots lie inside the slot. Otherwise they come on top."""
        return self.num_symbols - (self.count_pilots(active) if self.is_nr else 0)


def backoff_per_user(backoff_db: ArrayLike, num_users: int) -> tuple[float, ...]:
    message = f"backoff_db must be a finite number, or one for each of {num_users} users, got {backoff_db!r}"
    try:
        values = np.broadcast_to(np.asarray(backoff_db, dtype=float), num_users)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not np.isfinite(values).all():
        raise ValueError(message)
    return tuple(values.tolist())
