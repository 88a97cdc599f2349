"""Where a scenario's channels come from: the user's own files, and how many samples are taken."""

import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

from grs_sionna.fading.channel_statistics import num_recorded_samples
from grs_sionna.files.channel_file import ChannelFile, ChannelFileWarning
from grs_sionna.files.stamps import Stamp, stamp
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.sections import Curve, System
from grs_sionna.study.scenario.tables.sionna_sections import RayTracedChannel, subcarrier_frequencies

DEFAULT_STATISTICS_SAMPLES = 256
"""How many draws stand for the statistics of a Sionna model, or of users with several antennas."""
_NUM_TRACED_SAMPLES = 64


def num_statistics_samples(scenario: Scenario, curve: Curve) -> int:
    """How many samples a statistical design gets from a model without a covariance."""
    if isinstance(scenario.channel, FileChannel):
        return curve.num_samples or open_file(scenario.channel, scenario.system).shape[0]
    return curve.num_samples or DEFAULT_STATISTICS_SAMPLES


def num_moment_samples(scenario: Scenario) -> int:
    """How many slots of a file or a traced scene give the correlation of an estimate's error."""
    num_pairs = scenario.system.rx_antennas * scenario.system.antennas
    if isinstance(scenario.channel, FileChannel):
        return num_recorded_samples(open_file(scenario.channel, scenario.system).shape[0], num_pairs)
    return max(_NUM_TRACED_SAMPLES, 2 * num_pairs)


def own_file(scenario: Scenario) -> Path | None:
    """The user's file that the channels come from, which a remote worker cannot open."""
    channel = scenario.channel
    if isinstance(channel, FileChannel):
        return Path(channel.path)
    if isinstance(channel, RayTracedChannel) and channel.scene.lower().endswith(".xml"):
        return Path(channel.scene)
    return None


def open_file(table: FileChannel, system: System) -> ChannelFile:
    """The table's file. It stays open while it is unchanged, since some formats must be read whole."""
    grid = (system.subcarriers, system.subcarrier_spacing_hz) if table.delays is not None else None
    return _open_file(table, grid, stamp(Path(table.path)))


@lru_cache(maxsize=1)
def _open_file(table: FileChannel, grid: tuple[int, float] | None, _stamp: Stamp) -> ChannelFile:
    select = table.select.model_dump(exclude_none=True) if table.select else None
    delays = (table.delays, subcarrier_frequencies(*grid)) if grid else None
    return quietly_opened(
        table.path, table.variable, table.axes, conjugate=table.conjugate, select=select, delays=delays
    )


def quietly_opened(*arguments: Any, **keywords: Any) -> ChannelFile:
    """A `ChannelFile` that keeps its `caution` for the study to report, once."""
    with warnings.catch_warnings(action="ignore", category=ChannelFileWarning):
        return ChannelFile(*arguments, **keywords)
