"""The rates of one subcarrier without splitting, from its units' powers alone.

In the dual uplink the users send, and the base station hears each unit through its MMSE filter. For unicast
on a known channel, the downlink has the same rates with the same total power. With multicast, estimates or
bundles they are rough, which is enough for a start.
"""

from typing import NamedTuple, Self

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real, power
from grs_sionna._compiled import in_place
from grs_sionna.optimizer.models.rate_model import RateModel, modes_as_users, pack
from grs_sionna.optimizer.solver.directions import common_direction


class DualUplink(NamedTuple):
    """The channels of an uplink in which a unit's users share its power.

    Attributes:
        columns: the strongest part of each user's `conj(h)`, `[subcarriers, users, span]`.
        members: `[units, users]`.
        received: the covariance of a unit's signal, `[subcarriers, units, span, span]`.
        unknown: the part of it that is not in `columns`, and so disturbs the unit itself.
    """

    columns: Complex
    members: Mask
    received: Complex
    unknown: Complex
    gap: float

    @classmethod
    def of(cls, model: RateModel, members: Mask) -> Self:
        """With several antennas, each of a user's eigenmodes is a user, and each stream a unit."""
        factors = model.factors
        if model.rx_antennas > 1:
            unknown = np.repeat(factors[:, : -model.rx_antennas], model.streams, axis=0)
            modes, decodes = modes_as_users(model, members.T)
            factors, members = np.concatenate([unknown, modes[:, None]], axis=1), decodes.T
        gains = power(factors).sum(axis=(1, 2))
        shares = members[..., None] / (gains + 1e-100)  # A weak user needs more of the power.
        shares /= shares.sum(axis=1, keepdims=True)

        def covariance(factors: Complex) -> Complex:
            by_user = np.einsum("kdin,kdjn->knij", factors, factors.conj())
            return np.ascontiguousarray(np.einsum("ukn,knij->nuij", shares, by_user))

        columns = np.ascontiguousarray(factors[:, -1].transpose(2, 0, 1))
        received, unknown = covariance(factors), covariance(factors[:, :-1])
        return cls(columns, np.ascontiguousarray(members), received, unknown, float(model.gap))

    def beams(self, powers: Real) -> Real:
        """The filters as packed beams, with the uplink's `powers` `[subcarriers, units]`."""
        received, unknown = (x * powers[..., None, None] for x in (self.received, self.unknown))
        total, beams = np.eye(received.shape[-1]) + received.sum(axis=1), []
        for unit, members in enumerate(self.members):
            own = self.columns[:, members].swapaxes(1, 2)
            # The floor keeps the matrix regular where the subtraction loses the noise to rounding.
            disturbance = total * (1 + 1e-12) - received[:, unit] + unknown[:, unit]
            direction = common_direction(own, np.linalg.solve(disturbance, own).astype(complex))
            beams.append(direction.T * np.sqrt(powers[:, unit]))
        return pack(np.stack(beams))


@in_place
def uplink_rates(uplink: DualUplink, n: int, units: Index, powers: Real, work: Complex, out: Real) -> None:
    """What subcarrier `n` adds to each unit's rate. A beam pays for each of its users separately.

    Args:
        units, powers: the first units are sent, with these powers.
        work: `[span + 1, span]`.
    """
    width, num_users, span = uplink.columns.shape
    for unit in range(len(out)):
        out[unit] = 0.0
    for place in range(len(powers)):
        unit = units[place]
        if powers[place] == 0.0:
            continue
        for i in range(span):
            for j in range(i + 1):
                entry = (i == j) + powers[place] * uplink.unknown[n, unit, i, j]
                for other in range(len(powers)):
                    if other != place:
                        entry += powers[other] * uplink.received[n, units[other], i, j]
                work[i, j] = entry
        _factorise(work)
        power_per_sinr = 0.0
        for k in range(num_users):
            if uplink.members[unit, k]:
                power_per_sinr += 1.0 / max(_whitened_gain(work, uplink.columns[n, k]), 1e-100)
        out[unit] = np.log2(1.0 + powers[place] / (power_per_sinr * uplink.gap)) / width


@in_place
def _factorise(work: Complex) -> None:
    """Cholesky's factor in the lower triangle, of a matrix that is at least the identity."""
    for i in range(work.shape[1]):
        for j in range(i + 1):
            entry = work[i, j]
            for m in range(j):
                entry -= work[i, m] * np.conj(work[j, m])
            work[i, j] = np.sqrt(max(entry.real, 1.0)) if i == j else entry * (1 / work[j, j].real)


@in_place
def _whitened_gain(work: Complex, column: Complex) -> float:
    """`|L^-1 column|^2` for the factor `L` in `work`, whose spare last row takes the solution."""
    solved, gain = work[len(column)], 0.0
    for i in range(len(column)):
        entry = column[i]
        for m in range(i):
            entry -= work[i, m] * solved[m]
        solved[i] = entry * (1 / work[i, i].real)
        gain += solved[i].real ** 2 + solved[i].imag ** 2
    return gain
