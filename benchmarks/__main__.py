"""Runs each benchmark in a process of its own, on one thread."""

import os
import subprocess
import sys

from benchmarks.measure import ONE_THREAD

NAMES = (
    "speed",
    "slow_cases",
    "quality",
    "clusters",
    "scale",
    "ergodic",
    "link",
    "error_rates",
    "cross",
    "throughput",
    "batch",
    "study",
    "pilots",
    "real_system",
    "gains",
    "constraints",
    "streams",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark is called {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    status = 0
    for name in names or NAMES:
        print(f"\n== {name} ==", flush=True)
        status |= subprocess.call(
            [sys.executable, "-u", "-m", f"benchmarks.{name}"], env=os.environ | ONE_THREAD
        )
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
