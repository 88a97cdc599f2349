import numpy as np
import pytest

from grs_sionna.fading import draw_channels, iid, one_ring


def test_draws_have_the_covariance_and_are_circular():
    covariance = one_ring(4, [30, -10], [10, 0], gain_db=[0, -3])
    h = draw_channels(covariance, 50, rng=1, num_slots=1000)
    np.testing.assert_allclose(np.einsum("skna,sknb->kab", h, h.conj()) / 50_000, covariance, atol=0.02)
    np.testing.assert_allclose(np.einsum("skna,sknb->kab", h, h) / 50_000, 0, atol=0.03)


def test_each_subcarrier_may_have_its_own_covariance():
    covariance = one_ring(3, [-40, 0, 40], 5)[None]
    h = draw_channels(covariance, 3, rng=2, num_slots=40_000)
    np.testing.assert_allclose(np.einsum("skna,sknb->knab", h, h.conj()) / 40_000, covariance, atol=0.03)


def test_subcarriers_are_independent_by_default():
    h = draw_channels(iid(1, 1), 8, rng=3, num_slots=40_000)[:, 0, :, 0]
    np.testing.assert_allclose(h.T @ h.conj() / 40_000, np.eye(8), atol=0.03)


def test_a_delay_spread_correlates_subcarriers_as_exponential_delays_do():
    delays = np.random.default_rng(4).exponential(1e-6, 200_000)
    expected = np.exp(-2j * np.pi * 60e3 * np.outer(np.arange(12), delays)).mean(axis=1)
    h = draw_channels(iid(1, 1), 12, rng=5, num_slots=40_000, delay_spread=1e-6, subcarrier_spacing=60e3)
    np.testing.assert_allclose((h * h[:, :, :1].conj()).mean(axis=0).ravel(), expected, atol=0.03)


def test_no_delay_spread_is_flat_fading():
    h = draw_channels(iid(2, 2), 16, rng=6, delay_spread=0)
    np.testing.assert_allclose(h, np.repeat(h[:, :1], 16, axis=1), atol=1e-10)


def test_more_slots_extend_fewer():
    few, many = (draw_channels(one_ring(4, 30, 10), 6, rng=7, num_slots=slots) for slots in (2, 5))
    np.testing.assert_array_equal(few, many[:2])


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[[1, 1], [0, 1]]], r"Hermitian, but the matrix at \[0\]"),
        ([np.eye(2), [[1, 2], [2, 1]]], r"semidefinite, but the matrix at \[1\]"),
        (np.eye(2), "must have shape"),
        (np.ones((1, 5, 2, 2)), r"\[users, 4, antennas, antennas\]"),
    ],
)
def test_a_bad_covariance_is_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        draw_channels(covariance, 4, rng=0)
