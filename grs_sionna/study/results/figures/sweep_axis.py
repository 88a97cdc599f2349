"""The horizontal axis of most plots: the first swept key."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from grs_sionna._arrays import Real
from grs_sionna.plotting.styles import RATE_UNIT, literal
from grs_sionna.study.results.summary import Summary
from grs_sionna.study.scenario.plan import Study, value_text

_MAX_TICKS = 12
_IN_WATTS = {"system.power_w": "Transmit power (dBm)", "system.noise_w": "Noise power per subcarrier (dBm)"}
_NAMES = _IN_WATTS | {
    "system.snr_db": "SNR (dB)",
    "system.antennas": "Transmit antennas",
    "system.rx_antennas": "Antennas of each user",
    "optimizer.streams": "Streams of a layer, at most",
    "system.power_per_antenna": "Power limit of an antenna (share of the total)",
    "channel.groups": "User groups",
    "unicast.users": "Number of users",
    "viewports.users": "Number of users",
    "zipf.users": "Number of users",
    "zipf.exponent": "Zipf exponent",
    "region.angle_deg": "Angle of the weights (degrees)",
    "mobility.speed_m_s": "Speed (m/s)",
    "mobility.csi_delay_s": "Age of the channel knowledge (s)",
    "optimizer.csi": "Channel knowledge",
    "optimizer.bundle": "Subcarriers per bundle",
    "link.mcs": "MCS",
    "link.mcs_table": "MCS table",
    "link.target_bler": "Target block error rate",
    "link.dmrs_positions": "DMRS positions",
}
_UNITS = {"db": "dB", "deg": "degrees", "hz": "Hz", "s": "s", "m": "m", "wavelengths": "wavelengths"}


class SweepAxis:
    """Values that are not numbers become evenly spaced categories. Powers are shown in dBm."""

    def __init__(self, study: Study) -> None:
        self.key = study.swept[0] if study.swept else None
        values: list[Any] = [point.values[self.key] for point in study.points] if self.key else [""]
        self.numeric = all(type(value) in (int, float) for value in values)
        self._values = {value_text(value): value for value in (sorted(values) if self.numeric else values)}
        self._names = [literal(textwrap.fill(name[:60], 20)) for name in self._values]
        self._in_dbm = self.numeric and self.key in _IN_WATTS
        if self._in_dbm:
            self._values = {name: 10 * math.log10(watts) + 30 for name, watts in self._values.items()}
            self._names = [f"{round(value, 1):zg}" for value in self._values.values()]
        self.logarithmic = self.numeric and not self._in_dbm and _is_geometric(list(self._values.values()))
        self.logarithmic &= not str(self.key).endswith(("_db", ".users"))

    def positions(self, summaries: Sequence[Summary], *, evenly: bool) -> Real:
        names = [value_text(one.point.values[self.key]) if self.key else "" for one in summaries]
        order = {name: position for position, name in enumerate(self._values)}
        return np.array([order[name] if evenly else self._values[name] for name in names], dtype=float)

    def decorate(self, axes: Axes, *, evenly: bool) -> None:
        ticks: list[Any] = list(range(len(self._names))) if evenly else list(self._values.values())
        if evenly:
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        elif self.logarithmic:
            axes.set_xscale("log")
            axes.set_xticks([], minor=True)
        if self._in_dbm and not evenly:  # Round numbers of watts are seldom round in dBm.
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        elif evenly or self.logarithmic or (len(ticks) <= _MAX_TICKS and _have_room(ticks)):
            step = math.ceil(len(ticks) / _MAX_TICKS)
            axes.set_xticks(ticks[::step], self._names[::step])
        axes.set_xlabel(literal(_axis_name(self.key)) if self.key else "")


def _have_room(ticks: list[float]) -> bool:
    return bool(np.all(np.diff(ticks) >= 0.04 * np.ptp(ticks)))


def _is_geometric(ticks: list[float]) -> bool:
    """Whether the values span a wide range, and are spread more evenly on a logarithmic axis."""
    if ticks[0] <= 0 or ticks[-1] < 8 * ticks[0]:
        return False
    linear, logarithmic = (np.diff(values) / np.ptp(values) for values in (ticks, np.log(ticks)))
    return bool(logarithmic.std() < linear.std())


def _axis_name(key: str) -> str:
    table, _, name = key.partition(".")
    if table in ("weights", "min_rates") and name:
        return f"Weight of {{{name}}}" if table == "weights" else f"Minimum rate of {{{name}}} ({RATE_UNIT})"
    words = (name or table).split("_")
    unit = f" ({_UNITS[words.pop()]})" if words[-1] in _UNITS else ""
    return _NAMES.get(key, " ".join(words).capitalize() + unit)
