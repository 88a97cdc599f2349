"""Each rate model's bounds against Monte Carlo, and its gradient against finite differences."""

import numpy as np
import pytest

from grs_sionna import Demand
from grs_sionna.fading import iid, one_ring
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.listed_bounds import Listing
from grs_sionna.optimizer.models.rate_model import each_stream, from_antennas, full_power
from grs_sionna.optimizer.models.sample_average import Ports, SampleAverage
from grs_sionna.splitting.region import joint_region, orders_by, sic_region
from grs_sionna.splitting.schemes import general
from tests.plain import rayleigh, unicast_requests

DECODES = general(Demand(unicast_requests(2))).decodes
REGIONS = {"joint": joint_region(DECODES), "sic": sic_region(orders_by(DECODES), 3)}
ONE_PATH = rayleigh(0, 2, 4, 1)
COVARIANCES = {
    "ring": one_ring(4, [-20, 30], 10),
    "rank one": ONE_PATH @ ONE_PATH.conj().swapaxes(1, 2),
    "repeated eigenvalues": iid(4, 2),
    "more directions than layers": one_ring(8, [0, 10], 60),
}


def gaussian_case(name, snr_db, gap=1.0):
    covariance = COVARIANCES[name] * 10 ** (snr_db / 10)
    size = covariance.shape[-1]
    w = np.eye(3, size)[:, None] + 0j if name == "repeated eigenvalues" else rayleigh(1, 3, 1, size)
    return covariance, GaussianFading(covariance[:, None], gap), w / np.linalg.norm(w)


def assert_gradient(bounds, w, num_rows):
    rng = np.random.default_rng(2)
    prices, direction, gradient = rng.random(num_rows), rng.standard_normal(w.shape), np.empty_like(w)
    ahead, behind = (prices @ bounds.values(w + step * direction) for step in (1e-5, -1e-5))
    bounds.values(w)
    bounds.gradient(w, prices, gradient)
    assert np.vdot(gradient, direction) == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("snr_db", [-10, 20, 70])
@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.slow
def test_exact_ergodic_rates_agree_with_monte_carlo(name, snr_db):
    covariance, model, w = gaussian_case(name, snr_db)
    values, vectors = np.linalg.eigh(covariance)
    h = vectors * np.sqrt(np.abs(values))[:, None] @ rayleigh(3, *values.shape, 100_000)
    heard = np.abs(w[:, 0] @ h) ** 2
    for region in REGIONS.values():
        exact = model.on(region).values(from_antennas(model, w))
        for k, signal, noise, bound in zip(region.user, region.signal, region.noise, exact, strict=True):
            rates = np.log2(1 + heard[k, signal].sum(axis=0) / (1 + heard[k, noise].sum(axis=0)))
            assert abs(rates.mean() - bound) <= 4 * rates.std() / np.sqrt(rates.size)


@pytest.mark.parametrize(("region", "gap"), [("joint", 1.0), ("sic", 2.0)])
@pytest.mark.parametrize("snr_db", [-10, 20, 70])
@pytest.mark.parametrize("name", COVARIANCES)
def test_ergodic_gradients(name, snr_db, region, gap):
    _, model, w = gaussian_case(name, snr_db, gap)
    assert_gradient(model.on(REGIONS[region]), from_antennas(model, w), len(REGIONS[region]))


@pytest.mark.parametrize(("region", "gap"), [("joint", 1.0), ("sic", 2.0)])
@pytest.mark.parametrize("snr_db", [-10, 70])
@pytest.mark.parametrize("num_samples", [1, 5])
@pytest.mark.slow
def test_sample_average_gradients(num_samples, snr_db, region, gap):
    model = SampleAverage(rayleigh(4, num_samples, 2, 100, 3) * 10 ** (snr_db / 20), gap)
    w = full_power(from_antennas(model, rayleigh(5, 3, 100, 3)))
    bounds = model.on(REGIONS[region])
    assert bounds.spectrum(w).mean(axis=1) == pytest.approx(bounds.values(w))
    assert_gradient(bounds, w, len(REGIONS[region]))


