"""`optimize_batch` against a loop, and `AdaptiveLink` against a study. It needs two idle cores."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import grs_sionna as grs
from benchmarks.problems import PAPER, PAPER_REQUESTS, ring_channel

SCENARIO = f"""
schemes = ["grs"]
requests = {{ {", ".join(f"{user} = {wanted}" for user, wanted in PAPER_REQUESTS.items())} }}
system = {{ antennas = 4, subcarriers = 72, snr_db = 20 }}
channel = {{ model = "one-ring", azimuth_deg = [30, 30, 30], spread_deg = 10 }}
link = {{}}
"""


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def against_a_loop(h: np.ndarray) -> None:
    def batch() -> object:
        return grs.optimize_batch(PAPER, h, power=72, no=0.01, jobs=2)

    def loop() -> object:
        return [grs.optimize(PAPER, one, power=72, no=0.01) for one in h]

    grs.optimize(PAPER, h[0], power=72, no=0.01)
    first, pairs = seconds(batch), [(seconds(loop), seconds(batch)) for _ in range(5)]
    ratios = sorted(alone / together for alone, together in pairs)
    print(
        f"optimize_batch on {len(h)} items: {ratios[2]:.2f} times the speed of a loop ({ratios[0]:.2f} to "
        f"{ratios[4]:.2f}); {pairs[0][0] / first:.2f} in the first call, which starts the processes"
    )


def study(slots: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(f"slots = {slots}{SCENARIO}")
        return seconds(lambda: grs.run_study(Path(folder, "s.toml"), Path(folder, "out"), jobs=1))


def against_a_study(h: np.ndarray) -> None:
    from sionna.phy.ofdm import ResourceGrid

    link, ratios = grs.phy.AdaptiveLink(PAPER, h, ResourceGrid(14, 72, 30e3)), []
    study(1)
    for _ in range(3):
        ours = seconds(lambda: link.run(0.01, len(h)))
        ratios.append(ours / (study(len(h) + 1) - study(1)))
    print(
        f"AdaptiveLink: {ours / len(h) * 1e3:.0f} ms a slot, "
        f"{statistics.median(ratios):.2f} times a study's time"
    )


if __name__ == "__main__":
    channels = np.stack([ring_channel(seed=seed) for seed in range(200)])
    against_a_loop(channels)
    against_a_study(channels[:60])
