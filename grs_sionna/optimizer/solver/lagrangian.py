"""One run of the fast solver: an augmented Lagrangian on the rate rows, minimised by L-BFGS.

    maximise   objective(x)   subject to   A x <= f(w),   the units' rows,   x >= 0,   |w|^2 = subcarriers

A round minimises the penalty of `penalty.py` over the rates `x` and the beams `w`, which stay on the power
sphere, or on the surface of `antenna_limits.py`. Then the prices move, and the stiffness `rho` may grow. The
rounds are compiled where the rate model is.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import also_in_kernels, as_written, in_place
from grs_sionna.optimizer.models.listed_bounds import ListedBounds
from grs_sionna.optimizer.models.log_det_bounds import LogDetBounds
from grs_sionna.optimizer.models.octets import WIDTH, aligned, get, most, put, total
from grs_sionna.optimizer.models.rate_model import Bounds, each_stream
from grs_sionna.optimizer.models.sampled_bounds import SampledBounds
from grs_sionna.optimizer.solver import antenna_limits, penalty, whitening
from grs_sionna.optimizer.solver.antenna_limits import Surface
from grs_sionna.optimizer.solver.lbfgs import Descent, descend, promise_of_gradient
from grs_sionna.optimizer.solver.penalty import Constraints, Goal
from grs_sionna.optimizer.solver.problem import Problem
from grs_sionna.optimizer.solver.rows import Rows

# These constants were tuned on random problems like those of the quality benchmark.
FIRST_RHO, RHO_GROWTH, MAX_RHO_GROWTH = 0.2, 1.5, 100.0
STEPS_PER_ROUND = 10
LOOK_EVERY = 12
"""The rounds between two looks at whether a run is worth finishing."""
FIRST_PRICE_FLOOR, PRICE_FLOOR = 0.3, 0.03
"""Added to the prices in the preconditioner, in the first round and later, so that no row is ignored."""
DAMPING = 1.75
"""The preconditioner understates the curvature by about this factor."""

_RHO, _MAX_RHO, _POWER_PRICE, _VIOLATION, RESIDUAL = range(5)
_COMPILED = (SampledBounds, ListedBounds, LogDetBounds)
_FREE = np.zeros((0, 2, 1, 1))
"""The directions of beams that may take any."""


class Run:
    """A run from the packed beams `w`, which can go on to a tighter tolerance.

    Args:
        firmness: a factor on the first stiffness. A soft start travels far, and a firm one stays near `w`.

    Attributes:
        w: the packed beams so far. They may pass the antennas' limits a little.
        history: the objective of the run's own rates after each round.
    """

    def __init__(self, problem: Problem, rows: Rows, w: Real, firmness: float = 1.0) -> None:
        self.rows, self.w, self._problem = rows, w, problem
        self.history: list[float] = []
        self._state = Lagrangian.of(problem, rows, w)
        begin(self._state, firmness)

    def advance(self, tolerance: float, to_beat: float = 0.0) -> None:
        """Go on until the KKT residual is at most `tolerance`, the rounds run out, or the run has all but
        settled under the objective `to_beat`."""
        go_on = _compiled_rounds if isinstance(self._state.bounds, _COMPILED) else rounds
        # Rows that are generated pile up, which makes late rounds slow.
        left = 20 + int(min((3 if self.rows.complete else 1) / math.sqrt(tolerance), 1000))
        while left:
            history = np.empty(min(left, LOOK_EVERY) if self.rows.complete else 1)
            done = go_on(self._state, not self.history, tolerance, history)
            self.history += history[:done].tolist()
            left -= done
            listing, inner = self._problem.listing, self._state.w
            self.w = listing.packed(inner) if listing else inner.reshape(self.w.shape)
            if self.has_diverged:
                return
            if not self._add_violated_rows(tolerance) and self.residual <= tolerance:
                return
            is_late = self.rows.complete and 2 * LOOK_EVERY <= len(self.history) <= 10 * LOOK_EVERY
            if is_late and self._state.scalars[_VIOLATION] > max(30 * tolerance, 0.03):
                self._state.scalars[[_RHO, _MAX_RHO]] *= RHO_GROWTH ** (done / 6)  # The prices go in circles.
            recent = self.history[-3:]
            if (
                len(self.history) >= LOOK_EVERY
                and self.residual <= 30 * tolerance
                and sum(recent) / 3 < to_beat
            ):
                return

    @property
    def has_diverged(self) -> bool:
        """Whether beams or prices have overflowed."""
        return not math.isfinite(self.w.sum() + self._state.constraints.prices.sum())

    @property
    def layer_rates(self) -> Real:
        """The run's own, which may exceed the rows a little."""
        return np.asarray(np.maximum(self._state.goal.to_layers @ self._state.x, 0.0))

    @property
    def residual(self) -> float:
        """The KKT residual."""
        return float(self._state.scalars[RESIDUAL])

    @property
    def prices(self) -> Real:
        """The multipliers of the working rows. A bit of the dearest unit is worth about 1."""
        return self._state.constraints.prices[: len(self.rows.region)]

    @property
    def power_price(self) -> float:
        """The multiplier of `|w|^2`, on the scale of `prices`."""
        return float(self._state.scalars[_POWER_PRICE]) / 2

    @property
    def antenna_costs(self) -> Real:
        """The factor on `power_price` for each coordinate of the beams."""
        costs = self._state.surface.costs
        return costs.copy() if len(costs) else np.ones(self.w.shape[2])

    @property
    def unit_prices(self) -> Real:
        """What a bit is worth to each message unit, on the scale of `prices`."""
        goal, rows, x = self._state.goal, self._state.constraints, self._state.x
        if self._problem.program.is_plain_sum:
            return goal.linear_weights
        own = slice(len(self.rows.region), -len(x))
        marginal = goal.log_weights / np.maximum(goal.to_units @ x, 1e-300)
        return np.asarray(goal.linear_weights + marginal + rows.prices[own] @ rows.units[own])

    def _add_violated_rows(self, tolerance: float) -> bool:
        state, num_rows = self._state, len(self.rows.region)
        if self.rows.complete:
            return False
        old = state.constraints
        position = self.rows.extend(self.w, self.layer_rates, 0.2 * tolerance * old.limit.max())
        if position is None:
            return False
        region = self.rows.region
        new = Constraints.of(state.goal, region.signal, self._problem.splitting.carries)
        new.prices[position], new.prices[len(region) :] = old.prices[:num_rows], old.prices[num_rows:]
        self._state = state._replace(
            bounds=_bounds(self._problem, self.rows), constraints=new, weights=np.empty(len(region))
        )
        return True


