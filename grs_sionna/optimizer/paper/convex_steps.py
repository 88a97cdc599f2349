"""What the paper's algorithms share: the rate variables, the convex solver, iteration and restarts."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.design import StopReason
from grs_sionna.optimizer.formulation import is_joint, problem_of, shared_layers, warm_start_of
from grs_sionna.optimizer.models.rate_model import RateModel, full_power
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.schemes.hierarchy import likely_splittings
from grs_sionna.optimizer.schemes.power_domain import user_orders
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.region import Orders, Region, joint_region, orders_by, sic_region

MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Task:
    """One run: a rate program on a whole region, from the packed beams `start`."""

    program: RateProgram
    region: Region
    orders: Orders
    start: Real
    rng: np.random.Generator

    def solution(self, w: Real, bounds: Real, reason: StopReason, history: list[float]) -> Solution:
        allocation = self.program.allocate(self.region.signal, bounds)
        return Solution(self.program.splitting, w, self.orders, allocation, reason, history=tuple(history))

    def maximise(self, bounds: Any, constraints: list[Any], penalty: Any = 0.0) -> bool:
        """Maximise the objective under concave `bounds` `[rows]`; say whether the solver succeeded.

        The objective is scaled so that the heaviest unit counts 1, and `penalty` is subtracted from it.
        """
        program, objective = self.program, self.program.objective
        x = cp.Variable(program.to_units.shape[1], nonneg=True)
        rates, counted = program.to_units @ x, objective.weights > 0
        constraints = [*constraints, (self.region.signal @ program.to_layers) @ x <= bounds]
        if program.minimums.any():  # A little above the minimum rates, beyond the solver's tolerance.
            constraints.append(rates >= program.minimums * (1 + 1e-5))
        weights = objective.weights[counted] / objective.weights.max()
        if objective.level_weights.any():
            value = cp.min(rates[counted] / weights)
        elif objective.log_weights.any():
            value = cp.geo_mean(rates[counted], list(np.maximum(weights, 1e-3)), max_denom=2**14)
        else:
            value = weights @ rates[counted]
        problem = cp.Problem(cp.Maximize(value - penalty), constraints)
        # Clarabel can stall on exponential cones. Shorter steps often get it through, and where it stalls
        # again it is mostly all but done. `ascend` checks what such a point is worth.
        for settings in ({}, {"max_step_fraction": 0.8, "accept_unknown": True}):
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    problem.solve(solver=cp.CLARABEL, **settings)
            except cp.SolverError:
                continue
            stalled = bool(settings) and problem.status == cp.USER_LIMIT
            if stalled or problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return True
        return False


def ascend(
    task: Task,
    point: Real,
    bounds: Callable[[Real], Real],
    step: Callable[[Real], Real | None],
    tolerance: float,
) -> Solution:
    """Repeat `step` until the objective gains less than `tolerance`, relatively.

    The paper's threshold of 0.1 has no unit. A step that fails, or that loses ground because its subproblem
    was solved inaccurately, ends the run at the last point.
    """
    best = task.solution(point, bounds(point), StopReason.ITERATION_LIMIT, [])
    history: list[float] = []
    for _ in range(MAX_ITERATIONS):
        moved = step(best.w)
        new = None if moved is None else task.solution(moved, bounds(moved), best.stop_reason, [])
        slack = tolerance * abs(best.score)
        if new is None or not new.score >= best.score - slack or not new.feasible:
            best = replace(best, stop_reason=StopReason.SOLVER_FAILURE)
            break
        gain, best = new.score - best.score, best_of(best, new)
        history.append(best.allocation.value)
        if gain <= slack:
            best = replace(best, stop_reason=StopReason.CONVERGED)
            break
    return replace(best, history=tuple(history))


def best_run(request: Request, model: RateModel, algorithm: Callable[[Task], Solution]) -> Solution:
    """Run `algorithm` from each start, and on each splitting that the channel suggests for the scheme."""
    demand, earlier = request.demand, warm_start_of(request, model)
    if request.kind.is_power_domain:
        splittings, earlier = user_orders(demand, model), None
    elif request.kind.has_chosen_layers:
        splittings = likely_splittings(request.kind, demand, model)
        earlier = None if request.kind.is_chained else earlier
    else:
        splittings = [request.kind.splitting(demand, shared_layers(request, model))]
    rng = np.random.default_rng(request.seed)
    found = []
    for splitting in splittings:
        problem = problem_of(request, splitting, model)
        decodes, starts = splitting.decodes, Starts(problem)
        for index in range(request.num_starts or 1):
            orders, start = orders_by(decodes), starts.even(rng) if index == 0 else starts.random(rng)
            if earlier and index == 0:
                adopted = problem.adopt(earlier)
                orders, start = adopted.orders, full_power(adopted.w + 1e-3 * start)
            region = (
                joint_region(decodes)
                if is_joint(request, splitting)
                else sic_region(orders, decodes.shape[1])
            )
            task = Task(problem.program, region, orders, start, rng)
            if any(demand.min_rates.values()):  # The algorithms need a feasible point to start from.
                feasible = algorithm(
                    replace(task, program=problem.setting.for_minimums().problem(splitting).program)
                )
                if feasible.score < 1:
                    allocation = replace(feasible.allocation, share=feasible.score)
                    found.append(replace(feasible, allocation=allocation))
                    continue
                task = replace(task, start=feasible.w)
            found.append(algorithm(task))
    return best_of(*found)
