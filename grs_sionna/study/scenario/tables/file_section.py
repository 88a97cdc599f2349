"""The `[channel]` table of a channel file."""

from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt, field_validator

from grs_sionna.study.scenario.tables.ranges import Decibels
from grs_sionna.study.scenario.tables.sections import ChannelTable, Names, Table

Axis = Literal["slots", "users", "subcarriers", "antennas", "parts", "rx_antennas", "transmitters", "symbols"]


class Span(Table):
    """Indices from `start` up to `stop`, which is left out."""

    start: NonNegativeInt = 0
    stop: PositiveInt | None = None
    step: PositiveInt = 1


Kept = Span | tuple[NonNegativeInt, ...] | NonNegativeInt | None


class Select(Table):
    """The entries that are kept of each axis."""

    slots: Kept = None
    users: Kept = None
    subcarriers: Kept = None
    antennas: Kept = None
    rx_antennas: Kept = None
    transmitters: Kept = None
    symbols: Kept = None

    @field_validator("*", mode="wrap")
    @classmethod
    def _name_the_forms(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:  # Pydantic would report on each of the three forms.
            forms = "an index from 0, a list of them, or a table such as { start = 4, stop = 10, step = 2 }"
            raise ValueError(f"should be {forms}, got {value!r:.80}") from None


class FileChannel(ChannelTable):
    model: Literal["file"]
    path: str
    variable: str | Names | None = None
    delays: str | None = None
    axes: tuple[Axis, ...] | None = None
    select: Select | None = None
    conjugate: bool = False
    gain_db: Decibels | tuple[Decibels, ...] = 0.0

    @field_validator("variable", mode="wrap")
    @classmethod
    def _name_the_forms(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise ValueError(
                f'should be a name, or two or more as in ["re", "im"], got {value!r:.80}'
            ) from None
