"""The channel of one drop as time passes. A slot is computed when asked for, so long drops cost no memory."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.mobility import SlotClock

NUM_SINUSOIDS = 64
_SLOTS_AT_ONCE = 4

PathsAt = Callable[[Real], tuple[Complex, Real]]
"""Times in seconds -> the gains `[users, times, paths, antennas]` and delays `[users, paths]` of one drop."""


class SlotChannel(NamedTuple):
    """What the transmitter saw, `[users, subcarriers, antennas]`, and the slot, `[users, symbols, ...]`."""

    seen: Complex
    h: Complex


class Evolution(Hashable, Protocol):
    def slot(self, place: int) -> SlotChannel:
        """The slot that has `place` others before it."""


class JakesEvolution:
    """Gaussian fading with Jakes' spectrum, as a sum of sinusoids.

    Waves arrive from evenly spaced directions, turned at random for each user, and each has an independent
    draw from `statistics` as its amplitude. So the channel is exactly Gaussian at any one time, and its
    correlation in time over many drops is exactly J0.
    """

    def __init__(self, statistics: Statistics, clock: SlotClock, seed: int) -> None:
        rng = np.random.default_rng(seed)
        waves = statistics.draw(int(rng.integers(2**63)), NUM_SINUSOIDS).swapaxes(0, 1)
        num_users, _, *self._sizes = waves.shape
        directions = 2 * np.pi * (np.arange(NUM_SINUSOIDS) + rng.random((num_users, 1))) / NUM_SINUSOIDS
        self._shifts_hz = clock.mobility.doppler_hz(num_users)[:, None] * np.cos(directions)
        self._waves, self._clock = waves.reshape(num_users, NUM_SINUSOIDS, -1), clock

    def slot(self, place: int) -> SlotChannel:
        turns = np.exp(2j * np.pi * self._clock.times(place)[:, None] * self._shifts_hz[:, None])
        h = (turns / np.sqrt(NUM_SINUSOIDS)) @ self._waves
        return _split(h.reshape(*h.shape[:2], *self._sizes), self._clock)


class PathEvolution:
    """Paths whose gains a model gives for any times. It is asked for a few slots at once, since calls cost.

    `frequencies` are the subcarriers' distances from the carrier, in Hz.
    """

    def __init__(self, paths_at: PathsAt, frequencies: Real, clock: SlotClock) -> None:
        self._paths_at, self._frequencies, self._clock = paths_at, frequencies, clock
        self._places = range(0)
        self._gains: list[Complex] = []
        self._turns: Complex | None = None

    def slot(self, place: int) -> SlotChannel:
        if not self._clock.mobility.moves:
            place = 0
        if self._turns is None or place not in self._places:
            # Always the same slots together, so that a slot rounds alike wherever a run started.
            first = place - place % _SLOTS_AT_ONCE
            places = range(first, min(first + _SLOTS_AT_ONCE, self._clock.mobility.slots_per_drop))
            gains, delays = self._paths_at(np.concatenate([self._clock.times(one) for one in places]))
            self._places, self._gains = places, np.split(gains, len(places), axis=1)
            if self._turns is None:
                self._turns = np.exp(-2j * np.pi * self._frequencies[:, None] * delays[:, None, None])
        return _split(self._turns @ self._gains[self._places.index(place)], self._clock)


def _split(h: Complex, clock: SlotClock) -> SlotChannel:
    """From the channel at `clock.times`. Without motion the transmitter sees the slot to the last digit."""
    return SlotChannel(h[:, 0 if clock.mobility.moves else 1], h[:, 1:])
