"""The objective that no scheme can pass, from the capacity region of the broadcast channel.

Asking only one member of each message unit to decode it removes constraints and leaves a unicast problem,
whose region is that of dirty-paper coding. So for any user weights `a`, and any achievable rates,

    sum_u max(a_k for k in u) R_u  <=  the largest weighted sum of dirty-paper coding with the weights a.

The searches below only choose `a`. Where they stop decides how tight the bound is, never whether it holds.
"""

from collections.abc import Iterable
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from grs_sionna._arrays import Complex, Mask, Real, choice, noise_per_user, number
from grs_sionna.optimizer.axes import checked_channel
from grs_sionna.optimizer.matrix_uplink import MatrixUplink
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.limits import check_snr

_GAP = 1e-5
_MAX_NEWTON_STEPS = 60
_MAX_CHOICES = 32
_MAX_USERS_IN_EVERY_ORDER = 4
_FAIR_GAP = 2e-4
_MAX_CUTS = 150


def capacity_bound(
    demand: Demand,
    h: ArrayLike,
    *,
    power: float,
    no: ArrayLike,
    objective: str = "weighted-sum",
    rx_antennas: int | None = None,
) -> float:
    """An upper bound on the objective of every scheme, linear or not, in bit/s/Hz.

    For unicast it is what dirty-paper coding achieves. With multicast it may lie well above the capacity.
    Minimum rates are ignored. Bundles and antenna limits only lower the rates, so it holds with them too.

    Args:
        h: the channel, complex `[users, subcarriers, antennas]`.
        power: the total over all subcarriers and antennas.
        no: the noise power on one subcarrier: one number, or one for each user.
        objective: "weighted-sum", "max-min" or "proportional-fair".
        rx_antennas: as for `optimize`. The bound holds for any number of streams.

    Raises:
        ValueError: for a bad argument, or a problem past the limits.

    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> round(grs.capacity_bound(demand, h, power=1.0, no=1.0), 4)
    2.0
    """
    if not isinstance(demand, Demand):
        raise ValueError(f"demand must be a Demand, got {type(demand).__name__}")
    choice("objective", objective, ("weighted-sum", "max-min", "proportional-fair"))
    channel = _scaled_channel(demand, h, power, no, rx_antennas)
    uplink = _Uplink(channel[:, :, 0]) if channel.shape[2] == 1 else MatrixUplink(channel)
    units = [unit for unit in demand.units if demand.weights[unit] > 0]
    members, weights = demand.membership(units).T, np.array([demand.weights[unit] for unit in units])
    # A unit with a member who hears nothing has no rate.
    reached = ~(members & (uplink.strengths == 0)).any(axis=1)
    if objective == "weighted-sum":
        return _weighted_sum_bound(uplink, members[reached], weights[reached]) if reached.any() else 0.0
    return _FairSearch(uplink, members, weights, objective == "max-min").bound() if reached.all() else 0.0


def _scaled_channel(demand: Demand, h: ArrayLike, power: float, no: Any, rx_antennas: int | None) -> Complex:
    """The channel, with a receive axis, for a noise of 1 and a mean power of 1 on each subcarrier."""
    power, num_users = number("power", power), len(demand.users)
    noise = noise_per_user(no, num_users)
    channel = checked_channel("h", h, rx_antennas)
    channel = channel if rx_antennas else channel[:, :, None]
    if len(channel) != num_users:
        raise ValueError(f"h has {len(channel)} users, but the demand has {num_users}")
    with np.errstate(over="ignore", invalid="ignore"):
        scaled: Complex = channel * np.sqrt(power / channel.shape[1] / noise)[:, None, None, None]
    check_snr(np.abs(scaled).max(), channel.shape[2])
    return scaled


