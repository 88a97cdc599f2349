"""What processes that share a cache of kernels do when one is missing: take turns, and say so once."""

import gc
import multiprocessing
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from numba.core.caching import FunctionCache

NOTICE = "grs-sionna: compiling kernels on first use. `grs-sionna compile` does that ahead of time."
_LONGEST_WAIT_S, _POLL_S = 300.0, 0.02
_SAME_OCCASION_S = 600.0

_is_announced = False


@contextmanager
def in_turn(lock: Path) -> Iterator[None]:
    """Wait for any other process that holds the file. Where files cannot be locked, go ahead."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            file, began = stack.enter_context(lock.open("a")), time.monotonic()
            while time.monotonic() < began + _LONGEST_WAIT_S:  # The holder may have been suspended.
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # A fork may keep the file open.
                    break
                time.sleep(_POLL_S)
        yield


@contextmanager
def compiling() -> Iterator[None]:
    """Give notice, and pause the collector, which would walk the compiler's many objects again and again."""
    global _is_announced
    if not _is_announced and _is_first_of_family():
        with suppress(AttributeError, OSError, ValueError):  # Standard error may be missing or closed.
            sys.stderr.write(f"{NOTICE}\n")
            sys.stderr.flush()
    _is_announced, was_collecting = True, gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _is_first_of_family() -> bool:
    """A process and its workers speak once. A file beside the cache names the last that did."""
    head = str((multiprocessing.parent_process() or multiprocessing.current_process()).pid)
    with suppress(AttributeError, OSError, RuntimeError, ValueError):
        note = Path(FunctionCache(_is_first_of_family).cache_path, "announced")
        with in_turn(note):
            if note.read_text() == head and time.time() < note.stat().st_mtime + _SAME_OCCASION_S:
                return False
            note.write_text(head)
    return True
