"""Timing and memory for the benchmarks."""

import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable

from grs_sionna import Design

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024
"""The unit of `ru_maxrss`."""


def timed(solve: Callable[[], Design], repeats: int = 1) -> tuple[Design, float]:
    """The design and the median wall time in seconds. Several repeats leave compilation out of the median."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        design = solve()
        times.append(time.perf_counter() - began)
    return design, statistics.median(times)


def peak_bytes(solve: Callable[[], Design]) -> int:
    """The most memory that Python and NumPy held at once during the call."""
    tracemalloc.start()
    try:
        solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
