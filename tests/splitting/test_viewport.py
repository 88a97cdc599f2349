import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from grs_sionna.splitting.viewport import viewport_requests


def rendered_tiles(yaw, pitch, view, columns, rows):
    """The tiles that a renderer would sample, with one ray for each pixel of the headset."""
    across, down = (np.tan(np.deg2rad(angle) / 2) * np.linspace(-1, 1, 300) for angle in view)
    rays = np.stack(np.broadcast_arrays(1.0, across[:, None], down), axis=-1).reshape(-1, 3)
    x, y, z = Rotation.from_euler("ZY", [yaw, -pitch], degrees=True).apply(rays).T
    column = (np.rad2deg(np.arctan2(y, x)) + 180) // (360 / columns)
    row = np.rad2deg(np.arccos(z / np.sqrt(x**2 + y**2 + z**2))) // (180 / rows)
    return set((row * columns + column + 1).astype(int).tolist())


@pytest.mark.parametrize("seed", range(12))
def test_requests_are_the_tiles_that_a_renderer_samples(seed):
    rng = np.random.default_rng(seed)
    yaw, pitch, view = rng.uniform(-400, 400), rng.uniform(-90, 90), rng.uniform(20, 130, 2)
    tiles = rng.integers(1, 13, 2).tolist()
    seen = set(viewport_requests({1: (yaw, pitch)}, tiles=tiles, field_of_view_deg=view)[1])
    assert rendered_tiles(yaw, pitch, view, *tiles) <= seen <= rendered_tiles(yaw, pitch, view + 1, *tiles)


def test_a_view_wraps_around_the_sides_and_leaves_out_tiles_that_it_only_touches():
    assert viewport_requests({1: (180, 0)}, field_of_view_deg=(90, 90)) == {1: [9, 16, 17, 24]}


def test_looking_up_takes_the_whole_top_row():
    assert viewport_requests({1: (10, 90)}, field_of_view_deg=(40, 40)) == {1: list(range(1, 9))}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"directions_deg": {1: (0, 91)}}, "pitch from -90 to 90"),
        ({"directions_deg": {1: 30}}, r"directions_deg\[1\] must be two"),
        ({"directions_deg": [(0, 0)]}, "must map users"),
        ({"tiles": (8, 0)}, "tiles"),
        ({"field_of_view_deg": (180, 90)}, "between 0 and 180"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        viewport_requests(**{"directions_deg": {1: (0, 0)}, **arguments})
