"""Where splitting pays in goodput: the demo's setting, with one thing changed at a time.

python -m benchmarks.gains [overlap] [closeness] [load] [error] [receivers]
"""

import csv
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

import grs_sionna as grs
from grs_sionna.study.scenario.reader import load_study

Overrides = dict[str, Any]


def looking(*yaws_deg: float) -> Overrides:
    return {"viewports.directions_deg": {str(k): [yaw, 0] for k, yaw in enumerate(yaws_deg, start=1)}}


def estimate(variance: float) -> Overrides:
    """A strict target would waste most of a channel that is only estimated."""
    return {"optimizer.error_variance": variance, "optimizer.num_samples": 16, "link.target_bler": 0.1}


AXES: dict[str, dict[str, Overrides]] = {
    "overlap": {
        "No shared tiles": looking(-135, 45, 135, -45) | {"viewports.field_of_view_deg": [50, 90]},
        "Tiles shared within the pairs": looking(-120, -60, 60, 120),
    },
    "closeness": {
        "Users apart": {"channel.azimuth_deg": [-50, -15, 15, 50]},
        "All users together": {"channel.azimuth_deg": [0, 0, 0, 0]},
    },
    "load": {"16 antennas": {"system.antennas": 16}, "2 antennas": {"system.antennas": 2}},
    "error": {"Error variance 0.03": estimate(0.03)},
    "receivers": {"2 antennas at each user": {"system.rx_antennas": 2}},
}
UNSPLIT = ("noma", "noma-clustered")
"""The second contains "noma-sic" and "ofdma", also in the link."""
BASE: Overrides = {
    "seed": 2,
    "schemes": ["grs", "1l-rs", *UNSPLIT],
    "keep": ["slots"],
    "system.snr_db": 30,
    "system.subcarriers": 8,
    "link.symbols": 128,
}
BATCHES = 8
FAIRNESS: dict[str, Overrides] = {
    "in each slot": {"slots": 16},
    "over time": {"slots": 100, "optimizer.fairness": "long-term", "scheduler.slots_per_drop": 100},
}


def goodputs(overrides: Overrides) -> dict[str, np.ndarray]:
    """Each curve's goodput for a tile of each message unit, `[slots, units]`."""
    scenario = load_study("demo", overrides).first
    with tempfile.TemporaryDirectory() as out:
        grs.run_study("demo", out, overrides=overrides)
        with Path(out, "slots.csv").open() as file:
            rows = list(csv.DictReader(file))
    # One rare loss would move the mean of so few slots by 6%, for whichever scheme it happened to hit.
    are_rare = scenario.link.target_bler <= 0.001 and not scenario.has_drops
    left_out = {row["slot"] for row in rows if are_rare and int(row["block_errors"])}
    demand, found = scenario.demand, defaultdict(list)
    for row in (row for row in rows if row["slot"] not in left_out):
        own = [float(row[f"goodput {{{demand.name(unit)}}}"]) / demand.weights[unit] for unit in demand.units]
        found[row["curve"]].append(own)
    return {curve: np.array(slots) for curve, slots in found.items()}


def least_mean(slots: np.ndarray) -> float:
    return float(slots.mean(axis=0).min())


def gain(ours: np.ndarray, theirs: np.ndarray) -> str:
    """In percent, with the half-width of a paired 95% interval, from batch means over slots and units."""
    a, b = (np.array([one.mean() for one in np.array_split(slots, BATCHES)]) for slots in (ours, theirs))
    error = np.std(a - b * a.mean() / b.mean(), ddof=1) / np.sqrt(BATCHES) / b.mean()
    ratio = least_mean(ours) / least_mean(theirs)
    return f"{100 * (ratio - 1):+z.0f} ± {np.ceil(100 * stdtrit(BATCHES - 1, 0.975) * error):.0f}"


def cells(overrides: Overrides) -> list[str]:
    if {"optimizer.error_variance", "optimizer.fairness"} <= overrides.keys():  # These slots are slow.
        overrides = overrides | {"slots": 48, "scheduler.slots_per_drop": 48}
    found = goodputs(overrides)
    ours, unsplit = found["grs"], max((found[name] for name in UNSPLIT), key=least_mean)
    rivals = unsplit, found["noma"], found["1l-rs"]
    return [f"{least_mean(ours):.3f}", *(gain(ours, rival) for rival in rivals)]


def main(axes: list[str]) -> None:
    if unknown := set(axes) - set(AXES):
        sys.exit(f"no axis is called {', '.join(sorted(unknown))}; choose from {', '.join(AXES)}")
    rows = {"The demo": {}} | {name: one for axis in axes or AXES for name, one in AXES[axis].items()}
    print(
        "| Setting |", *(f"grs, {name} | over no splitting | over noma | over 1l-rs |" for name in FAIRNESS)
    )
    for name, changes in rows.items():
        found = [cell for fairness in FAIRNESS.values() for cell in cells(BASE | fairness | changes)]
        print(f"| {' | '.join([name, *found])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
