"""One slot as it reaches the link, wherever its channel comes from."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.channel_statistics import Statistics
from grs_sionna.fading.imperfect import NUM_DRAWS, Estimate, EstimationError, num_drop_samples
from grs_sionna.fading.mobility import SlotClock
from grs_sionna.link.receiving.ageing import Motion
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
    """`[slots, users, subcarriers, antennas]` in the layout of a `Slot`."""
    return h[:, :, None, :, None]


def at_start(h: Complex) -> Complex:
    """The first symbol of a `Slot`'s channel, `[users, subcarriers, antennas]`."""
    return h[0, :, 0, :, 0]


class Measurement(NamedTuple):
    """The channel `seen` that the transmitter measures for a slot, `[users, subcarriers, antennas]`.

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
        known, count = Estimate.of(self.seen, self.statistics, error, snr, seed), NUM_DRAWS
        if self.correlation is not None:
            known, count = known.aged(self.correlation), num_drop_samples(self.seen.shape[1])

        def draw() -> Complex:
            return known.possible_channels(_draws(self.statistics, self.draws_seed, count))

        return slot_csit(known.h_hat, known.error_covariance, num_samples, draw)


@lru_cache(maxsize=1)
def motion_of(clock: SlotClock, statistics: Statistics, draws_seed: int, num_subcarriers: int) -> Motion:
    """That of a drop's users. The last arguments are as for their `Measurement`, whose draws it shares."""
    draw = partial(_draws, statistics, draws_seed, num_drop_samples(num_subcarriers))
    return Motion(clock.doppler_per_symbol(len(statistics.covariance)), statistics.covariance, draw)


@lru_cache(maxsize=1)
def _draws(statistics: Statistics, seed: int, count: int) -> Complex:
    return np.asarray(statistics.draw(seed, count))
