"""The `[mobility]` table of a scenario."""

from typing import Annotated

from pydantic import Field

from grs_sionna.fading.mobility import Mobility
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.sections import ChannelTable, Table, check_per_user
from grs_sionna.study.scenario.tables.sionna_sections import RayTracedChannel, SionnaChannel

Speed = Annotated[float, Field(ge=0, le=1e4)]


class MobilitySettings(Table):
    """The keys of `Mobility`. The carrier is by default that of the channel's table, if it has one."""

    speed_m_s: Speed | tuple[Speed, ...]
    csi_delay_s: float = Field(0.0, ge=0, le=10)
    slots_per_drop: int = Field(Mobility.slots_per_drop, ge=1, le=100_000)
    carrier_frequency_hz: float | None = Field(None, ge=1e6, le=1e12)

    def on(self, channel: ChannelTable) -> Mobility:
        """The users' motion on this channel."""
        own = channel.carrier_frequency_hz if isinstance(channel, SionnaChannel) else None
        carrier = own or self.carrier_frequency_hz or Mobility.carrier_frequency_hz
        return Mobility(self.speed_m_s, self.csi_delay_s, self.slots_per_drop, carrier)

    def check(self, channel: ChannelTable, num_users: int) -> None:
        """Refuse what does not fit the users or the channel."""
        check_per_user(self, "mobility", num_users)
        if isinstance(channel, RayTracedChannel):
            raise BadKeyError(
                "mobility",
                "the model ray-traced places its users anew in each slot, so its slots do not follow each "
                'other; trace a route yourself and give it as model = "file"',
            )
        if self.carrier_frequency_hz not in (None, carrier := self.on(channel).carrier_frequency_hz):
            raise BadKeyError(
                "mobility.carrier_frequency_hz",
                f"differs from the channel's {carrier:g}; set carrier_frequency_hz under [channel] only",
            )
