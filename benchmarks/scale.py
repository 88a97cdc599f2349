"""The fast solver with many users, subcarriers and antennas."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import grs_sionna as grs
from benchmarks.measure import MAXRSS_BYTES, peak_bytes, timed
from benchmarks.problems import PAPER, at_snr, ring_channel, unicast

LARGE = [(5, 4, "grs", "joint"), (5, 8, "grs", "joint"), (8, 8, "grs", "sic"), (32, 64, "1l-rs", "joint")]


def large(num_users: int, num_antennas: int, scheme: str, decoding: str) -> str:
    """Unicast at 20 dB, with the users spread over 80 degrees. The memory is that of the whole process."""
    grs.optimize(PAPER, ring_channel(), power=1, no=1)
    h = ring_channel(tuple(np.linspace(-40, 40, num_users)), num_antennas)
    solve = partial(grs.optimize, unicast(num_users), h, scheme=scheme, decoding=decoding, **at_snr(h, 20))
    design, seconds = timed(solve)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES
    return (
        f"{num_users:2} users, {num_antennas:2} antennas, {scheme:5} {decoding:5} "
        f"{len(design.layers):3} layers: {seconds:5.1f} s, {peak / 1e9:.2f} GB, "
        f"{design.objective:.2f} bit/s/Hz, {design.stop_reason}"
    )


def cost(num_antennas: int, num_subcarriers: int) -> np.ndarray:
    """Seconds and bytes for the paper problem, summed over five draws."""
    total = np.zeros(2)
    for seed in range(5):
        h = ring_channel(num_antennas=num_antennas, num_subcarriers=num_subcarriers, seed=seed)
        solve = partial(grs.optimize, PAPER, h, **at_snr(h, 20))
        total += timed(solve, repeats=5)[1], peak_bytes(solve)
    return total


def main() -> None:
    for case in LARGE:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh:
            print(fresh.submit(large, *case).result())
    base = cost(4, 72)
    print("720 subcarriers against 72: {:.1f}x the time, {:.1f}x the memory".format(*cost(4, 720) / base))
    print("64 antennas against 4:      {:.2f}x the time, {:.2f}x the memory".format(*cost(64, 72) / base))

    began = time.perf_counter()
    try:
        grs.optimize(unicast(30), np.ones((30, 72, 64)), power=1, no=1)
    except ValueError as refusal:
        print(f"30 users with all layers, refused in {(time.perf_counter() - began) * 1e3:.1f} ms: {refusal}")


if __name__ == "__main__":
    main()
