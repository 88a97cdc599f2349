"""`study.json`: a results folder's latest study, all the series that it holds, and what computed them."""

import json
import platform
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Self

from grs_sionna._atomic import replacing
from grs_sionna.study.errors import InputError
from grs_sionna.study.results.catalogue import FREE_KEYS, Catalogue, Place, StoredPoint
from grs_sionna.study.running import behaviour
from grs_sionna.study.scenario.plan import Study, value_text
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import own_file

FORMAT = 2
MANIFEST = "study.json"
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


@dataclass(frozen=True)
class Manifest:
    """One file, replaced whole before any new series gets a slot, so a kill leaves no slot without an owner.

    Attributes:
        behaviour: that of every slot in the folder.
        places: a place in `study` -> its place in `catalogue`, the database and the kept files.
        versions: the packages of each run that differed from those before.
    """

    study: Study
    behaviour: int
    catalogue: Catalogue
    places: dict[Place, Place]
    versions: list[dict[str, str]]

    @classmethod
    def fresh(cls, study: Study, catalogue: Catalogue) -> Self:
        """That of a folder whose first run starts now."""
        return cls(study, behaviour.current(), catalogue, _in_order(catalogue), [_versions()])

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            stored = json.loads((folder / MANIFEST).read_bytes())
            if stored["format"] <= FORMAT and stored["points"]:
                study = Study.from_json(stored)
                number = behaviour.FIRST if stored["format"] == 1 else int(stored["behaviour"])
                return cls(study, number, *_read_catalogue(study, stored), stored["versions"])
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{folder / MANIFEST} is damaged, or was not written by grs-sionna") from None
        raise InputError(
            f"{folder} has format {stored['format']}, and this release reads up to {FORMAT}; upgrade"
        )

    def write(self, folder: Path) -> None:
        head = {"format": FORMAT, "behaviour": self.behaviour, "versions": self.versions}
        points = self.catalogue.points
        files = dict.fromkeys(points[place.point].file_sha256 for _, place in sorted(self.places.items()))
        series = {
            "places": [place for _, place in sorted(self.places.items())],
            "stored": [point.model_dump(mode="json") for point in points],
        }
        with replacing(folder / MANIFEST, encoding="utf-8") as file:
            stored = head | {"file_sha256": list(filter(None, files))} | self.study.to_json() | series
            json.dump(stored, file, indent=1, ensure_ascii=False)

    def difference(self, earlier: Self) -> str:
        """The first setting or file in which this study differs from an unrelated earlier one, in words."""
        if setting := _difference(earlier.study, self.study):
            return setting
        here, there = self.places[Place(0, 0)], earlier.places[Place(0, 0)]
        new, old = self.catalogue.points[here.point], earlier.catalogue.points[there.point]
        if new.file_sha256 != old.file_sha256:
            return "the channel file has changed"
        if new.trace_sha256 != old.trace_sha256:
            return "the trace has changed"
        curve = self.catalogue[here].curve
        if curve.beams:
            return f"the file of beams of {curve.label!r} has changed"
        return f"the function of {curve.label!r} now gives other beams"


def _read_catalogue(study: Study, stored: dict[str, Any]) -> tuple[Catalogue, dict[Place, Place]]:
    if "stored" not in stored:
        # Format 1 numbers its series by their order in its one study. They keep those numbers, so nothing
        # in the database or among the kept files moves.
        files = dict.fromkeys(filter(None, (own_file(point.scenario) for point in study.points)))
        catalogue = Catalogue.of(study, {}, dict(zip(files, stored["file_sha256"], strict=True)).get)
        return catalogue, _in_order(catalogue)
    catalogue = Catalogue([StoredPoint.model_validate(point) for point in stored["stored"]])
    asked = [
        Place(position, index)
        for position, point in enumerate(study.points)
        for index in range(len(point.scenario.all_curves))
    ]
    places = dict(zip(asked, map(Place._make, stored["places"]), strict=True))
    if not set(places.values()) <= set(catalogue.places()):
        raise ValueError("a place is not in the catalogue")
    return catalogue, places


def _in_order(catalogue: Catalogue) -> dict[Place, Place]:
    return {place: place for place in catalogue.places()}


def _difference(earlier: Study, study: Study) -> str | None:
    """The first setting in which two studies differ, in words."""
    if earlier.swept != study.swept or len(earlier.points) != len(study.points):
        return "its sweep differs"
    for old, new in zip(earlier.points, study.points, strict=True):
        if old.scenario.demand.users != new.scenario.demand.users:
            return "its users differ"
        there, here = (_settings(one.scenario) for one in (old, new))
        for key in there | here:
            # A file is known by its content, so that it may move.
            is_file = key in ("channel.path", "channel.scene") and own_file(old.scenario)
            if there.get(key) != here.get(key) and not is_file:
                was, now = (value_text(side[key]) if key in side else "not set" for side in (there, here))
                return f"{key} is {was} there and {now} here"
    return None


def _settings(scenario: Scenario) -> dict[str, Any]:
    tables = scenario.model_dump(exclude=FREE_KEYS)
    if scenario.trace_file:
        tables["viewports"]["trace"] = "a file"  # Known by its content.
    for curve in tables["curves"]:
        if curve.get("beams"):
            del curve["beams"]["path"]  # Known by its content too.
    return dict(_leaves(tables))


def _leaves(table: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
