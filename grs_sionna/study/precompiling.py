"""Compiling the kernels ahead of time, by solving and sending a small problem of each kind."""

import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from grs_sionna.fading import draw_channels, iid
from grs_sionna.optimizer.entry_points import optimize, optimize_ergodic
from grs_sionna.splitting.demand import Demand
from grs_sionna.study.runner import run_study
from grs_sionna.study.running.workers import local_workers

_SCENARIO = """
slots = 1
schemes = ["1l-rs"]
unicast = { users = 2 }
system = { antennas = 2, subcarriers = 12, snr_db = 20 }
channel = { model = "iid" }
"""


def compile_kernels(jobs: int) -> None:
    """Fill the cache, in up to `jobs` processes."""
    parts = (_optimizer, _link)
    with local_workers(min(jobs, len(parts))) as runner:
        list(runner(_call, parts))


def _call(part: Callable[[], None]) -> None:
    part()


def _optimizer() -> None:
    demand = Demand({user: [user] for user in range(4)})
    for width in (1, 6, 12):
        h = draw_channels(iid(2, 4), width, rng=0)
        for objective in ("weighted-sum", "max-min"):
            optimize(demand, h, power=width, no=0.1, objective=objective)
    h = np.stack([draw_channels(iid(2, 4), 2, rng=seed) for seed in range(2)], axis=2)
    optimize(demand, h, power=2, no=0.1, scheme="noma", rx_antennas=2)
    optimize_ergodic(demand, iid(2, 4), num_subcarriers=1, power=1, no=0.1, scheme="noma")


def _link() -> None:
    links = ["rate = 1.0", 'receiver = "joint"', *(['standard = "nr"'] if find_spec("sionna") else [])]
    with tempfile.TemporaryDirectory() as folder:
        for number, link in enumerate(links):
            scenario = Path(folder, f"{number}.toml")
            scenario.write_text(f"{_SCENARIO}[link]\n{link}\n")
            run_study(scenario, Path(folder, str(number)), jobs=1)
