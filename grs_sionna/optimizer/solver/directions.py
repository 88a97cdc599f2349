"""Beam directions in closed form: zero forcing, regularised zero forcing and maximum ratio transmission.

A layer's beam is `B^-1 t`. Here `B = alpha I + sum of conj(h) h^T` over the users who do not decode the
layer, and `t` is `conj(h)` of the layer's one user, or a mix for several. With `alpha` the number of users
times the noise over a subcarrier's power, this is RZF. ZF and MRT are its limits for `alpha` towards 0 and
infinity.

In a bundle, `h` is the principal direction of a user's channels. RZF takes `B` from all of them, so that it
weighs the leakage over the whole bundle.
"""

from functools import cached_property

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real
from grs_sionna.optimizer.models.rate_model import by_layer, pack
from grs_sionna.optimizer.solver.problem import Setting
from grs_sionna.splitting.demand import Demand

CLOSED_FORMS = ("zf", "rzf", "mrt")
_ALIGNMENTS = 8
_FAIR_TURNS = 12


class ClosedForm:
    """From the layers' users `[users, layers]` to packed unit directions.

    With more users than antennas, zero forcing selects users on each subcarrier and switches the rest off.

    Args:
        columns: `conj(h)` in the setting's units and basis, `[users, span, subcarriers]`.
        spread: with bundles, the `factors` of which `columns` are the strongest.
        always_selects: whether zero forcing selects users even if it could serve all.
    """

    def __init__(
        self,
        name: str,
        columns: Complex,
        demand: Demand,
        setting: Setting,
        spread: Complex | None = None,
        *,
        always_selects: bool = False,
    ) -> None:
        self._spread, self._always_selects = spread, always_selects
        self._name, self._demand, self._setting = name, demand, setting
        self._columns = columns.transpose(2, 1, 0)
        self._known: dict[bytes, Complex] = {}

    def __call__(self, decodes: Mask) -> Real:
        for members in decodes.T:
            if members.tobytes() not in self._known:
                self._known[members.tobytes()] = self._direction(members).T
        known = pack(np.stack([self._known[members.tobytes()] for members in decodes.T]))
        return by_layer(known.reshape(-1, *known.shape[-3:]), self._setting.model.streams)

    @property
    def serves_all(self) -> bool:
        return bool(self._served.all())

    def _direction(self, members: Mask) -> Complex:
        """`[subcarriers, span]`."""
        own = self._columns[..., members]
        if self._name == "mrt" or members.all():
            return common_direction(own, own)
        others = (self._columns * self._served[:, None])[..., ~members]
        if self._name == "rzf" and self._spread is not None:
            others = np.concatenate(self._spread[~members]).T
        steered = steer(own, others, None if self._name == "zf" else len(members))
        return np.asarray(
            common_direction(own, steered) * self._served[:, members].any(axis=1, keepdims=True)
        )

    @cached_property
    def _served(self) -> Mask:
        """`[subcarriers, columns]`. Where all units need a rate, parts of the band choose in turn."""
        (width, span, num_columns), num_users = self._columns.shape, len(self._demand.users)
        served, has_room = (
            np.ones((width, num_columns), dtype=bool),
            num_users * self._setting.model.streams <= span,
        )
        if self._name != "zf" or (has_room and not self._always_selects):
            return served
        objective, minimums = self._setting.objective, self._setting.minimums
        members = self._demand.membership(self._demand.units)
        is_fair = not objective.linear_weights.any()
        turns = min(_FAIR_TURNS, width) if is_fair or minimums.any() else 1
        weight, least = members @ (objective.weights / members.sum(axis=0)), members @ minimums
        rates = np.zeros(num_users)
        for turn in range(turns):
            price = weight / (rates + 1e-3 * rates.max() + 1e-100) if is_fair else weight
            price = price / price.max() + 10.0 * (rates < least * (turn + 1) / turns)
            served[turn::turns], gained = _select(
                self._columns[turn::turns], price.repeat(num_columns // num_users)
            )
            rates += gained.sum(axis=0).reshape(num_users, -1).sum(axis=1) / width
        return served


def steer(own: Complex, others: Complex, alpha: float | None) -> Complex:
    """`alpha B^-1 own` for columns `[subcarriers, span, users]`. Without `alpha`, this is zero forcing."""
    if alpha is None:  # Users who are not served stay zero, so they take no dimension.
        others, alpha = others / np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300), 1e-12
    # Singular values keep their accuracy at any SNR, which an inverse of B would not.
    basis, values, _ = np.linalg.svd(others, full_matrices=False)
    harm = (values**2 / (values**2 + alpha))[..., None]
    return np.asarray(own - basis @ (harm * (basis.conj().swapaxes(1, 2) @ own)))


