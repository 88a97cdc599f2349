"""Processor time of the optimiser and the link on small problems, the paper problem and hard cases.

    python -m benchmarks.slow_cases [--against TREE] [NUMBER ...]

With another commit's tree, both work on each case in turn, and the ratios come from that one run. So the
cases use only released names.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import grs_sionna as grs
from benchmarks.measure import ONE_THREAD
from benchmarks.problems import PAPER, at_snr, ring_channel, unicast
from grs_sionna._arrays import Complex

FIVE_SCHEMES = """
slots = 6
schemes = ["grs", "1l-rs", "noma", "noma-sic", "ofdma"]
requests = { 1 = [1, 4], 2 = [2, 4, 5], 3 = [3, 5] }
weights = { "1" = 0.25, "2" = 0.111, "3" = 0.25, "1,2" = 0.194, "2,3" = 0.194 }
system = { antennas = 4, subcarriers = 72 }
channel = { model = "one-ring", azimuth_deg = [30, -20, 30], spread_deg = 5 }
link = {}
sweep = { "system.snr_db" = [0, 10, 20, 30] }
"""
TWO_CLUSTERS = """
seed = 1
slots = 8
schemes = ["1l-rs", "noma"]
unicast = { users = 6 }
system = { antennas = 16, subcarriers = 1, snr_db = 25 }
channel = { model = "one-ring", azimuth_deg = [-40, -40, -40, 40, 40, 40], spread_deg = 15 }
optimizer = { decoding = "sic", error_variance = 0.05 }
link = { symbols = 512, target_bler = 0.1 }
curves = [
    { label = "named", scheme = "grs", layers = [[1, 2, 3], [4, 5, 6], [1, 2, 3, 4, 5, 6]] },
    { label = "chosen", scheme = "grs", max_layers = 9 },
]
"""
CDL_STATISTICS = """
seed = 1
slots = 1
schemes = ["noma"]
unicast = { users = 3 }
system = { antennas = 4, subcarriers = 24, snr_db = 20 }
channel = { model = "cdl", profile = "C", delay_spread_s = 300e-9, azimuth_deg = [-15, 0, 15] }
curves = [{ scheme = "grs", csi = "statistical" }]
"""
FIRST_CALL = """
import grs_sionna as grs
from benchmarks.problems import PAPER, at_snr, ring_channel
h = ring_channel()
print(grs.optimize(PAPER, h, **at_snr(h, 20)).objective)
"""
MAX_MIN, ESTIMATE, SIC = {"objective": "max-min"}, {"error_variance": 0.05}, {"decoding": "sic"}
OFDMA = {"scheme": "ofdma", **MAX_MIN}
MOST_TURNS, ENOUGH_S = 7, 10.0
"""A case is repeated until it has taken this long, and the first of several turns only loads the kernels."""

Measured = tuple[float, float]
"""Seconds, and a rate in bit/s/Hz."""


def spread(num_users: int, num_antennas: int = 4, num_subcarriers: int = 72, draws: int = 1) -> list[Complex]:
    azimuth_deg = tuple(np.linspace(-40, 40, num_users))
    return [ring_channel(azimuth_deg, num_antennas, num_subcarriers, seed) for seed in range(draws)]


def calls(demand: grs.Demand, channels: list[Complex], options: dict) -> Measured:
    began = time.process_time()
    value = np.mean([grs.optimize(demand, h, **at_snr(h, 20), **options).objective for h in channels])
    return (time.process_time() - began) / len(channels), float(value)


def frames(num_subcarriers: int, batch_size: int, receiver: str = "sic") -> Measured:
    """A slot of `Link.run` with one loading of the paper problem, and the bits that all units get."""
    h = ring_channel(num_subcarriers=num_subcarriers)
    design = grs.optimize(PAPER, h, decoding="sic", gap_db=1.5, **at_snr(h, 20))
    link, num_calls = grs.phy.Link(grs.phy.adapt(design, h), h, receiver=receiver), 64 // batch_size
    rng, began = np.random.default_rng(0), time.process_time()
    delivered = [sum(link.run(0.01, batch_size, rng=rng).rates.values()) for _ in range(num_calls)]
    return (time.process_time() - began) / (num_calls * batch_size), float(np.mean(delivered))


def adaptive_link(num_slots: int = 40) -> Measured:
    from sionna.phy.ofdm import ResourceGrid

    h = np.array([ring_channel(seed=seed) for seed in range(num_slots)])
    link = grs.phy.AdaptiveLink(PAPER, h, ResourceGrid(14, 72, 30e3))
    link.run(0.01, num_slots)  # Loads the kernels.
    began = time.process_time()
    report = link.run(0.01, num_slots, rng=np.random.default_rng(0))
    return (time.process_time() - began) / num_slots, float(report.goodput.mean())


def study(text: str) -> Measured:
    """Without its plots."""
    with tempfile.TemporaryDirectory() as folder, patch("grs_sionna.study.results.plots.draw_plots"):
        scenario = Path(folder, "scenario.toml")
        scenario.write_text(text)
        began = time.process_time()
        rows = grs.run_study(scenario, Path(folder, "out"), jobs=1)
        return time.process_time() - began, float(np.mean([row["objective"] for row in rows]))


def link_study(text: str) -> Measured:
    _load_link()
    return study(text)


@cache
def _load_link() -> None:
    study(FIVE_SCHEMES.replace("slots = 6", "slots = 1"))


def first_call() -> Measured:
    """A new process with an empty cache, imports and all."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, float(printed)


