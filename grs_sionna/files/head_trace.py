"""Where the viewers of a 360-degree video look over time."""

from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from grs_sionna._arrays import Index, Real
from grs_sionna.files.stamps import Stamp, stamp
from grs_sionna.files.trace_table import read_rows

AngleUnit = Literal["degrees", "radians"]

_ROUNDING = 1.01
"""How far past its range an angle may have been rounded, as 1.58 is for a quarter turn."""


class HeadTrace:
    """A CSV file with the columns viewer, time, yaw and pitch.

    A viewer watches from its first sample to its last, and keeps each direction until the next sample.
    The moments are the distinct times of the file, so that their unit does not matter.

    Attributes:
        most_at_once: the largest number of viewers who watch at one moment.
        cautions: what the file probably does not mean.

    Raises:
        ValueError: if the file cannot be read, or could be misread.
    """

    def __init__(self, path: Path, angles: AngleUnit = "degrees") -> None:
        self.name, rows = path.name, read_rows(path)
        self.cautions: list[str] = []
        if other := rows.angle_units - {angles}:
            unit = other.pop()
            raise ValueError(f"the header of {self.name} has an angle in {unit}; {_advice(unit)}")

        usable = np.isfinite(rows.values).all(axis=1)
        self._note_left_out(rows.lines[~usable], "lack a time, a yaw or a pitch")
        num_samples = np.bincount(rows.viewers)
        if np.count_nonzero(num_samples > 1) > len(num_samples) / 2:
            lone = usable & (num_samples[rows.viewers] == 1)
            self._note_left_out(rows.lines[lone], "are their viewer's only one, as a row of totals is,")
            usable &= ~lone
        if not usable.any():
            raise ValueError(f"{self.name} has no row with a time, a yaw and a pitch")
        lines, viewers, values = rows.lines[usable], rows.viewers[usable], rows.values[usable]
        directions = self._in_degrees(values[:, 1:], angles, lines)

        order = np.lexsort((values[:, 0], viewers))
        lines, viewers, times, directions = lines[order], viewers[order], values[order, 0], directions[order]
        repeats = (np.diff(viewers) == 0) & (np.diff(times) == 0)
        self._note_left_out(
            lines[:-1][repeats & np.diff(directions, axis=0).any(axis=1)],
            "are followed by another direction of the same viewer at the same time, as in a file of "
            "several videos,",
        )

        self._times, self._directions = times, directions
        self._starts = np.flatnonzero(np.diff(viewers, prepend=-1))
        self._stops = np.append(self._starts[1:], len(times))
        self._first, self._last = times[self._starts], times[self._stops - 1]
        self._moments = np.unique(times)
        begun = np.searchsorted(np.sort(self._first), self._moments, side="right")
        self._num_watching = begun - np.searchsorted(np.sort(self._last), self._moments)
        self.most_at_once = int(self._num_watching.max())

    @property
    def num_viewers(self) -> int:
        return len(self._starts)

    def draw(self, num_users: int, rng: np.random.Generator) -> list[tuple[float, float]]:
        """(Yaw, pitch) in degrees of different viewers at one moment, of all at which enough are watching."""
        if num_users > self.most_at_once:
            raise ValueError(f"{self.name} has no moment with {num_users} viewers")
        # Neither depends on the number of users, so fewer users are the first of more wherever they can be.
        index, shuffled = rng.integers(len(self._moments)), rng.permutation(self.num_viewers)
        if self._num_watching[index] < num_users:
            index = rng.choice(np.flatnonzero(self._num_watching >= num_users))
        moment = self._moments[index]
        watching = shuffled[(self._first[shuffled] <= moment) & (moment <= self._last[shuffled])]
        return [self._direction(viewer, moment) for viewer in watching[:num_users]]

    def _direction(self, viewer: int, moment: float) -> tuple[float, float]:
        own = slice(self._starts[viewer], self._stops[viewer])
        yaw, pitch = self._directions[own][np.searchsorted(self._times[own], moment, side="right") - 1]
        return float(yaw), float(pitch)

    def _in_degrees(self, directions: Real, angles: AngleUnit, lines: Index) -> Real:
        """`[rows, 2]`, once they are checked against their unit."""
        quarter_turn = 90 if angles == "degrees" else np.pi / 2
        if len(steep := np.flatnonzero(np.abs(directions[:, 1]) > _ROUNDING * quarter_turn)):
            advice = f"; if these are degrees, {_advice('degrees')}" if angles == "radians" else ""
            raise ValueError(
                f"{self.name}, line {lines[steep[0]]}: the pitch must be from {-quarter_turn:.3g} to "
                f"{quarter_turn:.3g} {angles} with 0 at the horizon, got {directions[steep[0], 1]:g}{advice}"
            )
        fit_radians = (np.abs(directions) <= _ROUNDING * np.array([2 * np.pi, np.pi / 2])).all()
        if directions.any() and fit_radians != (angles == "radians"):
            unit = "radians" if fit_radians else "degrees"
            self.cautions.append(
                f"the angles of {self.name} are read as {angles}, but look like {unit}: the largest is "
                f"{np.abs(directions).max():.3g}. If they are, {_advice(unit)}"
            )
        degrees: Real = np.clip(directions * (90 / quarter_turn), (-np.inf, -90), (np.inf, 90))
        return degrees

    def _note_left_out(self, lines: Index, reason: str) -> None:
        if len(lines):
            self.cautions.append(
                f"{self.name}: rows that {reason} are left out: {len(lines):,}, first in line {lines.min()}"
            )


def open_trace(path: Path, angles: AngleUnit) -> HeadTrace:
    """The file's trace, which is read again only once the file has changed."""
    return _open_trace(path, angles, stamp(path))


@lru_cache(maxsize=4)
def _open_trace(path: Path, angles: AngleUnit, _stamp: Stamp) -> HeadTrace:
    return HeadTrace(path, angles)


def _advice(unit: str) -> str:
    return f'set trace_angles = "{unit}"'
