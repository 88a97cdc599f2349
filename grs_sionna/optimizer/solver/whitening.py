"""Solving with one small Hermitian matrix per beam, on all subcarriers at once."""

import math

from grs_sionna._arrays import Real
from grs_sionna._compiled import in_place


@in_place
def factorise(a: Real, shift: float) -> None:
    """Replace the blocks `[layers, 2, span, span, subcarriers]` by the Cholesky factors of `a + shift I`.

    The diagonal is stored inverted.
    """
    num_layers, _, span, _, width = a.shape
    for g in range(num_layers):
        for i in range(span):
            for n in range(width):  # The relative part outweighs rounding errors in singular blocks.
                a[g, 0, i, i, n] = a[g, 0, i, i, n] * (1.0 + 1e-12) + shift
            for j in range(i + 1):
                for m in range(j):
                    for n in range(width):
                        p, q, r, s = a[g, 0, i, m, n], a[g, 1, i, m, n], a[g, 0, j, m, n], a[g, 1, j, m, n]
                        a[g, 0, i, j, n] -= p * r + q * s
                        a[g, 1, i, j, n] -= q * r - p * s
                if j < i:
                    for n in range(width):
                        a[g, 0, i, j, n] *= a[g, 0, j, j, n]
                        a[g, 1, i, j, n] *= a[g, 0, j, j, n]
            for n in range(width):
                a[g, 0, i, i, n] = 1.0 / math.sqrt(max(a[g, 0, i, i, n], shift))


@in_place
def solve(a: Real, w: Real) -> None:
    """Replace packed beams `w` by the solution of `(L L^H) x = w`, with the factors from `factorise`."""
    num_layers, _, span, width = w.shape
    for g in range(num_layers):
        for i in range(span):
            for j in range(i):
                for n in range(width):
                    p, q, r, s = a[g, 0, i, j, n], a[g, 1, i, j, n], w[g, 0, j, n], w[g, 1, j, n]
                    w[g, 0, i, n] -= p * r - q * s
                    w[g, 1, i, n] -= p * s + q * r
            for n in range(width):
                w[g, 0, i, n] *= a[g, 0, i, i, n]
                w[g, 1, i, n] *= a[g, 0, i, i, n]
        for i in range(span - 1, -1, -1):
            for j in range(i + 1, span):
                for n in range(width):
                    p, q, r, s = a[g, 0, j, i, n], a[g, 1, j, i, n], w[g, 0, j, n], w[g, 1, j, n]
                    w[g, 0, i, n] -= p * r + q * s
                    w[g, 1, i, n] -= p * s - q * r
            for n in range(width):
                w[g, 0, i, n] *= a[g, 0, i, i, n]
                w[g, 1, i, n] *= a[g, 0, i, i, n]


@in_place
def along(a: Real, directions: Real) -> None:
    """Replace each block by `d^H a d` times the identity, for a beam that keeps its packed direction `d`."""
    num_layers, _, span, width = directions.shape
    for g in range(num_layers):
        for n in range(width):
            total = 0.0
            for i in range(span):
                for j in range(i + 1):
                    p, q, r, s = (
                        directions[g, 0, i, n],
                        directions[g, 1, i, n],
                        directions[g, 0, j, n],
                        directions[g, 1, j, n],
                    )
                    term = a[g, 0, i, j, n] * (p * r + q * s) - a[g, 1, i, j, n] * (p * s - q * r)
                    total += term if i == j else 2.0 * term
                    a[g, 0, i, j, n] = a[g, 1, i, j, n] = 0.0
            for i in range(span):
                a[g, 0, i, i, n] = max(total, 0.0)


@in_place
def project(w: Real, directions: Real) -> None:
    """Keep of each packed beam the real multiple of its direction, which has the length 1 or 0."""
    num_layers, _, span, width = directions.shape
    for g in range(num_layers):
        for n in range(width):
            amplitude = 0.0
            for i in range(span):
                amplitude += w[g, 0, i, n] * directions[g, 0, i, n] + w[g, 1, i, n] * directions[g, 1, i, n]
            for i in range(span):
                w[g, 0, i, n], w[g, 1, i, n] = (
                    amplitude * directions[g, 0, i, n],
                    amplitude * directions[g, 1, i, n],
                )
