"""Solving a request on a rate model, with the work that earlier requests have left."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.formulation import (
    antenna_shares,
    problem_of,
    setting_of,
    shared_layers,
    warm_start_of,
)
from grs_sionna.optimizer.models.rate_model import RateModel, from_antennas, to_antennas
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.schemes.nesting import WITHIN_REACH, Nesting
from grs_sionna.optimizer.solver.antenna_limits import within_limits
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.schemes import OFDMA

Kept = TypeVar("Kept")


class Memory:
    """What has been worked out from one `Csit`. No result depends on it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Hashable, Any]] = {}

    def recall(self, key: Hashable, make: Callable[[], Kept], version: Hashable = None) -> Kept:
        """`make()`, or what it gave before for this key. Only the latest `version` of a key is kept."""
        if key not in self._kept or self._kept[key][0] != version:
            self._kept[key] = version, make()
        return cast(Kept, self._kept[key][1])


@dataclass(frozen=True, eq=False)
class Search:
    """The fast solver for one request. Its solutions may miss the minimum rates."""

    request: Request
    memory: Memory

    def model(self, name: Hashable, make: Callable[[], Kept]) -> Kept:
        """Rate models, made once for each power, noise, bundle and streams. `name` holds all else."""
        request = self.request
        return self.memory.recall(
            (name, request.power, *request.noise.tolist(), request.bundle, request.streams), make
        )

    def nesting(self, model: RateModel, channel: Complex | None = None) -> Nesting:
        request = self.request
        key = (model, request.demand, request.objective, request.effort, request.limits, request.solver)
        return self.memory.recall(
            key, lambda: Nesting(request.demand, setting_of(request, model, channel), request.effort)
        )

    def solve(self, model: RateModel, channel: Complex | None = None) -> Solution:
        """`channel` is as for `setting_of`."""
        request, nesting = self.request, self.nesting(model, channel)
        layers, earlier = shared_layers(request, model), warm_start_of(request, model)
        found = []
        if earlier:
            found.append(nesting.go_on(request.kind, request.joint, layers, earlier))
            if request.num_starts is None and found[0].feasible:
                return found[0]
        return best_of(nesting.solve(request.kind, request.joint, layers), *found)

    def on_subset(self, subset: RateModel, exact: RateModel, channel: Complex) -> Solution:
        """Search on a few subcarriers of each bundle, and take the rates from all.

        The poorer schemes stay a floor, or else a warm start does.
        """
        request, scheme = self.request, self.request.kind
        found, layers = self.solve(subset, channel), shared_layers(request, subset)
        problem = problem_of(request, found.splitting, exact)
        nesting, earlier = self.nesting(subset, channel), warm_start_of(request, exact)
        rivals = [problem.adopt(found)]
        if earlier is None and scheme.is_power_domain:
            ofdma = nesting.solve(OFDMA, False)
            rivals.append(problem_of(request, ofdma.splitting, exact).adopt(ofdma))
        elif earlier is None and scheme.is_chained:
            floors = nesting.floors(scheme, request.joint)
            rivals += [problem_of(request, floor.splitting, exact).adopt(floor) for floor in floors]
        elif earlier is None:
            rivals += map(problem.adopt, nesting.floors(scheme, request.joint, layers))
        elif request.solver not in CLOSED_FORMS and not (scheme.one_decodes_all or scheme.is_chained):
            rivals.append(problem.adopt(earlier))
        best = best_of(*rivals)
        if best.feasible or best.allocation.share < WITHIN_REACH:
            return best
        # Minimum rates that were just met on the subset can be just missed.
        again = self.nesting(exact, channel).go_on(scheme, request.joint, layers, best)
        return again if again.feasible else best_of(again, self.solve(exact, channel))

    def transfer(
        self, solve: Callable[["Search"], Solution], source: RateModel, target: RateModel
    ) -> Solution:
        """Solve on `source`, and allocate the rates on `target`, over whose subcarriers the beams repeat.

        Minimum rates that were just met on one model can be just missed on the other. The solver is then
        asked for correspondingly more.
        """
        request, demand, asked, margin = self.request, self.request.demand, self, 1.0
        for _ in range(4):
            found = solve(asked)
            repeated = to_antennas(source, found.w)[:, np.arange(target.sizes.sum()) % source.sizes.sum()]
            w = within_limits(from_antennas(target, repeated), antenna_shares(request, target))
            solution = problem_of(request, found.splitting, target).adopt(replace(found, w=w))
            if solution.feasible or not found.feasible:
                break
            margin *= 1.01 / max(solution.allocation.share, 0.1)
            raised = {unit: rate * margin for unit, rate in demand.min_rates.items()}
            asked = Search(
                replace(request, demand=Demand(demand.requests, demand.weights, raised)), self.memory
            )
        return solution
