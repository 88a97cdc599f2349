"""Means over slots, with confidence intervals over the drops, which alone are independent."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from scipy.special import stdtrit

Name = TypeVar("Name", bound=Hashable)

_FEWEST_DROPS = 1.5
"""Effective ones. With fewer, an interval would be hundreds of times the drops' spread."""


class DropLengths:
    """Counts drops of unequal length as fewer equal ones, by Kish's formula.

    One long drop and a short one say hardly more than the long one alone.
    """

    def __init__(self) -> None:
        self.num_drops = self.num_slots = self.sum_of_squares = 0

    def add(self, length: int) -> None:
        self.num_drops += 1
        self.num_slots += length
        self.sum_of_squares += length**2

    def half_width(self, squares: float, total: float) -> float | None:
        """That of Student's 95% interval for a ratio of two sums, if there are enough drops.

        Args:
            squares: the sum over the drops of (top - ratio * bottom)^2.
            total: the sum of the bottoms.
        """
        effective = self.num_slots**2 / self.sum_of_squares if self.num_drops else 0.0
        if effective < _FEWEST_DROPS:
            return None
        return float(stdtrit(effective - 1, 0.975)) * math.sqrt(squares * effective / (effective - 1)) / total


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
        self._lengths = DropLengths()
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
        lengths = self._lengths
        if not lengths.num_drops:
            return None, None
        plain, squared = (table.get(name, _Weighted()) for table in (self._by_length, self._by_square))
        mean = plain.mean * (plain.weight / lengths.num_slots)
        lacking = lengths.sum_of_squares - squared.weight
        squares = squared.squares + squared.weight * (squared.mean - mean) ** 2 + lacking * mean**2
        return mean, lengths.half_width(squares, lengths.num_slots)

    def _close_drop(self) -> None:
        if not (length := self._length):
            return
        for name, total in self._sums.items():
            self._by_length[name].add(total / length, length)
            self._by_square[name].add(total / length, length**2)
        self._lengths.add(length)
        self._length = 0
        self._sums.clear()
