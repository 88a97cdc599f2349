"""Small linear programs whose origin is feasible.

SciPy takes over a millisecond to hand a program to HiGHS, which is longer than a whole run of the solver on a
few subcarriers. So small programs get a dense simplex method, and HiGHS gets the rest.
"""

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna._compiled import compiled

DENSE_ENTRIES = 60_000
_ZERO = 1e-11
_TOLERANCE = {"primal_feasibility_tolerance": 1e-10}


def maximise(costs: Real, matrix: Real, limits: Real) -> Real:
    """The `x >= 0` with `matrix @ x <= limits` that maximises each of `costs` in turn.

    A later cost only chooses among the optima of those before it. The limits must not be negative.
    """
    if matrix.size <= DENSE_ENTRIES:
        x, solved = _simplex(costs, matrix, limits)
        if solved:
            return x
    return _with_highs(costs, matrix, limits)


def _with_highs(costs: Real, matrix: Real, limits: Real) -> Real:
    from scipy.optimize import linprog

    x = np.zeros(matrix.shape[1])
    for turn, cost in enumerate(costs):
        # Holding an earlier cost at its very optimum can make the program infeasible by rounding.
        earlier = costs[:turn]
        for slack in (1e-10, 5e-8):
            held = np.append(limits, -(earlier @ x) * (1 - slack))
            solved = linprog(-cost, np.vstack([matrix, -earlier]), held, options=_TOLERANCE)
            if solved.success:
                x = np.maximum(solved.x, 0.0)
                break
        if not solved.success and not turn:
            raise RuntimeError(f"the rate allocation failed: {solved.message}")
    return x


@compiled
def _simplex(costs: Real, matrix: Real, limits: Real) -> tuple[Real, bool]:
    """Pivots on a tableau with a row for each constraint and cost, and a column for each variable at zero."""
    m, n = matrix.shape
    table = np.zeros((m + len(costs), n + 1))
    for i in range(len(table)):
        for j in range(n):
            table[i, j] = matrix[i, j] if i < m else -costs[i - m, j]
        table[i, n] = limits[i] if i < m else 0.0
    variables, frozen = np.empty(n + m, np.int64), np.zeros(n)  # Those of the columns, then of the rows.
    for i in range(n + m):
        variables[i] = i
    x, pivots_left = np.zeros(n), 20 * (m + n)
    for goal in range(m, len(table)):
        while True:
            column, steepest = -1, -_ZERO
            for j in range(n):
                if table[goal, j] < steepest and not frozen[j]:
                    column, steepest = j, table[goal, j]
            if column < 0:
                break
            row, pivots_left = _leaving_row(table, m, column), pivots_left - 1
            if row < 0 or pivots_left < 0:
                return x, False
            _pivot(table, row, column)
            variables[column], variables[n + row] = variables[n + row], variables[column]
        for j in range(n):
            frozen[j] += table[goal, j] > _ZERO
    for i in range(m):
        if variables[n + i] < n:
            x[variables[n + i]] = max(table[i, n], 0.0)
    return x, True


@compiled
def _leaving_row(table: Real, m: int, column: int) -> int:
    """Harris's ratio test: of the rows that bind first, up to rounding, the one with the largest pivot."""
    reach, row, largest = np.inf, -1, 0.0
    for i in range(m):
        if table[i, column] > 1e-9:
            reach = min(reach, (max(table[i, -1], 0.0) + 1e-14) / table[i, column])
    for i in range(m):
        if table[i, column] > max(largest, 1e-9) and table[i, -1] <= reach * table[i, column]:
            row, largest = i, table[i, column]
    return row


@compiled
def _pivot(table: Real, row: int, column: int) -> None:
    inverse, table[row, column] = 1.0 / table[row, column], 1.0
    for j in range(table.shape[1]):
        table[row, j] *= inverse
    pivot_row = table[row].copy()
    for i in range(len(table)):
        factor = table[i, column]
        if i != row and factor != 0.0:
            table[i, column] = 0.0
            for j in range(table.shape[1]):
                table[i, j] -= factor * pivot_row[j]
