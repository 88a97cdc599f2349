"""A drop in which the message units take turns."""

from dataclasses import replace

import numpy as np

from grs_sionna.link.reports.batch_report import Item
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request
from grs_sionna.splitting.objectives import objective_of, per_unit
from grs_sionna.splitting.scheduler import Scheduler


class Turns:
    """A `Scheduler` for the request's objective, and what each slot adds to that objective of the drop."""

    def __init__(self, request: Request, num_slots: int) -> None:
        self.scheduler = Scheduler(request.demand, request.objective, num_slots)
        self._goal = objective_of(request.demand, request.objective)
        self._optimised = np.zeros(len(request.demand.units))

    def weighted(self, designer: Designer) -> Designer:
        """For the next slot."""
        return designer.changed(demand=self.scheduler.demand, objective="weighted-sum")

    def count(self, design: Design) -> float:
        """What the design's rates add."""
        before = self._goal.value(self._optimised)
        self._optimised += per_unit(design.demand, design.rates)
        return self._goal.value(self._optimised) - before

    def judged(self, item: Item, rate: float) -> Item:
        return replace(item, drop_objective=self._goal, added_rate=rate)