class Lagrangian(NamedTuple):
    """The function of a round. The beams and the rates are views of the descent's three vectors."""

    bounds: Bounds | ListedBounds
    goal: Goal
    constraints: Constraints
    descent: Descent
    surface: Surface
    w: Real
    w_slope: Real
    w_step: Real
    x: Real
    x_slope: Real
    x_step: Real
    directions: Real
    blocks: Real
    step_sizes: Real
    rate_scratch: Real
    weights: Real
    floor: float
    power: float
    scalars: Real

    @classmethod
    def of(cls, problem: Problem, rows: Rows, w: Real) -> "Lagrangian":
        """At the packed beams `w`. `begin` sets all else that a run changes."""
        goal, signal, inner = problem.goal, rows.region.signal, _inner(problem, w)
        size, num_rates, span = inner.size, len(goal.cost), inner.shape[2]
        descent = Descent.of_size(size + num_rates)
        vectors = descent.now.reshape(3, -1)
        beams, rates = vectors[:, :size].reshape(3, *inner.shape), vectors[:, size : size + num_rates]
        beams[0] = inner
        blocks = aligned(size * span // WIDTH + 1).ravel()[: size * span]
        return cls(
            _bounds(problem, rows),
            goal if problem.program.is_plain_sum else goal._replace(log_weights=goal.log_weights.copy()),
            Constraints.of(goal, signal, problem.splitting.carries),
            descent,
            Surface.of(problem.setting.limits),
            w=beams[0],
            w_slope=beams[1],
            w_step=beams[2],
            x=rates[0],
            x_slope=rates[1],
            x_step=rates[2],
            directions=_FREE if problem.directions is None else _inner(problem, problem.directions),
            blocks=blocks.reshape(len(inner), 2, span, span, -1),
            step_sizes=np.empty(num_rates),
            rate_scratch=np.empty((5, num_rates)),
            weights=np.empty(len(signal)),
            floor=signal.shape[1] / int(np.count_nonzero(signal)),
            power=float(w.shape[-1]),
            scalars=np.empty(5),
        )


def _inner(problem: Problem, w: Real) -> Real:
    """Packed beams as the rounds hold them."""
    return problem.listing.listed(w) if problem.listing else each_stream(w)


def _bounds(problem: Problem, rows: Rows) -> Bounds | ListedBounds:
    return problem.listing.bounds(cast(SampledBounds, rows.bounds)) if problem.listing else rows.bounds


@also_in_kernels
def begin(state: Lagrangian, firmness: float) -> None:
    """Set the first rates, prices and stiffness for the state's beams."""
    state.bounds.fill(state.w, state.constraints.limit)
    highest = penalty.set_first_rates(state.goal, state.constraints, len(state.weights), state.x)
    rho = FIRST_RHO / min(1.0, max(highest, 1e-12))
    penalty.set_first_prices(state.goal, state.constraints, state.x, rho * firmness, state.rate_scratch)
    state.descent.scalars.fill(0.0)
    state.scalars.fill(math.inf)
    state.scalars[_RHO], state.scalars[_MAX_RHO] = rho * firmness, rho * MAX_RHO_GROWTH
    state.scalars[_POWER_PRICE] = 0.0


@also_in_kernels
def _evaluate(state: Lagrangian) -> float:
    _normalise(state.surface, state.w, state.power)
    state.bounds.fill(state.w, state.constraints.limit)
    value = penalty.penalty(state.goal, state.constraints, state.x, state.x_slope)
    state.bounds.gradient(state.w, state.constraints.m, state.w_slope)
    state.scalars[_POWER_PRICE] = _descend_on_surface(
        state.surface, state.w, state.w_slope, state.directions, state.power
    )
    return value


@also_in_kernels
def _precondition(state: Lagrangian) -> None:
    whitening.solve(state.blocks, state.w_step)
    _multiply(state.x_step, state.step_sizes)


@also_in_kernels
def _round(state: Lagrangian, price_floor: float, tolerance: float) -> float:
    """Minimise for the present prices, update them, and return the KKT residual."""
    rows, rho = state.constraints, state.scalars[_RHO]
    penalty.set_stiffness(state.goal, rows, state.x, rho)
    value = _evaluate(state)
    worth = _weigh_rows(rows, price_floor * state.floor, state.weights)
    state.bounds.curvature(state.w, state.weights, state.blocks)
    power_price = max(state.scalars[_POWER_PRICE], 1e-9 * worth / state.power)
    shift = antenna_limits.add_curvature(state.surface, state.blocks, DAMPING * power_price)
    whitening.along(state.blocks, state.directions)
    whitening.factorise(state.blocks, shift)
    penalty.fill_step_sizes(state.goal, rows, state.x, state.step_sizes)
    enough = 0.01 * tolerance * worth
    progress = value - descend(_evaluate, _precondition, state, state.descent, value, STEPS_PER_ROUND, enough)

    stationarity, violation = (
        promise_of_gradient(_precondition, state, state.descent),
        penalty.accept_prices(rows),
    )
    if violation > 20 * stationarity:  # A stiffer problem is slower to minimise.
        state.scalars[_RHO] = min(rho * RHO_GROWTH, state.scalars[_MAX_RHO])
    state.scalars[_VIOLATION] = violation / worth
    overload = antenna_limits.accept_weights(state.surface) * power_price * state.power / 2
    # The gradient understates what is left to gain, most of all in the flat valleys of a high SNR.
    return max(10 * stationarity, violation + overload, 0.3 * progress) / worth


@also_in_kernels
def rounds(state: Lagrangian, is_first: bool, tolerance: float, history: Real) -> int:
    """Make up to a round for each entry of `history`, and return how many it took."""
    for index in range(len(history)):
        price_floor = FIRST_PRICE_FLOOR if is_first and index == 0 else PRICE_FLOOR
        state.scalars[RESIDUAL] = _round(state, price_floor, tolerance)
        history[index] = penalty.estimate(state.goal, state.x)
        if state.scalars[RESIDUAL] <= tolerance:
            return index + 1
    return len(history)


_compiled_rounds = as_written(rounds)


@in_place
def _weigh_rows(rows: Constraints, floor: float, weights: Real) -> float:
    """Write the rate rows' weights in the preconditioner, and return what their bounds are worth."""
    worth = largest = 0.0
    for c in range(len(weights)):
        weights[c] = DAMPING * (rows.prices[c] + floor)
        worth += rows.m[c] * rows.limit[c]
        largest = max(largest, rows.limit[c])
    return max(worth, 1e-6 * largest, 1e-100)  # The floors give a scale to an objective that stays at zero.


@in_place
def _multiply(values: Real, factors: Real) -> None:
    for j in range(len(values)):
        values[j] *= factors[j]


@in_place
def _dot(a: Real, b: Real) -> float:
    re = im = most(0.0, 0.0)
    for g in range(len(a)):
        for m in range(a.shape[2]):
            for n in range(0, a.shape[3], WIDTH):
                re = re + get(a, (g, 0, m, n)) * get(b, (g, 0, m, n))
                im = im + get(a, (g, 1, m, n)) * get(b, (g, 1, m, n))
    return float(total(re + im))


@in_place
def _mix(out: Real, own_share: float, other: Real, other_share: float) -> None:
    for g in range(len(out)):
        for m in range(out.shape[2]):
            for n in range(0, out.shape[3], WIDTH):
                re, im = (g, 0, m, n), (g, 1, m, n)
                put(out, re, own_share * get(out, re) + other_share * get(other, re))
                put(out, im, own_share * get(out, im) + other_share * get(other, im))


@in_place
def _normalise(surface: Surface, w: Real, power: float) -> None:
    if len(surface.limits):
        antenna_limits.normalise(surface, w)
    else:
        _mix(w, math.sqrt(power / _dot(w, w)), w, 0.0)


@in_place
def _descend_on_surface(surface: Surface, w: Real, slope: Real, directions: Real, power: float) -> float:
    """Turn the gradient of `m @ f` into that of the Lagrangian, and return the price of power."""
    whitening.project(slope, directions)
    price = _dot(w, slope) / power
    if len(surface.limits):
        antenna_limits.descend_on(surface, w, slope, price)
        whitening.project(slope, directions)
    else:
        _mix(slope, -1.0, w, price)
    return price
