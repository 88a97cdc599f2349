"""A study as a list of scenarios, one for each sweep point."""

import json
from dataclasses import dataclass
from typing import Any

from grs_sionna.study.scenario.schema import Scenario

_MAX_NAMES = 16


@dataclass(frozen=True)
class Point:
    """One combination of the swept values.

    Attributes:
        values: swept key, by its dotted name -> its value here.
    """

    values: dict[str, Any]
    scenario: Scenario


@dataclass(frozen=True)
class Study:
    """The sweep points in order, the last swept key changing fastest. All have the same curves."""

    name: str
    points: tuple[Point, ...]

    @property
    def first(self) -> Scenario:
        """The first point's scenario, for what cannot be swept."""
        return self.points[0].scenario

    @property
    def swept(self) -> list[str]:
        return list(self.points[0].values)

    @property
    def title(self) -> str:
        return self.first.title or self.name

    @property
    def has_link(self) -> bool:
        return any(point.scenario.link for point in self.points)

    def to_json(self) -> dict[str, Any]:
        """The study with every default written out."""
        points = [
            {"values": one.values, "scenario": one.scenario.model_dump(mode="json")} for one in self.points
        ]
        return {"name": self.name, "points": points}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Study":
        points = (Point(one["values"], Scenario.model_validate(one["scenario"])) for one in stored["points"])
        return cls(stored["name"], tuple(points))


def value_text(value: Any) -> str:
    """A swept value as tables and plots show it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def point_text(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value_text(value)}" for key, value in values.items())


def listed(names: list[str]) -> str:
    return " ".join(names[:_MAX_NAMES]) + (
        f" and {len(names) - _MAX_NAMES} more" if names[_MAX_NAMES:] else ""
    )
