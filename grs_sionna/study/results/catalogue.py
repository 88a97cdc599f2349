"""Which series a folder holds, and which of them a study asks for.

A series is the slots of one curve at one sweep point. It is known by what its results depend on, never by its
label or position. Settings are stored whole and compared after today's schema has read them, so a new key
with a default changes no identity.
"""

import hashlib
import json
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from grs_sionna.files.channel_file import ChannelFile, linked_files
from grs_sionna.study.running.fingerprints import Fingerprint, alike
from grs_sionna.study.scenario.beam_files import open_beams
from grs_sionna.study.scenario.plan import Study, point_text
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sources import open_file, own_file
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.sections import Curve

FREE_KEYS: dict[str, Any] = dict.fromkeys(("slots", "title", "keep", "baseline"), True) | {
    "link": {"stop_after_errors"}
}
"""The keys that no slot's result depends on. A new key that only shapes tables or plots belongs here."""
_CURVE_KEYS = {"schemes": True, "curves": True, "optimizer": True}
"""These reach a series only through its own completed curve."""


class Place(NamedTuple):
    """The numbers of a point and of a curve at it: in a study by their order, or in a folder for good."""

    point: int
    curve: int


class Series(BaseModel):
    """What sets a series apart from the others at its point.

    Attributes:
        curve: with all its settings, and the label that it last had.
        values: the swept values that it last had, as text.
        fingerprint: that of its function's first beams.
    """

    curve: Curve
    values: str
    beams_sha256: str | None = None
    fingerprint: Fingerprint | None = None

    def identity(self) -> str:
        settings = self.curve.model_dump(mode="json", exclude={"label": True, "beams": {"path"}})
        if self.curve.clusters is None:  # A series from before that key keeps its identity.
            del settings["clusters"]
        return _digest([settings, self.beams_sha256])


class StoredPoint(BaseModel):
    """Series on the same channels, system and link. Of `scenario`, only what `identity` reads applies."""

    scenario: Scenario
    file_sha256: str | None
    series: list[Series]
    trace_sha256: str | None = None

    def identity(self) -> str:
        settings = self.scenario.model_dump(mode="json", exclude=FREE_KEYS | _CURVE_KEYS)
        if self.file_sha256:  # A file is known by its content, so that it may move.
            settings["channel"] |= {"path": None, "scene": None}
        if self.trace_sha256:
            settings["viewports"]["trace"] = self.trace_sha256
        # The users take their channels in the order in which they are listed.
        return _digest([settings, list(self.scenario.demand.users), self.file_sha256])


@dataclass(frozen=True)
class Catalogue:
    """Series by their `Place`. A folder's catalogue only grows, so a number never changes its meaning."""

    points: list[StoredPoint]

    @classmethod
    def of(
        cls,
        study: Study,
        fingerprints: dict[Place, Fingerprint],
        sha256: Callable[[Path], str | None] | None = None,
    ) -> Self:
        """What `study` asks for. `sha256` stands in for reading its files."""
        digest, points = sha256 or cache(_sha256), []

        def content_of(path: str | Path, opened: Callable[[], ChannelFile] | None) -> str | None:
            linked = linked_files(opened()) if opened and not sha256 else ()
            digests = [digest(one) for one in (Path(path), *linked)]
            return _digest(digests) if len(digests) > 1 else digests[0]

        for position, point in enumerate(study.points):
            series = [
                Series(
                    curve=curve,
                    values=point_text(point.values),
                    beams_sha256=content_of(curve.beams.path, partial(open_beams, curve.beams))
                    if curve.beams
                    else None,
                    fingerprint=fingerprints.get(Place(position, index)),
                )
                for index, curve in enumerate(point.scenario.all_curves)
            ]
            file, channel = own_file(point.scenario), point.scenario.channel
            opened = (
                partial(open_file, channel, point.scenario.system)
                if isinstance(channel, FileChannel)
                else None
            )
            content = content_of(file, opened) if file else None
            trace = digest(point.scenario.trace_file) if point.scenario.trace_file else None
            points.append(
                StoredPoint(scenario=point.scenario, file_sha256=content, series=series, trace_sha256=trace)
            )
        return cls(points)

    def __getitem__(self, place: Place) -> Series:
        return self.points[place.point].series[place.curve]

    def places(self) -> Iterator[Place]:
        for number, point in enumerate(self.points):
            yield from (Place(number, index) for index in range(len(point.series)))

    def identities(self) -> dict[Place, str]:
        """Functions of beams are not told apart here, since their fingerprints have a tolerance."""
        of_points = [point.identity() for point in self.points]
        return {place: of_points[place.point] + self[place].identity() for place in self.places()}


