"""A seeded cross of what is hard to predict: pilots in motion, and near and far users on shared layers.

Each case runs every scheme on several channels, without the outer loop. `make bench` runs it at length.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.special import j0, stdtrit

import grs_sionna as grs
from grs_sionna.fading import iid, one_ring
from grs_sionna.fading.channel_statistics import Separable
from grs_sionna.fading.imperfect import EstimationError
from grs_sionna.fading.receivers import of_pairs, with_receive_axis
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.slot import Measurement, Slot, holding_still, known_exactly, motion_of
from grs_sionna.splitting.schemes import SCHEMES
from tests.link_cross import Outcome
from tests.slots import blocks_of, serve

WIDTH, SPACING_HZ = 24, 30e3
PILOTS = [("free", 2), ("nr", 1), ("nr", 2), ("nr", 3)]
TARGETS = (0.1, 0.01, 0.001)


@dataclass(frozen=True)
class Moving:
    """The first 12 seeds hold each kind of pilots with each target."""

    seed: int
    rx_antennas: int = 1
    snrs_db = (10, 20, 30, 40)

    def __post_init__(self):
        rng = np.random.default_rng([19, self.seed])
        (standard, positions), target = list(product(PILOTS, TARGETS))[self.seed % 12]
        num_users, speed = 1 + self.seed % 2 + (self.seed % 5 == 0), (8, 30, 2, 15, 50)[self.seed % 5]
        wanted = {k: [k, *(["shared"] if k < 2 and self.seed % 4 > 1 else [])] for k in range(num_users)}
        spatial = (
            iid(4, num_users) if rng.random() < 0.5 else one_ring(4, rng.uniform(-40, 40, num_users), 15)
        )
        vars(self).update(
            demand=grs.Demand(wanted),
            config=LinkConfig(standard=standard, dmrs_positions=positions, pilots=True, target_bler=target),
            mobility=grs.Mobility(speed, csi_delay_s=rng.choice([0, 1e-3])),
            statistics=Separable(
                of_pairs(spatial, self.rx_antennas, 0.4 * (self.seed % 3)),
                WIDTH,
                SPACING_HZ,
                rng.choice([1e-7, 1e-6]),
            ),
            options={"bundle": 12 if standard == "nr" or self.seed % 2 else 1},
        )

    def slots(self, part, no, num_frames):
        """One measurement, and channels that may follow it, by conditioning Jakes' Gaussian process."""
        num_users = len(self.demand.users)
        clock = self.config.clock(self.mobility, WIDTH, SPACING_HZ, 2**num_users * self.rx_antennas)
        times = clock.times(0)
        over_time = j0(2 * np.pi * self.mobility.doppler_hz(1) * np.subtract.outer(times, times))
        values, vectors = np.linalg.eigh(over_time[1:, 1:] - np.outer(over_time[0, 1:], over_time[0, 1:]))
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, -8:]
        seed = 1000 * self.seed + part
        [seen] = self.statistics.draw(seed, 1)
        measurement = Measurement(
            with_receive_axis(seen, self.rx_antennas),
            self.statistics,
            clock.correlation(num_users),
            seed + 500,
        )
        csit = measurement.csit(EstimationError(), 1 / no, 0, num_samples=8)
        motion = motion_of(clock, self.statistics, seed + 500, WIDTH, self.rx_antennas)
        for frame in range(num_frames):
            fresh = self.statistics.draw(10**6 * (frame + 1) + seed, 8)
            h = np.multiply.outer(over_time[0, 1:], seen) + np.tensordot(root, fresh, 1)
            h = h.swapaxes(0, 1).reshape(1, num_users, -1, WIDTH, self.rx_antennas, 4)
            yield Slot(h, csit, no, self.demand, 0, 1000 * part + frame, motion)

    def __str__(self):
        config, speed = self.config, self.mobility.speed_m_s
        pilots = f"nr {config.dmrs_positions}" if config.is_nr else "free"
        users = f"{len(self.demand.users)} users{_each(self)}"
        return f"{users}, {speed:g} m/s, {pilots}, target {config.target_bler}"


@dataclass(frozen=True)
class NearAndFar:
    """Two clusters of a near and a far user, who share messages across the clusters."""

    seed: int
    rx_antennas: int = 1
    snrs_db = (20, 30, 40)
    demand = grs.Demand({1: ["a", "x"], 2: ["b", "y"], 3: ["c", "y"], 4: ["d", "x"]})

    def __post_init__(self):
        is_nr, far_db = self.seed % 4 == 3, (-15, -25, -8)[self.seed % 3]
        target, pilots = (0.001, 0.01)[self.seed % 5 == 1], self.seed % 4 == 2
        spatial = one_ring(4, [-30, -30, 30, 30], 5, gain_db=[0, far_db, 0, far_db])
        frame = {"standard": "nr"} if is_nr else {"symbols": (42, 14)[self.seed % 2]}
        vars(self).update(
            config=LinkConfig(target_bler=target, pilots=pilots, **frame),
            statistics=Separable(of_pairs(spatial, self.rx_antennas), WIDTH, SPACING_HZ, None),
            options={"objective": "max-min"},
        )

    def slots(self, part, no, num_frames):
        h = holding_still(
            with_receive_axis(self.statistics.draw(1000 * self.seed + part, 1), self.rx_antennas)
        )
        slot = partial(Slot, h, known_exactly(h), no, self.demand, 0)
        return (slot(1000 * part + frame) for frame in range(num_frames))

    def __str__(self):
        config = self.config
        frame = config.standard + ", pilots" * config.pilots
        return f"near and far{_each(self)}, {frame}, target {config.target_bler}"


def _each(case):
    return f" with {case.rx_antennas} antennas" * (case.rx_antennas > 1)


def run(case, snr_db, num_parts, num_frames, schemes=SCHEMES):
    """Scheme -> its outcome over `num_parts` designs, each of which sends `num_frames`."""
    items = {scheme: [] for scheme in schemes}
    for part in range(num_parts):
        slots, designer = list(case.slots(part, 10 ** (-snr_db / 10), num_frames)), None
        for scheme in schemes:
            options = {"power": WIDTH, "scheme": scheme, "decoding": "sic", "tolerance": 1e-2} | case.options
            designer = slots[0].designer(options, peer=designer)
            items[scheme].append([serve((slot, designer), case.config) for slot in slots])
    return {
        scheme: Outcome(
            blocks_of(item for part in parts for item in part),
            np.array([np.mean([item.goodput * item.data_share for item in part]) for part in parts]),
        )
        for scheme, parts in items.items()
    }


def falls(lower, higher):
    """Whether the throughput at the higher SNR is under that at the lower by more than a 95% interval.

    That is its own, or the paired one with 1% more for the steps between rates.
    """
    ours, theirs = higher.throughputs, lower.throughputs
    factor = stdtrit(len(ours) - 1, 0.975) / math.sqrt(len(ours))
    paired = factor * (ours - theirs).std(ddof=1) + 0.01 * theirs.mean()
    return bool(ours.mean() < theirs.mean() - min(factor * ours.std(ddof=1), paired))
