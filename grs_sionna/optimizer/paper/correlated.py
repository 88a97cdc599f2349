"""Algorithm 3: fast fading on correlated channels (the paper's Problems 8, 10 and 11).

It moves the expectation inside the logarithm, so that a beam's power is `w^H conj(Q) w = |F^H w|^2`. That is
Algorithm 1 with the factors F of the covariance in place of the channel. Problem 11 prints an extra noise
term inside its real part, which Problem 4 rightly lacks. The caller finishes with Problem 9, on exact rates.
"""

from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.paper import cccp
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.solver.problem import Solution


def solve(request: Request, model: GaussianFading) -> Solution:
    """Beams, with the rates of the approximation."""
    return cccp.solve(request, model)
