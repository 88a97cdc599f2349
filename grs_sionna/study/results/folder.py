"""A results folder: the work finished so far, as one study sees it."""

import io
import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from grs_sionna._atomic import replacing
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.storage import read_design, save_design, write_design
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.catalogue import Place
from grs_sionna.study.results.manifest import MANIFEST, Manifest
from grs_sionna.study.results.store import DATABASE, Store, StoredSlot, open_store
from grs_sionna.study.running.fingerprints import Fingerprint, fingerprint
from grs_sionna.study.running.records import ALL_SLOTS, Record

if TYPE_CHECKING:
    from grs_sionna.study.running.tasks import Outcome, Task

KEPT = "kept.json"


class Folder:
    """The outcomes of one study. `point` and `curve` are positions in that study, wherever they are kept."""

    def __init__(self, path: Path, manifest: Manifest, store: Store) -> None:
        self.path, self.study, self._places, self._store = path, manifest.study, manifest.places, store
        self._errors: dict[tuple[int, int], dict[int, int]] = {}
        self._fingerprints: dict[tuple[int, int, int], Fingerprint] = {}

    def expect(self, task: "Task") -> "Task":
        """Note the beams that functions gave for `task`, to be stored with its outcomes."""
        for (curve, slot), w in task.beams.items():
            if task.scenario.all_curves[curve].has_function:
                self._fingerprints[task.point, curve, slot] = fingerprint(w)
        return task

    def add(self, outcomes: Sequence["Outcome"]) -> None:
        """Store all of a task's outcomes, or none."""
        # A slot's channel comes once, and its curves may be stored under different points.
        drawn = {one.slot: one.h for one in outcomes if one.h is not None}
        paths = {self._channel_path(one.point, one.curve, one.slot): one.slot for one in outcomes}
        for path, slot in paths.items():
            if slot in drawn:
                with replacing(path) as file:
                    np.save(file, drawn[slot])
        rows = []
        for one in outcomes:
            blob, record = io.BytesIO(), one.record
            if one.design and "designs" in self.study.first.keep:
                save_design(one.design, self._design_path(one.point, one.curve, one.slot))
            if one.design and one.slot == ALL_SLOTS:
                write_design(one.design, blob)
            if beams := self._fingerprints.pop((one.point, one.curve, one.slot), None):
                blob.write(json.dumps(beams).encode())
            place = self._places[Place(one.point, one.curve)]
            rows.append(
                StoredSlot(*place, one.slot, record.status, record.model_dump_json(), blob.getvalue())
            )
        self._store.put(rows)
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
            rows = self._store.slots(self._places[Place(point, curve)])
            links = ((row.slot, Record.model_validate_json(row.record).link) for row in rows)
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
        for row in self._rows(point, curve, end):
            slot, status = row.slot, row.status
            wanted = []
            if "channels" in scenario.keep and slot != ALL_SLOTS:
                wanted.append(self._channel_path(point, curve, slot))
            if keeps_designs and status == "ok" and statistical == (slot == ALL_SLOTS):
                wanted.append(self._design_path(point, curve, slot))
            if status != "failed" and all(path.exists() for path in wanted):
                yield slot

    def _rows(self, point: int, curve: int, end: int) -> Iterator[StoredSlot]:
        rows = self._store.slots(self._places[Place(point, curve)])
        return itertools.takewhile(lambda row: row.slot < end, rows)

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
        row = next(self._rows(point, curve, end=0), None)
        return read_design(io.BytesIO(row.design)) if row and row.status == "ok" else None

    def records(self, point: int, curve: int) -> Iterator[tuple[int, Record]]:
        """The slots done so far, in order. Where no link is run, a statistical design stands for each."""
        scenario = self.study.points[point].scenario
        for row in self._rows(point, curve, self.num_slots(point, curve)):
            record = Record.model_validate_json(row.record)
            if row.slot != ALL_SLOTS:
                yield row.slot, record
            elif not scenario.link or record.status != "ok":
                yield from ((each, record) for each in range(scenario.slots))
                return

    @property
    def is_numbered_in_order(self) -> bool:
        """Whether each sweep point's subfolders have the number of its position in the study."""
        return all(asked.point == stored.point for asked, stored in self._places.items())

    def write_index(self) -> None:
        """Say where each curve's kept files are, since a grown study's numbers do not follow its order."""
        kinds = [kind for kind in ("designs", "channels") if self._has_files(kind)]
        if not kinds:
            return
        entries = []
        for position, point in enumerate(self.study.points):
            for index, curve in enumerate(point.scenario.all_curves):
                files = {"designs": self._design_path, "channels": self._channel_path}
                folders = {kind: files[kind](position, index, 0).parent for kind in kinds}
                names = {kind: folder.relative_to(self.path).as_posix() for kind, folder in folders.items()}
                entries.append({"values": point.values, "curve": curve.label} | names)
        with replacing(self.path / KEPT, encoding="utf-8") as file:
            json.dump(entries, file, indent=1, ensure_ascii=False)

    def _has_files(self, kind: str) -> bool:
        return kind in self.study.first.keep or (self.path / kind).is_dir()

    def _channel_path(self, point: int, curve: int, slot: int) -> Path:
        kind = "faded" if self.study.points[point].scenario.all_curves[curve].statistical else "slot"
        place = self._places[Place(point, curve)]
        return self.path / "channels" / f"point-{place.point}" / f"{kind}-{slot}.npy"

    def _design_path(self, point: int, curve: int, slot: int) -> Path:
        name, place = "all-slots" if slot == ALL_SLOTS else f"slot-{slot}", self._places[Place(point, curve)]
        return self.path / "designs" / f"point-{place.point}" / f"curve-{place.curve}" / f"{name}.npz"


@contextmanager
def read_folder(path: Path) -> Iterator[Folder]:
    """Open a results folder to look at it. A run may be under way."""
    for name in (MANIFEST, DATABASE):
        if not (path / name).is_file():
            raise InputError(f"{path} is not a results folder: it has no {name}")
    manifest = Manifest.read(path)
    with open_store(path) as store:
        yield Folder(path, manifest, store)
