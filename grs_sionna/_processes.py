"""How many worker processes a pool may have."""

import sys

_MOST_ON_WINDOWS = 60
"""Windows waits on at most 63 handles at once. Python's pool needs two of them itself, and joblib's three."""


def pool_size(jobs: int) -> int:
    """`jobs`, or as many of them as the platform allows."""
    return min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
