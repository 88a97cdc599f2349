"""The gain of splitting as the constraints of a real system are added, one after the other.

python -m benchmarks.constraints [apart] [close]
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

SLOTS_PER_DROP = 10
NR = {"standard": "nr", "mcs_table": 4, "target_bler": 0.1}
STEPS: dict[str, dict[str, Any]] = {
    "Gaussian codebooks, free beams": {},
    "bundles of 24": {"optimizer.bundle": 24},
    "a limit on each antenna": {"system.power_per_antenna": 0.25},
    "LDPC and QAM": {"link": {"target_bler": 0.1}},
    "transport blocks": {"link": NR},
    "DMRS": {"link": NR | {"pilots": True}},
    "3 km/h, 4 ms late, outer loop": {
        "mobility": {"speed_m_s": 0.83, "csi_delay_s": 4e-3, "slots_per_drop": SLOTS_PER_DROP}
    },
    "9 km/h": {"mobility.speed_m_s": 2.5},
    "HARQ": {"link.max_transmissions": 4},
    "30 km/h": {"mobility.speed_m_s": 8.3},
}
SETTINGS: dict[str, dict[str, Any]] = {
    "apart": {},
    "close": {"channel.azimuth_deg": [-5, 0, 5], "channel.spread_deg": 2},
}
START = {
    "slots": 60,
    "sweep": {},
    "system.subcarriers": 48,
    "optimizer.bundle": 1,
    "link": None,
    "mobility": None,
    "curves": [{"scheme": "noma", "solver": "rzf", "label": "rzf"}],
    "keep": ["slots"],
}
BASELINES = ("noma", "rzf", "noma-sic", "ofdma")


def by_drop(overrides: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each curve's rate, or its goodput net of pilots, in each group of `SLOTS_PER_DROP` slots."""
    with tempfile.TemporaryDirectory() as out:
        rows = grs.run_study("mobility", out, overrides=overrides)
        values = defaultdict(list)
        with Path(out, "slots.csv").open() as file:
            for slot in csv.DictReader(file):
                values[slot["curve"]].append(float(slot.get("goodput", slot["objective"])))
    net = {row["curve"]: row["throughput"] / row["goodput"] if row.get("goodput") else 1.0 for row in rows}
    return {
        name: net[name] * np.reshape(own, (-1, SLOTS_PER_DROP)).mean(axis=1) for name, own in values.items()
    }


def gain(ours: np.ndarray, theirs: np.ndarray) -> str:
    """In percent, with the half-width of a paired 95% interval."""
    ratio = ours.mean() / theirs.mean()
    error = np.std(ours - ratio * theirs, ddof=1) / np.sqrt(len(ours)) / theirs.mean()
    return f"{100 * (ratio - 1):+.0f} ± {100 * stdtrit(len(ours) - 1, 0.975) * error:.0f}"


def main(settings: list[str]) -> None:
    for setting in settings or SETTINGS:
        print(f"\n{setting}\n| Added | grs | 1l-rs | {' | '.join(BASELINES)} |")
        overrides = START | SETTINGS[setting]
        for step, changes in STEPS.items():
            overrides |= changes
            found = by_drop(overrides)
            ours = [f"{found[name].mean():.2f}" for name in ("grs", "1l-rs")]
            gains = [gain(found["grs"], found[name]) for name in BASELINES]
            print(f"| {' | '.join([step, *ours, *gains])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
