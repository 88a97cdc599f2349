"""Requests from viewing directions on a tiled 360-degree video."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from grs_sionna._arrays import count

UserLabel = TypeVar("UserLabel", bound=Hashable)

_POINTS_PER_EDGE = 4096


def viewport_requests(
    directions_deg: Mapping[UserLabel, Sequence[float]],
    *,
    tiles: Sequence[int] = (8, 4),
    field_of_view_deg: Sequence[float] = (100.0, 90.0),
) -> dict[UserLabel, list[int]]:
    """The tiles that each user sees, as requests for `Demand`.

    The video is an equirectangular picture cut into equal tiles. They are numbered from 1, row by row from
    the top left, where the yaw is -180 and the pitch is 90 degrees. A view is an upright perspective window,
    as in a headset, so it wraps around the picture's sides and takes in more columns near a pole. A tile
    counts if it reaches 0.05 degrees or more into the view, and does not if it only touches it.

    Args:
        directions_deg: user -> (yaw, pitch). Yaw grows to the right and pitch upwards, from -90 to 90.
        tiles: (columns, rows).
        field_of_view_deg: (horizontal, vertical), each below 180.

    >>> import grs_sionna as grs
    >>> grs.viewport_requests({"a": (0, 0), "b": (45, 0)}, field_of_view_deg=(80, 80))
    {'a': [12, 13, 20, 21], 'b': [13, 14, 21, 22]}
    """
    _pair("tiles", tiles, "(columns, rows)")
    columns, rows = (count("tiles", size) for size in tiles)
    view = _pair("field_of_view_deg", field_of_view_deg, "(horizontal, vertical)")
    if not all(0 < angle < 180 for angle in view):
        raise ValueError(f"field_of_view_deg must be between 0 and 180, got {field_of_view_deg!r}")
    if not isinstance(directions_deg, Mapping):
        raise ValueError(f"directions_deg must map users to (yaw, pitch), got {directions_deg!r}")

    requests = {}
    for user, direction in directions_deg.items():
        yaw, pitch = _pair(f"directions_deg[{user!r}]", direction, "(yaw, pitch)")
        if abs(pitch) > 90:
            raise ValueError(f"directions_deg[{user!r}] must have a pitch from -90 to 90, got {pitch:g}")
        requests[user] = _seen(np.deg2rad(yaw), np.deg2rad(pitch), view, columns, rows)
    return requests


def _seen(yaw: float, pitch: float, view_deg: tuple[float, float], columns: int, rows: int) -> list[int]:
    """A tile meets the view if the view's outline crosses it, or else if its centre lies in the view."""
    forward, right, up = _unit(yaw, pitch), _unit(yaw + np.pi / 2, 0.0), _unit(yaw, pitch + np.pi / 2)
    width, height = np.tan(np.deg2rad(view_deg) / 2) * (1 - 1e-9)

    corners = forward + np.outer([-1, 1, 1, -1], width * right) + np.outer([1, 1, -1, -1], height * up)
    outline = np.concatenate([_arc(corners[i - 1], corners[i]) for i in range(4)])
    x, y, z = outline.T
    column = np.floor((np.arctan2(y, x) / (2 * np.pi) + 0.5) * columns) % columns
    row = np.minimum(np.floor((0.5 - np.arctan2(z, np.hypot(x, y)) / np.pi) * rows), rows - 1)
    crossed = (row * columns + column).astype(int)

    row, column = np.divmod(np.arange(rows * columns), columns)
    centres = _unit(2 * np.pi * ((column + 0.5) / columns - 0.5), np.pi * (0.5 - (row + 0.5) / rows))
    depth = centres @ forward
    covered = (np.abs(centres @ right) < width * depth) & (np.abs(centres @ up) < height * depth)
    return [int(tile) + 1 for tile in np.union1d(crossed, np.flatnonzero(covered))]


def _arc(start: Any, end: Any) -> Any:
    """Evenly spaced directions on the great circle between two directions of equal length."""
    angle = 2 * np.arctan2(np.linalg.norm(start - end), np.linalg.norm(start + end))
    share = np.sin(np.linspace(0, angle, _POINTS_PER_EDGE))
    return np.outer(share[::-1], start) + np.outer(share, end)


def _unit(yaw: Any, pitch: Any) -> Any:
    return np.stack([np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), np.sin(pitch)], axis=-1)


def _pair(name: str, value: Any, meaning: str) -> tuple[float, float]:
    try:
        pair = np.asarray(value)
    except ValueError:
        pair = np.empty(0)
    if pair.shape != (2,) or pair.dtype.kind not in "iuf" or not np.isfinite(pair).all():
        raise ValueError(f"{name} must be two finite numbers {meaning}, got {value!r}")
    return float(pair[0]), float(pair[1])
