"""Limited-memory BFGS with a preconditioner, and with a function that may pull its argument back to a sphere.

SciPy's L-BFGS-B offers neither, and spends more on a step than the rate model does.
"""

from collections.abc import Callable

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import compiled

MEMORY = 6


class Descent:
    """Minimises a function of `point`, a few steps at a time.

    Args:
        evaluate: returns the value at `point` and writes `gradient`. It may rescale `point`.
        precondition: multiplies `direction` in place by a guess at the inverse Hessian.
    """

    def __init__(self, size: int, evaluate: Callable[[], float], precondition: Callable[[], None]) -> None:
        self._now = np.zeros((3, size))
        self.point, self.gradient, self.direction = self._now
        self._before = np.empty((2, size))
        self._pairs = np.empty((MEMORY, 2, size))
        self._scalars = np.zeros((MEMORY, 2))
        self._newest = 0
        self._evaluate, self._precondition = evaluate, precondition

    def forget(self) -> None:
        """Drop the curvature learnt so far."""
        self._scalars[:] = 0.0

    def run(self, value: float, num_steps: int, enough: float) -> float:
        """Descend from the evaluated `point` until a step promises less than `enough`; return the value.

        The first step is taken for far less, so that the point follows small changes of the function.
        """
        now, before, pairs, scalars = self._now, self._before, self._pairs, self._scalars
        for step in range(num_steps):
            least = enough if step else 1e-6 * enough
            _first_loop(now, pairs, scalars, self._newest)
            self._precondition()
            promise = _second_loop(now, before, pairs, scalars, self._newest)
            if not promise > least:
                break
            length = 1.0
            while True:
                _move(now, before, length)
                trial = self._evaluate()
                if trial <= value - 1e-4 * length * promise or length == 0.0:
                    break
                parabola = 0.5 * promise * length / (trial - value + promise * length)
                length *= parabola if parabola > 0.1 else 0.1
                if length * promise < 1e-3 * least or length < 1e-12:
                    length = 0.0
            if length == 0.0:
                self.forget()
                break
            value = trial
            self._newest = _remember(now, before, pairs, scalars, self._newest)
        return value


# now = (point, gradient, direction); before = (point, gradient)
# pairs[i] = (s, y); scalars[i] = (1 / s.y, alpha)


@compiled
def _first_loop(now: Real, pairs: Real, scalars: Real, newest: int) -> None:
    size = now.shape[1]
    for j in range(size):
        now[2, j] = now[1, j]
    for age in range(len(pairs)):
        i = (newest - age) % len(pairs)
        if scalars[i, 0] > 0.0:
            dot = 0.0
            for j in range(size):
                dot += pairs[i, 0, j] * now[2, j]
            alpha = scalars[i, 1] = scalars[i, 0] * dot
            for j in range(size):
                now[2, j] -= alpha * pairs[i, 1, j]


@compiled
def _second_loop(now: Real, before: Real, pairs: Real, scalars: Real, newest: int) -> float:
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


@compiled
def _move(now: Real, before: Real, length: float) -> None:
    for j in range(now.shape[1]):
        now[0, j] = before[0, j] - length * now[2, j]


@compiled
def _remember(now: Real, before: Real, pairs: Real, scalars: Real, newest: int) -> int:
    i = (newest + 1) % len(pairs)
    dot = 0.0
    for j in range(now.shape[1]):
        s, y = now[0, j] - before[0, j], now[1, j] - before[1, j]
        pairs[i, 0, j], pairs[i, 1, j] = s, y
        dot += s * y
    scalars[i, 0] = 1.0 / dot if dot > 1e-200 else 0.0
    return i
