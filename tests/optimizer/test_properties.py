"""What holds for every design, on seeded random problems."""

from itertools import pairwise

import numpy as np
import pytest

import grs_sionna as grs
from benchmarks.problems import at_snr, random_problem
from tests.plain import SCHEMES, SEVEN_MESSAGES, assert_achievable, rayleigh, slacks, unicast_requests

pytestmark = pytest.mark.slow


def small_problem(seed):
    demand, h, snr_db = random_problem(seed)
    return demand, h[:, :6], snr_db


@pytest.mark.parametrize("seed", range(44))
def test_designs_are_achievable(seed):
    demand, h, _ = small_problem(seed)
    design = grs.optimize(
        demand,
        h,
        scheme=SCHEMES[seed % 7],
        decoding=("joint", "sic")[seed // 7 % 2],
        objective=("weighted-sum", "max-min")[seed % 4 == 3],
        gap_db=3.0 * (seed % 5 == 0),
        **at_snr(h, -20 + 10 * (seed % 11)),
    )
    assert_achievable(design, h)
    assert min(slacks(design, h)) <= 1e-6 * max(design.layer_rates), "no row is tight"


@pytest.mark.parametrize("snr_db", [-20, 0, 20, 50, 80])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_only_the_ratio_of_received_power_to_noise_matters(scheme, snr_db):
    demand, h = grs.Demand(SEVEN_MESSAGES, {1: 2, 3: 1.5}), rayleigh(5, 3, 6, 4)
    power = 6 * 10 ** (snr_db / 10)
    plain = grs.optimize(demand, h, power=power, no=1, scheme=scheme)
    for gain, scale in ((1, 1e-9), (1e-5, 10)):
        scaled = grs.optimize(demand, h * gain, power=power * scale, no=scale * gain**2, scheme=scheme)
        assert_achievable(scaled, h * gain)
        assert scaled.objective == pytest.approx(plain.objective, rel=1e-3)


@pytest.mark.parametrize("seed", range(100, 112))
def test_a_richer_scheme_is_never_below_one_that_it_contains(seed):
    demand, h, snr_db = small_problem(seed)
    settings = {"objective": ("weighted-sum", "max-min")[seed % 4 == 0], "num_starts": 1} | at_snr(h, snr_db)
    joint, sic = (
        {
            scheme: grs.optimize(demand, h, scheme=scheme, decoding=d, **settings).objective
            for scheme in SCHEMES
        }
        for d in ("joint", "sic")
    )
    pairs = [(joint[scheme], sic[scheme]) for scheme in SCHEMES]
    for value in (joint, sic):
        pairs += pairwise(value[scheme] for scheme in ("grs", "hrs", "1l-rs", "noma", "ofdma"))
        pairs += pairwise(value[scheme] for scheme in ("grs", "noma-clustered", "noma-sic"))
        pairs.append((value["noma-clustered"], value["noma"]))
    assert all(richer >= poorer * (1 - 1e-6) for richer, poorer in pairs), (joint, sic)


def degenerate_channels():
    h = rayleigh(6, 3, 4, 4)
    return {
        "zero": 0 * h,
        "one silent user": h * np.array([1, 0, 1])[:, None, None],
        "dead subcarriers": h * np.array([0, 1, 0, 1])[:, None],
        "identical": h[[0, 0, 0]],
        "rank one": h[..., :1] * np.ones(4),
        "faint": h * 1e-100,
    }


@pytest.mark.parametrize("objective", ["weighted-sum", "max-min"])
@pytest.mark.parametrize(("scheme", "solver"), [*((scheme, "fast") for scheme in SCHEMES), ("1l-rs", "cccp")])
@pytest.mark.parametrize("name", degenerate_channels())
def test_degenerate_channels_give_a_valid_design(name, scheme, solver, objective):
    h, demand = degenerate_channels()[name], grs.Demand({1: [1, 4], 2: [2, 4], 3: [3]})
    tolerance = 1e-2 if solver == "cccp" else None
    design = grs.optimize(
        demand, h, power=4, no=0.1, scheme=scheme, solver=solver, objective=objective, tolerance=tolerance
    )
    assert_achievable(design, h)
    if objective == "weighted-sum":
        assert (design.objective > 0.5) == (name not in ("zero", "faint"))


def test_identical_users_share_one_users_capacity():
    h = rayleigh(7, 1, 4, 4)
    alone = grs.optimize(grs.Demand({1: [1]}), h, power=4, no=0.1).objective
    shared = grs.optimize(grs.Demand(unicast_requests(3)), h[[0, 0, 0]], power=4, no=0.1, objective="max-min")
    assert shared.objective == pytest.approx(alone / 3, rel=2e-3)


def test_a_seed_gives_the_same_design():
    demand, h, snr_db = small_problem(19)
    first, second = (grs.optimize(demand, h, seed=4, **at_snr(h, snr_db)) for _ in range(2))
    assert np.array_equal(first.w, second.w)


@pytest.mark.parametrize("decoding", ["joint", "sic"])
def test_layers_that_lose_are_switched_off_exactly(decoding):
    """With one antenna and equal weights, the strongest user takes all."""
    h = np.array([1.0, 0.7, 0.5])[:, None, None] * rayleigh(8, 1, 4, 1)
    design = grs.optimize(grs.Demand(SEVEN_MESSAGES), h, power=4, no=0.1, decoding=decoding)
    assert np.flatnonzero(design.layer_rates).tolist() == [0]
    assert not design.w[1:].any()
