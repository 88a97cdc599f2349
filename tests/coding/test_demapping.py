import numpy as np
import pytest

from grs_sionna import phy
from grs_sionna.coding.demapping import demap
from grs_sionna.phy._backend import to_numpy
from tests.phy.common import gaussian
from tests.phy.test_demapper import brute_force

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("orders", [(2,), (10,), (2, 4), (6, 2), (2, 2, 2)])
def test_llrs_are_exact_when_all_combinations_fit(orders):
    rng = np.random.default_rng(0)
    y, gain, prior = gaussian(rng, 21), gaussian(rng, len(orders), 21), rng.normal(size=(len(orders), 21, 10))
    llr = demap(y, gain, np.full(21, 0.5), np.repeat(orders, 21).reshape(-1, 21), prior, max_points=16)
    np.testing.assert_allclose(llr, brute_force(y, gain.T, 0.5, orders, prior.swapaxes(0, 1)), atol=5e-3)


@pytest.mark.parametrize("max_points", [1, 4, 64])
def test_mixed_orders_and_partial_enumeration_give_the_blocks_llrs(max_points):
    rng = np.random.default_rng(1)
    orders = 2 * rng.integers(1, 6, (4, 100))
    orders[0, :5] = 0
    y, prior = gaussian(rng, 100), rng.normal(0, 2, (4, 100, 10))
    gain = np.array([[1], [0.8], [0.5], [0.3]]) * np.exp(2j * np.pi * rng.random((4, 100)))
    block = phy.LayerDemapper(10, max_points, "double")
    expected = to_numpy(block(y, gain.T, 0.2, orders.T, prior.swapaxes(0, 1)))
    shuffled = [0, 3, 1, 2]  # The kernel ranks the other layers itself.
    llr = demap(y, gain[shuffled], np.full(100, 0.2), orders[shuffled], prior[shuffled], max_points)
    np.testing.assert_allclose(llr, expected, atol=5e-3)


def test_a_certain_prior_and_a_gain_of_zero_leave_the_llrs_sane():
    y, gain, orders = np.array([0.1 + 0.1j, 1]), np.array([[1, 0j]]), np.full((1, 2), 2)
    llr = demap(y, gain, np.ones(2), orders, np.full((1, 2, 2), 80.0))
    np.testing.assert_allclose(llr, [[-0.2 * 2**0.5] * 2, [0, 0]], atol=5e-3)
