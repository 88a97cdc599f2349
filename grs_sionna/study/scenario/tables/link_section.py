"""The `[link]` table of a scenario."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, PositiveFloat, ValidationError, field_validator, model_validator

from grs_sionna.link.config import OF_THE_GRID, OF_THE_LINK, LinkConfig, OptionError
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.sections import Table

_MOST_SYMBOLS = 1000


class LinkTable(Table, LinkConfig):  # type: ignore[misc]
    """The link's options, and two keys that only a study has.

    Attributes:
        rate: a fixed payload in bit/s/Hz: that of each message unit, or a table of unit = rate.
        fading_slots: with statistical knowledge, the independently faded slots that a code block spans.
        stop_after_errors: ends a curve at a sweep point once it has this many block errors.
    """

    rate: PositiveFloat | Annotated[dict[str, PositiveFloat], Field(min_length=1)] | None = None  # type: ignore[assignment]
    fading_slots: int = Field(16, ge=1, le=1000)
    stop_after_errors: int | None = Field(None, ge=1)

    @property
    def config(self) -> LinkConfig:
        largest = max(self.rate.values()) if isinstance(self.rate, dict) else self.rate
        return LinkConfig(
            rate=largest, **{name: getattr(self, name) for name in (*OF_THE_LINK, *OF_THE_GRID)}
        )

    @field_validator(*OF_THE_LINK, *OF_THE_GRID, mode="wrap")
    @classmethod
    def _leave_faults_to_the_link(cls, value: Any, convert: Callable[[Any], Any]) -> Any:
        """So that a bad value gets the message that it has in Python."""
        try:
            return convert(value)
        except ValidationError:
            return value

    @model_validator(mode="after")
    def _options_fit(self) -> Self:
        try:
            config = self.config
        except OptionError as error:
            raise BadKeyError(error.name, str(error)) from None
        if config.symbols > _MOST_SYMBOLS:
            raise BadKeyError("symbols", f"a study's slot has at most {_MOST_SYMBOLS} symbols")
        if config.time_domain and not config.cyclic_prefix:
            raise BadKeyError("time_domain", "time_domain needs a cyclic_prefix of at least 1 sample")
        return self
