"""`progress.sqlite`: the slots of each series. Transactions keep them whole through a kill or a full disk.

A program that reads the database blocks its writers. SQLite's write-ahead log would not, but fails on the
network file systems of clusters. So rows that cannot be written at once wait in files beside the database.
"""

import heapq
import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from grs_sionna._atomic import replacing
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.catalogue import Place

DATABASE, WAITING = "progress.sqlite", ".waiting"
_READ_PATIENCE_MS = 10_000
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS outcomes (
        point INTEGER, curve INTEGER, slot INTEGER, status TEXT, record TEXT, design BLOB,
        PRIMARY KEY (point, curve, slot)
    )
"""


class StoredSlot(NamedTuple):
    """A row. `design` holds a statistical design, the fingerprint of a function's beams, or nothing."""

    point: int
    curve: int
    slot: int
    status: str
    record: str
    design: bytes


class Store:
    """The rows of the database, and those that wait for it. Opening it changes neither."""

    def __init__(self, path: Path, database: sqlite3.Connection) -> None:
        self._path, self._database = path, database
        self._files = sorted(path.glob(f"progress-*{WAITING}"))
        self._waiting: defaultdict[Place, dict[int, StoredSlot]] = defaultdict(dict)
        for file in self._files:
            with suppress(FileNotFoundError):  # A run has just moved it into the database.
                self._hold(_read_waiting(file))

    def slots(self, place: Place) -> Iterator[StoredSlot]:
        """Those of one series, in order."""
        waiting = dict(self._waiting.get(place, {}))
        query = "SELECT * FROM outcomes WHERE point = ? AND curve = ? ORDER BY slot"
        written = map(StoredSlot._make, self._database.execute(query, place))
        return heapq.merge((row for row in written if row.slot not in waiting), sorted(waiting.values()))

    def put(self, rows: Sequence[StoredSlot]) -> None:
        """Store all of `rows`, or none. Rows that were waiting go in with them."""
        if not rows and not self._files:
            return
        if self._write(rows):
            for file in self._files:  # Oldest first, so that a kill leaves no row to hide a newer one.
                file.unlink(missing_ok=True)
            self._files.clear()
            self._waiting.clear()
        elif rows:
            number = int(self._files[-1].stem.removeprefix("progress-")) + 1 if self._files else 0
            file = self._path / f"progress-{number:09}{WAITING}"
            with replacing(file, encoding="utf-8") as text:
                json.dump([row._asdict() | {"design": row.design.hex()} for row in rows], text)
            self._files.append(file)
            self._hold(rows)

    def _write(self, rows: Sequence[StoredSlot]) -> bool:
        """False if another program is in the way."""
        self._database.execute("PRAGMA busy_timeout = 0")
        try:
            with self._database:
                self._database.execute("BEGIN EXCLUSIVE")
                waiting = (row for series in self._waiting.values() for row in series.values())
                self._database.executemany(
                    "INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?, ?)", chain(waiting, rows)
                )
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            return False
        finally:
            self._database.execute(f"PRAGMA busy_timeout = {_READ_PATIENCE_MS}")
        return True

    def _hold(self, rows: Sequence[StoredSlot]) -> None:
        for row in rows:
            self._waiting[Place(row.point, row.curve)][row.slot] = row


@contextmanager
def open_store(path: Path) -> Iterator[Store]:
    """The store of the folder `path`, which is made if there is none."""
    try:
        with closing(sqlite3.connect(path / DATABASE, timeout=_READ_PATIENCE_MS / 1000)) as database:
            database.execute(_SCHEMA)
            yield Store(path, database)
    except sqlite3.OperationalError as error:  # A full, failing or read-only disk, or a foreign writer.
        raise OSError(f"{path / DATABASE}: {error}") from error
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path / DATABASE} is damaged ({error}); delete it to start again") from None


def _read_waiting(file: Path) -> list[StoredSlot]:
    try:
        rows = json.loads(file.read_bytes())
        return [StoredSlot(**row | {"design": bytes.fromhex(row["design"])}) for row in rows]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{file} is damaged; delete it, and its slots are computed again") from None
