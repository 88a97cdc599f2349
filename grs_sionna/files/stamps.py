"""Telling that a file has changed, without reading it."""

import os
from pathlib import Path

Stamp = tuple[int, int] | None


def stamp(path: Path) -> Stamp:
    """What changes when a file is written again."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if os.path.isfile(path) else None
