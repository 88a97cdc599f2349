"""What a study remembers of each slot. The field names are part of the results format."""

import math
from typing import Literal, Self

from pydantic import BaseModel

from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.link.adaptation.saturation import capped_share
from grs_sionna.link.reports.batch_report import Item, blocks_of, lost_units, unit_bits
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.allocation import InfeasibleError

ALL_SLOTS = -1
"""Stands for the slot of a statistical design, which serves every slot."""


class LinkRecord(BaseModel):
    """The link's `Item` and its `Report`, by names. Older folders lack the fields with defaults.

    Attributes:
        mbps_per_rate: the factor from a rate to Mbit/s, which counts the time of pilots and cyclic prefix.
        blocks: all blocks at their first transmission. With a fixed rate, these and the users' blocks are the
            units' payloads.
        bits, is_outage: with a fixed rate, the payload bits and the wrong ones, and whether the design for
            Gaussian codebooks falls short of it.
        capped: the share of the payload that the largest constellation or MCS held down.
    """

    goodput: float
    rates: dict[str, float]
    mbps_per_rate: float
    blocks: Blocks
    user_blocks: dict[str, Blocks]
    layer_blocks: dict[str, Blocks]
    capped: float | None = None
    settled: Blocks | None = None
    total_delay: int | None = None
    bits: Blocks | None = None
    is_outage: bool = False

    @classmethod
    def of(cls, item: Item, spacing_hz: float, fixed_rate: float | None = None) -> Self:
        report, name = item.report, item.design.demand.name
        record = cls(
            goodput=item.goodput,
            rates={name(unit): rate for unit, rate in report.rates.items()},
            mbps_per_rate=item.design.w.shape[1] * spacing_hz / 1e6 * item.data_share,
            blocks=blocks_of(item),
            user_blocks={str(user): n for user, n in report.user_blocks.items()},
            layer_blocks={name(layer): n for layer, n in report.layer_blocks.items()},
            capped=capped_share(item.loading),
            settled=report.settled,
            total_delay=report.total_delay,
        )
        if fixed_rate:
            demand, lost = item.design.demand, lost_units(item)
            record.user_blocks = {
                str(user): Blocks(int(wants.sum()), int(lost[wants].sum()))
                for user, wants in zip(demand.users, demand.membership(demand.units), strict=True)
            }
            record.bits = total(Blocks(len(b), int((b != b_hat).sum())) for b, b_hat in unit_bits(item))
            record.is_outage = item.design.objective < fixed_rate
        return record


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
    def of(cls, design: Design, objective: float | None = None) -> Self:
        """`objective` takes the place of the design's own."""
        name = design.demand.name
        return cls(
            status="ok",
            reason=design.stop_reason.value,
            objective=design.objective if objective is None else objective,
            rates={name(unit): rate for unit, rate in design.rates.items()},
            layer_rates=dict(zip(map(name, design.layers), design.layer_rates.tolist(), strict=True)),
            standard_error=None if math.isnan(design.standard_error) else design.standard_error,
        )

    @classmethod
    def failure(cls, error: Exception | None) -> Self:
        if isinstance(error, InfeasibleError):
            return cls(status="outage", reason=str(error))
        return cls(status="failed", reason=f"{type(error).__name__}: {error}"[:2000])
