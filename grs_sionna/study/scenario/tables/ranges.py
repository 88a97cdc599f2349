"""A range from which a key takes a random value for each user, written `{ uniform = [low, high] }`."""

from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

Angle = Annotated[float, Field(ge=-360, le=360)]
Decibels = Annotated[float, Field(ge=-300, le=300)]
Pitch = Annotated[float, Field(ge=-90, le=90)]
Spread = Annotated[float, Field(ge=0, le=180)]


class Range(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    uniform: tuple[float, float]

    @field_validator("uniform")
    @classmethod
    def _rises(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if ends[0] > ends[1]:
            raise ValueError(f"must be [low, high], got [{ends[0]:g}, {ends[1]:g}]")
        return ends

    def draw(self, seed: int, key: str, num_users: int) -> tuple[float, ...]:
        """A value for each user. Keys are independent of each other, and more users extend fewer."""
        rng = np.random.default_rng([seed, *key.encode()])
        return tuple(rng.uniform(*self.uniform, size=num_users).tolist())


class AngleRange(Range):
    uniform: tuple[Angle, Angle]


class GainRange(Range):
    uniform: tuple[Decibels, Decibels]


class PitchRange(Range):
    uniform: tuple[Pitch, Pitch]


class SpreadRange(Range):
    uniform: tuple[Spread, Spread]


def fixed(value: float | tuple[float, ...] | Range) -> float | tuple[float, ...]:
    """A key's value in a table whose ranges have been drawn."""
    if isinstance(value, Range):
        raise TypeError("a range has no value until it is drawn for a slot")
    return value
