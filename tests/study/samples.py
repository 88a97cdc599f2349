"""A small scenario, and ways to run it and to read its results."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

from grs_sionna.coding.blocks import NO_BLOCKS
from grs_sionna.study.running.records import LinkRecord

SCENARIO = """\
seed = 3
slots = 3
schemes = ["grs", "ofdma"]

[requests]
1 = [1, 3]
2 = [2, 3]

[weights]
"1" = 2.0
"1,2" = 1.5

[system]
antennas = 2
subcarriers = 4
snr_db = 10

[channel]
model = "one-ring"
azimuth_deg = [10, 30]
spread_deg = 10
"""
COMMAND = [sys.executable, "-m", "grs_sionna"]
PATIENCE_S = 240
"""How long a test waits for another process before it gives up."""


def write(folder: Path, text: str = SCENARIO, name: str = "s.toml") -> Path:
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def command(*arguments, **options) -> subprocess.CompletedProcess:
    line = [*COMMAND, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def die(task) -> None:
    """What a worker does when the system takes its memory away."""
    os._exit(1)


def wait_until(condition) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def link_record(design, goodput, rates, blocks=NO_BLOCKS, mbps_per_rate=1.0, **more):
    """A made-up outcome of the link, with `rates` by message unit."""
    named = {design.demand.name(unit): rate for unit, rate in rates.items()}
    rest = {
        "user_blocks": {},
        "layer_blocks": {},
        "capped": 0.0,
        "settled": NO_BLOCKS,
        "total_delay": 0,
    } | more
    return LinkRecord(goodput=goodput, rates=named, blocks=blocks, mbps_per_rate=mbps_per_rate, **rest)
