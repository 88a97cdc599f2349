import numpy as np
import pytest
from scipy import stats

import grs_sionna as grs
from grs_sionna.fading import iid, one_ring
from tests.plain import SEVEN_MESSAGES, assert_achievable, rayleigh, unicast_requests

pytestmark = pytest.mark.slow

SEVEN, TWO = grs.Demand(SEVEN_MESSAGES), grs.Demand(unicast_requests(2), {2: 1.2})
RINGS = one_ring(3, [-10, 25], 15)


def solve(demand, covariance, width=2, **settings):
    return grs.optimize_ergodic(demand, covariance, num_subcarriers=width, power=width, no=0.01, **settings)


def draws(covariance, size, width=2, seed=0):
    values, vectors = np.linalg.eigh(covariance)
    white = rayleigh(seed, size, len(covariance), width, covariance.shape[-1])
    return white @ (vectors * np.sqrt(np.abs(values))[:, None]).swapaxes(1, 2)


def iid_rate(num_beams):
    """One user's ergodic rate at 20 dB with equal power on orthogonal beams."""
    return stats.gamma(num_beams).expect(lambda gain: np.log2(1 + 100 / num_beams * gain))


def test_alike_users_on_one_ring_reach_one_users_capacity():
    covariance = one_ring(4, [30] * 3, 10)
    strongest = np.linalg.eigvalsh(covariance[0])[-1]
    one_beam = stats.expon.expect(lambda gain: np.log2(1 + 100 * strongest * gain))
    assert one_beam == pytest.approx(7.7058, abs=1e-4)
    assert solve(SEVEN, covariance, 72).objective == pytest.approx(one_beam, rel=1e-3)


@pytest.mark.parametrize(("demand", "expected"), [(SEVEN, 6.4115), (grs.Demand(unicast_requests(4)), 6.4751)])
def test_iid_users_reach_the_rate_of_one_beam_for_each_nested_layer(demand, expected):
    """A layer has one beam, so K users fill K of the 4 directions. docs/algorithms.md has the argument."""
    num_users = len(demand.users)
    assert iid_rate(num_users) == pytest.approx(expected, abs=1e-4)
    design = solve(demand, iid(4, num_users), 72, decoding="joint" if num_users == 3 else "sic")
    assert design.objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("num_antennas", [1, 4, 9])
def test_algorithm_4_does_not_depend_on_the_antennas(num_antennas):
    assert iid_rate(1) == pytest.approx(5.884, abs=1e-3)
    assert solve(SEVEN, iid(num_antennas, 3), solver="iid").objective == pytest.approx(iid_rate(1), rel=1e-4)


@pytest.mark.parametrize(("solver", "share"), [("ssca", 0.97), ("correlated", 0.9)])
def test_the_papers_algorithms_report_true_rates_a_little_below_the_exact_solver(solver, share):
    design = solve(TWO, RINGS, solver=solver)
    assert_achievable(design, draws(RINGS, 100_000), error=0.02)
    assert share < design.objective / solve(TWO, RINGS).objective < 1.002


@pytest.mark.parametrize("scheme", ["grs", "1l-rs", "noma", "noma-sic"])
def test_every_objective_works_from_statistics(scheme):
    fair = solve(TWO, RINGS, 7, scheme=scheme, objective="max-min")
    design = solve(grs.Demand(TWO.requests, {2: 9}, {1: 0.9 * fair.objective}), RINGS, 7, scheme=scheme)
    for each in (fair, design):
        assert_achievable(each, draws(RINGS, 30_000, 7), error=0.02)
    assert design.rates[frozenset([2])] > 1.2 * fair.objective > 1


def test_each_subcarrier_may_have_its_own_covariance():
    covariance = RINGS[:, None] * np.eye(2)[:, :, None, None]
    design = solve(grs.Demand(TWO.requests), covariance, scheme="noma")
    alone = [solve(grs.Demand({1: [1]}), ring[None]).objective for ring in RINGS]
    assert design.objective == pytest.approx(np.mean(alone), rel=2e-3)


def test_gaussian_samples_give_nearly_the_exact_result():
    design = solve(TWO, None, samples=draws(RINGS, 4000))
    assert design.objective == pytest.approx(solve(TWO, RINGS).objective, rel=0.02)


def test_rates_come_from_samples_that_the_solver_did_not_see():
    """Two samples in 64 dimensions can be fitted to a gain near 32, which no other sample would have."""
    design = solve(grs.Demand({1: [1]}), None, 16, samples=rayleigh(0, 4, 1, 16, 64))
    assert design.objective == pytest.approx(iid_rate(1), abs=1)


@pytest.mark.parametrize("name", ["zero", "rank one"])
def test_degenerate_covariances_give_a_valid_design(name):
    covariance = np.ones((2, 3, 3)) * (name != "zero")
    assert_achievable(solve(TWO, covariance), draws(covariance, 100_000), error=0.02)


@pytest.mark.parametrize(
    ("covariance", "settings", "message"),
    [
        (np.triu(RINGS), {}, "must be Hermitian"),
        (RINGS - 0.5 * np.eye(3), {}, "positive semidefinite"),
        (RINGS[:, :2], {}, "square"),
        (RINGS[0], {}, "must have shape"),
        (RINGS[:, None], {}, "num_subcarriers is 2"),
        (RINGS, {"width": None}, "num_subcarriers is needed"),
        (RINGS, {"solver": "iid"}, "multiple of the identity"),
        (RINGS, {"scheme": "ofdma"}, "needs the channel of each slot"),
        (RINGS, {"samples": draws(RINGS, 9)}, "exactly one of"),
        (None, {"samples": draws(RINGS, 9), "solver": "ssca"}, "needs a covariance"),
    ],
)
def test_bad_arguments_name_the_cause(covariance, settings, message):
    settings = dict(settings)
    width = settings.pop("width", 2)
    with pytest.raises(ValueError, match=message):
        grs.optimize_ergodic(TWO, covariance, num_subcarriers=width, power=2, no=0.01, **settings)


def test_rounding_is_no_error():
    single = one_ring(16, [0, 5], 2).astype(np.complex64)
    assert np.linalg.eigvalsh(single.astype(complex)).min() < 0
    assert solve(TWO, single).objective == pytest.approx(
        solve(TWO, one_ring(16, [0, 5], 2)).objective, rel=0.01
    )
