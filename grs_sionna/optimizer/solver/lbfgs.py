"""Limited-memory BFGS with a preconditioner, and with a function that may pull its argument back to a sphere.

SciPy's L-BFGS-B offers neither, and spends more on a step than the rate model does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Index, Real
from grs_sionna._compiled import also_in_kernels, in_place
from grs_sionna.optimizer.models.octets import WIDTH, aligned, get, get_single, most, put, put_single, total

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
        """The vectors are padded with zeros to whole pairs of octets."""
        octets = 2 * -(-size // (2 * WIDTH))
        memory = aligned(5 + MEMORY, octets)
        now, before, pairs = (
            memory[:3],
            memory[3:5],
            memory[5:].view(np.float32).reshape(MEMORY, 2, -1, WIDTH),
        )
        return cls(now, before, pairs, np.zeros((MEMORY, 2)), np.zeros(1, np.int64))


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
# pairs[i] = (s, y); scalars[i] = (1 / s.y, alpha), which are 0 for a pair that is not in use
_S, _Y = 0, 1


@in_place
def _restart(now: Real) -> None:
    for j in range(now.shape[1]):
        put(now, (2, j), get(now, (1, j)))


@in_place
def _slope(now: Real) -> float:
    even = odd = most(0.0, 0.0)
    for j in range(0, now.shape[1], 2):
        even = even + get(now, (1, j)) * get(now, (2, j))
        odd = odd + get(now, (1, j + 1)) * get(now, (2, j + 1))
    return float(total(even + odd))


@in_place
def _add_and_dot(
    now: Real, pairs: Pairs, factor: float, added: tuple[int, int], other: tuple[int, int]
) -> float:
    """Add a multiple of one stored vector to the direction, and return its product with another."""
    even = odd = most(0.0, 0.0)
    for j in range(0, now.shape[1], 2):
        a = get(now, (2, j)) + factor * get_single(pairs, (added[0], added[1], j))
        b = get(now, (2, j + 1)) + factor * get_single(pairs, (added[0], added[1], j + 1))
        put(now, (2, j), a)
        put(now, (2, j + 1), b)
        even = even + a * get_single(pairs, (other[0], other[1], j))
        odd = odd + b * get_single(pairs, (other[0], other[1], j + 1))
    return float(total(even + odd))


@in_place
def _first_loop(now: Real, pairs: Pairs, scalars: Real, newest: int) -> None:
    _restart(now)
    alpha, last = 0.0, -1
    for age in range(len(pairs)):
        i = (newest - age) % len(pairs)
        if scalars[i, 0] > 0.0:
            alpha = scalars[i, 0] * _add_and_dot(now, pairs, -alpha, (i if last < 0 else last, _Y), (i, _S))
            scalars[i, 1], last = alpha, i
    if last >= 0:
        _add_and_dot(now, pairs, -alpha, (last, _Y), (last, _Y))


@in_place
def _second_loop(now: Real, before: Real, pairs: Pairs, scalars: Real, newest: int) -> float:
    """Finish the direction, note where the step starts, and return the decrease that it promises."""
    share, last = 0.0, -1
    for age in range(len(pairs) - 1, -1, -1):
        i = (newest - age) % len(pairs)
        if scalars[i, 0] > 0.0:
            dot = _add_and_dot(now, pairs, share, (i if last < 0 else last, _S), (i, _Y))
            share, last = scalars[i, 1] - scalars[i, 0] * dot, i
    slope = most(0.0, 0.0)
    for j in range(now.shape[1]):
        gradient, direction = get(now, (1, j)), get(now, (2, j))
        if last >= 0:
            direction = direction + share * get_single(pairs, (last, _S, j))
        put(now, (2, j), direction)
        put(before, (0, j), get(now, (0, j)))
        put(before, (1, j), gradient)
        slope = slope + gradient * direction
    return float(total(slope))


@in_place
def _move(now: Real, before: Real, length: float) -> None:
    for j in range(now.shape[1]):
        put(now, (0, j), get(before, (0, j)) - length * get(now, (2, j)))


@in_place
def _remember(now: Real, before: Real, pairs: Pairs, scalars: Real, newest: int) -> int:
    i, dots = (newest + 1) % len(pairs), most(0.0, 0.0)
    for j in range(now.shape[1]):
        s, y = get(now, (0, j)) - get(before, (0, j)), get(now, (1, j)) - get(before, (1, j))
        put_single(pairs, (i, _S, j), s)
        put_single(pairs, (i, _Y, j), y)
        dots = dots + s * y
    scalars[i, 0] = 1.0 / total(dots) if 1e-60 < total(dots) < 1e30 else 0.0
    return i
