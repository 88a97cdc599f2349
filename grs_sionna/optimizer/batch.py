"""Designing many slots at once."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, count, noise_by_user
from grs_sionna._processes import pool_size
from grs_sionna.optimizer.axes import checked_channel
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.entry_points import optimize
from grs_sionna.optimizer.request import Request, takes_options
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.demand import Demand

_START_UP_S, _HAND_OVER_S = 6.0, 0.1
"""The work that pays for starting processes, and for using those that are there."""
_KEPT_S = 240.0
"""Idle processes stay a little longer than this."""
_last_used = -math.inf


@takes_options
def optimize_batch(
    demand: Demand,
    h: ArrayLike,
    *,
    error_variance: ArrayLike = 0.0,
    num_samples: int | None = None,
    rx_antennas: int | None = None,
    jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Design | None]:
    """The designs that `optimize` gives for each item of a batch. An infeasible item gets None.

    Args:
        h: the channels, complex `[batch, users, subcarriers, antennas]`; see `phy.from_h_freq`.
        error_variance, num_samples, rx_antennas: as for `optimize`, and the same for all items.
        jobs: the number of processes. By default all cores are used once the work is worth starting them.
            That takes some seconds. They stay for some minutes, so that later calls begin at once.
        progress: whether to show a progress bar.
        options: see below. `no` may also be `[batch, users]` or `[batch, 1]`.

    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[[1.0]]], [[[3.0**0.5]]]]
    >>> [round(design.objective, 4) for design in grs.optimize_batch(demand, h, power=1.0, no=1.0)]
    [1.0, 2.0]
    """
    channels = checked_channel("h", h, rx_antennas, "batch")
    for_one_item: dict[str, Any] = options | {"no": 1.0} if "no" in options else options
    request = Request(demand, **for_one_item)
    noise = noise_by_user(options["no"], len(channels), len(demand.users))
    noises = [tuple(row) if np.ndim(options["no"]) else row[0] for row in noise]
    options |= {"layers": request.layers, "error_variance": error_variance, "num_samples": num_samples}
    options |= {"clusters": request.clusters}  # The caller's may be an iterator, which is now used up.
    options["rx_antennas"] = rx_antennas
    items = [(demand, channel, options | {"no": no}) for channel, no in zip(channels, noises, strict=True)]
    designs = []
    with _bar(len(items), progress) as advance:
        for design in _designs(items, None if jobs is None else count("jobs", jobs)):
            designs.append(design)
            advance()
    return designs


def _design(demand: Demand, h: Complex, options: dict[str, Any]) -> Design | None:
    try:
        return optimize(demand, h, **options)
    except InfeasibleError:
        return None


def _designs(
    items: list[tuple[Demand, Complex, dict[str, Any]]], jobs: int | None
) -> Iterator[Design | None]:
    """The first item is done here, which checks the arguments and compiles the kernels for all processes."""
    global _last_used
    yield _design(*items[0])
    done, began = 1, time.monotonic()
    worth_it = _HAND_OVER_S if began - _last_used < _KEPT_S else _START_UP_S
    while done < len(items) and jobs in (None, 1):
        left_s = (time.monotonic() - began) / max(done - 1, 1) * (len(items) - done)
        if jobs is None and left_s > worth_it and done + 1 < len(items):
            break
        yield _design(*items[done])
        done += 1
    if done < len(items):
        from joblib import Parallel, cpu_count, delayed, parallel_config

        jobs = pool_size(jobs or cpu_count())
        size = max(len(items) // (32 * jobs), 1)  # Small, so that all end at about one time.
        with parallel_config("loky", inner_max_num_threads=1):
            yield from Parallel(jobs, return_as="generator", batch_size=size)(
                delayed(_design)(*item) for item in items[done:]
            )
        _last_used = time.monotonic()


@contextmanager
def _bar(total: int, is_shown: bool) -> Iterator[Callable[[], None]]:
    if not is_shown:
        yield lambda: None
        return
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn()) as bar:
        task = bar.add_task("Designs", total=total)
        yield lambda: bar.advance(task)
