"""The fast solver on exact ergodic rates against the paper's Algorithms 2 to 4."""

from functools import partial

import grs_sionna as grs
from benchmarks.measure import timed
from benchmarks.problems import PAPER
from grs_sionna.fading import iid, one_ring

CASES = {
    "one-ring, 1 group": (one_ring(4, (30, 30, 30), 10), ("ssca", "correlated")),
    "one-ring, 2 groups": (one_ring(4, (-30, 30, -30), 10), ("ssca", "correlated")),
    "one-ring, 3 groups": (one_ring(4, (-30, 0, 30), 10), ("ssca", "correlated")),
    "i.i.d.": (iid(4, 3), ("ssca", "iid")),
}


def main() -> None:
    grs.optimize_ergodic(PAPER, iid(1, 3), num_subcarriers=1, power=1, no=1, solver="iid")  # Loads CVXPY.
    for name, (covariance, solvers) in CASES.items():
        solve = partial(grs.optimize_ergodic, PAPER, covariance, num_subcarriers=72, power=72, no=0.01)
        fast, fast_time = timed(solve, repeats=5)
        print(f"{name}\n  {'fast':11}{fast.objective:.4f} in {fast_time:6.2f} s")
        for solver in solvers:
            design, seconds = timed(partial(solve, solver=solver))
            print(
                f"  {solver:11}{design.objective:.4f} in {seconds:6.2f} s: "
                f"{design.objective / fast.objective:.2%} of fast in {seconds / fast_time:.0f}x its time, "
                f"{design.stop_reason}"
            )


if __name__ == "__main__":
    main()
