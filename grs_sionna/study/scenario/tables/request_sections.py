"""The tables that say who requests what in place of `[requests]`, and the table of a rate region."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from grs_sionna.files.head_trace import AngleUnit, HeadTrace, open_trace
from grs_sionna.splitting.limits import MAX_USERS
from grs_sionna.splitting.popularity import zipf_requests
from grs_sionna.splitting.viewport import viewport_requests
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.ranges import AngleRange, Pitch, PitchRange, Range
from grs_sionna.study.scenario.tables.sections import Label, Table, label

NumUsers = Annotated[int, Field(ge=1, le=MAX_USERS)]
ViewAngle = Annotated[float, Field(gt=0, lt=180)]
UnitName = Annotated[str, BeforeValidator(lambda name: str(label(name)))]


class Unicast(Table):
    """Users 1 to `users`, each with a message of its own."""

    users: NumUsers


class SharedContent(Table):
    """Users who pick from common messages, so that the units follow from what they happen to pick."""

    weigh_by: Literal["unit", "users", "messages"] = "unit"


class Viewports(SharedContent):
    """Named users with their `directions_deg`, or a number of `users` with random or recorded directions."""

    directions_deg: dict[Label, tuple[float, Pitch]] | None = None
    users: NumUsers | None = None
    yaw_deg: float | AngleRange | None = None
    pitch_deg: Pitch | PitchRange | None = None
    tiles: tuple[Annotated[int, Field(ge=1, le=360)], Annotated[int, Field(ge=1, le=180)]] = (8, 4)
    field_of_view_deg: tuple[ViewAngle, ViewAngle] = (100.0, 90.0)
    trace: str | None = None
    trace_angles: AngleUnit = "degrees"

    @model_validator(mode="after")
    def _directions_are_given_once(self) -> Self:
        if self.trace is not None:
            for key in ("directions_deg", "yaw_deg", "pitch_deg"):
                if getattr(self, key) is not None:
                    raise BadKeyError(key, "cannot go with trace, which gives the directions")
            if self.users is None:
                raise BadKeyError("users", "is missing; say how many of the trace's viewers are served")
        elif self.trace_angles != "degrees":
            raise BadKeyError("trace_angles", "needs a trace")
        if self.directions_deg is None and self.users is None:
            raise BadKeyError("directions_deg", "is missing; or give users = 3 for random directions")
        for key in ("users", "yaw_deg", "pitch_deg"):
            if self.directions_deg is not None and getattr(self, key) is not None:
                raise BadKeyError(key, "is for random directions, and cannot go with directions_deg")
        return self

    @property
    def num_messages(self) -> int:
        return math.prod(self.tiles)

    @property
    def most_per_user(self) -> int:
        """A view that takes in a pole meets every column, so no smaller bound holds for all settings."""
        return self.num_messages

    def head_trace(self) -> HeadTrace | None:
        return None if self.trace is None else open_trace(Path(self.trace), self.trace_angles)

    def directions(self, seed: int) -> dict[int | str, tuple[float, float]]:
        """User -> (yaw, pitch). By default random users look anywhere along the horizon."""
        if self.users is None:
            return self.directions_deg or {}
        if trace := self.head_trace():
            return dict(enumerate(trace.draw(self.users, np.random.default_rng(seed)), 1))
        yaw = AngleRange(uniform=(-180, 180)) if self.yaw_deg is None else self.yaw_deg
        yaws, pitches = (
            angle.draw(seed, key, self.users) if isinstance(angle, Range) else (angle,) * self.users
            for key, angle in (("yaw_deg", yaw), ("pitch_deg", self.pitch_deg or 0.0))
        )
        return dict(enumerate(zip(yaws, pitches, strict=True), 1))

    def requests(self, seed: int) -> dict[int | str, list[int]]:
        return {
            user: _tiles(direction, self.tiles, self.field_of_view_deg)
            for user, direction in self.directions(seed).items()
        }


class Zipf(SharedContent):
    """Users 1 to `users`, who request files by their popularity."""

    users: NumUsers
    files: int = Field(ge=1, le=100_000)
    exponent: float = Field(1.0, ge=0, le=20)
    requests_per_user: int = Field(1, ge=1, le=1000)

    @model_validator(mode="after")
    def _has_enough_files(self) -> Self:
        if self.requests_per_user > self.files:
            raise BadKeyError("requests_per_user", f"must be at most the number of files, {self.files}")
        return self

    @property
    def num_messages(self) -> int:
        return self.files

    @property
    def most_per_user(self) -> int:
        return self.requests_per_user

    def requests(self, seed: int) -> dict[int, list[int]]:
        rng = np.random.default_rng(seed)
        return zipf_requests(self.users, self.files, self.exponent, self.requests_per_user, rng)


class RateRegion(Table):
    """Two message units with the weights (cos, sin) of `angle_deg`.

    The reader turns `points` into a sweep of the angle. No slot depends on it, so it is not stored.
    """

    units: tuple[UnitName, ...] = ()
    points: int = Field(9, ge=2, le=1000, exclude=True)
    angle_deg: float = Field(0.0, ge=0, le=90)

    @property
    def angles_deg(self) -> list[float]:
        return [90 * step / (self.points - 1) for step in range(self.points)]

    @property
    def weights(self) -> tuple[float, float]:
        # Two sines, since the cosine of 90 degrees does not round to 0.
        return math.sin(math.radians(90 - self.angle_deg)), math.sin(math.radians(self.angle_deg))


@lru_cache(maxsize=256)
def _tiles(direction: tuple[float, float], tiles: tuple[int, int], view: tuple[float, float]) -> list[int]:
    return viewport_requests({0: direction}, tiles=tiles, field_of_view_deg=view)[0]