@pytest.mark.parametrize(("region", "gap"), [("joint", 1.0), ("sic", 2.0)])
@pytest.mark.parametrize("snr_db", [-10, 50])
@pytest.mark.parametrize(("num_samples", "size", "streams"), [(1, 2, 2), (1, 4, 3), (5, 3, 1)])
@pytest.mark.slow
def test_log_det_rows_and_their_gradients(num_samples, size, streams, snr_db, region, gap):
    h, w = rayleigh(4, num_samples, 2, size, 99, 5) * 10 ** (snr_db / 20), rayleigh(5, 3, streams, 99, 5) / 7
    model = SampleAverage(h.reshape(num_samples, -1, 99, 5), gap, ports=Ports(size, streams))
    rows, packed = REGIONS[region], from_antennas(model, w.reshape(-1, 99, 5))
    z = np.einsum("xkrnm,gsnm->kgxnrs", h, w)
    heard, bounds, expected = z @ z.conj().swapaxes(-1, -2), model.on(rows), []
    for k, signal, noise in zip(rows.user, rows.signal, rows.noise, strict=True):
        sinr = np.linalg.solve(np.eye(size) + heard[k, noise].sum(axis=0), heard[k, signal].sum(axis=0))
        expected.append(np.linalg.slogdet(np.eye(size) + sinr / gap)[1].mean(axis=0) / np.log(2))
    assert bounds.spectrum(packed) == pytest.approx(np.array(expected), abs=1e-5)
    assert bounds.values(packed) == pytest.approx(np.mean(expected, axis=1))
    assert_gradient(bounds, each_stream(packed), len(rows))


@pytest.mark.parametrize("ports", [Ports(), Ports(2, 2)])
@pytest.mark.slow
def test_many_samples_of_one_subcarrier_give_the_mean_of_their_halves(ports):
    """So many share the lanes of the kernels, and half as many do not."""
    h, region = 3 * rayleigh(6, 256, 2 * ports.rx_antennas, 1, 3), REGIONS["sic"]
    prices, found = np.arange(1.0, len(region) + 1), []
    for samples in (h, h[:128], h[128:]):
        model = SampleAverage(samples, 2.0, ports=ports)
        w, bounds = from_antennas(model, rayleigh(7, 3 * ports.streams, 1, 3)), model.on(region)
        values, beams = bounds.values(w), each_stream(w)
        gradient, curvature = np.zeros_like(beams), np.zeros((len(beams), 2, 3, 3, 1))
        bounds.gradient(beams, prices, gradient)
        bounds.curvature(beams, prices, curvature)
        found.append(np.concatenate([values, bounds.spectrum(w), gradient, curvature], axis=None))
    assert found[0] == pytest.approx((found[1] + found[2]) / 2)


@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize(("width", "share", "snr_db"), [(1, 1.0, 20), (11, 0.5, 0), (40, 0.7, 120)])
@pytest.mark.slow
def test_listed_beams_have_the_bounds_gradient_and_curvature_of_packed_ones(width, share, snr_db, is_joint):
    rng, decodes = np.random.default_rng(0), general(Demand(unicast_requests(4))).decodes
    region = joint_region(decodes) if is_joint else sic_region(orders_by(decodes, rng.random(15)), 15)
    allowed = rng.random((15, width)) < share
    allowed[:, 1:2] = False
    model = SampleAverage(rayleigh(1, 1, 4, width, 3) * 10 ** (snr_db / 20), gap=1.5)
    w = rng.standard_normal((15, 2, 3, width)) * allowed[:, None, None]
    w[1:] *= 1e-5 if snr_db > 100 else 1.0  # The product of one layer's ratios would overflow.
    listing, prices = Listing(allowed, 4, 3), rng.random(len(region)) * (rng.random(len(region)) < 0.7)
    assert np.array_equal(listing.packed(listing.listed(w)), w)

    def worked_out(bounds, beams):
        values, gradient = np.empty(len(region)), np.empty_like(beams)
        curvature = np.zeros((len(beams), 2, 3, *beams.shape[2:]))
        bounds.fill(beams, values)
        bounds.gradient(beams, prices, gradient)
        bounds.curvature(beams, prices, curvature)
        return values, [gradient, *(curvature[:, :, i] for i in range(3))]

    values, slopes = worked_out(model.on(region), w)
    listed_values, listed_slopes = worked_out(listing.bounds(model.on(region)), listing.listed(w))
    np.testing.assert_allclose(listed_values, values, rtol=1e-9, atol=1e-12)
    for listed, packed in zip(listed_slopes, slopes, strict=True):
        expected = packed * allowed[:, None, None]
        np.testing.assert_allclose(listing.packed(listed), expected, atol=1e-9 * np.abs(expected).max())
