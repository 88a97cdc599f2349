"""What a study remembers of each slot. The field names are part of the results format."""

import math
from typing import Literal, Self

from pydantic import BaseModel

from grs_sionna.coding.blocks import Blocks
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.demand import Demand
from grs_sionna.study.running.delivery import Delivery

ALL_SLOTS = -1
"""Stands for the slot of a statistical design, which serves every slot."""


class LinkRecord(BaseModel):
    """A `Delivery`, with units, users and layers by name. Older folders lack the last three fields."""

    goodput: float
    rates: dict[str, float]
    mbps_per_rate: float
    blocks: Blocks
    user_blocks: dict[str, Blocks]
    layer_blocks: dict[str, Blocks]
    capped: float | None = None
    settled: Blocks | None = None
    total_delay: int | None = None

    @classmethod
    def of(cls, delivery: Delivery, demand: Demand) -> Self:
        return cls(
            goodput=delivery.goodput,
            rates={demand.name(unit): rate for unit, rate in delivery.rates.items()},
            mbps_per_rate=delivery.mbps_per_rate,
            blocks=delivery.blocks,
            user_blocks={str(user): n for user, n in delivery.user_blocks.items()},
            layer_blocks={demand.name(layer): n for layer, n in delivery.layer_blocks.items()},
            capped=delivery.capped,
            settled=delivery.settled,
            total_delay=delivery.total_delay,
        )


class Record(BaseModel):
    """One curve in one slot.

    Attributes:
        status: "outage" if the minimum rates cannot be met, so nothing is sent; "failed" after an error.
        reason: the solver's stop reason, or the error.
        standard_error: that of `objective`, 0 where it is exact. Records of older folders have none.
    """

    status: Literal["ok", "outage", "failed"]
    reason: str
    objective: float = 0.0
    rates: dict[str, float] = {}
    layer_rates: dict[str, float] = {}
    link: LinkRecord | None = None
    standard_error: float | None = None

    @classmethod
    def of(cls, design: Design) -> Self:
        name = design.demand.name
        return cls(
            status="ok",
            reason=design.stop_reason.value,
            objective=design.objective,
            rates={name(unit): rate for unit, rate in design.rates.items()},
            layer_rates=dict(zip(map(name, design.layers), design.layer_rates.tolist(), strict=True)),
            standard_error=None if math.isnan(design.standard_error) else design.standard_error,
        )

    @classmethod
    def failure(cls, error: Exception) -> Self:
        return cls(status="failed", reason=f"{type(error).__name__}: {error}"[:2000])
