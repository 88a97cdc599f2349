"""A loading with a fixed payload for each message unit, and the widest margin that a design leaves it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Index
from grs_sionna.link.adaptation.bit_loading import Adapter
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.frame.payloads import payload_bits
from grs_sionna.optimizer.design import Design

_LADDER_DB = (2.5, 8.0, 20.0, 60.0)
"""The margins to try, upwards from 0 while the payload fits, or else downwards until it does."""
_DROWNED_DB = -8.0
_SAFE_DB, _NO_LOSS = 2.5, 1e-5


class Prospect(NamedTuple):
    """A loading, the share of units that it is expected to deliver, and by how much the SINRs could fall."""

    loading: Loading
    delivered: float
    margin_db: float

    @property
    def merit(self) -> tuple[float, float]:
        return round(self.delivered / _NO_LOSS), self.margin_db

    @property
    def is_sure(self) -> bool:
        """Whether no loss is expected."""
        return self.delivered > 1 - _NO_LOSS / 2

    @property
    def is_safe(self) -> bool:
        """Whether that would hold even if the expectation were somewhat wrong."""
        return self.is_sure and self.margin_db >= _SAFE_DB


def carrying_the_payload(adapter: Adapter, design: Design) -> Prospect:
    """Load the design as if all SINRs were lower or higher by just so much that the payload fits.

    If no modulation holds it, the loading has no layers.
    """
    loading = adapter.load(design)
    wanted = payload_bits(loading.demand, adapter.config, loading.w.shape[1], loading.num_slots)

    def fitting(margin_db: float) -> Loading | None:
        # Pilots that drown in noise leave no SINR to raise, so beyond some point the noise falls too.
        quieter = np.multiply(design.no, 10 ** (min(margin_db - _DROWNED_DB, 0.0) / 10))
        assumed = replace(design, no=tuple(quieter) if quieter.ndim else float(quieter))
        found = adapter.changed(margin_db).load(assumed) if margin_db else loading
        return found if (found.payloads.sum(axis=0) >= wanted).all() else None

    if best := fitting(0.0):
        low_db = 0.0
        for high_db in _LADDER_DB[:-1]:
            if not (found := fitting(high_db)):
                break
            best, low_db = found, high_db
    else:
        high_db = 0.0
        for step_db in _LADDER_DB:
            if best := fitting(low_db := -step_db):
                break
            high_db = low_db
        else:
            return Prospect(adapter.load(design, np.zeros(len(design.layers), dtype=bool)), 0.0, -np.inf)
    # The margin needs to be exact only where it decides.
    while high_db - low_db > max(0.3, low_db, -high_db / 2):
        if found := fitting(middle_db := (low_db + high_db) / 2):
            best, low_db = found, middle_db
        else:
            high_db = middle_db
    best = replace(best, payloads=_cut_to(best.payloads, wanted))
    return Prospect(best, 1 - float(adapter.expectation(design, best).losses.mean()), low_db)


def _cut_to(payloads: Index, wanted: Index) -> Index:
    """`[layers, units]` with the `wanted` sums. Parts shrink alike, and the largest takes the rounding."""
    cut = -(-payloads * wanted // payloads.sum(axis=0))
    cut[cut.argmax(axis=0), np.arange(len(wanted))] -= cut.sum(axis=0) - wanted
    return np.asarray(cut)
