"""Sionna's channel models as `[channel]` tables of a scenario.

Importing this module loads neither Sionna nor its framework; `draw` does.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from grs_sionna._arrays import Complex

Position = tuple[float, float, float]


class SionnaChannel(BaseModel):
    """What the tables share. The base station has a linear array at half-wavelength spacing."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    carrier_frequency_hz: float = Field(3.5e9, ge=0.5e9, le=100e9, description="The carrier frequency.")

    @property
    def absolute(self) -> bool:
        """Whether gains include path loss, so that a scenario needs `power_w` and `noise_w`, not `snr_db`."""
        return False

    def check(self, num_users: int) -> None:
        """Raise a `ValueError` that names the key if a per-user list does not fit. Loads no framework."""
        for key in ("gain_db", "azimuth_deg", "user_positions_m"):
            values = getattr(self, key, None)
            if isinstance(values, tuple) and len(values) != num_users:
                raise ValueError(
                    f"{key} must have one entry for each of {num_users} users, got {len(values)}"
                )

    def draw(
        self, seed: int, *, num_users: int, num_subcarriers: int, num_antennas: int, spacing_hz: float
    ) -> Complex:
        """One slot's channel, `[users, subcarriers, antennas]`, which depends only on the arguments.

        Different seeds give independent slots. Statistics are available only as such draws.
        """
        raise NotImplementedError


class TDLChannel(SionnaChannel):
    """3GPP TR 38.901 tapped delay line, with uncorrelated antennas."""

    model: Literal["tdl"]
    profile: Literal["A", "B", "C", "D", "E"] = Field("A", description="The delay profile.")
    delay_spread_s: float = Field(100e-9, gt=0, le=1e-4, description="The RMS delay spread.")
    gain_db: float | tuple[float, ...] = Field(0.0, description="Mean gain, for all users or for each.")


class CDLChannel(SionnaChannel):
    """3GPP TR 38.901 clustered delay line."""

    model: Literal["cdl"]
    profile: Literal["A", "B", "C", "D", "E"] = Field("A", description="The cluster profile.")
    delay_spread_s: float = Field(100e-9, gt=0, le=1e-4, description="The RMS delay spread.")
    gain_db: float | tuple[float, ...] = Field(0.0, description="Mean gain, for all users or for each.")
    azimuth_deg: float | tuple[float, ...] = Field(
        0.0, description="How far the profile's clusters are turned about the array, for all users or each."
    )


class UrbanChannel(SionnaChannel):
    """3GPP TR 38.901 urban micro or macro cell, with path loss and shadowing. Each slot is a new drop."""

    model: Literal["umi", "uma"]
    user_positions_m: tuple[Position, ...] | None = Field(
        None,
        description="Outdoor users at [x, y, z], with the base station above the origin and facing along x. "
        "Without it, users are dropped at random in a sector.",
    )

    @property
    def absolute(self) -> bool:
        return True


class RayTracedChannel(SionnaChannel):
    """A scene traced by `sionna.rt`, with absolute gains."""

    model: Literal["ray-traced"]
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


SIONNA_CHANNELS = (TDLChannel, CDLChannel, UrbanChannel, RayTracedChannel)
"""The tables, told apart by their `model` key."""
