"""One slot as it reaches the link, wherever its channel comes from."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.imperfect import NUM_DRAWS, Estimate, EstimationError, num_drop_samples
from grs_sionna.fading.mobility import SlotClock
from grs_sionna.fading.receivers import at_each_antenna, with_receive_axis
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.optimizer.axes import antennas_as_users
from grs_sionna.optimizer.csit import Csit, SlotCsit, slot_csit
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.evaluation import BeamJudge
from grs_sionna.optimizer.request import Request
from grs_sionna.splitting.demand import Demand


@dataclass(frozen=True, eq=False)
class Slot:
    """All that one slot's result depends on, apart from the options and the drop's earlier slots.

    Attributes:
        h: the true channel, `[faded slots, users, symbols, subcarriers, rx antennas, antennas]`. A code block
            spans several faded slots under statistical CSIT. The last symbol holds for all after it.
        csit: what the transmitter knows of `h`.
        no: the noise power on one subcarrier: one number, or `[users]`.
        optimizer_seed, link_seed: for the solver's starts and samples, and for the payload and the noise.
        motion: how `h` changes within the slot, if it does and the users must estimate it.
    """

    h: Complex
    csit: Csit
    no: float | Real
    demand: Demand
    optimizer_seed: int
    link_seed: int
    motion: Motion | None = None

    def designer(
        self, options: dict[str, Any], w: Complex | None = None, peer: Designer | None = None
    ) -> Designer:
        """With the `options` of `optimize`, or with those of `evaluate` for the beams `w`."""
        options = options | {"no": self.no, "seed": self.optimizer_seed}
        if w is None:
            return Designer(self.csit, Request(self.demand, **options), peer)
        assert isinstance(self.csit, SlotCsit)
        return BeamJudge(self.csit, self.demand, w, **options)


def holding_still(h: Complex) -> Complex:
    """`[slots, users, subcarriers, (rx antennas,) antennas]` in the layout of a `Slot`."""
    return h[:, :, None, :, None] if h.ndim == 4 else h[:, :, None]


def at_start(h: Complex) -> Complex:
    """The first symbol of a `Slot`'s channel, `[users, subcarriers, (several rx antennas,) antennas]`."""
    return h[0, :, 0, :, 0] if h.shape[4] == 1 else h[0, :, 0]


def known_exactly(h: Complex) -> SlotCsit:
    """A transmitter's knowledge of the start of a `Slot`'s channel."""
    return slot_csit(at_start(h), rx_antennas=receive_axis(h.shape[4]))


def receive_axis(rx_antennas: int) -> int | None:
    """The optimiser's `rx_antennas` for a slot. With one antenna, its arrays have no such axis."""
    return rx_antennas if rx_antennas > 1 else None


class Measurement(NamedTuple):
    """The channel `seen` that the transmitter measures for a slot, shaped as `at_start` gives it.

    Attributes:
        correlation: that of `seen` with the slot's channel, `[users]`; None where users do not move in drops.
        draws_seed: for the draws that stand for the error. The slots of moving users share them in a drop.
    """

    seen: Complex
    statistics: Statistics
    correlation: Real | None
    draws_seed: int

    def csit(
        self, error: EstimationError, snr: float | Real, seed: int, num_samples: int | None = None
    ) -> SlotCsit:
        """What the transmitter knows if it measures with this error. `snr` is that of a channel of gain 1."""
        pairs = self.seen.reshape(*self.seen.shape[:2], -1)
        rx_antennas = pairs.shape[2] // self.seen.shape[-1]
        known, count = Estimate.of(pairs, self.statistics, error, snr, seed), NUM_DRAWS
        if self.correlation is not None:
            known, count = known.aged(self.correlation), num_drop_samples(self.seen.shape[1])

        def draw() -> Complex:
            possible = known.possible_channels(_draws(self.statistics, self.draws_seed, count))
            return with_receive_axis(possible, rx_antennas)

        # The optimiser takes the errors at a user's antennas to be alike and independent. The draws do not.
        covariance = at_each_antenna(known.error_covariance, rx_antennas).mean(axis=1)
        h_hat = with_receive_axis(known.h_hat, rx_antennas)
        return slot_csit(h_hat, covariance, num_samples, draw, receive_axis(rx_antennas))


@lru_cache(maxsize=1)
def motion_of(
    clock: SlotClock, statistics: Statistics, draws_seed: int, num_subcarriers: int, rx_antennas: int = 1
) -> Motion:
    """That of a drop's users. It shares the draws of their `Measurement`, which has these arguments."""

    def draw() -> Complex:
        pairs = _draws(statistics, draws_seed, num_drop_samples(num_subcarriers))
        return antennas_as_users(with_receive_axis(pairs, rx_antennas), receive_axis(rx_antennas))

    doppler = clock.doppler_per_symbol(len(statistics.covariance)).repeat(rx_antennas)
    covariance = at_each_antenna(statistics.covariance, rx_antennas)
    return Motion(doppler, covariance.reshape(-1, *covariance.shape[2:]), draw)


@lru_cache(maxsize=1)
def _draws(statistics: Statistics, seed: int, count: int) -> Complex:
    return np.asarray(statistics.draw(seed, count))
