"""Sionna's channel models as `[channel]` tables of a scenario.

Importing this module loads neither Sionna nor its framework; `draw` does.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.receivers import Arrays, with_receive_axis
from grs_sionna.study.scenario.tables.ranges import fixed
from grs_sionna.study.scenario.tables.sections import Azimuths, ChannelTable, Gains, check_per_user

if TYPE_CHECKING:
    from grs_sionna.phy.channels.tr38901 import CDLModel, TDLModel, UrbanModel

Position = tuple[float, float, float]
Polarization = Literal["single", "dual"]


def subcarrier_frequencies(num_subcarriers: int, spacing_hz: float) -> Real:
    """Each subcarrier's distance from the carrier, in Hz."""
    return (np.arange(num_subcarriers, dtype=np.float64) - num_subcarriers // 2) * spacing_hz


class SionnaChannel(ChannelTable):
    """What the tables share. Both ends have a linear array at half-wavelength spacing."""

    carrier_frequency_hz: float = Field(3.5e9, ge=0.5e9, le=100e9, description="The carrier frequency.")

    @property
    def absolute(self) -> bool:
        """Whether gains include path loss, so that a scenario needs `power_w` and `noise_w`, not `snr_db`."""
        return False

    def arrays(self, num_antennas: int, rx_antennas: int) -> Arrays:
        return Arrays(num_antennas, rx_antennas, getattr(self, "polarization", None) == "dual")

    def draw(
        self,
        seed: int,
        *,
        num_users: int,
        num_subcarriers: int,
        num_antennas: int,
        spacing_hz: float,
        rx_antennas: int = 1,
    ) -> Complex:
        """One slot's channel, `[users, subcarriers, (several rx antennas,) antennas]`.

        It depends only on the arguments, and different seeds give independent slots.
        """
        check_per_user(self, "channel", num_users)
        frequencies = subcarrier_frequencies(num_subcarriers, spacing_hz)
        h = self._draw(seed, frequencies, num_users, self.arrays(num_antennas, rx_antennas))
        return with_receive_axis(h, rx_antennas)

    def samples(self, seeds: Sequence[int], **band: Any) -> Complex:
        """An independent channel for each seed, to stand for the statistics. `band` is as for `draw`."""
        return np.stack([self.draw(seed, **band) for seed in seeds])

    @abstractmethod
    def _draw(self, seed: int, frequencies: Real, num_users: int, arrays: Arrays) -> Complex: ...


class TR38901Channel(SionnaChannel):
    """A table whose model also gives its paths, for each pair of antennas."""

    def paths(self, seed: int, num_users: int, arrays: Arrays) -> tuple[Complex, Real]:
        """Factors of the paths' covariances, `[users, paths, antennas, rank]`, and their delays."""
        factors, delays = self._build(num_users, arrays).paths(seed)
        return self._with_gains(factors), delays

    def paths_at(self, seed: int, speeds: Real, arrays: Arrays, times: Real) -> tuple[Complex, Real]:
        """The drop of a seed: the gains `[users, times, paths, antennas]`, and the delays."""
        gains, delays = self._build(len(speeds), arrays).paths_at(seed, speeds, times)
        return self._with_gains(gains), delays

    def _draw(self, seed: int, frequencies: Real, num_users: int, arrays: Arrays) -> Complex:
        return self._with_gains(self._build(num_users, arrays).draw(seed, frequencies))

    @abstractmethod
    def _build(self, num_users: int, arrays: Arrays) -> "TDLModel | CDLModel | UrbanModel": ...

    def _with_gains(self, h: Complex) -> Complex:
        """Scale an array whose first axis is the users by the table's own gains, if it has any."""
        return h


class DelayLine(TR38901Channel):
    profile: Literal["A", "B", "C", "D", "E"] = Field("A", description="D and E have a line of sight.")
    delay_spread_s: float = Field(100e-9, gt=0, le=1e-4, description="The RMS delay spread.")
    gain_db: Gains = Field(0.0, description="Mean gain, for all users or for each.")

    def _with_gains(self, h: Complex) -> Complex:
        return np.asarray(h * 10 ** (np.reshape(fixed(self.gain_db), (-1,) + (1,) * (h.ndim - 1)) / 20))


class TDLChannel(DelayLine):
    """3GPP TR 38.901 tapped delay line.

    The scattered taps are uncorrelated over the antennas. The line of sight of profiles D and E is the same
    on all antennas, as if every user stood at broadside, so any two antennas have a correlation of 0.89.
    """

    model: Literal["tdl"]

    def _build(self, num_users: int, arrays: Arrays) -> "TDLModel":
        from grs_sionna.phy.channels.tr38901 import TDLModel

        num_pairs = arrays.rx_antennas * arrays.antennas
        return TDLModel(num_users, num_pairs, self.profile, self.delay_spread_s, self.carrier_frequency_hz)


class CDLChannel(DelayLine):
    """3GPP TR 38.901 clustered delay line."""

    model: Literal["cdl"]
    polarization: Polarization = "single"
    azimuth_deg: Azimuths = Field(
        0.0, description="How far the profile's clusters are turned about the array, for all users or each."
    )

    def samples(self, seeds: Sequence[int], **band: Any) -> Complex:
        """A call of Sionna takes hardly longer for a batch than for one draw, and `paths` holds a batch."""
        check_per_user(self, "channel", band["num_users"])
        arrays = self.arrays(band["num_antennas"], band["rx_antennas"])
        frequencies = subcarrier_frequencies(band["num_subcarriers"], band["spacing_hz"])
        draws: list[Complex] = []
        while len(draws) < len(seeds):
            factors, delays = self.paths(seeds[len(draws)], band["num_users"], arrays)
            batch = np.moveaxis(factors, -1, 0)[: len(seeds) - len(draws)] * np.sqrt(factors.shape[-1])
            draws.extend(np.exp(-2j * np.pi * frequencies[:, None] * delays[:, None]) @ batch)
        return with_receive_axis(np.stack(draws), arrays.rx_antennas)

    def _build(self, num_users: int, arrays: Arrays) -> "CDLModel":
        from grs_sionna.phy.channels.tr38901 import CDLModel

        azimuths = np.broadcast_to(fixed(self.azimuth_deg), num_users)
        return CDLModel(azimuths, arrays, self.profile, self.delay_spread_s, self.carrier_frequency_hz)


class UrbanChannel(TR38901Channel):
    """3GPP TR 38.901 urban micro or macro cell, with path loss and shadowing. Each slot is a new drop."""

    model: Literal["umi", "uma"]
    polarization: Polarization = "single"
    user_positions_m: tuple[Position, ...] | None = Field(
        None,
        description="Outdoor users at [x, y, z], with the base station above the origin and facing along x. "
        "Without it, users are dropped at random in a sector.",
    )

    @property
    def absolute(self) -> bool:
        return True

    @field_validator("user_positions_m")
    @classmethod
    def _within_the_model(cls, positions: tuple[Position, ...] | None) -> tuple[Position, ...] | None:
        for x, y, z in positions or ():
            if not (10 <= np.hypot(x, y) <= 5000 and 1.5 <= z <= 22.5):
                raise ValueError(
                    f"TR 38.901 covers users 10 to 5000 m from the base station and 1.5 to 22.5 m high, "
                    f"got {[x, y, z]}"
                )
        return positions

    def _build(self, num_users: int, arrays: Arrays) -> "UrbanModel":
        from grs_sionna.phy.channels.tr38901 import UrbanModel

        positions = None if self.user_positions_m is None else np.array(self.user_positions_m)
        return UrbanModel(num_users, arrays, self.model, self.carrier_frequency_hz, positions)


class RayTracedChannel(SionnaChannel):
    """A scene traced by `sionna.rt`, with absolute gains."""

    model: Literal["ray-traced"]
    polarization: Polarization = "single"
    scene: str = Field(
        "simple_street_canyon", description="A scene of sionna.rt by name, or the path of a Mitsuba XML file."
    )
    base_station_m: Position = Field(description="The array's position [x, y, z]. It lies along y.")
    user_positions_m: tuple[Position, ...] = Field(description="Each user's position [x, y, z].")
    wander_m: float = Field(
        1.0, ge=0, description="In each slot a user stands anywhere within this radius of its position."
    )
    max_depth: int = Field(3, ge=0, le=10, description="The most interactions along a path.")

    @property
    def absolute(self) -> bool:
        return True

    def _draw(self, seed: int, frequencies: Real, num_users: int, arrays: Arrays) -> Complex:
        from grs_sionna.phy.channels.ray_tracing import trace

        area, turn = np.random.default_rng(seed).random((2, num_users))
        step = self.wander_m * np.sqrt(area) * np.exp(2j * np.pi * turn)
        users = self.user_positions_m + np.column_stack([step.real, step.imag, np.zeros(num_users)])
        base_station, carrier = np.array(self.base_station_m), self.carrier_frequency_hz
        return trace(self.scene, base_station, users, frequencies, arrays, carrier, self.max_depth)
