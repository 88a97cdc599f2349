"""The fast solver against the paper's Algorithm 1, both at their default settings."""

from functools import partial

import grs_sionna as grs
from benchmarks.measure import timed
from benchmarks.problems import APART, PAPER, TOGETHER, at_snr, ring_channel, unicast

CASES = {
    "paper problem, 20 dB": (PAPER, TOGETHER, 20, "weighted-sum"),
    "paper problem, 0 dB": (PAPER, TOGETHER, 0, "weighted-sum"),
    "paper problem, 50 dB": (PAPER, TOGETHER, 50, "weighted-sum"),
    "azimuths -30, 0, 30": (PAPER, APART, 20, "weighted-sum"),
    "max-min, paper problem": (PAPER, TOGETHER, 20, "max-min"),
    "max-min, unicast, -30, 0, 30": (unicast(3), APART, 20, "max-min"),
}


def main() -> None:
    grs.optimize(PAPER, ring_channel(num_subcarriers=1), power=1, no=1, solver="cccp")  # Loads CVXPY.
    print(f"{'':30}{'fast':>18}{'cccp':>17}{'speed':>8}{'objective':>11}  cccp's stop")
    for name, (demand, azimuth_deg, snr_db, objective) in CASES.items():
        h = ring_channel(azimuth_deg)
        solve = partial(grs.optimize, demand, h, objective=objective, **at_snr(h, snr_db))
        fast, fast_time = timed(solve, repeats=15)
        cccp, cccp_time = timed(partial(solve, solver="cccp"))
        print(
            f"{name:30}{fast.objective:8.4f}{fast_time * 1e3:7.1f} ms{cccp.objective:9.4f}{cccp_time:6.1f} s"
            f"{cccp_time / fast_time:7.0f}x{fast.objective / cccp.objective:11.2%}"
            f"  {cccp.stop_reason} after {len(cccp.history)}"
        )


if __name__ == "__main__":
    main()
