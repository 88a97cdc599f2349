"""Limited-memory BFGS with a preconditioner, and with a function that may pull its argument back to a sphere.

SciPy's L-BFGS-B offers neither, and spends more on a step than the rate model does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import also_in_kernels, in_place

MEMORY = 6

Pairs = NDArray[np.float32]


State = TypeVar("State")


class Descent(NamedTuple):
    """The point, its gradient and the direction in `now`, and the curvature learnt so far.

    Most of a step's time goes to fetching the `pairs`, for which single precision is enough.
    """

    now: Real
    before: Real
    pairs: Pairs
    scalars: Real
    newest: Index

    @classmethod
    def of_size(cls, size: int) -> "Descent":
        vectors = np.zeros((3, size)), np.empty((2, size)), np.empty((MEMORY, 2, size), np.float32)
        return cls(*vectors, np.zeros((MEMORY, 2)), np.zeros(1, np.int64))


@also_in_kernels
def descend(
    evaluate: Callable[[State], float],
    precondition: Callable[[State], None],
    state: State,
    descent: Descent,
    value: float,
    num_steps: int,
    enough: float,
) -> float:
    """Descend from the evaluated point until a step promises less than `enough`; return the value.

    The first step is taken for far less, so that the point follows small changes of the function.

    Args:
        evaluate: returns the value at the point, which it may rescale, and writes the gradient.
        precondition: multiplies the direction in place by a guess at the inverse Hessian.
    """
    now, before, pairs, scalars, newest = descent
    for step in range(num_steps):
        least = enough if step else 1e-6 * enough
        _first_loop(now, pairs, scalars, newest[0])
        precondition(state)
        promise = _second_loop(now, before, pairs, scalars, newest[0])
        if not promise > least:
            break
        length = 1.0
        while True:
            _move(now, before, length)
            trial = evaluate(state)
            if trial <= value - 1e-4 * length * promise or length == 0.0:
                break
            parabola = 0.5 * promise * length / (trial - value + promise * length)
            length *= parabola if parabola > 0.1 else 0.1
            if length * promise < 1e-3 * least or length < 1e-12:
                length = 0.0
        if length == 0.0:
            scalars.fill(0.0)
            break
        value = trial
        newest[0] = _remember(now, before, pairs, scalars, newest[0])
    return value


@also_in_kernels
def promise_of_gradient(precondition: Callable[[State], None], state: State, descent: Descent) -> float:
    """The decrease that a preconditioned gradient step promises."""
    _restart(descent.now)
    precondition(state)
    return _slope(descent.now)


# now = (point, gradient, direction); before = (point, gradient)
# pairs[i] = (s, y); scalars[i] = (1 / s.y, alpha)


@in_place
def _restart(now: Real) -> None:
    for j in range(now.shape[1]):
        now[2, j] = now[1, j]


@in_place
def _slope(now: Real) -> float:
    total = 0.0
    for j in range(now.shape[1]):
        total += now[1, j] * now[2, j]
    return total


@in_place
def _first_loop(now: Real, pairs: Pairs, scalars: Real, newest: int) -> None:
    size = now.shape[1]
    _restart(now)
    for age in range(len(pairs)):
        i = (newest - age) % len(pairs)
        if scalars[i, 0] > 0.0:
            dot = 0.0
            for j in range(size):
                dot += pairs[i, 0, j] * now[2, j]
            alpha = scalars[i, 1] = scalars[i, 0] * dot
            for j in range(size):
                now[2, j] -= alpha * pairs[i, 1, j]


@in_place
def _second_loop(now: Real, before: Real, pairs: Pairs, scalars: Real, newest: int) -> float:
    """Finish the direction, note where the step starts, and return the decrease that it promises."""
    size = now.shape[1]
    for age in range(len(pairs) - 1, -1, -1):
        i = (newest - age) % len(pairs)
        if scalars[i, 0] > 0.0:
            dot = 0.0
            for j in range(size):
                dot += pairs[i, 1, j] * now[2, j]
            share = scalars[i, 1] - scalars[i, 0] * dot
            for j in range(size):
                now[2, j] += share * pairs[i, 0, j]
    promise = 0.0
    for j in range(size):
        before[0, j], before[1, j] = now[0, j], now[1, j]
        promise += now[1, j] * now[2, j]
    return promise


@in_place
def _move(now: Real, before: Real, length: float) -> None:
    for j in range(now.shape[1]):
        now[0, j] = before[0, j] - length * now[2, j]


@in_place
def _remember(now: Real, before: Real, pairs: Pairs, scalars: Real, newest: int) -> int:
    i = (newest + 1) % len(pairs)
    dot = 0.0
    for j in range(now.shape[1]):
        s, y = now[0, j] - before[0, j], now[1, j] - before[1, j]
        pairs[i, 0, j], pairs[i, 1, j] = s, y
        dot += s * y
    scalars[i, 0] = 1.0 / dot if dot > 1e-200 else 0.0
    return i
