"""Taking a folder for a run: what it already holds of the study, and when it is refused or set aside."""

import itertools
import json
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from grs_sionna.study.errors import InputError
from grs_sionna.study.results.catalogue import Catalogue, Place, grow
from grs_sionna.study.results.folder import KEPT, Folder
from grs_sionna.study.results.manifest import MANIFEST, Manifest
from grs_sionna.study.results.store import WAITING, open_store
from grs_sionna.study.running import behaviour
from grs_sionna.study.running.fingerprints import alike
from grs_sionna.study.running.given_beams import GivenBeams
from grs_sionna.study.scenario.plan import Study

LOCK = ".lock"
_WRITTEN = (
    *(".sqlite", ".sqlite-journal", WAITING),
    *(".csv", ".png", ".pdf", ".svg", "channels", "designs", KEPT),
)
"""How the names end that a study writes, beside its manifest."""
_WAYS_ON = "Choose another folder, or add --renew (renew=True), which moves them into a subfolder"


@contextmanager
def claim_folder(
    path: Path, study: Study, given: GivenBeams | None = None, *, renew: bool = False
) -> Iterator[Folder]:
    """Take `path` for a run of `study`: a new or empty folder, or one that shares a series with the study.

    With `renew`, results of an unrelated study or another behaviour move into a subfolder, and the run starts
    afresh. `given` has the study's functions of beams.
    """
    # First, so that a function that does not fit leaves no folder.
    first_beams = given.first_fingerprints() if given else {}
    fresh = Manifest.fresh(study, Catalogue.of(study, {Place(*at): one for at, one in first_beams.items()}))
    with _lock(path):
        manifest, twins = _going_on(path, fresh, given, renew) if (path / MANIFEST).exists() else (fresh, {})
        if not (path / MANIFEST).exists():  # A database without one would be taken for a stranger's.
            manifest.write(path)
        with open_store(path) as store:
            folder = Folder(path, manifest, store)
            if manifest.behaviour != fresh.behaviour and not folder.is_complete():
                raise InputError(
                    f"{path} holds results of behaviour {manifest.behaviour}, which cannot be averaged or "
                    f"compared with this release's of behaviour {fresh.behaviour}: "
                    f"{behaviour.differences_from(manifest.behaviour)}. {_WAYS_ON}"
                )
            manifest.write(path)
            folder.write_index()
            for new, twin in twins.items():
                store.put([row._replace(point=new.point, curve=new.curve) for row in store.slots(twin)])
            yield folder
            store.put([])  # Whoever kept rows waiting may have left by now.


def _going_on(
    path: Path, fresh: Manifest, given: GivenBeams | None, renew: bool
) -> tuple[Manifest, dict[Place, Place]]:
    """The manifest of a folder with earlier work once it has room for the study, and `Growth.twins`."""
    earlier = Manifest.read(path)
    growth = grow(earlier.catalogue, fresh.catalogue, partial(_same_beams, path, given))
    if renew and (not growth.is_related or earlier.behaviour != fresh.behaviour):
        _set_aside(path)
        return fresh, {}
    if not growth.is_related:
        raise InputError(
            f"{path} holds the results of another scenario ({fresh.difference(earlier)}), with no curve at "
            f"any sweep point in common. {_WAYS_ON}"
        )
    versions = earlier.versions + [one for one in fresh.versions if one not in earlier.versions]
    return Manifest(fresh.study, earlier.behaviour, growth.catalogue, growth.places, versions), growth.twins


def _same_beams(path: Path, given: GivenBeams | None, asked: Place, stored: Place) -> bool:
    with open_store(path) as store:
        for row in store.slots(stored):
            if row.status != "failed":
                now = given.fingerprint(*asked, row.slot) if given else None
                if not (now and row.design and alike(json.loads(row.design), now)):
                    return False
    return True


def _lock(path: Path) -> AbstractContextManager[object]:
    try:
        path.mkdir(parents=True, exist_ok=True)
        _refuse_strangers(path)
        return FileLock(path / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is using {path}; wait for it, or choose another folder") from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be a results folder: {error.strerror}") from None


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
