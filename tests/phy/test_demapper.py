from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from sionna.phy.mapping import Demapper
from sionna.phy.mapping import qam as sionna_qam

from grs_sionna import phy
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from tests.phy.common import gaussian


def brute_force(y, gain, no, orders, prior):
    """Extrinsic LLRs of the first layer, from a sum over all combinations of Sionna's constellations."""
    metrics, labels, tables = [], [], [sionna_qam(order, precision="double") for order in orders]
    for points in product(*(range(2**order) for order in orders)):
        bits = [point >> np.arange(order)[::-1] & 1 for point, order in zip(points, orders, strict=True)]
        x = [table[point] for point, table in zip(points, tables, strict=True)]
        log_prior = sum(prior[:, g, : len(b)] @ b for g, b in enumerate(bits))
        metrics.append(log_prior - np.abs(y - gain @ x) ** 2 / no)
        labels.append(bits[0])
    metrics = np.array(metrics)
    llr = [logsumexp(metrics[bit == 1], 0) - logsumexp(metrics[bit == 0], 0) for bit in np.array(labels).T]
    return np.stack(llr, axis=-1) - prior[:, 0, : orders[0]]


@pytest.mark.parametrize("orders", [(6,), (2, 2), (2, 4), (4, 2), (2, 2, 2)])
def test_llrs_are_exact_when_all_combinations_fit(orders):
    rng = np.random.default_rng(0)
    y, gain = gaussian(rng, 20), gaussian(rng, 20, len(orders))
    prior = rng.normal(size=(20, len(orders), 6))
    llr = to_numpy(phy.LayerDemapper(6, 16, precision="double")(y, gain, 0.5, np.array(orders), prior))
    np.testing.assert_allclose(llr[:, : orders[0]], brute_force(y, gain, 0.5, orders, prior), atol=1e-5)
    np.testing.assert_allclose(llr[:, orders[0] :], 0, atol=1e-9)


@pytest.mark.parametrize("orders", [(2,), (6,), (4, 2)])
@pytest.mark.parametrize("size", [80, 1e6])
def test_a_large_prior_leaves_the_extrinsic_llrs_exact_in_single_precision(orders, size):
    rng = np.random.default_rng(0)
    y, gain = gaussian(rng, 50), gaussian(rng, 50, len(orders))
    prior = rng.choice([-size, 1, size], (50, len(orders), 6))
    llr = to_numpy(phy.LayerDemapper(6, 16, precision="single")(y, gain, 0.5, np.array(orders), prior))
    np.testing.assert_allclose(llr[:, : orders[0]], brute_force(y, gain, 0.5, orders, prior), atol=1e-3)
    np.testing.assert_allclose(llr[:, orders[0] :], 0, atol=1e-3)


@pytest.mark.parametrize("no", [0.5, 0.001])
def test_llrs_are_sionnas_posteriors_less_the_prior(no):
    rng = np.random.default_rng(0)
    y, prior = gaussian(rng, 50, 1), rng.choice([-80.0, 0, 80], (50, 1, 4))
    theirs = Demapper("app", "qam", 4, precision="double")
    posterior = to_numpy(theirs(as_complex(y, "double"), as_real(no, "double"), as_real(prior, "double")))
    llr = phy.LayerDemapper(4, precision="double")(y[:, 0], np.ones((50, 1), complex), no, 4, prior)
    np.testing.assert_allclose(to_numpy(llr), posterior - prior[:, 0], rtol=1e-6, atol=1e-6)


def test_without_enumeration_an_unknown_layer_is_noise_and_a_known_one_is_cancelled():
    rng = np.random.default_rng(0)
    y, gain, prior = gaussian(rng, 20), gaussian(rng, 20, 3), np.zeros((20, 3, 4))
    prior[:, 2] = [-40, 40, 40, -40]
    llr = phy.LayerDemapper(4, 1, precision="double")(y, gain, 0.5, np.array([4, 4, 4]), prior)
    rest = y - gain[:, 2] * sionna_qam(4, precision="double")[0b0110]
    expected = brute_force(rest, gain[:, :1], 0.5 + np.abs(gain[:, 1]) ** 2, [4], prior)
    np.testing.assert_allclose(to_numpy(llr), expected, atol=1e-5)


def test_the_unit_of_power_does_not_matter_and_zero_gain_gives_no_information():
    rng = np.random.default_rng(0)
    y, gain, demapper = gaussian(rng, 20), gaussian(rng, 20, 2), phy.LayerDemapper(10)
    gain[0] = 0
    plain, tiny = (to_numpy(demapper(y * a, gain * a, a * a / 2, np.array([10, 10]))) for a in (1, 1e-9))
    np.testing.assert_allclose(tiny, plain, atol=1e-3)
    np.testing.assert_allclose(plain[0], 0, atol=1e-5)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="2, 4, 6, 8 or 10"):
        phy.LayerDemapper(3)
    with pytest.raises(ValueError, match="axis of layers"):
        phy.LayerDemapper(2)(np.ones(3, complex), np.ones(3, complex), 1.0, 2)