def common_direction(own: Complex, steered: Complex, weights: Real | None = None) -> Complex:
    """A unit mix `[subcarriers, span]` of the columns of `steered` with a high product of the users' gains.

    The principal direction would be simpler, but it can miss a user altogether.

    Args:
        own, steered: each user's `conj(h)` and the beam for that user alone, `[subcarriers, span, users]`.
        weights: each user's exponent in the product.
    """
    alone = _unit(steered.swapaxes(1, 2))
    w, hear = alone[:, 0], own.conj().swapaxes(1, 2)
    if len(alone[0]) == 1:
        return w
    for k in range(1, len(alone[0])):
        w = w + alone[:, k] * np.exp(1j * np.angle((hear[:, k] * w).sum(axis=1, keepdims=True)))
    floor = 1e-3 * np.abs((hear * alone).sum(axis=2, keepdims=True)) ** 2 + 1e-300
    for _ in range(_ALIGNMENTS):
        w = _unit(w)
        z = hear @ w[..., None]
        pull = z / (z.real**2 + z.imag**2 + floor)
        w = w + _unit((steered @ (pull if weights is None else pull * weights[:, None]))[..., 0])
    return _unit(w)


def _unit(vectors: Complex) -> Complex:
    """Along the last axis. A zero vector, that of a user who hears nothing, becomes any direction."""
    length = np.sqrt((vectors.real**2 + vectors.imag**2).sum(axis=-1, keepdims=True))
    return np.asarray(np.where(length > 0, vectors / np.maximum(length, 1e-300), vectors.shape[-1] ** -0.5))


def _select(columns: Complex, price: Real) -> tuple[Mask, Real]:
    """Add the user who raises the priced rate of zero forcing at equal powers most, while one does.

    Returns who is served, and at what rate: `[subcarriers, users]`.
    """
    width, span, num_users = columns.shape
    n, rest = np.arange(width), columns.copy()  # What the chosen users' channels leave of each channel.
    mix = np.zeros((width, 0, num_users), dtype=complex)  # The rest of it, in terms of their channels.
    chosen, cost = np.zeros((width, 0), dtype=np.int64), np.zeros((width, 0))  # Power per unit of SNR.
    served, rates = np.zeros((width, num_users), dtype=bool), np.zeros((width, num_users))
    for size in range(1, min(span, num_users) + 1):
        left = (np.abs(rest) ** 2).sum(axis=1) + 1e-200
        costs = np.concatenate(
            [cost[..., None] + np.abs(mix) ** 2 / left[:, None], 1 / left[:, None]], axis=1
        )
        bits = np.log1p(1 / (size * costs)) / np.log(2)
        value = (price[chosen][..., None] * bits[:, :-1]).sum(axis=1) + price * bits[:, -1]
        value[n[:, None], chosen] = -1.0
        k = value.argmax(axis=1)
        chosen, cost = np.column_stack([chosen, k]), costs[n, :, k]
        gains = np.flatnonzero((value[n, k] > rates @ price) | (size == 1))
        served[gains[:, None], chosen[gains]] = True
        rates[gains[:, None], chosen[gains]] = bits[gains, :, k[gains]]
        overlap = (rest[n, :, k].conj()[:, None] @ rest) / left[n, k][:, None, None]
        rest = rest - rest[n, :, k][..., None] * overlap
        mix = np.concatenate([mix - mix[n, :, k][..., None] * overlap, overlap], axis=1)
    return served, rates
