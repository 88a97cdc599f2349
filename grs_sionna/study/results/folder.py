"""A results folder: which study it belongs to, and the work finished so far."""

import io
import itertools
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from filelock import FileLock, Timeout

from grs_sionna._atomic import replacing
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.storage import read_design, save_design, write_design
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.manifest import MANIFEST, Manifest
from grs_sionna.study.running import behaviour
from grs_sionna.study.running.fingerprints import Fingerprint
from grs_sionna.study.running.records import ALL_SLOTS, Record
from grs_sionna.study.scenario.plan import Study

if TYPE_CHECKING:
    from grs_sionna.study.running.tasks import Outcome

DATABASE, LOCK = "progress.sqlite", ".lock"
_WRITTEN = (".sqlite", ".sqlite-journal", ".csv", ".png", ".pdf", ".svg", "channels", "designs")
"""How the names end that a study writes, beside its manifest."""
_WAYS_ON = "Choose another folder, or add --renew (renew=True), which moves them into a subfolder"

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS outcomes (
        point INTEGER, curve INTEGER, slot INTEGER, status TEXT, record TEXT, design BLOB,
        PRIMARY KEY (point, curve, slot)
    )
"""


class Folder:
    """The outcomes of one study. SQLite's transactions keep them whole through a kill or a full disk."""

    def __init__(self, path: Path, study: Study, database: sqlite3.Connection) -> None:
        self.path, self.study, self._database = path, study, database
        self._errors: dict[tuple[int, int], dict[int, int]] = {}

    def add(self, outcomes: Sequence["Outcome"]) -> None:
        """Store all of a task's outcomes, or none."""
        rows = []
        for one in outcomes:
            keep, blob = self.study.first.keep, io.BytesIO()
            if one.h is not None:
                with replacing(self._channel_path(one.point, one.curve, one.slot)) as file:
                    np.save(file, one.h)
            if one.design and "designs" in keep:
                save_design(one.design, self._design_path(one.point, one.curve, one.slot))
            if one.design and one.slot == ALL_SLOTS:
                write_design(one.design, blob)
            record = one.record
            rows.append(
                (one.point, one.curve, one.slot, record.status, record.model_dump_json(), blob.getvalue())
            )
        with self._database:
            self._database.executemany("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?, ?)", rows)
        for one in outcomes:
            if (errors := self._errors.get((one.point, one.curve))) is not None:
                errors.pop(one.slot, None)
                if one.record.link and one.record.link.blocks.failed:
                    errors[one.slot] = one.record.link.blocks.failed

    def num_slots(self, point: int, curve: int) -> int:
        """The slots that a curve has: all, or the fewest drops from the start that have enough block errors.

        While earlier slots are missing the number may still fall, so no slot beyond it is ever needed.
        """
        scenario = self.study.points[point].scenario
        if not scenario.link or not scenario.link.stop_after_errors:
            return scenario.slots
        found, length = 0, scenario.slots_per_drop
        for slot, errors in sorted(self._block_errors(point, curve).items()):
            found += errors
            if found >= scenario.link.stop_after_errors:
                return min((slot // length + 1) * length, scenario.slots)
        return scenario.slots

    def _block_errors(self, point: int, curve: int) -> dict[int, int]:
        """Slot -> its block errors, if it has any. Read once, since a run asks before each task."""
        if (point, curve) not in self._errors:
            query = "SELECT slot, record FROM outcomes WHERE point = ? AND curve = ?"
            rows = self._database.execute(query, (point, curve))
            links = ((slot, Record.model_validate_json(text).link) for slot, text in rows)
            self._errors[point, curve] = {
                slot: link.blocks.failed for slot, link in links if link and link.blocks.failed
            }
        return self._errors[point, curve]

    def finished(self, point: int, curve: int) -> Iterator[int]:
        """The slots that need no more work. One that failed, or lacks a file to be kept, is done again.

        So is the rest of its drop, and a drop that the end of an earlier run cut short.
        """
        length, end = self.study.points[point].scenario.slots_per_drop, self.num_slots(point, curve)
        for drop, group in itertools.groupby(self._stored(point, curve, end), lambda slot: slot // length):
            slots = list(group)
            if slots == [ALL_SLOTS] or len(slots) == min(length, end - drop * length):
                yield from slots

    def _stored(self, point: int, curve: int, end: int) -> Iterator[int]:
        scenario = self.study.points[point].scenario
        statistical = scenario.all_curves[curve].statistical
        keeps_designs = "designs" in scenario.keep and not scenario.all_curves[curve].is_bound
        query = (
            "SELECT slot, status FROM outcomes WHERE point = ? AND curve = ? AND slot < ? AND status != ? "
            "ORDER BY slot"
        )
        for slot, status in self._database.execute(query, (point, curve, end, "failed")):
            wanted = []
            if "channels" in scenario.keep and slot != ALL_SLOTS:
                wanted.append(self._channel_path(point, curve, slot))
            if keeps_designs and status == "ok" and statistical == (slot == ALL_SLOTS):
                wanted.append(self._design_path(point, curve, slot))
            if all(path.exists() for path in wanted):
                yield slot

    def is_complete(self) -> bool:
        """Whether no slot is left to compute."""
        for point, one in enumerate(self.study.points):
            for index, curve in enumerate(one.scenario.all_curves):
                needed = self.num_slots(point, index)
                if curve.statistical:  # Its one design, and the link's slots unless that is an outage.
                    needed = 1 + needed * bool(one.scenario.link and self.statistical_design(point, index))
                if sum(1 for _ in self.finished(point, index)) < needed:
                    return False
        return True

    def statistical_design(self, point: int, curve: int) -> Design | None:
        query = "SELECT design FROM outcomes WHERE point = ? AND curve = ? AND slot = ? AND status = 'ok'"
        row = self._database.execute(query, (point, curve, ALL_SLOTS)).fetchone()
        return read_design(io.BytesIO(row[0])) if row else None

    def records(self, point: int, curve: int) -> Iterator[tuple[int, Record]]:
        """The slots done so far, in order. Where no link is run, a statistical design stands for each."""
        scenario = self.study.points[point].scenario
        query = "SELECT slot, record FROM outcomes WHERE point = ? AND curve = ? AND slot < ? ORDER BY slot"
        for slot, text in self._database.execute(query, (point, curve, self.num_slots(point, curve))):
            record = Record.model_validate_json(text)
            if slot != ALL_SLOTS:
                yield slot, record
            elif not scenario.link or record.status != "ok":
                yield from ((each, record) for each in range(scenario.slots))
                return

    def _channel_path(self, point: int, curve: int, slot: int) -> Path:
        kind = "faded" if self.study.points[point].scenario.all_curves[curve].statistical else "slot"
        return self.path / "channels" / f"point-{point}" / f"{kind}-{slot}.npy"

    def _design_path(self, point: int, curve: int, slot: int) -> Path:
        name = "all-slots" if slot == ALL_SLOTS else f"slot-{slot}"
        return self.path / "designs" / f"point-{point}" / f"curve-{curve}" / f"{name}.npz"


@contextmanager
def claim_folder(
    path: Path, study: Study, fingerprints: dict[str, list[Fingerprint]] | None = None, *, renew: bool = False
) -> Iterator[Folder]:
    """Take `path` for a run of `study`: a new or empty folder, or one with earlier work of the same study.

    With `renew`, results of another study or behaviour move into a subfolder, and the run starts afresh.
    `fingerprints` are those of the study's functions, as in `Manifest`.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
        _refuse_strangers(path)
        lock = FileLock(path / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is using {path}; wait for it, or choose another folder") from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be a results folder: {error.strerror}") from None
    with lock:
        manifest = Manifest.of(study, fingerprints or {})
        earlier = Manifest.read(path) if (path / MANIFEST).exists() else manifest
        difference, outdated = manifest.difference(earlier), earlier.behaviour != manifest.behaviour
        if renew and (difference or outdated):
            _set_aside(path)
            earlier, outdated = manifest, False
        elif difference:
            raise InputError(f"{path} holds the results of another scenario ({difference}). {_WAYS_ON}")
        if not (path / MANIFEST).exists():  # A database without one would be taken for a stranger's.
            manifest.write(path)
        with _open_database(path) as database:
            folder = Folder(path, study, database)
            if outdated and not folder.is_complete():
                raise InputError(
                    f"{path} holds results of behaviour {earlier.behaviour}, which cannot be averaged with "
                    f"this release's of behaviour {manifest.behaviour}: "
                    f"{behaviour.differences_from(earlier.behaviour)}. {_WAYS_ON}"
                )
            manifest.after(earlier).write(path)
            yield folder


@contextmanager
def read_folder(path: Path) -> Iterator[Folder]:
    """Open a results folder to look at it. A run may be under way."""
    for name in (MANIFEST, DATABASE):
        if not (path / name).is_file():
            raise InputError(f"{path} is not a results folder: it has no {name}")
    with _open_database(path) as database:
        yield Folder(path, Manifest.read(path).study, database)


def _set_aside(path: Path) -> None:
    """Move a folder's results into `earlier-N` inside it, which is a results folder in its own right."""
    aside = next(one for number in itertools.count(1) if not (one := path / f"earlier-{number}").exists())
    aside.mkdir()
    # In this order the database has a manifest beside it, wherever a kill stops the move.
    shutil.copy2(path / MANIFEST, aside)
    for ending in _WRITTEN:
        for entry in list(path.glob(f"*{ending}")):
            entry.rename(aside / entry.name)
    (path / MANIFEST).unlink()


def _refuse_strangers(path: Path) -> None:
    names = sorted(entry.name for entry in path.iterdir() if not entry.name.startswith("."))
    # A batch system's log may be there before the run starts. Only what a study would write is at risk.
    if MANIFEST not in names and (taken := [name for name in names if name.endswith(_WRITTEN)]):
        raise InputError(f"{path} holds other results, such as {taken[0]}; choose a new or empty folder")


@contextmanager
def _open_database(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(path / DATABASE, timeout=60)) as database:
        try:
            database.execute(_SCHEMA)
            yield database
        except sqlite3.OperationalError as error:  # A full, failing or read-only disk.
            raise OSError(f"{path / DATABASE}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path / DATABASE} is damaged ({error}); delete it to start again") from None
