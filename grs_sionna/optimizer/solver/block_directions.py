"""Directions in closed form for users with several antennas.

With `B` as in `directions.py`, a private layer's streams are `B^-1 H^H V`, where `V` holds the strongest
eigenvectors of `H B^-1 H^H`. That is block diagonalisation for "zf", the highest ratio of signal to leakage
and noise for "rzf", and the channel's singular vectors for "mrt".

Where the antennas are too few to spare all of the other users' antennas, `H` keeps as many eigenmodes as
there are streams. Where they are too few even for that, "zf" selects modes as it otherwise selects users.
"""

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real, power
from grs_sionna.optimizer.models.rate_model import RateModel, strongest
from grs_sionna.optimizer.solver.directions import ClosedForm, common_direction, steer
from grs_sionna.optimizer.solver.problem import Setting
from grs_sionna.optimizer.solver.streams import as_streams, orthonormal, packed
from grs_sionna.splitting.demand import Demand

_LEAST_SHARE = 3e-3
"""Of a start's power on each stream, since one at zero has no gradient."""


class BlockForm(ClosedForm):
    """`ClosedForm` for the `factors` of the users' channels, in the setting's units and basis."""

    def __init__(
        self, name: str, factors: Complex, demand: Demand, setting: Setting, *, always_selects: bool = False
    ) -> None:
        (num_users, _, span, width), model = factors.shape, setting.model
        has_room = (num_users - 1) * model.rx_antennas + model.streams <= span and not always_selects
        self._modes = model.rx_antennas if has_room or name == "mrt" else model.streams
        columns = strongest(factors, self._modes).reshape(-1, span, width)
        rest = factors[:, : -model.rx_antennas]
        super().__init__(name, columns, demand, setting, rest, always_selects=always_selects)

    def _direction(self, members: Mask) -> Complex:
        """`[subcarriers, span, streams]`."""
        streams, is_own, is_private = (
            self._setting.model.streams,
            members.repeat(self._modes),
            members.sum() == 1,
        )
        served = self._columns * self._served[:, None]
        own = steered = (served if is_private else self._columns)[..., is_own]
        if self._name != "mrt" and not members.all():
            others = served[..., ~is_own]
            if self._name == "rzf" and self._spread is not None:
                others = np.concatenate([others, np.concatenate(self._spread[~members]).T], axis=-1)
            steered = steer(own, others, None if self._name == "zf" else len(members) * streams)
        if is_private:
            beams = steered @ np.linalg.eigh(own.conj().swapaxes(1, 2) @ steered)[1][..., ::-1][..., :streams]
            lengths = np.sqrt(power(beams).sum(axis=1, keepdims=True))
            # A user who hears nothing still needs a direction.
            beams = np.where(lengths > 0, beams / np.maximum(lengths, 1e-300), np.eye(*beams.shape[1:]))
        else:
            beams = _mixed(own, steered, self._modes, streams).T
        num_served = self._served[:, is_own].reshape(len(own), -1, self._modes).sum(axis=2).max(axis=1)
        return np.asarray(beams * (np.arange(streams) < num_served[:, None, None]))


def zero_forcing(demand: Demand, setting: Setting, *, always_selects: bool = False) -> ClosedForm:
    """On the strongest directions of the setting's own model."""
    factors = setting.model.factors
    if setting.model.rx_antennas == 1:
        return ClosedForm("zf", factors[:, -1], demand, setting, always_selects=always_selects)
    return BlockForm("zf", factors, demand, setting, always_selects=always_selects)


def beams_alone(model: RateModel, share: Real, costs: Real) -> Real:
    """Packed unit streams for layers that meet no other. They serve each user by its `[users, layers]` share.

    `costs` are the prices of the antennas' power.
    """
    modes, beams = strongest(model.factors, model.streams), []
    for one in share.T:
        own = np.concatenate(modes[one > 0]).T
        beams.append(_mixed(own, own / costs[:, None], model.streams, model.streams, one[one > 0]))
    return packed(np.stack(beams))


def water_filled(model: RateModel, directions: Real, share: Real) -> Real:
    """Packed unit streams, with the power 1 of each layer and subcarrier shared out among them."""
    streams = as_streams(directions)
    heard = power(np.einsum("kdin,gsin->kdgsn", model.factors.conj(), streams)).sum(axis=1)
    floors = model.gap / np.exp(np.einsum("kg,kgsn->gsn", share, np.log(heard + 1e-100)))
    floors -= floors.min(axis=1, keepdims=True)
    levels = (1 + np.sort(floors, axis=1).cumsum(axis=1)) / np.arange(1, model.streams + 1)[:, None]
    powers = np.maximum(levels.min(axis=1, keepdims=True) - floors, _LEAST_SHARE)
    return packed(streams * np.sqrt(powers / powers.sum(axis=1, keepdims=True))[:, :, None])


def _mixed(own: Complex, steered: Complex, modes: int, streams: int, weights: Real | None = None) -> Complex:
    """`[streams, span, subcarriers]`. The n-th stream is the `common_direction` of the users' n-th modes."""
    mixes = [common_direction(own[..., s::modes], steered[..., s::modes], weights).T for s in range(streams)]
    return orthonormal(np.stack(mixes))
