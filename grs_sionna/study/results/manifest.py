"""`study.json`: which study a results folder belongs to, and what computed it."""

import hashlib
import json
import platform
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Self

from grs_sionna._atomic import replacing
from grs_sionna.study.errors import InputError
from grs_sionna.study.running import behaviour
from grs_sionna.study.running.fingerprints import Fingerprint, alike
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
_FREE_KEYS: dict[str, Any] = {"slots": True, "title": True, "keep": True, "link": {"stop_after_errors"}}
"""The keys that no slot's result depends on."""


@dataclass(frozen=True)
class Manifest:
    """A study, the behaviour of its slots, the digests of its files, and the package versions of its runs.

    Attributes:
        beams_sha256: a curve's label -> the digests of its files of beams.
        fingerprints: a curve's label -> that of its function's first beams at each sweep point.
    """

    study: Study
    behaviour: int
    file_sha256: list[str]
    versions: list[dict[str, str]]
    beams_sha256: dict[str, list[str]]
    fingerprints: dict[str, list[Fingerprint]]

    @classmethod
    def of(cls, study: Study, fingerprints: dict[str, list[Fingerprint]]) -> Self:
        """The manifest of a run that starts now."""
        files = dict.fromkeys(own_file(point.scenario) for point in study.points)
        digests = [_sha256(file) for file in files if file]
        return cls(study, behaviour.current(), digests, [_versions()], _beams_sha256(study), fingerprints)

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            stored = json.loads((folder / MANIFEST).read_bytes())
            if stored["format"] <= FORMAT and stored["points"]:
                number = behaviour.FIRST if stored["format"] == 1 else int(stored["behaviour"])
                beams = stored.get("beams_sha256", {}), stored.get("beams_fingerprints", {})
                return cls(Study.from_json(stored), number, stored["file_sha256"], stored["versions"], *beams)
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{folder / MANIFEST} is damaged, or was not written by grs-sionna") from None
        raise InputError(
            f"{folder} has format {stored['format']}, and this release reads up to {FORMAT}; upgrade"
        )

    def write(self, folder: Path) -> None:
        head = {"format": FORMAT, "behaviour": self.behaviour, "versions": self.versions}
        beams = {"beams_sha256": self.beams_sha256, "beams_fingerprints": self.fingerprints}
        with replacing(folder / MANIFEST, encoding="utf-8") as file:
            stored = head | {"file_sha256": self.file_sha256} | beams | self.study.to_json()
            json.dump(stored, file, indent=1, ensure_ascii=False)

    def difference(self, earlier: Self) -> str | None:
        """The first setting or file in which this study differs from an earlier one, in words."""
        changed_file = "the channel file has changed" if earlier.file_sha256 != self.file_sha256 else None
        return _difference(earlier.study, self.study) or changed_file or self._changed_beams(earlier)

    def after(self, earlier: Self) -> Self:
        """The manifest of a folder in which this run goes on from an earlier one."""
        new = [one for one in self.versions if one not in earlier.versions]
        # The first fingerprints stay, or a function could drift by a rounding error with each run.
        return replace(
            self,
            behaviour=earlier.behaviour,
            versions=earlier.versions + new,
            fingerprints=earlier.fingerprints,
        )

    def _changed_beams(self, earlier: Self) -> str | None:
        for label, digests in self.beams_sha256.items():
            if digests != earlier.beams_sha256.get(label):
                return f"the file of beams of {label!r} has changed"
        for label, here in self.fingerprints.items():
            there = earlier.fingerprints.get(label, [])
            if len(there) != len(here) or not all(map(alike, there, here)):
                return f"the function of {label!r} now gives other beams for the first slot"
        return None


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
    tables = scenario.model_dump(exclude=_FREE_KEYS)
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


def _beams_sha256(study: Study) -> dict[str, list[str]]:
    paths: dict[str, list[str]] = {}
    for point in study.points:
        for curve in point.scenario.all_curves:
            if curve.beams:
                paths.setdefault(str(curve.label), []).append(curve.beams.path)
    return {label: [_sha256(Path(one)) for one in dict.fromkeys(own)] for label, own in paths.items()}


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
