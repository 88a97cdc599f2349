"""Where tasks run: in this process or in local ones, and how any workers are kept busy."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from grs_sionna._processes import pool_size
from grs_sionna.study.errors import StudyStoppedError

Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like `map`, but with the results in the order in which they finish."""

_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)
_POLL_S = 0.5
_TASKS_PER_WORKER = 2  # One running and one waiting, so that no worker idles and memory stays flat.


def available_cores() -> int:
    """The cores that this process may use, which under Slurm are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_workers(jobs: int) -> Iterator[Runner]:
    """`jobs` processes of one thread each, or this process if `jobs` is 1."""
    if jobs == 1:
        yield map
        return
    jobs = pool_size(jobs)
    # Spawned, because TensorFlow and BLAS do not survive a fork.
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, initializer=_start_worker, initargs=(lifeline,))
    try:
        yield partial(unordered, pool, lambda: jobs)
    except BrokenProcessPool:
        raise StudyStoppedError("a worker process died; if memory ran out, use fewer jobs") from None
    finally:
        held_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def unordered(
    executor: Executor, num_workers: Callable[[], int], function: Callable[[Any], Any], tasks: Iterable[Any]
) -> Iterator[Any]:
    """A `Runner` on `executor`. It hands out no task while there is no worker to take it."""
    running: set[Future[Any]] = set()
    for task in tasks:
        while len(running) >= _TASKS_PER_WORKER * num_workers():
            yield from _finished(running)
        running.add(executor.submit(function, task))
    while running:
        num_workers()  # A cluster that has lost its workers says so.
        yield from _finished(running)


def _finished(running: set[Future[Any]]) -> Iterator[Any]:
    """Take results out of `running`. It gives up soon, so that a cluster's changes are noticed."""
    if not running:
        time.sleep(_POLL_S)
    wait(running, timeout=_POLL_S, return_when=FIRST_COMPLETED)
    for future in [future for future in running if future.done()]:
        running.remove(future)
        yield future.result()


def _start_worker(lifeline: Any) -> None:
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_when_cut, args=(lifeline,), daemon=True).start()


def _exit_when_cut(lifeline: Any) -> None:
    """The pipe closes however the parent ends, even by SIGKILL, so no worker is left computing for nobody."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(0)
