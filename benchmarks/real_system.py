"""The link under NR's rules: its share of the optimised rate, a wide slot's time, HARQ and the outer loop.

python -m benchmarks.real_system
"""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import grs_sionna as grs
from grs_sionna.study.running.tasks import Task, perform
from grs_sionna.study.scenario.reader import load_study

ONE_CURVE = {"sweep": {}, "system.snr_db": 20, "schemes": ["grs"], "curves": []}
FLAT_ESTIMATE = """
slots = 400
schemes = ["noma"]
requests = { 1 = [1], 2 = [2] }
system = { antennas = 4, subcarriers = 24, snr_db = 20 }
channel = { model = "iid", delay_spread_s = 1e-7 }
optimizer = { error_variance = 0.1 }
link = {}
"""


def rows(scenario: str | Path, overrides: dict[str, Any], jobs: int = 1) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as out:
        return grs.run_study(scenario, out, overrides=overrides, jobs=jobs)


def share_of_the_rate() -> None:
    print("The scenario nr at 20 dB, without the antenna limit, at a target of 0.01")
    changes = {"system.power_per_antenna": None, "link.target_bler": 0.01, "link.pilots": None}
    known, estimated = rows("nr", ONE_CURVE | changes | {"sweep.link.pilots": [False, True]})
    print(f"  goodput over the optimised rate, known channel {known['goodput'] / known['objective']:.3f}")
    print(f"  goodput with DMRS over that                    {estimated['goodput'] / known['goodput']:.3f}")


def wide_slot() -> None:
    print("Processor seconds for a slot of 273 resource blocks, 3 users and 8 antennas; median of 5")
    for name, changes in (
        ("known channel", {"system.power_per_antenna": None, "link.pilots": False}),
        ("DMRS and antenna limits", {}),
    ):
        scenario = load_study("nr", ONE_CURVE | changes | {"system.subcarriers": 3276}).first
        drawing, sending = [], []
        for slot in range(6):
            began = time.process_time()
            h = Task(0, scenario, (0,), (slot,)).true_channel(slot)
            drawn = time.process_time()
            perform(Task(0, scenario, (0,), (slot,), h={slot: h}))
            drawing.append(drawn - began)
            sending.append(time.process_time() - drawn)
        link, draw = (statistics.median(times[1:]) for times in (sending, drawing))
        print(f"  {name:24} design and link {link:.2f}, which is {link / draw:.1f} times Sionna's CDL draw")


def retransmissions() -> None:
    print("Goodput on a flat channel with an error variance of 0.1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flat.toml")
        path.write_text(FLAT_ESTIMATE)
        for most, target in ((1, 0.01), (1, 0.1), (4, 0.1), (4, 0.2)):
            [row] = rows(path, {"link.max_transmissions": most, "link.target_bler": target})
            print(
                f"  {most} transmissions, target {target:4}: {row['goodput']:.2f} ± {row['goodput_ci95']:.2f}"
                f" of {row['objective']:.2f}, bler {row['bler']:.3f}",
                flush=True,
            )


def outer_loop() -> None:
    print("The scenario mobility with 1l-rs in 2 drops of 100 slots, at a target of 0.1")
    changes = {"schemes": ["1l-rs"], "mobility.slots_per_drop": 100}
    for row in rows("mobility", changes | {"sweep.mobility.speed_m_s": [0, 0.83, 2.5, 8.3, 16.7]}):
        print(
            f"  {3.6 * row['mobility.speed_m_s']:3.0f} km/h: bler {row['bler']:.3f}, "
            f"residual {row['residual_bler']:.4f}, delay {row['delay_slots']:.2f} slots"
        )


if __name__ == "__main__":
    wide_slot()
    outer_loop()
    share_of_the_rate()
    retransmissions()
