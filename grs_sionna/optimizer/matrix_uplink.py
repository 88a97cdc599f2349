"""The dual uplink of `bound.py` for users with several antennas, who send a covariance in place of a power.

A covariance is kept as `L L^H`, and a Newton step goes to `L (I + X) L^H`. In terms of `X` the covariance is
the identity, however close to singular it has become.
"""

import numpy as np

from grs_sionna._arrays import Complex, Real, power
from grs_sionna.splitting.limits import check_bound_size

_GAP = 1e-5
_MAX_NEWTON_STEPS = 80


class MatrixUplink:
    """For the scaled `[users, subcarriers, rx antennas, antennas]`.

    Attributes:
        strengths: each user's rate if it is alone and spreads its power evenly, `[users]`.
    """

    def __init__(self, channel: Complex) -> None:
        # A user hears in no more dimensions than are sent.
        channel = np.asarray(np.linalg.qr(channel, mode="r"))
        num_users, width, size, _ = channel.shape
        check_bound_size(num_users, width, size)
        columns = np.linalg.qr(channel.transpose(1, 3, 0, 2).reshape(width, -1, num_users * size), mode="r")
        self._columns: Complex = np.asarray(columns).reshape(width, -1, num_users, size)
        gains = np.linalg.svd(channel, compute_uv=False) ** 2
        self.strengths: Real = np.log1p(gains / size).sum(axis=2).mean(axis=1) / np.log(2)
        self.strengths[self.strengths < 1e-100] = 0  # The curvature of anything weaker would underflow.

    def solve(self, weights: Real, enough: float = np.inf) -> tuple[float, Real]:
        """A bound on the weighted sum, and rates `[users]` that come within `_GAP` of it or reach `enough`.

        The tangent is highest with all power on the largest eigenvalue of any gradient.
        """
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        columns, falling = self._columns[:, :, order], weights[order] / weights.max()
        width, _, num_users, size = columns.shape
        roots = np.tile(np.eye(size, dtype=complex), (width, num_users, 1, 1)) / (num_users * size) ** 0.5
        rates, bound, slack = np.zeros(len(weights)), np.inf, roots @ roots
        for _ in range(_MAX_NEWTON_STEPS):
            rates[order], slope, curvature = _derivatives(columns, falling, roots)
            steepest, slope = np.linalg.eigvalsh(slope).max(), _adjoint(roots) @ slope @ roots
            value, price = float(weights @ rates), _trace(slope) / width
            bound = min(bound, value + weights.max() * max(steepest - price, 0) / np.log(2))
            if bound - value <= _GAP * value or value >= enough:
                break
            roots, slack = _newton_step(roots, slack, slope / steepest, curvature / steepest)
        return float(bound), rates


def _derivatives(columns: Complex, falling: Real, roots: Complex) -> tuple[Real, Complex, Complex]:
    """The users' rates in bits, and each subcarrier's derivatives of their weighted sum in nats.

    Those are the gradient for the covariances, shaped like `roots`, and the negated Hessian for `X`, whose
    rows and columns are each `[users, rx antennas, rx antennas]`.

    Args:
        columns: the channels, `[subcarriers, antennas, users, rx antennas]`. The first user is decoded last.
        roots: `L`, `[subcarriers, users, rx antennas, rx antennas]`.
    """
    width, span, num_users, size = columns.shape
    rates, slope = np.zeros(num_users), np.zeros_like(roots)
    curvature = np.zeros((width, *roots.shape[1:], *roots.shape[1:]), dtype=complex)
    channels = columns.swapaxes(1, 2)
    for k, drop in enumerate(-np.diff(falling, append=0)):
        basis, values, _ = np.linalg.svd(channels[:, k] @ roots[:, k], full_matrices=False)
        rates[k] = np.log1p(values**2).sum(axis=1).mean() / np.log(2)
        # Whitening the channels, and not inverting the covariance, keeps the digits at a high SNR.
        shrunk = basis * (1 - 1 / np.sqrt(1 + values**2))[:, None]
        channels = channels - shrunk[:, None] @ (_adjoint(basis)[:, None] @ channels)
        if drop > 0:
            heard = channels[:, : k + 1]
            slope[:, : k + 1] += drop * _adjoint(heard) @ heard
            sent = (heard @ roots[:, : k + 1]).swapaxes(1, 2).reshape(width, span, -1)
            products = (_adjoint(sent) @ sent).reshape(width, k + 1, size, k + 1, size)
            curvature[:, : k + 1, :, :, : k + 1] += np.einsum(
                "nkalc,nkbld->nkablcd", drop * products, products.conj()
            )
    return rates, slope, curvature


def _newton_step(roots: Complex, slack: Complex, slope: Complex, matrix: Complex) -> tuple[Complex, Complex]:
    """The next `L`, and the next multipliers of `I + X >= 0`. `slope` is for `X`. The total power stays."""
    width, num_users, size, _ = roots.shape
    eye, cost = np.eye(size), _adjoint(roots) @ roots
    gap = 1 - _trace(slope) / width
    barrier = max(0.1 * _trace(slack) / width, 0.01 * gap) / (num_users * size)
    for k in range(num_users):  # Of the products of multiplier and step, the Hermitian part counts.
        left = np.einsum("nac,bd->nabcd", slack[:, k] / 2, eye)
        matrix[:, k, :, :, k] += left + left.transpose(0, 2, 1, 4, 3).conj()
    sides = np.stack([slope - cost + barrier * eye, cost], axis=-1)
    solved = np.linalg.solve(matrix.reshape(width, roots[0].size, -1), sides.reshape(width, -1, 2))
    free, per_price = np.moveaxis(solved.reshape(sides.shape), -1, 0)
    step = free - per_price * np.vdot(cost, free).real / np.vdot(cost, per_price).real
    # Each eigenvalue is kept positive on its own, or the worst subcarrier would hold back all the others.
    move, old = _root(eye + step, 0.1), _root(slack, 1e-300)
    inverse, product = np.linalg.inv(old).astype(complex), slack @ step
    new = inverse @ (barrier * eye - (product + _adjoint(product)) / 2) @ _adjoint(inverse)
    factor, roots = _adjoint(move) @ old @ _root(new, 0.1), roots @ move
    share = width / power(roots).sum()
    return roots * np.sqrt(share), factor @ _adjoint(factor) * share


def _root(matrices: Complex, least: float) -> Complex:
    """`L` with `L L^H` the Hermitian `matrices`, after raising their eigenvalues to `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.maximum(values, least))[..., None, :])


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def _trace(matrices: Complex) -> float:
    return float(np.einsum("nkii->", matrices).real)
