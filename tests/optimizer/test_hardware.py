"""Bundles of subcarriers, and a power limit on each antenna."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import minimize

import grs_sionna as grs
from grs_sionna.optimizer.models import bundles
from tests.plain import SCHEMES, assert_achievable, rayleigh, unicast_requests

ONE, TWO, THREE = (grs.Demand(unicast_requests(size)) for size in (1, 2, 3))
H = rayleigh(0, 2, 5, 3)


def smooth_channel(width, longest_delay=0.01):
    """Three users on four antennas. The delay is in cycles per subcarrier."""
    phases = np.exp(-2j * np.pi * np.outer(np.arange(width), np.linspace(0, longest_delay, 6)))
    return phases @ rayleigh(1, 3, 6, 4) / 6**0.5


def solve(demand, h, knowledge, **options):
    options = {"power": h.shape[1], "no": 0.1} | options
    if knowledge == "covariance":
        return grs.optimize_ergodic(demand, h[..., None] * h[..., None, :].conj(), **options)
    if knowledge == "samples":
        return grs.optimize_ergodic(demand, samples=h * rayleigh(2, 40, *h.shape[:2], 1), **options)
    return grs.optimize(demand, h, error_variance=0.02 * (knowledge == "estimated"), **options)


@pytest.mark.parametrize("knowledge", ["known", "estimated", "covariance", "samples"])
@pytest.mark.slow
def test_a_bundle_of_one_and_a_loose_limit_change_nothing(knowledge):
    free = solve(TWO, H, knowledge)
    just_enough = 1.001 * (np.abs(free.w) ** 2).sum(axis=(0, 1))
    for options in {"bundle": 1}, {"power_per_antenna": 5}, {"power_per_antenna": just_enough}:
        design = solve(TWO, H, knowledge, **options)
        assert np.array_equal(design.w, free.w)
        assert design.rates == free.rates


@pytest.mark.parametrize("limits", [0.25, [0.1, 0.2, 0.3, 0.05], [1e-6, 0.5, 0.01, 0.3]])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_user_under_antenna_limits_adds_up_the_amplitudes(scheme, limits):
    h = rayleigh(3, 1, 1, 4)
    design = grs.optimize(ONE, h, power=1, no=0.1, scheme=scheme, power_per_antenna=limits)
    assert_achievable(design, h)
    assert design.objective == pytest.approx(
        np.log2(1 + (np.sqrt(limits) * abs(h)).sum() ** 2 / 0.1), rel=1e-3
    )


def best_by_slsqp(h, bundle, limits, fair, beams=None):
    """Unicast without splitting, from a few random starts, and with `beams` only over their powers."""
    num_users, width, num_antennas = h.shape
    owner = np.arange(width) // bundle
    shape = (num_users, owner[-1] + 1, num_antennas)

    def w(x):
        if beams is not None:
            return beams * x.reshape(*shape[:2], 1)[:, owner]
        return np.array(x).view(complex).reshape(shape)[:, owner]

    def loss(x):
        heard = np.abs(np.einsum("knm,gnm->kgn", h, w(x))) ** 2
        own = np.einsum("kkn->kn", heard)
        rates = np.log2(1 + own / (0.1 + heard.sum(axis=1) - own)).mean(axis=1)
        return -(rates.prod() ** (1 / num_users) if fair else rates.sum())

    def room(x):
        powers = (np.abs(w(x)) ** 2).sum(axis=(0, 1))
        return np.append(limits - powers, width - powers.sum())

    starts = np.random.default_rng(0).normal(
        0, 0.3, (3, np.prod(shape[:2] if beams is not None else (*shape, 2)))
    )
    runs = [minimize(loss, x, method="SLSQP", constraints={"type": "ineq", "fun": room}) for x in starts]
    return max(-run.fun for run in runs if run.success)


@pytest.mark.parametrize(
    ("bundle", "limits", "objective"),
    [(3, 5.0, "weighted-sum"), (4, [0.3, 1, 4], "weighted-sum"), (3, [2, 0.5, 1], "proportional-fair")],
)
@pytest.mark.slow
def test_the_beams_are_as_good_as_those_of_a_general_solver(bundle, limits, objective):
    options = {"bundle": bundle, "power_per_antenna": limits, "objective": objective}
    design = solve(TWO, H, "known", scheme="noma", **options)
    assert_achievable(design, H)
    assert design.objective >= 0.997 * best_by_slsqp(H, bundle, limits, objective != "weighted-sum")


def test_closed_forms_get_the_best_powers_that_the_antennas_allow():
    limits, beams = [2, 0.6, 1], np.linalg.pinv(H.transpose(1, 0, 2)).transpose(2, 0, 1)
    design = solve(TWO, H, "known", scheme="noma", solver="zf", power_per_antenna=limits)
    assert_achievable(design, H)
    assert design.objective == pytest.approx(best_by_slsqp(H, 1, limits, False, beams), rel=3e-3)


@pytest.mark.parametrize("solver", ["fast", "zf", "rzf", "mrt"])
@pytest.mark.parametrize("scheme", ["noma", "ofdma"])
def test_bundles_cost_nothing_where_the_channel_is_flat_inside_them(scheme, solver):
    h = H[:, [0, 0, 0, 1, 1, 1, 2]]
    free, bundled = (solve(TWO, h, "known", scheme=scheme, solver=solver, bundle=size) for size in (1, 3))
    assert_achievable(bundled, h)
    assert bundled.objective == pytest.approx(free.objective, rel=2e-3)


def test_ofdma_finds_the_best_owners_of_unequal_bundles():
    gains, sizes = np.array([[4.0, 3.0, 1.0], [1.0, 1.5, 0.9]]), [4, 4, 1]
    h = np.repeat(gains, sizes, axis=1)[..., None] ** 0.5
    design = solve(TWO, h, "known", scheme="ofdma", objective="max-min", bundle=4)
    assert ((np.abs(design.w[..., 0]) > 0).sum(axis=0) == 1).all()
    best = 0.0
    for owners in product(range(2), repeat=3):
        alone = h * np.repeat(np.arange(2)[:, None] == owners, sizes, axis=1)[..., None]
        best = max(best, solve(TWO, alone, "known", scheme="ofdma", objective="max-min").objective)
    assert design.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("is_flat", [True, False])
@pytest.mark.slow
def test_bundled_statistics_give_the_rates_of_drawn_channels(is_flat):
    factors = rayleigh(4, 2, 1 if is_flat else 19, 3, 2) * np.ones((19, 1, 1))
    covariance = factors @ factors.conj().swapaxes(-1, -2)
    options = {"power": 19, "no": 0.1, "bundle": 2, "power_per_antenna": [3, 6, 12], "scheme": "1l-rs"}
    design = grs.optimize_ergodic(TWO, covariance, num_starts=1, **options)
    draws = (factors @ rayleigh(5, 1500, 2, 19, 2, 1))[..., 0]
    assert_achievable(design, draws, error=0.04)
    sampled = grs.optimize_ergodic(TWO, samples=draws[:400], num_starts=1, **options)
    assert design.objective == pytest.approx(sampled.objective, rel=0.03)


def test_a_search_on_a_few_subcarriers_keeps_the_rates_and_the_order_of_schemes(monkeypatch):
    h, sizes = smooth_channel(300), bundles.bundle_sizes(300, 24)
    assert bundles.num_representatives(h * 10, sizes) < 12
    assert bundles.num_representatives(rayleigh(6, 3, 300, 4) * 10, sizes) == 24
    options = {"bundle": 24, "no": 0.01, "decoding": "sic"}
    designs = {scheme: solve(THREE, h, "known", scheme=scheme, **options) for scheme in SCHEMES}
    for design in designs.values():
        assert_achievable(design, h)
    for nested in ("grs", "hrs", "1l-rs", "noma"), ("grs", "noma-clustered", "noma-sic", "ofdma"):
        assert all(designs[a].objective >= designs[b].objective - 1e-9 for a, b in pairwise(nested))
    assert designs["grs"].objective < grs.capacity_bound(THREE, h, power=300, no=0.01)
    needy = grs.Demand(unicast_requests(3), None, {1: 1.3 * designs["noma"].rates[frozenset([1])]})
    assert_achievable(solve(needy, h, "known", scheme="noma", **options), h)

    monkeypatch.setattr(bundles, "num_representatives", lambda h, sizes: sizes[0])
    assert designs["grs"].objective >= 0.99 * solve(THREE, h, "known", **options).objective


def test_an_estimate_with_a_tiny_error_gives_the_design_of_the_known_channel():
    h, options = smooth_channel(29, 0.03), {"power": 29, "no": 0.1, "bundle": 12, "scheme": "noma"}
    estimated = grs.optimize(THREE, h, error_variance=1e-8, **options)
    assert_achievable(estimated, h, error=1e-3)
    assert estimated.objective == pytest.approx(grs.optimize(THREE, h, **options).objective, rel=3e-3)


def test_evaluate_takes_only_beams_that_the_transmitter_can_send():
    options = {"bundle": 2, "power_per_antenna": (1.0, 1.5, 2.0)}
    design = solve(TWO, H, "known", **options)
    again = grs.evaluate(TWO, H, design.w, no=0.1, **options)
    assert (again.bundle, again.power_per_antenna) == (2, (1.0, 1.5, 2.0))
    assert again.objective == pytest.approx(design.objective)
    with pytest.raises(ValueError, match="subcarriers 0 and 2 share their beams"):
        grs.evaluate(TWO, H, design.w, no=0.1, bundle=3)
    with pytest.raises(ValueError, match="on antenna 2, over power_per_antenna"):
        grs.evaluate(TWO, H, design.w, no=0.1, power_per_antenna=1.5)


@pytest.mark.parametrize(
    "options", [{"bundle": 2}, {"power_per_antenna": 1.0}, {"power_per_antenna": (1, 2, 1)}]
)
def test_both_are_stored(options, tmp_path):
    design = grs.optimize_batch(TWO, H[None], power=5, no=0.1, scheme="noma", **options)[0]
    grs.save_design(design, tmp_path / "design.npz")
    grs.export_design(design, tmp_path / "design.mat")
    for name, value in options.items():
        assert getattr(grs.load_design(tmp_path / "design.npz"), name) == value
        assert np.array_equal(loadmat(tmp_path / "design.mat", squeeze_me=True)[name], value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bundle": 0}, "bundle must be an integer"),
        ({"bundle": 2.0}, "bundle must be an integer"),
        ({"power_per_antenna": [1, 0, 1]}, "finite, positive"),
        ({"power_per_antenna": "1"}, "finite, positive"),
        ({"power_per_antenna": [1, 1]}, "one for each of 3 antennas"),
        ({"power_per_antenna": 1e-20}, "check their units"),
        ({"solver": "cccp", "bundle": 2}, "has no bundle"),
        ({"solver": "cccp", "power_per_antenna": 1}, "has no power_per_antenna"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(TWO, H, "known", **options)
