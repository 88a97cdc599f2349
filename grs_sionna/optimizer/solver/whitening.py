"""Solving with one small Hermitian matrix per beam, on all subcarriers at once."""

import math

from grs_sionna._arrays import Real
from grs_sionna._compiled import compiled


@compiled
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


@compiled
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
