"""The fast solver for a named scheme.

Local optima could leave a scheme below one that it contains. So each scheme also solves the schemes that it
contains, exactly as a call for them would, and takes their results as starts and as a floor:

    ofdma -> noma -> 1l-rs -> grs <- noma-sic          and, for each scheme,   sic -> joint
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations

import numpy as np

from grs_sionna.optimizer.models.rate_model import RateModel, gains
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.schemes import ofdma
from grs_sionna.optimizer.solver.multistart import Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Solution
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.schemes import Splitting, general, of_scheme, power_domain

MAX_USERS_TO_PERMUTE = 4


def user_orders(demand: Demand, model: RateModel) -> list[Splitting]:
    """The splittings that power-domain NOMA chooses from, with the order by channel strength first."""
    by_strength = [demand.users[k] for k in np.argsort(gains(model).mean(axis=1), kind="stable")]
    orders = permutations(by_strength) if len(by_strength) <= MAX_USERS_TO_PERMUTE else [tuple(by_strength)]
    splittings = (power_domain(demand, order) for order in orders)
    return list({splitting.parts: splitting for splitting in splittings}.values())


class FastSolver:
    """Solves any scheme for one demand, rate model and objective, and remembers what it has solved.

    Args:
        shared: the shared layers that "grs" is restricted to, if any.
    """

    def __init__(
        self, demand: Demand, model: RateModel, objective: str, effort: Effort, shared: Sequence[Group] | None
    ) -> None:
        self._demand, self._model, self._objective = demand, model, objective
        self._effort, self._shared = effort, shared
        self._programs: dict[str, RateProgram] = {}
        self._solved: dict[tuple[str, bool], Solution] = {}
        self.minimums: FastSolver | None = None
        """The solver for the largest share of the minimum rates, whose solution is a feasible start."""
        if objective != "minimums" and any(demand.min_rates.values()):
            self.minimums = FastSolver(demand, model, "minimums", effort, shared)

    def solve(self, scheme: str, joint: bool) -> Solution:
        """The best solution found. Its value is -inf when the minimum rates were not met."""
        if (scheme, joint) not in self._solved:
            if scheme == "ofdma":
                problem = self._problem(scheme, False)
                solution = ofdma.solve(problem)
                if solution.value == -np.inf and self.minimums:
                    solution = problem.adopt(self.minimums.solve(scheme, False))
            elif scheme == "noma-sic":
                solution = self._power_domain()
            else:
                solution = self._superposition(scheme, joint)
            self._solved[scheme, joint] = solution
        return self._solved[scheme, joint]

    def _problem(self, scheme: str, joint: bool) -> Problem:
        if scheme not in self._programs:
            splitting = of_scheme(self._demand, scheme, self._shared)
            self._programs[scheme] = RateProgram(splitting, self._objective)
        program = self._programs[scheme]
        return Problem(program, self._model, joint and bool(program.splitting.decodes.sum(axis=1).max() > 1))

    def _superposition(self, scheme: str, joint: bool) -> Solution:
        problem = self._problem(scheme, joint)
        poorer = [(scheme, False)] if joint else []
        if scheme != "noma":
            has_common = frozenset(self._demand.users) in problem.splitting.layers
            poorer.append(("1l-rs" if scheme == "grs" and has_common else "noma", joint))

        found = [self.solve(*other) for other in poorer]
        twins = [
            mine for mine, other in zip(found, poorer, strict=True) if _same(problem, self._problem(*other))
        ]
        if twins and twins[0].value >= max(other.value for other in found):
            best = replace(twins[0], splitting=problem.splitting)
            if not problem.program.per_layer:
                best = problem.adopt(best)
        else:
            best = self._search(problem, scheme, found)

        # These two cannot beat the ceiling, which spares their cost wherever users are served at once.
        if not joint and best.value < self._ceiling:
            if scheme == "noma" and isinstance(self._model, SampleAverage):
                best = self._improve(problem, best, self.solve("ofdma", False))
            if (scheme == "grs" and self._shared is None) or self._is_general(problem):
                best = self._improve(problem, best, self.solve("noma-sic", False))
        return best

    def _is_general(self, problem: Problem) -> bool:
        """Whether a poorer scheme is general splitting for this demand, as with two users and one layer."""
        if len(self._demand.users) > MAX_USERS_TO_PERMUTE:
            return False
        return _same(problem, replace(problem, program=RateProgram(general(self._demand), self._objective)))

    def _search(self, problem: Problem, scheme: str, found: list[Solution]) -> Solution:
        if self.minimums:
            found = [*found, self.minimums.solve(scheme, problem.joint)]
        # An equal objective from a later entry is the same point more often than not.
        known = [problem.adopt(other) for other in {other.value: other for other in found}.values()]
        if known and self.minimums and max(other.value for other in known) == -np.inf:
            return known[-1]
        return search(problem, known, self._effort)

    def _improve(self, problem: Problem, best: Solution, rival: Solution) -> Solution:
        if rival.value <= best.value:
            return best
        return search(problem, [problem.adopt(rival)], self._effort, cold=False)

    def _power_domain(self) -> Solution:
        splittings = user_orders(self._demand, self._model)
        problems = [Problem(RateProgram(each, self._objective), self._model, False) for each in splittings]
        feasible = self.minimums.solve("noma-sic", False) if self.minimums else None

        def solve(problem: Problem, effort: Effort) -> Solution:
            known = [problem.adopt(feasible)] if feasible else []
            return search(problem, known, effort, fixed_order=True)

        if feasible and feasible.value < 1:
            return next(p for p in problems if p.splitting.parts == feasible.splitting.parts).adopt(feasible)
        # One run ranks the orders, and the leading ones get the whole search.
        first = [solve(problem, replace(self._effort, num_starts=1)) for problem in problems]
        leading = np.argsort([-solution.value for solution in first], kind="stable")[:2]
        return max([*first, *(solve(problems[i], self._effort) for i in leading)], key=lambda s: s.value)

    @cached_property
    def _ceiling(self) -> float:
        """A bound on any scheme in which one user decodes all that is sent on a subcarrier."""
        total = ofdma.water_filling(gains(self._model).max(axis=0))
        weights = self._problem("noma", False).program.weights
        return total * float(weights.max() if self._objective == "weighted-sum" else 1 / weights.sum())


def _same(a: Problem, b: Problem) -> bool:
    """Whether two problems have the same region and the same objective over the layers' rates."""
    if a.joint != b.joint or a.splitting.layers != b.splitting.layers:
        return False
    if a.program.per_layer:
        return bool(np.array_equal(a.program.cost, b.program.cost))
    return a.splitting.parts == b.splitting.parts
