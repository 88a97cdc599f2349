"""What a curve's slots show of taking turns: the units' waits, and their running means in the first drop."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from grs_sionna.splitting.waits import Waits

_MOST_POINTS = 400

RunningMeans = dict[int, dict[str, float]]
"""A number of slots -> each unit's mean rate over them."""


class TurnTaking:
    def __init__(self, slots_per_drop: int) -> None:
        self._length, self._drop = slots_per_drop, 0
        self._waits = Waits[str]()
        self._names: set[str] = set()
        self._sums: Counter[str] = Counter()
        self.running_means: RunningMeans = {}

    def add(self, slot: int, rates: Mapping[str, float]) -> None:
        """Take the next slot, with the rate of every unit."""
        if slot // self._length != self._drop:
            self._drop = slot // self._length
            self._waits.end_drop()
        self._waits.add(rates)
        self._names.update(rates)
        if self._drop == 0:
            self._sums.update(rates)
            if (slot + 1) % math.ceil(self._length / _MOST_POINTS) == 0:
                self.running_means[slot + 1] = {
                    name: total / (slot + 1) for name, total in self._sums.items()
                }

    def columns(self, name: str | None = None) -> dict[str, Any]:
        """Those of one unit, or the worst of all."""
        waits = [self._waits.of(one) for one in self._names if name in (None, one)]
        return {
            "wait_max": max((wait.longest for wait in waits), default=None),
            "wait_p95": max((wait.p95 for wait in waits), default=None),
        }
