import numpy as np
import pytest
from sionna.phy.mapping import Demapper, Mapper

from grs_sionna.coding import qam
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from tests.phy.common import gaussian


def information_at(sinr):
    return [qam.information(qam.information_table(), np.log2(1 + sinr), bits // 2) for bits in qam.ORDERS]


@pytest.mark.parametrize("order", [2, 4, 6, 8, 10])
def test_symbols_are_those_of_sionnas_mapper(order):
    bits = np.random.default_rng(0).integers(0, 2, (500, 10), dtype=np.uint8)
    expected = to_numpy(Mapper("qam", order)(as_real(bits[:, :order], "single")))[:, 0]
    np.testing.assert_allclose(qam.modulate(bits, np.full(500, order)), expected, atol=1e-6)


@pytest.mark.parametrize(("order", "sinr_db"), [(2, -3), (4, 8), (6, 17), (8, 18)])
@pytest.mark.slow
def test_information_agrees_with_monte_carlo_through_sionnas_demapper(order, sinr_db):
    rng, no = np.random.default_rng(1), 10 ** (-sinr_db / 10)
    bits = rng.integers(0, 2, (10_000, order), dtype=np.uint8)
    y = qam.modulate(bits, np.full(len(bits), order)) + np.sqrt(no) * gaussian(rng, len(bits))
    llr = to_numpy(Demapper("app", "qam", order)(as_complex(y[:, None], "single"), as_real(no, "single")))
    per_symbol = (1 - np.logaddexp(0, llr * (1 - 2.0 * bits)) / np.log(2)).sum(axis=1)
    expected = pytest.approx(per_symbol.mean(), abs=4 * per_symbol.std() / 100)
    assert information_at(1 / no)[order // 2] == expected


def test_information_stays_under_capacity_and_reaches_the_order():
    sinr = np.r_[0, np.geomspace(1e-6, 1e9, 200)]
    information = np.array([information_at(one) for one in sinr])
    assert (information <= np.log2(1 + sinr)[:, None] * 1.001).all()
    np.testing.assert_allclose(information[-1], qam.ORDERS, atol=1e-3)
