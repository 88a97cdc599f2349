"""The default against the best that long runs, tight tolerances and `cccp` find, on seeded random problems.

Arguments give a range of seeds.
"""

import sys
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

import grs_sionna as grs
from benchmarks.problems import at_snr, varied_problem
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.splitting.schemes import SCHEMES
from tests.slots import with_one_memory

SEEDS = range(2450, 2600)
"""The solver's constants were tuned on the seeds below 2450."""
LONG = {"num_starts": 8, "tolerance": 1e-4, "seed": 1}
CCCP_UP_TO = 4
"""Users times subcarriers."""


def shares(seed: int) -> dict[str, float]:
    """Scheme -> the default's share of the best. A refusal counts as 0 where anything else found a design."""
    demand, h, snr_db, objective = varied_problem(seed)
    num_users, found = len(demand.users), {}
    optimize = with_one_memory(slot_csit(h))
    for scheme in SCHEMES:
        options = {"scheme": scheme, "objective": objective, "decoding": "joint" if num_users <= 3 else "sic"}
        if scheme == "grs" and num_users > 5:
            options["max_layers"] = len(demand.units) + 4
        solve = partial(optimize, demand, **options, **at_snr(h, snr_db))
        values = [0.0, 0.0, 0.0]
        with suppress(grs.InfeasibleError):
            values[0] = solve().objective
        with suppress(grs.InfeasibleError):
            values[1] = solve(**LONG).objective
        if scheme != "ofdma" and num_users * h.shape[1] <= CCCP_UP_TO and num_users <= 3:
            with suppress(grs.InfeasibleError):
                values[2] = solve(solver="cccp").objective
        if max(values) > 0:
            found[scheme] = values[0] / max(values)
    return found


def main(seeds: range) -> None:
    by_scheme: dict[str, dict[int, float]] = defaultdict(dict)
    for seed in seeds:
        found = shares(seed)
        print(seed, *(f"{scheme} {share:.4f}" for scheme, share in found.items()), sep="  ", flush=True)
        for scheme, share in found.items():
            by_scheme[scheme][seed] = share
    for scheme, found in by_scheme.items():
        worst = ", ".join(f"{found[seed]:.2%} (seed {seed})" for seed in sorted(found, key=found.get)[:3])
        mean = np.mean([*found.values()])
        under = sum(share < 0.985 for share in found.values())
        print(f"{scheme:15}{len(found)} problems, mean {mean:.3%}, {under} under 98.5%; least: {worst}")


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS)
