"""The `[channel]` table of a channel file."""

from typing import Literal

from grs_sionna.study.scenario.tables.sections import ChannelTable, Decibels


class FileChannel(ChannelTable):
    model: Literal["file"]
    path: str
    variable: str | None = None
    axes: tuple[Literal["slots", "users", "subcarriers", "antennas"], ...] | None = None
    conjugate: bool = False
    gain_db: Decibels | tuple[Decibels, ...] = 0.0
