"""What taking turns costs: the runs of slots in which a message unit gets nothing."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

Unit = TypeVar("Unit", bound=Hashable)

_NOTHING = 1e-4
"""The share of a slot's largest rate under which a solver has only left a trace."""


class Wait(NamedTuple):
    """In slots. A unit that is served in every slot waits 0."""

    longest: int
    p95: int


class Waits(Generic[Unit]):
    """Each slot that brings a unit bits ends a wait. So does the end of a drop, if the unit is waiting."""

    def __init__(self) -> None:
        self._ended: defaultdict[Unit, Counter[int]] = defaultdict(Counter)
        self._open: Counter[Unit] = Counter()

    def add(self, rates: Mapping[Unit, float]) -> None:
        """Take the next slot, with the rate of every unit."""
        least = _NOTHING * max(rates.values(), default=0.0)
        for unit, rate in rates.items():
            if rate > least:
                self._ended[unit][self._open.pop(unit, 0)] += 1
            else:
                self._open[unit] += 1

    def end_drop(self) -> None:
        for unit, length in self._open.items():
            self._ended[unit][length] += 1
        self._open.clear()

    def of(self, unit: Unit) -> Wait:
        counts = self._ended[unit] + Counter([self._open[unit]] if unit in self._open else [])
        lengths = sorted(counts) or [0]
        so_far = np.cumsum([counts[length] for length in lengths])
        return Wait(lengths[-1], lengths[int(np.searchsorted(so_far, 0.95 * so_far[-1]))])
