"""Means over slots, with confidence intervals over the drops, which alone are independent."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from scipy.special import stdtrit

Name = TypeVar("Name", bound=Hashable)


class _Weighted:
    """Welford's running mean and sum of squares, with weights."""

    def __init__(self) -> None:
        self.weight, self.mean, self.squares = 0, 0.0, 0.0

    def add(self, value: float, weight: int) -> None:
        step, share = value - self.mean, weight / (self.weight + weight)
        self.squares += self.weight * share * step**2
        self.mean += share * step
        self.weight += weight


class DropMeans(Generic[Name]):
    """Named values of slots that come drop by drop. A value that a slot lacks counts as zero.

    Drops may differ in length, so the variance is that of a ratio estimator in cluster sampling. With drops
    of one length it is Student's over the drops' means.
    """

    def __init__(self) -> None:
        self._num_drops = self._num_slots = self._squared_lengths = 0
        self._by_length: defaultdict[Name, _Weighted] = defaultdict(_Weighted)
        self._by_square: defaultdict[Name, _Weighted] = defaultdict(_Weighted)
        self._drop = self._length = 0
        self._sums: defaultdict[Name, float] = defaultdict(float)

    @property
    def names(self) -> set[Name]:
        return {*self._by_length, *self._sums}

    def add(self, drop: int, values: Mapping[Name, float]) -> None:
        """Take the next slot, which belongs to `drop`."""
        if drop != self._drop:
            self._close_drop()
        self._drop = drop
        self._length += 1
        for name, value in values.items():
            self._sums[name] += value

    def of(self, name: Name) -> tuple[float | None, float | None]:
        """After the last slot: the mean, and the half-width of its 95% interval if there are two drops."""
        self._close_drop()
        if not self._num_drops:
            return None, None
        plain, squared = (table.get(name, _Weighted()) for table in (self._by_length, self._by_square))
        mean = plain.mean * (plain.weight / self._num_slots)
        if self._num_drops == 1:
            return mean, None
        lacking = self._squared_lengths - squared.weight
        squares = squared.squares + squared.weight * (squared.mean - mean) ** 2 + lacking * mean**2
        deviation = math.sqrt(squares * self._num_drops / (self._num_drops - 1)) / self._num_slots
        return mean, float(stdtrit(self._num_drops - 1, 0.975)) * deviation

    def _close_drop(self) -> None:
        if not (length := self._length):
            return
        for name, total in self._sums.items():
            self._by_length[name].add(total / length, length)
            self._by_square[name].add(total / length, length**2)
        self._num_drops += 1
        self._num_slots += length
        self._squared_lengths += length**2
        self._length = 0
        self._sums.clear()
