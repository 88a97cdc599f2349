"""A drop in which the message units take turns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from grs_sionna.link.reports.batch_report import Item
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request
from grs_sionna.splitting.demand import Group
from grs_sionna.splitting.objectives import objective_of, per_unit
from grs_sionna.splitting.scheduler import Scheduler


class Turns:
    """The schedulers of a drop for the request's objective.

    The optimised rates and the link have one each, since weights that even out the one would skew the other.
    """

    def __init__(self, request: Request, num_slots: int) -> None:
        self._of_rates, self._of_link = (
            Scheduler(request.demand, request.objective, num_slots) for _ in range(2)
        )
        self._goal = objective_of(request.demand, request.objective)
        self._optimised = np.zeros(len(request.demand.units))

    def design(self, designer: Designer) -> tuple[Design, float]:
        """The next slot's design for Gaussian codebooks, and what its rates add to the drop's objective."""
        design, before = _weighted(designer, self._of_rates).design(), self._goal.value(self._optimised)
        self._of_rates.update(design.rates)
        self._optimised += per_unit(design.demand, design.rates)
        return design, self._goal.value(self._optimised) - before

    def for_link(self, designer: Designer) -> Designer:
        return _weighted(designer, self._of_link)

    def learn(self, item: Item, rate: float | None, waiting: Mapping[Group, int]) -> Item:
        """End the link's slot. The item is returned with what it needs to be judged as a part of the drop."""
        self._of_link.update(item.report.rates, waiting)
        return replace(item, drop_objective=self._goal, added_rate=rate)


def _weighted(designer: Designer, scheduler: Scheduler) -> Designer:
    return designer.changed(demand=scheduler.demand, objective="weighted-sum")
