"""How rate is spread over the users: the distribution of their rates, Jain's index, and missed minimums."""

import math
from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.splitting.demand import Demand
from grs_sionna.study.results.ratios import Ratio

PERCENTS = range(101)
MAX_SAMPLES = 1_000_000
"""The most user rates that percentiles are taken from. A longer study gives every second drop, or third..."""
_MET = 0.99
"""The share of a minimum rate that counts as all of it, since payloads are whole bits."""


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
    """Each user's mean rate on each channel, from slots that come in order.

    A channel lasts for a slot, or under `[mobility]` for a drop.
    """

    def __init__(self, num_users: int, num_channels: int) -> None:
        self._every = max(1, math.ceil(num_users * num_channels / MAX_SAMPLES))
        self._samples, self._jain = array("d"), Ratio()
        self._sums = [0.0] * num_users
        self._channel = self._drop = self._length = self._num_closed = 0

    def add(self, channel: int, drop: int, rates: Sequence[float]) -> None:
        """Take the users' rates in the next slot, with the numbers of its channel and its drop."""
        if channel != self._channel:
            self._close_channel()
        self._channel, self._drop = channel, drop
        self._length += 1
        self._sums = [so_far + rate for so_far, rate in zip(self._sums, rates, strict=True)]

    def percentiles(self) -> Real | None:
        """After the last slot: the rates at `PERCENTS`, over all users and channels."""
        self._close_channel()
        return np.percentile(self._samples, PERCENTS) if self._samples else None

    def jain(self) -> tuple[float | None, float | None]:
        """After the last slot: the mean index of the channels with any rate, and its half-width."""
        self._close_channel()
        return self._jain.value, self._jain.half_width()

    def _close_channel(self) -> None:
        if not self._length:
            return
        means = [total / self._length for total in self._sums]
        if self._num_closed % self._every == 0:
            self._samples.extend(means)
        if (index := jain_index(means)) is not None:
            self._jain.add(self._drop, index, 1)
        self._num_closed += 1
        self._sums, self._length = [0.0] * len(means), 0


class Shortfalls:
    """The slots in whose drop some message unit received less than its minimum rate, on average."""

    def __init__(self, demand: Demand) -> None:
        self._least = {demand.name(unit): _MET * rate for unit, rate in demand.min_rates.items() if rate}
        self._surplus = dict.fromkeys(self._least, 0.0)
        self._drop = self._length = self._num_slots = self._num_short = 0

    def add(self, drop: int, rates: Mapping[str, float]) -> None:
        """Take what the units received in the next slot, which belongs to `drop`."""
        if drop != self._drop:
            self._close_drop()
        self._drop = drop
        self._length += 1
        for name, least in self._least.items():
            self._surplus[name] += rates.get(name, 0.0) - least

    def share(self) -> float | None:
        """After the last slot: their share of all slots."""
        self._close_drop()
        return self._num_short / self._num_slots if self._num_slots else None

    def _close_drop(self) -> None:
        self._num_slots += self._length
        if any(surplus < 0 for surplus in self._surplus.values()):
            self._num_short += self._length
        self._surplus, self._length = dict.fromkeys(self._least, 0.0), 0
