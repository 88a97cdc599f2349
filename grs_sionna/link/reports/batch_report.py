"""What got through when each batch item has its own design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from grs_sionna._arrays import Bits, Index, Mask, Real
from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.reports.report import Report
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.objectives import Objective, objective_of, per_unit
from grs_sionna.splitting.waits import Wait, Waits


@dataclass(frozen=True, eq=False)
class Item:
    """One frame of an `AdaptiveLink`.

    Attributes:
        design: the design for Gaussian codebooks.
        loading: what was sent. It has no layers if the channel is too weak for the smallest block.
        b, b_hat: the frame `[num_bits]`, and each user's copy of what it asked for, `[users, num_bits]`.
            With HARQ they hold only the new bits for which retransmissions left room.
        data_share: the share of the time that is not spent on pilots and the cyclic prefix.
        delivered_before: message unit -> the sum of its rates in the earlier slots of the drop.
        drop_objective, added_rate: where units take turns, the objective of the drop, and what the design's
            rates add to it. The design's own objective is then the scheduler's weighted sum.
        fixed_payloads: the bits that each unit was to get, if they are fixed.
    """

    design: Design
    loading: Loading
    report: Report
    b: Bits = field(repr=False)
    b_hat: Bits = field(repr=False)
    data_share: float
    delivered_before: Mapping[Group, float] = field(default_factory=dict, repr=False)
    drop_objective: Objective | None = field(default=None, repr=False)
    added_rate: float | None = field(default=None, repr=False)
    fixed_payloads: Index | None = field(default=None, repr=False)

    @property
    def goodput(self) -> float:
        """The objective of the bits that reached all who asked for them, per data resource element.

        In a drop it is what this slot adds to the objective of the whole drop. With HARQ the units' bits
        arrive in different slots, so that a slot's own minimum or geometric mean would say little.
        """
        demand = self.design.demand
        goal = self.drop_objective or objective_of(demand, self.design.objective_name)
        before = np.array([self.delivered_before.get(unit, 0.0) for unit in demand.units])
        return goal.value(before + per_unit(demand, self.report.rates)) - goal.value(before)


def lost_units(item: Item) -> Mask:
    """Which units of an item with fixed payloads did not reach all their users whole."""
    assert item.fixed_payloads is not None
    arrived = per_unit(item.loading.demand, item.report.rates) * item.loading.num_data_elements
    return np.asarray(np.round(arrived) < item.fixed_payloads)


def blocks_of(item: Item) -> Blocks:
    """The first transmissions, and those that failed. With fixed payloads, a block is a unit's payload."""
    if item.fixed_payloads is None:
        return total(item.report.layer_blocks.values())
    return Blocks(len(item.fixed_payloads), int(lost_units(item).sum()))


def unit_bits(item: Item) -> list[tuple[Bits, Bits]]:
    """Each unit's fixed payload, and a copy that is wrong wherever that of one of its users is.

    A lost unit has at least one wrong bit. Of one that could not be sent, every other bit is wrong.
    """
    assert item.fixed_payloads is not None
    if not item.loading.layers:
        return [
            (np.zeros(size, np.uint8), (1 - np.arange(size) % 2).astype(np.uint8))
            for size in item.fixed_payloads
        ]
    wrong = ((item.b_hat != item.b) & item.loading.wanted).any(axis=0)
    cuts = np.cumsum(item.fixed_payloads)[:-1]
    pairs = []
    for b, errors, is_lost in zip(
        np.split(item.b, cuts), np.split(wrong, cuts), lost_units(item), strict=True
    ):
        errors[0] |= is_lost and not errors.any()
        pairs.append((b, b ^ errors))
    return pairs


