"""A results folder: which study it belongs to, and the work finished so far."""

import hashlib
import io
import json
import platform
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from grs_sionna._atomic import replacing
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.storage import read_design, save_design, write_design
from grs_sionna.study.errors import InputError
from grs_sionna.study.running.records import ALL_SLOTS, Record
from grs_sionna.study.scenario.plan import Study, value_text
from grs_sionna.study.scenario.sources import own_file

if TYPE_CHECKING:
    from grs_sionna.study.running.tasks import Outcome

FORMAT = 1
MANIFEST, DATABASE, LOCK = "study.json", "progress.sqlite", ".lock"
_PACKAGES = (
    "grs-sionna",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "sionna",
    "sionna-no-rt",
    "tensorflow",
    "torch",
)
_FREE_KEYS = {"slots", "title", "keep"}
"""The keys that no slot's result depends on."""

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

    def add(self, outcomes: Iterable["Outcome"]) -> None:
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

    def finished(self, point: int, curve: int) -> Iterator[int]:
        """The slots that need no more work. One that failed, or lacks a file to be kept, is done again."""
        scenario = self.study.points[point].scenario
        statistical = scenario.all_curves[curve].statistical
        query = "SELECT slot, status FROM outcomes WHERE point = ? AND curve = ? AND slot < ? AND status != ?"
        for slot, status in self._database.execute(query, (point, curve, scenario.slots, "failed")):
            wanted = []
            if "channels" in scenario.keep and slot != ALL_SLOTS:
                wanted.append(self._channel_path(point, curve, slot))
            if "designs" in scenario.keep and status == "ok" and statistical == (slot == ALL_SLOTS):
                wanted.append(self._design_path(point, curve, slot))
            if all(path.exists() for path in wanted):
                yield slot

    def statistical_design(self, point: int, curve: int) -> Design | None:
        query = "SELECT design FROM outcomes WHERE point = ? AND curve = ? AND slot = ? AND status = 'ok'"
        row = self._database.execute(query, (point, curve, ALL_SLOTS)).fetchone()
        return read_design(io.BytesIO(row[0])) if row else None

    def records(self, point: int, curve: int) -> Iterator[tuple[int, Record]]:
        """The slots done so far, in order. Where no link is run, a statistical design stands for each."""
        scenario = self.study.points[point].scenario
        query = "SELECT slot, record FROM outcomes WHERE point = ? AND curve = ? AND slot < ? ORDER BY slot"
        for slot, text in self._database.execute(query, (point, curve, scenario.slots)):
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
def claim_folder(path: Path, study: Study) -> Iterator[Folder]:
    """Take `path` for a run of `study`: a new or empty folder, or one with earlier work of the same study."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        _refuse_strangers(path)
        lock = FileLock(path / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is using {path}; wait for it, or choose another folder") from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be a results folder: {error.strerror}") from None
    with lock:
        files = dict.fromkeys(own_file(point.scenario) for point in study.points)
        digests, versions = [_sha256(file) for file in files if file], [_versions()]
        if (path / MANIFEST).exists():
            earlier, manifest = _read_manifest(path)
            difference = _difference(earlier, study)
            if difference or manifest["file_sha256"] != digests:
                raise InputError(
                    f"{path} holds the results of another scenario "
                    f"({difference or 'the channel file has changed'}). Choose another folder, or delete it"
                )
            versions = manifest["versions"] + [one for one in versions if one not in manifest["versions"]]
        with replacing(path / MANIFEST, encoding="utf-8") as file:
            manifest = {"format": FORMAT, "versions": versions, "file_sha256": digests, **study.to_json()}
            json.dump(manifest, file, indent=1, ensure_ascii=False)
        with _open_database(path) as database:
            yield Folder(path, study, database)


@contextmanager
def read_folder(path: Path) -> Iterator[Folder]:
    """Open a results folder to look at it. A run may be under way."""
    for name in (MANIFEST, DATABASE):
        if not (path / name).is_file():
            raise InputError(f"{path} is not a results folder: it has no {name}")
    with _open_database(path) as database:
        yield Folder(path, _read_manifest(path)[0], database)


def _refuse_strangers(path: Path) -> None:
    names = sorted(entry.name for entry in path.iterdir() if not entry.name.startswith("."))
    # A batch system's log may be there before the run starts. Only what a study would write is at risk.
    ours = (".csv", ".png", ".pdf", ".svg", ".sqlite", "channels", "designs")
    if MANIFEST not in names and (taken := [name for name in names if name.endswith(ours)]):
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


def _read_manifest(path: Path) -> tuple[Study, dict[str, Any]]:
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        if manifest["format"] <= FORMAT and manifest["points"]:
            return Study.from_json(manifest), manifest
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path / MANIFEST} is damaged, or was not written by grs-sionna") from None
    raise InputError(
        f"{path} has format {manifest['format']}, and this release reads up to {FORMAT}; upgrade"
    )


def _difference(earlier: Study, study: Study) -> str | None:
    """The first setting in which two studies differ, in words."""
    if earlier.swept != study.swept or len(earlier.points) != len(study.points):
        return "its sweep differs"
    for old, new in zip(earlier.points, study.points, strict=True):
        if old.scenario.demand.users != new.scenario.demand.users:
            return "its users differ"
        there, here = (dict(_leaves(one.scenario.model_dump(exclude=_FREE_KEYS))) for one in (old, new))
        for key in there | here:
            # A file is known by its content, so that it may move.
            is_file = key in ("channel.path", "channel.scene") and own_file(old.scenario)
            if there.get(key) != here.get(key) and not is_file:
                was, now = (value_text(side[key]) if key in side else "not set" for side in (there, here))
                return f"{key} is {was} there and {now} here"
    return None


def _leaves(table: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
