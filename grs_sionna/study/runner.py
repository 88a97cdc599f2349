"""Running a study: find what is left to do, hand it out, store what comes back, and report."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import groupby, islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from grs_sionna._arrays import Mask, count
from grs_sionna.study.results.claim import claim_folder
from grs_sionna.study.results.folder import Folder
from grs_sionna.study.results.summary import Summary, summarise, write_tables
from grs_sionna.study.running.cluster import dask_workers
from grs_sionna.study.running.given_beams import BeamFunction, GivenBeams, named_functions
from grs_sionna.study.running.records import ALL_SLOTS
from grs_sionna.study.running.tasks import Task, perform
from grs_sionna.study.running.workers import Runner, local_workers
from grs_sionna.study.scenario.cautions import cautions, cautions_after
from grs_sionna.study.scenario.plan import Study
from grs_sionna.study.scenario.reader import load_study
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sizes import channel_bytes

Progress = Callable[[int, int], None]
"""Takes how many designs are done, earlier runs included, and how many the study needs."""

_DESIGNS_PER_TASK = 16
_LINKS_PER_TASK = 32
"""More for a statistical curve, whose loading every task designs anew."""
_BYTES_PER_TASK = 2**28


def run_study(
    scenario: str | PathLike[str],
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    renew: bool = False,
    beams: Mapping[str, BeamFunction | tuple[BeamFunction, Iterable[Any]]] | None = None,
) -> list[dict[str, Any]]:
    """Run a scenario as `grs-sionna run` does, computing only what `out` does not hold yet.

    Functions in `beams` follow these rules.

    - One may be a lambda or a trained model, and return an array or an eager tensor. It does not get what a
      `functools.partial` fills. For a model, the parameters of `forward` or `call` count.
    - The calling process draws its channels, whatever `jobs` and `scheduler` are. Rates and the link are
      computed on the workers. `grs-sionna plot` needs only the folder.
    - Beams of a wrong shape or over `power` stop the study with a `ValueError` that names the curve and the
      slot. An exception in the function stops it too.
    - The folder knows a function by its beams. Each run calls it on the first slot of every sweep point. If
      those beams are within about 0.01% of the ones stored under its label, the curve goes on. A change that
      leaves all of them alone goes unnoticed.
    - Under a new label, or if any of those beams differ, the function is called on the stored slots too, and
      results are reused only where all agree. So a network that was trained further counts as a new curve,
      and a function that draws random numbers must seed them to be continued.

    Args:
        scenario: a scenario file, or the name of a shipped one.
        out: the results folder.
        overrides: dotted key -> value, as `--set` gives them. None removes a key.
        jobs: the number of local processes. With more than one, a script must make this call under
            `if __name__ == "__main__":`.
        scheduler: the address of a Dask scheduler, whose workers then take the place of `jobs`.
        renew: if `out` holds results of an unrelated scenario or another behaviour, move them into a
            subfolder and start afresh.
        beams: label -> a function, for a further curve. It gets what the transmitter knows of a slot,
            `[users, subcarriers, antennas]`, and `power`, `no` and `demand` if it has parameters of those
            names. It returns `[layers, subcarriers, antennas]`, and runs in this process.
            With several `rx_antennas`, both have the further axis of `evaluate`.
            A pair `(function, layers)` says who decodes each beam, as for `evaluate`.

    Returns:
        The rows of `results.csv`. Slots that raised an error are counted in the column `failed`.

    Raises:
        ValueError: if the scenario, its files or the folder cannot be used, or given beams have a wrong
            shape or pass the power limit.

    >>> import tempfile
    >>> import grs_sionna as grs
    >>> small = {"slots": 1, "schemes": ["noma"], "system.subcarriers": 4, "system.snr_db": 10}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     [row] = grs.run_study("starter", out, overrides=small)
    >>> row["scheme"], row["slots"]
    ('noma', 1)
    """
    functions, layers = named_functions({} if beams is None else beams)
    study = load_study(scenario, overrides, layers)
    for line in cautions(study):
        warnings.warn(line, stacklevel=2)
    summaries = run(study, Path(out), count("jobs", jobs), scheduler, renew=renew, functions=functions)
    rows = [summary.row for summary in summaries]
    for line in cautions_after(study, rows):
        warnings.warn(line, stacklevel=2)
    return rows


def run(
    study: Study,
    out: Path,
    jobs: int,
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
    *,
    renew: bool = False,
    functions: Mapping[str, BeamFunction] | None = None,
) -> list[Summary]:
    """Finish `study` in `out`, and write its tables and plots. A run that is stopped writes its tables."""
    given = GivenBeams(study, functions or {})
    if scheduler is not None and not scheduler.strip():  # As from a shell variable that was never set.
        logging.getLogger(__name__).warning("The scheduler's address is empty, so the study runs locally.")
        scheduler = None
    with ExitStack() as workers:
        # Before the folder, so that a wrong address leaves none.
        run_all = workers.enter_context(dask_workers(scheduler) if scheduler else local_workers(jobs))
        with claim_folder(out, study, given, renew=renew) as folder:
            if _has_beams_by_point(study) and not folder.is_numbered_in_order:
                logging.getLogger(__name__).warning(
                    "{point} in the name of beams counts the sweep's points in their present order, which is "
                    "not the order in which this folder got them. So it differs from the numbers of the "
                    "subfolders, which kept.json lists. Check that each point has its own beams."
                )
            try:
                with workers.pop_all():
                    _compute(folder, given, run_all, progress)
            except BaseException:
                with suppress(OSError):  # A full disk must not hide why the run stopped.
                    write_tables(folder, summarise(folder))
                raise

            from grs_sionna.study.results.plots import draw_plots  # Matplotlib is of no use to the workers.

            summaries = summarise(folder)
            write_tables(folder, summaries)
            draw_plots(study, summaries, out)
    return summaries


def _has_beams_by_point(study: Study) -> bool:
    tables = {tuple(curve.beams for curve in point.scenario.all_curves) for point in study.points}
    return len(tables) > 1


def _compute(folder: Folder, given: GivenBeams, run_all: Runner, progress: Progress) -> None:
    wanted, done = _count(folder)
    total = sum(wanted.values())
    progress(done, total)
    # The link of a statistical curve needs its design, so it waits for the first stage.
    for stage in (_design_tasks(folder), _statistical_link_tasks(folder)):
        tasks = (folder.expect(given.added_to(task.self_contained())) for task in stage)
        for outcomes in run_all(perform, tasks):
            folder.add(outcomes)
            done += len(outcomes)
            for key in {(one.point, one.curve) for one in outcomes}:  # A curve may have ended early.
                before, wanted[key] = wanted[key], _num_wanted(folder, *key)
                total += wanted[key] - before
            progress(min(done, total), total)


def _count(folder: Folder) -> tuple[dict[tuple[int, int], int], int]:
    """(Point, curve) -> the outcomes that it needs, and how many of them all are there."""
    keys = [(point, index) for point, one in _scenarios(folder) for index in range(len(one.all_curves))]
    done = sum(1 for key in keys for _ in folder.finished(*key))
    return {key: _num_wanted(folder, *key) for key in keys}, done


def _num_wanted(folder: Folder, point: int, index: int) -> int:
    scenario = folder.study.points[point].scenario
    statistical = scenario.all_curves[index].statistical
    return statistical + (folder.num_slots(point, index) if scenario.link or not statistical else 0)


def _design_tasks(folder: Folder) -> Iterator[Task]:
    # Statistical designs take longest, so they go first and no worker is left with one at the end.
    for point, scenario in _scenarios(folder):
        for index, curve in enumerate(scenario.all_curves):
            if curve.statistical and ALL_SLOTS not in list(folder.finished(point, index)):
                yield Task(point, scenario, (index,), (ALL_SLOTS,))
    for point, scenario in _scenarios(folder):
        curves = [index for index, curve in enumerate(scenario.all_curves) if not curve.statistical]
        for some_curves, slots in _batches(folder, point, curves):
            yield Task(point, scenario, some_curves, slots)


def _statistical_link_tasks(folder: Folder) -> Iterator[Task]:
    for point, scenario in _scenarios(folder):
        for index in range(len(scenario.all_curves)) if scenario.link else ():
            if design := folder.statistical_design(point, index):
                for curves, slots in _batches(folder, point, [index]):
                    yield Task(point, scenario, curves, slots, design)


def _batches(
    folder: Folder, point: int, curves: list[int]
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """What is left of `curves`, as (curves, slots). A slot's curves stay together to share its channel."""
    scenario = folder.study.points[point].scenario
    left: Mask = np.ones((scenario.slots, len(curves)), dtype=bool)
    for column, index in enumerate(curves):
        left[folder.num_slots(point, index) :, column] = False
        left[np.fromiter((slot for slot in folder.finished(point, index) if slot >= 0), int), column] = False
    for which, alike in groupby(np.flatnonzero(left.any(axis=1)), lambda slot: left[slot].tolist()):
        wanted = tuple(index for index, needed in zip(curves, which, strict=True) if needed)
        size, slots = _slots_per_task(scenario, wanted), map(int, alike)
        while batch := tuple(islice(slots, size)):
            # Tasks are made as workers fall free, so a curve may have found its errors in the meantime.
            ends = {index: folder.num_slots(point, index) for index in wanted}
            if not (going := tuple(index for index in wanted if batch[0] < ends[index])):
                break
            yield going, batch


def _slots_per_task(scenario: Scenario, indices: tuple[int, ...]) -> int:
    """Whole drops: enough that handing out a task costs little, and so few that little is lost with one."""
    curves = [scenario.all_curves[index] for index in indices]
    slow = any(curve.solver == "cccp" or scenario.has_estimate(curve) for curve in curves)
    wanted = 1 if slow else (_LINKS_PER_TASK if curves[0].statistical else _DESIGNS_PER_TASK) // len(curves)
    fitting = min(wanted, _BYTES_PER_TASK // sum(channel_bytes(scenario, curve) for curve in curves))
    return max(1, fitting // scenario.slots_per_drop) * scenario.slots_per_drop


def _scenarios(folder: Folder) -> Iterator[tuple[int, Scenario]]:
    return enumerate(point.scenario for point in folder.study.points)
