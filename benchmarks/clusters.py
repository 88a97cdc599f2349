"""Clustered NOMA with the clusters that it finds, against naming every partition in turn.

Arguments give a range of seeds.
"""

import sys
from functools import partial
from typing import Any

import numpy as np

import grs_sionna as grs
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.splitting.clusters import partitions
from tests.slots import with_one_memory

SEEDS = range(200, 300)
"""The search was tuned on the seeds below 160."""


def problem(seed: int) -> tuple[grs.Demand, np.ndarray, dict[str, Any]]:
    """Near and far users in up to three directions, a third of the time with shared messages."""
    rng = np.random.default_rng([77, seed])
    num_users, num_antennas, width = (3, 4, 5, 5)[seed % 4], rng.choice([2, 3, 4]), rng.choice([1, 1, 4, 8])
    requests = {k: [k] for k in range(num_users)}
    for message in ("a", "b") if rng.random() < 0.35 else ():
        for k in rng.choice(num_users, 2, replace=False).tolist():
            requests[k].append(message)
    objective = str(rng.choice(["max-min", "max-min", "proportional-fair", "weighted-sum"]))
    weights = {k: rng.uniform(1, 3) for k in requests} if objective == "weighted-sum" else None
    azimuths = rng.choice([-35, 0, 35], num_users) + rng.uniform(-4, 4, num_users)
    spread, gains = rng.choice([3, 10, 40]), rng.uniform(-15, 0, num_users)
    covariance = grs.fading.one_ring(num_antennas, azimuths, spread, gain_db=gains)
    options = {"power": width, "no": 10 ** -rng.choice([1.0, 2, 3]), "objective": objective}
    return grs.Demand(requests, weights), grs.fading.draw_channels(covariance, width, rng=seed), options


def share(seed: int) -> float:
    demand, h, options = problem(seed)
    solve = partial(with_one_memory(slot_csit(h)), demand, scheme="noma-clustered", decoding="sic", **options)
    return solve().objective / max(solve(clusters=one).objective for one in partitions(demand.users))


def main(seeds: range) -> None:
    shares = {seed: share(seed) for seed in seeds}
    under = ", ".join(f"{value:.1%} (seed {seed})" for seed, value in shares.items() if value < 0.99)
    values = [*shares.values()]
    print(f"{len(values)} problems: mean {np.mean(values):.2%}, least {min(values):.2%}")
    print(f"Under 99%: {under or 'none'}")


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS)
