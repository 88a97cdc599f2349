"""What a link remembers from one slot to the next."""

from collections.abc import Mapping

from grs_sionna._arrays import Real
from grs_sionna.phy.adaptation.outer_loop import OuterLoop
from grs_sionna.phy.frame.report import Report
from grs_sionna.phy.harq import Harq
from grs_sionna.splitting.demand import Group


class DropState:
    """The state of an `AdaptiveLink` over consecutive slots. Its `start_drop` makes one.

    Attributes:
        slot: how many slots came before the next. `send` counts it up; do so yourself for a slot left empty.
        delivered: message unit -> the sum of its rates in those slots.
    """

    def __init__(self, harq: Harq | None, outer_loop: OuterLoop | None) -> None:
        self.harq, self.outer_loop, self.slot = harq, outer_loop, 0
        self.delivered: Mapping[Group, float] = {}

    @property
    def backoff_db(self) -> Real | float:
        """By how much the outer loop lowers each user's predicted SINR, `[users]`."""
        return self.outer_loop.backoff_db if self.outer_loop else 0.0

    def end_slot(self, report: Report) -> None:
        self.slot += 1
        if self.outer_loop:
            self.outer_loop.learn(report)
        self.delivered = {unit: self.delivered.get(unit, 0.0) + x for unit, x in report.rates.items()}
