"""The fast solver's default against the best of 20 long runs, on seeded random problems."""

import numpy as np

import grs_sionna as grs
from benchmarks.problems import at_snr, random_problem
from grs_sionna._arrays import Complex
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver.climber import Climber
from grs_sionna.optimizer.solver.problem import Problem
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.region import orders_by
from grs_sionna.splitting.schemes import general

SEEDS = range(2000, 2300)
"""The solver's constants were tuned on the seeds below 2000."""
LONG_RUNS, LONG_TOLERANCE = 20, 2e-5


def best_long_run(demand: grs.Demand, h: Complex, snr_db: float) -> float:
    """Independent runs with joint decoding, from other starts than the default's."""
    splitting, model = general(demand), SampleAverage(h[None] * 10 ** (snr_db / 20))
    problem = Problem(RateProgram(splitting, "weighted-sum"), model, joint=True)
    climber = Climber(problem, LONG_TOLERANCE, free_order=False)
    starts, rng = Starts(model, splitting.decodes), np.random.default_rng(1)
    beams = [starts.even(rng), *(starts.random(rng) for _ in range(LONG_RUNS - 1))]
    return max(climber.climb(w, orders_by(splitting.decodes)).value for w in beams)


def main() -> None:
    shares, converged = [], 0
    for seed in SEEDS:
        demand, h, snr_db = random_problem(seed)
        design = grs.optimize(demand, h, **at_snr(h, snr_db))
        shares.append(design.objective / best_long_run(demand, h, snr_db))
        converged += design.stop_reason is grs.StopReason.CONVERGED
    print(
        f"{len(shares)} problems, of which {converged} converged. The default's share of the best long run:"
    )
    print(f"  mean, with shares above 100% counted as 100%  {np.minimum(shares, 1).mean():.3%}")
    print(
        f"  least                                         {min(shares):.3%} (seed {SEEDS[np.argmin(shares)]})"
    )
    print(f"  most                                          {max(shares):.3%}")


if __name__ == "__main__":
    main()
