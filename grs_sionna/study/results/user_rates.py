"""How rate is spread over the users: the distribution of their rates, and Jain's index."""

import math
from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.study.results.ratios import Ratio

PERCENTS = range(101)
MAX_SAMPLES = 1_000_000
"""The most user rates that percentiles are taken from. A longer study gives every second drop, or third..."""


def of_users(users: Sequence[str], unit_rates: Mapping[str, float]) -> dict[str, float]:
    """User -> the sum of the rates of the message units that it asks for. Units have names such as "1,2"."""
    rates = dict.fromkeys(users, 0.0)
    for unit, rate in unit_rates.items():
        for user in unit.split(","):
            rates[user] += rate
    return rates


def jain_index(rates: Sequence[float]) -> float | None:
    """From 1 / users where one user has everything, to 1 where all have the same. None without any rate."""
    squares = sum(rate**2 for rate in rates)
    return sum(rates) ** 2 / (len(rates) * squares) if squares else None


class UserRates:
    """Each user's mean rate in each drop, from slots that come drop by drop."""

    def __init__(self, num_users: int, num_drops: int) -> None:
        self._every = max(1, math.ceil(num_users * num_drops / MAX_SAMPLES))
        self._samples, self._jain = array("d"), Ratio()
        self._sums = [0.0] * num_users
        self._drop = self._length = self._num_closed = 0

    def add(self, drop: int, rates: Sequence[float]) -> None:
        """Take the users' rates in the next slot, which belongs to `drop`."""
        if drop != self._drop:
            self._close_drop()
        self._drop = drop
        self._length += 1
        self._sums = [so_far + rate for so_far, rate in zip(self._sums, rates, strict=True)]

    def percentiles(self) -> Real | None:
        """After the last slot: the rates at `PERCENTS`, over all users and drops."""
        self._close_drop()
        return np.percentile(self._samples, PERCENTS) if self._samples else None

    def jain(self) -> tuple[float | None, float | None]:
        """After the last slot: the mean index of the drops with any rate, and its interval's half-width."""
        self._close_drop()
        return self._jain.value, self._jain.half_width()

    def _close_drop(self) -> None:
        if not self._length:
            return
        means = [total / self._length for total in self._sums]
        if self._num_closed % self._every == 0:
            self._samples.extend(means)
        if (index := jain_index(means)) is not None:
            self._jain.add(self._drop, index, 1)
        self._num_closed += 1
        self._sums, self._length = [0.0] * len(means), 0