@dataclass(frozen=True, eq=False)
class BatchReport:
    """The items of a batch, and their figures as arrays. Rates are in bit/s/Hz.

    An item is None if its minimum rates cannot be met. It then sends nothing, and counts with zeros.

    Attributes:
        demand: the demand that was served.
        items: each item's `design`, `loading`, `report`, and its bits `b` and `b_hat`, `[batch]`.

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> link = grs.phy.AdaptiveLink(demand, h, ResourceGrid(14, 12, 30e3))
    >>> report = link.run(no=0.1)
    >>> report.goodput.shape, report.user_goodput.shape, report.items[0].loading.w.shape
    ((1,), (1, 1), (1, 12, 2))
    """

    demand: Demand = field(repr=False)
    items: tuple[Item | None, ...] = field(repr=False)

    @property
    def rate(self) -> Real:
        """The optimised objective, `[batch]`. Under long-term fairness only its mean over a drop counts."""
        return np.array([_rate(item) if item else 0.0 for item in self.items])

    @property
    def goodput(self) -> Real:
        """The objective of what arrived, per data resource element, `[batch]`."""
        return np.array([item.goodput if item else 0.0 for item in self.items])

    @property
    def throughput(self) -> Real:
        """The goodput net of pilots and the cyclic prefix, `[batch]`."""
        return np.array([item.goodput * item.data_share if item else 0.0 for item in self.items])

    @property
    def user_rate(self) -> Real:
        """The optimised rate of all that each user asked for, `[batch, users]`."""
        return self._by_user([item.design.rates if item else None for item in self.items])

    @property
    def user_goodput(self) -> Real:
        """The same for what arrived."""
        return self._by_user([item.report.rates if item else None for item in self.items])

    @property
    def num_blocks(self) -> Index:
        """The blocks that each user had to decode, `[batch, users]`."""
        return self._user_blocks()[..., 0]

    @property
    def block_errors(self) -> Index:
        """Those that it missed."""
        return self._user_blocks()[..., 1]

    @property
    def bler(self) -> float:
        """The share of all blocks that one of their users missed at the first transmission, or NaN.

        For a `FixedRateLink` it is the share of the units' payloads that were lost.
        """
        return _error_rate(blocks_of(item) for item in self.items if item)

    @property
    def residual_bler(self) -> float:
        """The share of blocks that were given up, or NaN. Those on their way at a drop's end do not count."""
        return _error_rate(item.report.settled for item in self.items if item)

    @property
    def delay(self) -> float:
        """The mean number of slots until all of a block's users have it, or NaN if none arrived."""
        reports = [item.report for item in self.items if item]
        sent, failed = total(report.settled for report in reports)
        return sum(report.total_delay for report in reports) / (sent - failed) if sent > failed else np.nan

    @property
    def waits(self) -> dict[Group, Wait]:
        """Message unit -> the longest and the 95th percentile of its runs of slots without bits in a drop."""
        waits = Waits[Group]()
        for item in self.items:
            if item and not item.delivered_before:
                waits.end_drop()
            waits.add(item.report.rates if item else dict.fromkeys(self.demand.units, 0.0))
        return {unit: waits.of(unit) for unit in self.demand.units}

    def __repr__(self) -> str:
        return (
            f"BatchReport({len(self.items)} items, mean rate {self.rate.mean():.3f}, "
            f"mean goodput {self.goodput.mean():.3f}, bler {self.bler:.3f})"
        )

    def _by_user(self, rates: list[dict[Group, float] | None]) -> Real:
        demand = self.demand
        units = [per_unit(demand, one) if one else np.zeros(len(demand.units)) for one in rates]
        return np.asarray(np.array(units) @ demand.membership(demand.units).T)

    def _user_blocks(self) -> Index:
        users = self.demand.users
        return np.array(
            [[item.report.user_blocks[k] if item else Blocks() for k in users] for item in self.items]
        )


def _rate(item: Item) -> float:
    return item.design.objective if item.added_rate is None else item.added_rate


def _error_rate(blocks: Iterable[Blocks]) -> float:
    """NaN if there were none."""
    rate = total(blocks).error_rate
    return np.nan if rate is None else rate
