"""The problems that the optimiser's benchmarks run on."""

from itertools import combinations

import numpy as np

import grs_sionna as grs
from grs_sionna._arrays import Complex
from grs_sionna.fading import draw_channels, iid, one_ring

PAPER_REQUESTS = {1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]}
PAPER = grs.Demand(PAPER_REQUESTS, dict.fromkeys(grs.Demand(PAPER_REQUESTS).units, 1 / 7))
TOGETHER, APART = (30, 30, 30), (-30, 0, 30)
DEMAND_KINDS = ("unicast", "unicast with common", "single group", "multi-group", "all groups", "random")


def unicast(num_users: int) -> grs.Demand:
    return grs.Demand({k: [k] for k in range(num_users)})


def ring_channel(
    azimuth_deg: tuple[float, ...] = TOGETHER,
    num_antennas: int = 4,
    num_subcarriers: int = 72,
    seed: int = 0,
) -> Complex:
    """A one-ring draw with a half-width of 10 degrees. The defaults are the paper problem's."""
    return draw_channels(one_ring(num_antennas, azimuth_deg, 10), num_subcarriers, rng=seed)


def at_snr(h: Complex, snr_db: float) -> dict[str, float]:
    """The `power` and `no` of an SNR."""
    return {"power": float(h.shape[1]), "no": 10 ** (-snr_db / 10)}


def random_problem(seed: int) -> tuple[grs.Demand, Complex, float]:
    """A demand, a channel and an SNR in dB."""
    rng = np.random.default_rng([7, seed])
    users = range(int(rng.choice([1, 2, 3, 4], p=[0.1, 0.25, 0.35, 0.3])))
    everyone, alone = [tuple(users)], [(k,) for k in users]
    groups = [group for size in users for group in combinations(users, size + 1)]
    label = rng.integers(2, size=len(users))
    chosen = [group for group in groups if rng.random() < 0.4]
    units = {
        "unicast": alone,
        "unicast with common": alone + everyone,
        "single group": everyone,
        "multi-group": [tuple(np.flatnonzero(label == i).tolist()) for i in set(label)],
        "all groups": groups,
        "random": chosen + [(k,) for k in users if not any(k in group for group in chosen)],
    }[DEMAND_KINDS[seed % len(DEMAND_KINDS)]]
    demand = grs.Demand(
        {k: [unit for unit in units if k in unit] for k in users},
        {unit: float(2 ** rng.uniform(-1.5, 1.5)) for unit in dict.fromkeys(units)},
    )
    num_antennas, num_subcarriers = int(rng.choice([1, 2, 3, 4, 8, 16, 32])), int(rng.choice([1, 4, 16, 72]))
    gain_db = -rng.uniform(0, rng.choice([5, 25]), len(users))
    if rng.random() < 0.5:
        covariance = iid(num_antennas, len(users), gain_db=gain_db)
    else:
        azimuth_deg = rng.uniform(-1, 1, len(users)) * rng.choice([10, 60])
        covariance = one_ring(num_antennas, azimuth_deg, rng.uniform(2, 20), gain_db=gain_db)
    return demand, draw_channels(covariance, num_subcarriers, rng=rng), float(rng.uniform(-10, 70))


def varied_problem(seed: int) -> tuple[grs.Demand, Complex, float, str]:
    """A `random_problem` or one of up to 16 users, with any objective, uneven weights and minimum rates."""
    demand, h, snr_db = random_problem(seed)
    rng = np.random.default_rng([8, seed])
    if seed % 5 == 0:
        num_users, snr_db = int(rng.choice([5, 6, 8, 12, 16])), float(rng.uniform(0, 30))
        azimuth_deg, gain_db = rng.uniform(-60, 60, num_users), -rng.uniform(0, 15, num_users)
        covariance = one_ring(int(rng.choice([2, 4, 8])), azimuth_deg, rng.uniform(5, 30), gain_db=gain_db)
        h = draw_channels(covariance, int(rng.choice([16, 24])), rng=rng)
        demand = grs.Demand(unicast(num_users).requests, dict(enumerate(2 ** rng.uniform(-1, 1, num_users))))
    weights, min_rates = dict(demand.weights), {}
    if rng.random() < 0.3:
        weights[demand.units[rng.integers(len(weights))]] = max(weights.values()) / 1000
    if rng.random() < 0.3:  # A part of what each unit would get from an equal share of the time.
        weakest = np.log2(1 + 10 ** (snr_db / 10) * (np.abs(h) ** 2).sum(axis=2)).mean(axis=1).min()
        min_rates = {unit: weakest / len(weights) * rng.uniform(0, 0.8) ** 2 for unit in demand.units}
    objective = rng.choice(["weighted-sum", "max-min", "proportional-fair"]).item()
    return grs.Demand(demand.requests, weights, min_rates), h, snr_db, objective
