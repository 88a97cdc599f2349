"""Where splitting pays in goodput: the demo's setting, with one thing changed at a time.

python -m benchmarks.gains [overlap] [closeness] [load] [error] [receivers]
"""

import csv
import sys
import tempfile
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
    return {"optimizer.error_variance": variance, "optimizer.num_samples": 32, "link.target_bler": 0.1}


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
    "error": {"Error variance 0.01": estimate(0.01), "Error variance 0.1": estimate(0.1)},
    "receivers": {f"{size} antennas at each user": {"system.rx_antennas": size} for size in (2, 4)},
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
FAIRNESS: dict[str, Overrides] = {
    "in each slot": {"slots": 20},
    "over time": {"slots": 120, "optimizer.fairness": "long-term", "scheduler.slots_per_drop": 30},
}


def goodputs(overrides: Overrides) -> dict[str, np.ndarray]:
    """Each curve's goodput for a tile of each message unit, `[drops, units]`. A drop may be one slot."""
    scenario = load_study("demo", overrides).first
    demand, found = scenario.demand, {}
    with tempfile.TemporaryDirectory() as out:
        grs.run_study("demo", out, overrides=overrides)
        with Path(out, "slots.csv").open() as file:
            for row in csv.DictReader(file):
                own = [float(row[f"goodput {{{demand.name(u)}}}"]) / demand.weights[u] for u in demand.units]
                found.setdefault(row["curve"], []).append(own)
    shape = (-1, scenario.slots_per_drop, len(demand.units))
    return {curve: np.reshape(slots, shape).mean(axis=1) for curve, slots in found.items()}


def least_mean(drops: np.ndarray) -> float:
    return float(drops.mean(axis=0).min())


def gain(ours: np.ndarray, theirs: np.ndarray) -> str:
    """In percent, with the half-width of a paired 95% interval by the jackknife over the drops."""
    number = len(ours)
    ratios = [least_mean(np.delete(ours, i, 0)) / least_mean(np.delete(theirs, i, 0)) for i in range(number)]
    half_width = stdtrit(number - 1, 0.975) * np.std(ratios) * np.sqrt(number - 1)
    return f"{100 * (least_mean(ours) / least_mean(theirs) - 1):+z.0f} ± {100 * half_width:.0f}"


def cells(overrides: Overrides) -> list[str]:
    found = goodputs(overrides)
    ours, unsplit = found["grs"], max((found[name] for name in UNSPLIT), key=least_mean)
    return [f"{least_mean(ours):.3f}", gain(ours, unsplit), gain(ours, found["1l-rs"])]


def main(axes: list[str]) -> None:
    if unknown := set(axes) - set(AXES):
        sys.exit(f"no axis is called {', '.join(sorted(unknown))}; choose from {', '.join(AXES)}")
    rows = {"The demo": {}} | {name: one for axis in axes or AXES for name, one in AXES[axis].items()}
    print("| Setting |", *(f"grs, {name} | over no splitting | over 1l-rs |" for name in FAIRNESS))
    for name, changes in rows.items():
        found = [cell for fairness in FAIRNESS.values() for cell in cells(BASE | fairness | changes)]
        print(f"| {' | '.join([name, *found])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
