"""The fast solver against the paper's Algorithm 1, both at their default settings.

An argument says how many of the cases to run.
"""

import sys
from functools import partial

import numpy as np

import grs_sionna as grs
from benchmarks.measure import timed
from benchmarks.problems import APART, PAPER, TOGETHER, at_snr, ring_channel, unicast

NUM_DRAWS = 5
CASES = {
    "paper problem, 20 dB": (PAPER, TOGETHER, 20, "weighted-sum"),
    "paper problem, 50 dB": (PAPER, TOGETHER, 50, "weighted-sum"),
    "max-min, unicast, -30, 0, 30": (unicast(3), APART, 20, "max-min"),
}


def main() -> None:
    grs.optimize(PAPER, ring_channel(num_subcarriers=1), power=1, no=1, solver="cccp")  # Loads CVXPY.
    print(f"{'':30}{'fast':>9}{'cccp':>8}{'speed: median (range)':>28}   objective of fast over cccp's")
    for name in [*CASES][: int(sys.argv[1]) if sys.argv[1:] else None]:
        demand, azimuth_deg, snr_db, objective = CASES[name]
        rows = []
        for seed in range(NUM_DRAWS):
            h = ring_channel(azimuth_deg, seed=seed)
            solve = partial(grs.optimize, demand, h, objective=objective, **at_snr(h, snr_db))
            (fast, fast_time), (cccp, cccp_time) = (
                timed(solve, repeats=7),
                timed(partial(solve, solver="cccp")),
            )
            rows.append((fast_time, cccp_time, cccp_time / fast_time, fast.objective / cccp.objective))
        least, median, most = np.quantile(rows, [0, 0.5, 1], axis=0)
        print(
            f"{name:30}{median[0] * 1e3:6.1f} ms{median[1]:6.1f} s{median[2]:10.0f}x ({least[2]:.0f} to "
            f"{most[2]:.0f})   {least[3]:.2%} to {most[3]:.2%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