PROBLEMS = [
    ("3 users, 1 subcarrier, sic", unicast(3), spread(3, 4, 1, draws=10), SIC),
    ("3 users, 1 subcarrier, joint", unicast(3), spread(3, 4, 1, draws=10), {}),
    ("4 users, 1 subcarrier, sic", unicast(4), spread(4, 4, 1, draws=10), SIC),
    ("4 users, 1 subcarrier, joint", unicast(4), spread(4, 4, 1, draws=10), {}),
    ("the paper problem", PAPER, [ring_channel(seed=seed) for seed in range(10)], {}),
    ("16 users, noma-sic, 8 subcarriers", unicast(16), spread(16, 4, 8), {"scheme": "noma-sic", **MAX_MIN}),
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
CASES: list[tuple[str, Callable[[], Measured]]] = [
    *((name, partial(calls, *problem)) for name, *problem in PROBLEMS),
    ("a slot of AdaptiveLink", adaptive_link),
    ("a slot of Link, 72 subcarriers", partial(frames, 72, 1)),
    ("the same in a batch of 64", partial(frames, 72, 64)),
    ("the same with the joint receiver", partial(frames, 72, 64, "joint")),
    ("a slot of Link, 1,200 subcarriers", partial(frames, 1200, 1)),
    ("a study of five schemes with links", partial(link_study, FIVE_SCHEMES)),
    ("a study of two clusters", partial(link_study, TWO_CLUSTERS)),
    ("a study on statistics of cdl", partial(study, CDL_STATISTICS)),
    ("the first call", first_call),
]


def serve() -> None:
    """Measure each case whose number comes on standard input."""
    for line in sys.stdin:
        print(*CASES[int(line)][1](), flush=True)


def worker(tree: Path) -> subprocess.Popen:
    """This file, on the package of a tree."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(tree.resolve())}
    command, pipe = [sys.executable, str(Path(__file__).resolve()), "--serve"], subprocess.PIPE
    return subprocess.Popen(command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True)


def ask(process: subprocess.Popen, number: int) -> Measured:
    print(number, file=process.stdin, flush=True)
    seconds, value = map(float, process.stdout.readline().split())
    return seconds, value


def report(number: int, workers: list[subprocess.Popen]) -> str:
    turns: list[list[Measured]] = []
    while len(turns) < MOST_TURNS and sum(seconds for turn in turns for seconds, _ in turn) < ENOUGH_S:
        turns.append([ask(process, number) for process in workers])
    kept = turns[1:] or turns
    seconds, value = statistics.median(turn[0][0] for turn in kept), kept[0][0][1]
    line = f"{number:2} {CASES[number][0]:36}{seconds * 1e3:9.1f} ms {value:8.4f} bit/s/Hz"
    if len(workers) == 1:
        return line
    ratio = statistics.median(theirs[0] / ours[0] for ours, theirs in kept)
    return f"{line} {ratio:6.2f} times as quick, at {value / kept[0][1][1]:.2%} of the rate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", default=range(len(CASES)))
    parser.add_argument("--against", type=Path, metavar="TREE")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    with ExitStack() as stack:
        trees = filter(None, (Path(__file__).parents[1], arguments.against))
        workers = [stack.enter_context(worker(tree)) for tree in trees]
        for process in workers:  # Loads or compiles the usual kernels.
            ask(process, 0), ask(process, 6)
        for number in arguments.numbers:
            print(report(number, workers), flush=True)


if __name__ == "__main__":
    main()
