import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

from grs_sionna.fading import iid, one_ring


@pytest.mark.parametrize(("antennas", "azimuth", "spread"), [(4, 30, 10), (64, -55, 40), (16, 80, 0.1)])
def test_one_ring_matches_adaptive_quadrature(antennas, azimuth, spread):
    low, high = np.deg2rad([azimuth - spread, azimuth + spread])
    covariance = one_ring(antennas, azimuth, spread)[0]
    for m in (1, antennas // 2, antennas - 1):
        total = quad(
            lambda t, m=m: np.exp(1j * np.pi * m * np.sin(t)), low, high, complex_func=True, limit=500
        )
        assert covariance[m, 0] == pytest.approx(total[0] / (high - low), abs=1e-9)


@pytest.mark.parametrize("array", ["linear", "circular"])
def test_a_full_ring_gives_clarkes_bessel_correlation(array):
    index = np.arange(12)
    corners = np.exp(2j * np.pi * index / 12)
    places = 0.7 * (index if array == "linear" else corners / abs(corners[1] - corners[0]))
    expected = j0(2 * np.pi * np.abs(places[:, None] - places))
    np.testing.assert_allclose(one_ring(12, 17, 180, array=array, spacing=0.7)[0], expected, atol=1e-12)


def test_no_spread_leaves_a_single_path():
    a = np.exp(1j * np.pi * np.arange(4) / 2)
    np.testing.assert_allclose(one_ring(4, 30, 0)[0], np.outer(a, a.conj()), atol=1e-12)


def test_groups_share_a_ring_and_keep_their_gains():
    grouped = one_ring(4, [30, -30, 0], [10, 5, 20], gain_db=[0, 0, -10], num_groups=2)
    expected = one_ring(4, [30, -30, 30], [10, 5, 10]) * np.array([1, 1, 0.1])[:, None, None]
    np.testing.assert_allclose(grouped, expected, atol=1e-12)


def test_iid_is_the_gain_times_the_identity():
    np.testing.assert_allclose(iid(2, 2, gain_db=[0, 20]), [np.eye(2), 100 * np.eye(2)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_antennas": 0}, "num_antennas"),
        ({"azimuth_deg": [0, np.nan]}, "azimuth_deg must be a finite number"),
        ({"azimuth_deg": []}, "azimuth_deg"),
        ({"spread_deg": 200}, "half-width"),
        ({"spread_deg": [1, 2, 3]}, "azimuth_deg has 2, spread_deg has 3"),
        ({"num_groups": 3}, "at most the number of users"),
        ({"array": "planar"}, "'linear', 'circular'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        one_ring(**{"num_antennas": 4, "azimuth_deg": [0, 30], "spread_deg": 10, **change})