class _Uplink:
    """The dual uplink, which has the region of dirty-paper coding and a concave weighted sum.

    Attributes:
        strengths: each user's rate if it is alone and spreads its power evenly, `[users]`.
    """

    def __init__(self, channel: Complex) -> None:
        columns = channel.transpose(1, 2, 0)
        # Only the users' inner products matter, so antennas beyond their number can go.
        self._columns: Complex = np.asarray(np.linalg.qr(columns, mode="r"))
        self.strengths: Real = np.log1p((np.abs(columns) ** 2).sum(axis=1)).mean(axis=0) / np.log(2)
        self.strengths[self.strengths < 1e-100] = 0  # The curvature of anything weaker would underflow.

    def solve(self, weights: Real, enough: float = np.inf) -> tuple[float, Real]:
        """A bound on the weighted sum, and rates `[users]` that come within `_GAP` of it or reach `enough`.

        It takes primal-dual Newton steps on the powers. A concave function lies under its tangent, so
        the tangent's maximum over all powers is a bound at every step.
        """
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        columns, falling = self._columns[:, :, order], weights[order] / weights.max()
        powers = np.full((len(columns), len(order)), 1 / len(order))
        rates, bound, slack = np.zeros(len(weights)), np.inf, np.ones_like(powers)
        for _ in range(_MAX_NEWTON_STEPS):
            rates[order], slope, curvature = _derivatives(columns, falling, powers)
            value, price = float(weights @ rates), (slope * powers).sum() / len(powers)
            bound = min(bound, value + weights.max() * max(slope.max() - price, 0) / np.log(2))
            if bound - value <= _GAP * value or value >= enough:
                break
            powers, slack = _newton_step(powers, slack, slope / slope.max(), curvature / slope.max())
        return float(bound), rates


def _derivatives(columns: Complex, falling: Real, powers: Real) -> tuple[Real, Real, Real]:
    """The users' rates in bits, and each subcarrier's gradient and negated Hessian of their sum in nats.

    Args:
        columns: the channels, `[subcarriers, antennas, users]`. The first user is decoded last.
        falling: the weights, `[users]`.
        powers: `[subcarriers, users]`.
    """
    rates, slope = np.zeros(len(falling)), np.zeros_like(powers)
    curvature = np.zeros((*powers.shape, len(falling)))
    for k, drop in enumerate(-np.diff(falling, append=0)):
        own = columns[:, :, k : k + 1]
        sinr = powers[:, k] * (np.abs(own) ** 2).sum(axis=(1, 2))
        rates[k] = np.log1p(sinr).mean() / np.log(2)
        # Whitening the channels, and not inverting the covariance, keeps the digits at a high SNR.
        root = np.sqrt(1 + sinr)
        shrink = (powers[:, k] / (root * (1 + root)))[:, None, None]
        columns = columns - shrink * own * (own.conj().swapaxes(1, 2) @ columns)
        if drop > 0:
            heard = columns[:, :, : k + 1]
            products = np.abs(heard.conj().swapaxes(1, 2) @ heard)
            slope[:, : k + 1] += drop * np.diagonal(products, axis1=1, axis2=2)
            curvature[:, : k + 1, : k + 1] += drop * products**2
    return rates, slope, curvature


def _newton_step(powers: Real, slack: Real, slope: Real, curvature: Real) -> tuple[Real, Real]:
    """The next powers, and the next multipliers of `powers >= 0`. The total power stays."""
    gap = 1 - (slope * powers).sum() / len(powers)
    barrier = max(0.1 * (powers * slack).mean(), 0.01 * gap / powers.shape[1])
    matrix = curvature + (slack / powers)[:, :, None] * np.eye(powers.shape[1])
    sides = np.stack([slope - 1 + barrier / powers, np.ones_like(powers)], axis=-1)
    free, per_price = np.moveaxis(np.linalg.solve(matrix, sides), -1, 0)
    step = free - per_price * free.sum() / per_price.sum()
    # Each entry is kept positive on its own, or the worst subcarrier would hold back all the others.
    moved = np.maximum(powers + step, 0.1 * powers)
    slack = np.maximum((barrier - slack * step) / powers, 0.1 * slack)
    return moved * len(moved) / moved.sum(), slack


def _weighted_sum_bound(uplink: _Uplink | MatrixUplink, members: Mask, weights: Real) -> float:
    """The least bound over the choices of a member for each unit. `members` is `[units, users]`."""
    choices = np.zeros((1, members.shape[1]))
    # The heaviest unit goes first, since a user who has one takes lighter ones at no cost.
    for unit in np.lexsort((members.sum(axis=1), -weights)):
        covered = choices[:, members[unit]].any(axis=1)
        additions = weights[unit] * np.eye(members.shape[1])[members[unit]]
        grown = (choices[~covered, None] + additions).reshape(-1, members.shape[1])
        choices = np.unique(np.concatenate([choices[covered], grown]), axis=0)
        choices = choices[np.argsort(choices @ uplink.strengths, kind="stable")[:_MAX_CHOICES]]
    best = np.inf
    for user_weights in choices:
        best = min(best, uplink.solve(user_weights, enough=best)[0])
    return best


