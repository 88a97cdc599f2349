"""A seeded cross of a real system's options, with every scheme."""

import os

import numpy as np
import pytest

import grs_sionna as grs

NUM_CASES = int(os.environ.get("GRS_CROSS_CASES", 6))
CASES = [(seed, 1) for seed in range(NUM_CASES)]
CASES += [(seed, 4 if seed % 7 == 6 else 2) for seed in (3, *range(6, NUM_CASES))]


def case(seed, rx_antennas=1):
    rng = np.random.default_rng([14, seed])
    is_nr, knowledge = seed % 2 == 0, ("exact", "estimate", "statistics")[seed % 3]
    link = {
        "standard": "nr" if is_nr else "free",
        "pilots": bool(rng.integers(2)),
        "max_transmissions": int(rng.choice([1, 2, 4])),
        "receiver": rng.choice(["sic", "joint"], p=[0.8, 0.2]).item(),
        "target_bler": 0.2,
        "fading_slots": 2,
        "cyclic_prefix": int(rng.choice([0, 2])),
        "guard_carriers": [int(rng.integers(2))] * 2,
    }
    optimizer = {
        "bundle": int(rng.choice([12, 24] if is_nr else [1, 5, 24])),
        "objective": rng.choice(["weighted-sum", "max-min", "proportional-fair"]).item(),
        "decoding": "sic",
        "tolerance": 0.02,
    }
    schemes = ["grs", "hrs", "1l-rs", "noma-clustered", "noma", "noma-sic", "ofdma"]
    if knowledge == "estimate":
        optimizer |= {"error_variance": 0.05, "num_samples": 8}
    if knowledge == "statistics":
        optimizer["csi"], schemes = "statistical", schemes[:-1]
    if knowledge != "statistics" and seed % 5 in (0, 3):
        optimizer["fairness"] = "long-term"
    if rx_antennas > 1:
        link["receiver"] = "sic"
        optimizer.setdefault("num_samples", 16)
    moving = {"speed_m_s": [0.0, 2.0, 8.0], "csi_delay_s": 1e-3, "slots_per_drop": 4}
    return {
        "slots": 4,
        "seed": seed,
        "schemes": schemes,
        "sweep": {},
        "requests": {"1": [1, 4], "2": [2, 4], "3": [3]},
        "system.subcarriers": 24,
        "system.rx_antennas": rx_antennas,
        "system.snr_db": float(rng.choice([10, 25])),
        "system.power_per_antenna": 0.25 if rng.integers(2) else None,
        "optimizer": optimizer,
        "link": link,
        "mobility": moving if seed % 4 < 2 else None,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rx_antennas"), CASES)
def test_every_scheme_delivers(seed, rx_antennas, tmp_path, monkeypatch):
    monkeypatch.setattr("grs_sionna.study.results.plots.draw_plots", lambda *_: [])
    rows = grs.run_study("mobility", tmp_path, overrides=case(seed, rx_antennas))
    assert [(row["failed"], row["slots"]) for row in rows] == [(0, 4)] * len(rows)
    # From statistics, a block on one fade of a narrow band gets far less than the ergodic rate.
    assert rows[0]["goodput"] > (0.05 if seed % 3 == 2 else 0.2) * rows[0]["objective"]
    assert np.mean([row["bler"] or 0 for row in rows]) < 0.5
    for row in rows:
        assert row["throughput"] <= row["goodput"] + 1e-9
        assert row["objective"] <= 1.05 * rows[0]["objective"]
        assert (row.get("residual_bler") or 0) <= (row["bler"] or 0)
