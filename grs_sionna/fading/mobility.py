"""Users who move, and what that does to the transmitter's knowledge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Real, count, number

SPEED_OF_LIGHT_M_S = 299_792_458.0
_WHOLE_SLOTS = 0.02
"""How far a delay may be from a whole number of recorded slots, in slots."""


@dataclass(frozen=True)
class Mobility:
    """Runs of consecutive slots on one evolving channel, which the transmitter sees late.

    Args:
        speed_m_s: one number, or one for each user.
        csi_delay_s: from the moment at which the transmitter sees the channel to the start of the slot.
        slots_per_drop: the consecutive slots on one channel. Drops are independent of each other.
        carrier_frequency_hz: turns speeds into Doppler shifts.

    >>> import grs_sionna as grs
    >>> grs.Mobility([0, 30]).doppler_hz(2).round()
    array([  0., 350.])
    """

    speed_m_s: float | Sequence[float]
    csi_delay_s: float = 0.0
    slots_per_drop: int = 20
    carrier_frequency_hz: float = 3.5e9

    def __post_init__(self) -> None:
        given = np.asarray(self.speed_m_s, dtype=object)
        if given.ndim > 1 or not given.size:
            raise ValueError(f"speed_m_s must be one number or one for each user, got {self.speed_m_s!r}")
        speeds = tuple(number("speed_m_s", speed, allow_zero=True) for speed in given.flat)
        checked = {
            "speed_m_s": speeds if given.ndim else speeds[0],
            "csi_delay_s": number("csi_delay_s", self.csi_delay_s, allow_zero=True),
            "slots_per_drop": count("slots_per_drop", self.slots_per_drop),
            "carrier_frequency_hz": number("carrier_frequency_hz", self.carrier_frequency_hz),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def moves(self) -> bool:
        """Whether any user has a speed."""
        return bool(np.any(self.speed_m_s))

    def speeds(self, num_users: int) -> Real:
        """`[users]`, in m/s."""
        if np.shape(self.speed_m_s) not in ((), (num_users,)):
            raise ValueError(
                f"speed_m_s must be one number or one for each of {num_users} users, got {self.speed_m_s!r}"
            )
        return np.full(num_users, self.speed_m_s, dtype=np.float64)

    def doppler_hz(self, num_users: int) -> Real:
        """Each user's largest Doppler shift: `[users]`."""
        return self.speeds(num_users) * self.carrier_frequency_hz / SPEED_OF_LIGHT_M_S


@dataclass(frozen=True)
class SlotClock:
    """When the channel of a drop is looked at. The first slot starts at 0, and the others follow at once.

    Attributes:
        symbol_s: the length of an OFDM symbol with its prefix.
        num_symbols: those of a slot.
        num_drawn: the symbols whose channel is wanted: 1 where the first stands for all, and more than
            `num_symbols` where pilots come on top.
    """

    mobility: Mobility
    symbol_s: float
    num_symbols: int
    num_drawn: int

    @property
    def slot_s(self) -> float:
        return self.num_symbols * self.symbol_s

    def times(self, place: int) -> Real:
        """When the transmitter sees the channel for a slot of the drop, and then when its symbols start."""
        offsets = np.append(-self.mobility.csi_delay_s, self.symbol_s * np.arange(self.num_drawn))
        return np.asarray(place * self.slot_s + offsets)

    def correlation(self, num_users: int, *, within_slot: bool = True) -> Real:
        """Jakes' correlation of what the transmitter saw with the slot's symbols, as their mean: `[users]`.

        Without `within_slot`, the channel of the first symbol holds for the whole slot.
        """
        from scipy.special import j0

        ages = self.mobility.csi_delay_s + self.symbol_s * np.arange(self.num_symbols if within_slot else 1)
        return np.asarray(j0(2 * np.pi * np.outer(self.mobility.doppler_hz(num_users), ages)).mean(axis=1))

    def doppler_per_symbol(self, num_users: int) -> Real:
        """Each user's largest shift, in radians."""
        return 2 * np.pi * self.symbol_s * self.mobility.doppler_hz(num_users)

    def recorded_delay(self) -> int:
        """The delay in slots, for a recording with one channel for each, or else a `ValueError`."""
        delay_s = self.mobility.csi_delay_s
        slots = round(delay_s / self.slot_s)
        if abs(delay_s / self.slot_s - slots) > _WHOLE_SLOTS:
            raise ValueError(
                f"given channels have nothing between their slots, so the delay must be a multiple of the "
                f"slot's {self.slot_s:.6g} s, such as {max(slots, 1) * self.slot_s:.6g}, not {delay_s:g}"
            )
        if slots and not self.mobility.moves:
            raise ValueError(
                "given channels change from slot to slot, and at speed 0 the transmitter would take an old "
                "one for exact; give the speed at which they were recorded, or no delay"
            )
        return slots
