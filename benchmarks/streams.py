"""Users with several antennas: the optimiser's time and quality, and what the link delivers.

Arguments choose among the parts `speed`, `quality` and `link`.
"""

import sys
import time
from functools import partial
from itertools import product

import numpy as np

import grs_sionna as grs
from benchmarks.problems import random_problem, unicast
from grs_sionna.fading import draw_channels, iid, one_ring
from tests.plain import OBJECTIVES, SCHEMES
from tests.wmmse import seeded_problem, wmmse

NUM_DRAWS = 8


def seconds(h: np.ndarray, **options: object) -> float:
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        began = time.process_time()
        grs.optimize(unicast(4), h, power=72, no=0.01, scheme="1l-rs", decoding="sic", **options)
        times.append(time.process_time() - began)
    return min(times)


def speed() -> None:
    print("4 users, 8 antennas, 72 subcarriers, 20 dB, 1l-rs with SIC: 2 receive antennas against 1")
    channels = {"i.i.d.": iid(8, 4), "one-ring": one_ring(8, [-40, -15, 15, 40], 10)}
    for (name, covariance), objective in product(channels.items(), ("weighted-sum", "max-min")):
        rows = []
        for seed in range(NUM_DRAWS):
            h = np.stack(list(draw_channels(covariance, 72, rng=seed, num_slots=2)), axis=2)
            one, two = (
                seconds(h[:, :, 0], objective=objective),
                seconds(h, objective=objective, rx_antennas=2),
            )
            rows.append((one, two, two / one))
        (one, two, _), ratios = np.mean(rows, axis=0), np.array(rows)[:, 2]
        print(
            f"{name:10}{objective:14}{one * 1e3:6.0f} ms{two * 1e3:6.0f} ms{two / one:6.1f}x "
            f"({ratios.min():.1f} to {ratios.max():.1f})"
        )


def quality() -> None:
    shares = []
    for seed in range(50):
        h, weights, power, no, _ = problem = seeded_problem(seed)
        demand = grs.Demand(unicast(len(h)).requests, dict(enumerate(weights)))
        design = grs.optimize(demand, h, power=power, no=no, scheme="noma", rx_antennas=h.shape[2])
        shares.append(design.objective / wmmse(*problem))
    print(f"noma over WMMSE, 50 problems: mean {np.mean(shares):.2%}, least {min(shares):.2%}")

    shares = []
    for seed, (scheme, objective) in enumerate([*product(SCHEMES, OBJECTIVES)] * 3):
        (demand, h, snr_db), rng = random_problem(seed), np.random.default_rng(seed)
        h = h[:, :16, :8]
        second = rng.choice([0.01, 0.1, 1]) * np.abs(h) * np.exp(2j * np.pi * rng.random(h.shape))
        options = {"scheme": scheme, "objective": objective, "decoding": "sic"}
        solve = partial(grs.optimize, demand, power=h.shape[1], no=10 ** (-min(snr_db, 50) / 10), **options)
        if one := solve(h).objective:
            shares.append(solve(np.stack([h, second], axis=2), rx_antennas=2).objective / one)
    print(f"With a second antenna, 0 to 40 dB weaker, {len(shares)} problems: least {min(shares):.2%}")


def link(num_slots: int = 200) -> None:
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import CDL, AntennaArray
    from sionna.phy.ofdm import ResourceGrid

    from grs_sionna import phy

    print(f"CDL-B, 8 dual-polarised antennas, 2 users with 2 each, 20 dB, {num_slots} slots")
    user, station = (AntennaArray(1, places, "dual", "cross", "omni", 3.5e9) for places in (1, 4))
    models, grid = [CDL("B", 100e-9, 3.5e9, user, station, "downlink")] * 2, ResourceGrid(14, 72, 30e3)
    for options in ({}, {"standard": "nr", "bundle": 12, "pilots": True}):
        config.seed = 1
        report = phy.AdaptiveLink(unicast(2), models, grid, **options).run(0.01, num_slots)
        rate, goodput = report.rate.mean(), report.goodput.mean()
        print(
            f"{'NR with pilots' if options else 'free':16}rate {rate:.2f}, goodput {goodput:.2f} "
            f"({goodput / rate:.1%}), block error rate {report.bler:.4f} for a target of 0.01"
        )


PARTS = {"speed": speed, "quality": quality, "link": link}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
