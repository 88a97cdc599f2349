"""How the command line scales: with processes, with slots, and before it has any work to do.

Run it on an otherwise idle machine with at least 2 cores: `python -m benchmarks.study`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import MAXRSS_BYTES, ONE_THREAD

_LONG_STUDY_S = 80
"""How long the long study should take one process, so that starting up and plotting are a small part."""


def measure(*arguments: str) -> tuple[float, float]:
    """The seconds that a command takes, and the peak memory of its largest process in MiB."""
    line = [sys.executable, "-m", "grs_sionna", *arguments]
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(line, stdout=log, stderr=log, env=os.environ | ONE_THREAD)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{' '.join(line)} failed:\n{log.read()}")
    return seconds, usage.ru_maxrss * MAXRSS_BYTES / 2**20


def run_starter(slots: int, jobs: int) -> tuple[float, float, str]:
    """Seconds, MiB and `results.csv` of the optimiser-only starter scenario at 20 dB."""
    with tempfile.TemporaryDirectory() as out:
        settings = ["--set", f"slots={slots}", "--set", "system.snr_db=20"]
        seconds, memory = measure("run", "starter", "--out", out, "--jobs", str(jobs), *settings)
        return seconds, memory, Path(out, "results.csv").read_text(encoding="utf-8")


def main() -> None:
    for command in ("--help", "list", "check demo"):
        seconds = statistics.median(measure(*command.split())[0] for _ in range(5))
        print(f"grs-sionna {command}: {seconds:.2f} s (median of 5)")

    run_starter(1, jobs=1)  # Fills Numba's cache.
    per_slot = (run_starter(41, jobs=1)[0] - run_starter(1, jobs=1)[0]) / 40
    slots = 10 * max(1, round(_LONG_STUDY_S / max(per_slot, 0.01) / 10))
    _, small_memory, _ = run_starter(slots // 10, jobs=1)
    alone, memory, results = run_starter(slots, jobs=1)
    shared, _, shared_results = run_starter(slots, jobs=2)
    if shared_results != results:
        raise SystemExit("2 jobs gave another results.csv than 1 job")
    print(
        f"{slots} slots of 4 schemes: 1 job {alone:.1f} s, 2 jobs {shared:.1f} s, "
        f"{alone / shared:.2f} times the speed"
    )
    print(
        f"Peak memory: {small_memory:.0f} MiB at {slots // 10} slots, {memory:.0f} MiB at {slots}, "
        f"{memory / small_memory:.2f} times as much"
    )


if __name__ == "__main__":
    main()
