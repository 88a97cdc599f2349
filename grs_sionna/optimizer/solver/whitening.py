"""Solving with one small Hermitian matrix per beam, on all subcarriers at once."""

from grs_sionna._arrays import Real
from grs_sionna._compiled import in_place
from grs_sionna.optimizer.models.octets import WIDTH, get, most, put, root


@in_place
def factorise(a: Real, shift: float) -> None:
    """Replace the blocks `[layers, 2, span, span, subcarriers]` by the Cholesky factors of `a + shift I`.

    The diagonal is stored inverted.
    """
    num_layers, _, span, _, width = a.shape
    for g in range(num_layers):
        for n in range(0, width, WIDTH):
            for i in range(span):
                # The relative part outweighs rounding errors in singular blocks.
                diagonal = get(a, (g, 0, i, i, n)) * (1.0 + 1e-12) + shift
                for j in range(i):
                    re, im = get(a, (g, 0, i, j, n)), get(a, (g, 1, i, j, n))
                    for m in range(j):
                        p, q = get(a, (g, 0, i, m, n)), get(a, (g, 1, i, m, n))
                        r, s = get(a, (g, 0, j, m, n)), get(a, (g, 1, j, m, n))
                        re, im = re - (p * r + q * s), im - (q * r - p * s)
                    re, im = re * get(a, (g, 0, j, j, n)), im * get(a, (g, 0, j, j, n))
                    put(a, (g, 0, i, j, n), re)
                    put(a, (g, 1, i, j, n), im)
                    diagonal = diagonal - (re * re + im * im)
                put(a, (g, 0, i, i, n), 1.0 / root(most(diagonal, shift)))


@in_place
def solve(a: Real, w: Real) -> None:
    """Replace packed beams `w` by the solution of `(L L^H) x = w`, with the factors from `factorise`."""
    num_layers, _, span, width = w.shape
    for g in range(num_layers):
        for i in range(span):
            for n in range(0, width, WIDTH):
                re, im = get(w, (g, 0, i, n)), get(w, (g, 1, i, n))
                for j in range(i):
                    p, q = get(a, (g, 0, i, j, n)), get(a, (g, 1, i, j, n))
                    r, s = get(w, (g, 0, j, n)), get(w, (g, 1, j, n))
                    re, im = re - (p * r - q * s), im - (p * s + q * r)
                put(w, (g, 0, i, n), re * get(a, (g, 0, i, i, n)))
                put(w, (g, 1, i, n), im * get(a, (g, 0, i, i, n)))
        for i in range(span - 1, -1, -1):
            for n in range(0, width, WIDTH):
                re, im = get(w, (g, 0, i, n)), get(w, (g, 1, i, n))
                for j in range(i + 1, span):
                    p, q = get(a, (g, 0, j, i, n)), get(a, (g, 1, j, i, n))
                    r, s = get(w, (g, 0, j, n)), get(w, (g, 1, j, n))
                    re, im = re - (p * r + q * s), im - (p * s - q * r)
                put(w, (g, 0, i, n), re * get(a, (g, 0, i, i, n)))
                put(w, (g, 1, i, n), im * get(a, (g, 0, i, i, n)))


@in_place
def along(a: Real, directions: Real) -> None:
    """Replace each block by `d^H a d` times the identity, for a beam that keeps its packed direction `d`."""
    num_layers, _, span, width = directions.shape
    for g in range(num_layers):
        for n in range(0, width, WIDTH):
            total = most(0.0, 0.0)
            for i in range(span):
                p, q = get(directions, (g, 0, i, n)), get(directions, (g, 1, i, n))
                for j in range(i + 1):
                    r, s = get(directions, (g, 0, j, n)), get(directions, (g, 1, j, n))
                    re, im = get(a, (g, 0, i, j, n)), get(a, (g, 1, i, j, n))
                    total = total + (re * (p * r + q * s) - im * (p * s - q * r)) * (1.0 if i == j else 2.0)
                    put(a, (g, 0, i, j, n), 0.0)
                    put(a, (g, 1, i, j, n), 0.0)
            for i in range(span):
                put(a, (g, 0, i, i, n), most(total, 0.0))


@in_place
def project(w: Real, directions: Real) -> None:
    """Keep of each packed beam the real multiple of its direction, which has the length 1 or 0."""
    num_layers, _, span, width = directions.shape
    for g in range(num_layers):
        for n in range(0, width, WIDTH):
            amplitude = most(0.0, 0.0)
            for part in range(2):
                for i in range(span):
                    amplitude = amplitude + get(w, (g, part, i, n)) * get(directions, (g, part, i, n))
            for part in range(2):
                for i in range(span):
                    put(w, (g, part, i, n), amplitude * get(directions, (g, part, i, n)))
