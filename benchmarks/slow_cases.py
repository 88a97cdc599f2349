"""Processor time of the optimiser on the paper problem and on hard cases, and of a study's slot.

It uses only names of the first release. To compare with another commit, run this file with that commit's tree
on PYTHONPATH. Arguments pick cases by their number.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import grs_sionna as grs
from benchmarks.problems import PAPER, at_snr, ring_channel, unicast
from grs_sionna._arrays import Complex

FIVE_SCHEMES = """
schemes = ["grs", "1l-rs", "noma", "noma-sic", "ofdma"]
requests = { 1 = [1, 4], 2 = [2, 4, 5], 3 = [3, 5] }
weights = { "1" = 0.25, "2" = 0.111, "3" = 0.25, "1,2" = 0.194, "2,3" = 0.194 }
system = { antennas = 4, subcarriers = 72 }
channel = { model = "one-ring", azimuth_deg = [30, -20, 30], spread_deg = 5 }
link = {}
sweep = { "system.snr_db" = [0, 10, 20, 30] }
"""
MAX_MIN, ESTIMATE = {"objective": "max-min"}, {"error_variance": 0.05}
OFDMA = {"scheme": "ofdma", **MAX_MIN}


def spread(num_users: int, num_antennas: int = 4, num_subcarriers: int = 72, draws: int = 1) -> list[Complex]:
    azimuth_deg = tuple(np.linspace(-40, 40, num_users))
    return [ring_channel(azimuth_deg, num_antennas, num_subcarriers, seed) for seed in range(draws)]


CASES = [
    ("the paper problem", PAPER, [ring_channel(seed=seed) for seed in range(20)], {}),
    ("3 users, 1 subcarrier", unicast(3), spread(3, 4, 1, draws=20), {}),
    ("ofdma, max-min, 72 subcarriers", PAPER, spread(3), OFDMA),
    ("ofdma, max-min, 1,200", PAPER, spread(3, 4, 1200), OFDMA),
    ("ofdma, max-min, 3,300", PAPER, spread(3, 4, 3300), OFDMA),
    ("grs, max-min, 3,300", PAPER, spread(3, 4, 3300), MAX_MIN),
    ("5 users, max-min", unicast(5), spread(5), MAX_MIN),
    ("5 users, weighted sum", unicast(5), spread(5), {}),
    ("16 users, ofdma, max-min", unicast(16), spread(16, 16), OFDMA),
    ("16 users, 1l-rs, max-min", unicast(16), spread(16, 16), {"scheme": "1l-rs", **MAX_MIN}),
    ("an estimate, max-min", PAPER, spread(3), ESTIMATE | MAX_MIN),
    ("an estimate, 4 users", unicast(4), spread(4), ESTIMATE),
]


def study_seconds(slots: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "five.toml")
        scenario.write_text(f"slots = {slots}{FIVE_SCHEMES}")
        began = time.process_time()
        grs.run_study(scenario, Path(folder, "out"), jobs=1)
        return time.process_time() - began


def main(numbers: list[int]) -> None:
    for scheme in ("grs", "ofdma"):  # Loads the kernels.
        grs.optimize(PAPER, spread(3, 4, 8)[0], power=1, no=0.1, scheme=scheme, **MAX_MIN)
    for number in numbers:
        if number == len(CASES):
            _, short, long = (study_seconds(slots) for slots in (2, 1, 7))
            print(f"{number:2} {'a slot of five schemes with links':34}{(long - short) / 24 * 1e3:9.1f} ms")
            continue
        name, demand, channels, options = CASES[number]
        began = time.process_time()
        value = np.mean([grs.optimize(demand, h, **at_snr(h, 20), **options).objective for h in channels])
        milliseconds = (time.process_time() - began) / len(channels) * 1e3
        print(f"{number:2} {name:34}{milliseconds:9.1f} ms {value:8.4f} bit/s/Hz", flush=True)


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or list(range(len(CASES) + 1)))