@dataclass(frozen=True)
class Growth:
    """A folder's catalogue with room for a study.

    Attributes:
        places: a place in the study -> its own place in the folder.
        twins: a new place in the folder -> an earlier one with the same results, which another curve has.
        is_related: whether the study asks for anything that the folder had.
    """

    catalogue: Catalogue
    places: dict[Place, Place]
    twins: dict[Place, Place]
    is_related: bool


SameBeams = Callable[[Place, Place], bool]
"""Whether the function at a place in the study gives the beams of every slot at a place in the folder."""


def grow(stored: Catalogue, asked: Catalogue, same_beams: SameBeams) -> Growth:
    """Find each series that is asked for in the folder, or give it new numbers. `stored` stays as it is."""
    there, here = stored.identities(), asked.identities()
    places = _match_functions(stored, asked, there, here, same_beams)
    places |= _match_settings(stored, asked, there, here)
    is_related = bool(places)

    points = [point.model_copy(update={"series": list(point.series)}) for point in stored.points]
    for place, found in places.items():
        first = stored[found].fingerprint  # It stays, or a function could drift a little with each run.
        points[found.point].series[found.curve] = asked[place].model_copy(update={"fingerprint": first})

    twins, known = {}, {identity: place for place, identity in there.items()}
    for position, point in enumerate(asked.points):
        own = [Place(position, index) for index in range(len(point.series))]
        home = next((places[place].point for place in own if place in places), len(points))
        if home == len(points):
            points.append(point.model_copy(update={"series": []}))
        for place in (place for place in own if place not in places):
            places[place] = Place(home, len(points[home].series))
            points[home].series.append(asked[place])
            if here[place] in known and not asked[place].curve.has_function:
                twins[places[place]] = known[here[place]]
    return Growth(Catalogue(points), places, twins, is_related)


def _match_settings(
    stored: Catalogue, asked: Catalogue, there: dict[Place, str], here: dict[Place, str]
) -> dict[Place, Place]:
    """One to one. Equal series may differ in their slots and kept files, so each first seeks its own."""
    hints: list[Callable[[Series], Hashable]] = [
        lambda series: (series.values, series.curve.label),
        lambda series: series.values,
        lambda series: None,
    ]
    places: dict[Place, Place] = {}
    for hint in hints:
        taken = set(places.values())
        free: defaultdict[Hashable, deque[Place]] = defaultdict(deque)
        for place, identity in there.items():
            if place not in taken:
                free[identity, hint(stored[place])].append(place)
        for place, identity in here.items():
            is_open = place not in places and not asked[place].curve.has_function
            if is_open and (found := free[identity, hint(asked[place])]):
                places[place] = found.popleft()
    return places


def _match_functions(
    stored: Catalogue,
    asked: Catalogue,
    there: dict[Place, str],
    here: dict[Place, str],
    same_beams: SameBeams,
) -> dict[Place, Place]:
    """One to one. Two functions may well agree in one slot, so in any doubt all slots are compared."""
    by_identity = defaultdict(list)
    for place, identity in there.items():
        by_identity[identity].append(place)
    rivals = {place: by_identity[here[place]] for place in here if asked[place].curve.has_function}

    def starts_alike(place: Place, other: Place) -> bool:
        mine, theirs = asked[place].fingerprint, stored[other].fingerprint
        return mine is not None and theirs is not None and alike(mine, theirs)

    namesakes = {
        place: [other for other in others if stored[other].curve.label == asked[place].curve.label]
        for place, others in rivals.items()
    }
    doubted = {
        asked[place].curve.label
        for place, others in namesakes.items()
        if len(others) > 1 or not all(starts_alike(place, other) for other in others)
    }
    places: dict[Place, Place] = {}
    taken = set()
    for candidates in (namesakes, rivals):
        for place, others in candidates.items():
            trusted = candidates is namesakes and asked[place].curve.label not in doubted
            for other in others:
                is_open = place not in places and other not in taken
                if is_open and starts_alike(place, other) and (trusted or same_beams(place, other)):
                    places[place] = other
                    taken.add(other)
    return places


def _digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