class _FairSearch:
    """Cutting planes over the user weights, for max-min or for proportional fairness.

    Each solve gives achievable rates, and so a plane under the weighted sum as a function of the weights.
    The planes hold for every choice of members.
    """

    def __init__(self, uplink: _Uplink | MatrixUplink, members: Mask, weights: Real, max_min: bool) -> None:
        self.uplink, self.members, self.weights, self.max_min = uplink, members, weights, max_min
        self.planes = list(np.diag(uplink.strengths))
        self.best = np.inf

    def bound(self) -> float:
        """Each unit goes to its first member in an order of the users: every order, or the weakest first."""
        weakest_first = np.argsort(self.uplink.strengths).tolist()
        few = len(weakest_first) <= _MAX_USERS_IN_EVERY_ORDER
        orders: Iterable[Iterable[int]] = permutations(weakest_first) if few else [weakest_first]
        choices = (tuple(next(k for k in order if unit[k]) for unit in self.members) for order in orders)
        for chosen in dict.fromkeys(choices):
            self._descend(list(chosen))
        return self.best

    def _cost(self, prices: Real) -> float:
        """The least `prices @ rates` over the units' rates that have an objective of 1."""
        if self.max_min:
            return float(prices @ self.weights)
        shares = self.weights / self.weights.sum()
        return float(np.prod((prices / shares) ** shares))

    def _descend(self, chosen: list[int]) -> None:
        """Lower `best` as far as one choice of a member for each unit allows."""
        loads = self.weights @ np.eye(self.members.shape[1])[chosen]
        served = loads > 0
        centre, at_centre = np.zeros(len(loads)), np.inf
        centre[served] = (1 if self.max_min else loads[served]) / self.uplink.strengths[served]
        for _ in range(_MAX_CUTS):
            centre /= self._cost(centre[chosen])
            target = self._lowest_on_planes(centre, loads)
            target /= self._cost(target[chosen])
            if (np.array(self.planes) @ target).max() >= self.best * (1 - _FAIR_GAP):
                return
            # The planes are poor far from the best weights so far, so only a part of the way is taken.
            trial = centre + (target - centre) / max(2, served.sum() / 2) if at_centre < np.inf else centre
            total, rates = self.uplink.solve(trial)
            self.planes.append(rates)
            self.best = min(self.best, total / self._cost((self.members * trial).max(axis=1)))
            if (value := total / self._cost(trial[chosen])) < at_centre:
                centre, at_centre = trial, value

    def _lowest_on_planes(self, centre: Real, loads: Real) -> Real:
        """The user weights that cost as much as `centre`, and at which the highest plane is lowest.

        `loads` is the weight of the units that each user was chosen for.
        """
        served = loads > 0
        planes = (np.array(self.planes) * centre)[:, served]
        shares = (loads * centre if self.max_min else loads)[served]
        shares /= shares.sum()
        # The variables are the factors on `centre`, and last the height over that at `centre`.
        under = np.column_stack([-planes / planes.sum(axis=1).max(), np.ones(len(planes))])

        def excess_cost(x: Real) -> float:
            return float(shares @ (x[:-1] - 1 if self.max_min else np.log(x[:-1])))

        def cost_gradient(x: Real) -> Real:
            return np.append(shares if self.max_min else shares / x[:-1], 0)

        size = len(shares) + 1
        found = minimize(
            lambda x: (x[-1], np.eye(size)[-1]),
            np.ones(size),
            jac=True,
            method="SLSQP",
            bounds=[(1e-6, None)] * size,
            constraints=[
                {"type": "ineq", "fun": lambda x: under @ x, "jac": lambda x: under},
                {"type": "ineq", "fun": excess_cost, "jac": cost_gradient},
            ],
            options={"ftol": 1e-8},
        )
        target = centre.copy()
        target[served] *= np.maximum(found.x[:-1], 1e-6)
        return target
