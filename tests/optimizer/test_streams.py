"""Users with several antennas, against closed forms, WMMSE, plain determinants and one antenna."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import null_space

import grs_sionna as grs
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request
from tests.plain import OBJECTIVES, SCHEMES, assert_achievable, rayleigh, unicast_requests, water_filling
from tests.wmmse import adjoint, seeded_problem, wmmse

pytestmark = pytest.mark.slow

ONE, TWO, THREE = (grs.Demand(unicast_requests(number)) for number in (1, 2, 3))
MIXED = grs.Demand({1: [1, 4], 2: [2, 4], 3: [3]}, weights={2: 2})
H = rayleigh(0, 3, 4, 2, 4)
optimize = partial(grs.optimize, power=4, no=0.02, rx_antennas=2)


def gains(h, streams=None):
    return (np.linalg.svd(h, compute_uv=False)[..., :streams] ** 2).ravel()


@pytest.mark.parametrize("no", [10, 0.3, 1e-4, 1e-9])
@pytest.mark.parametrize(("size", "antennas", "streams"), [(2, 4, None), (4, 3, None), (4, 4, 2), (3, 1, 1)])
def test_one_user_gets_water_filling_over_its_singular_values(size, antennas, streams, no):
    h = rayleigh(1, 1, 11, size, antennas)
    options = {"power": 11, "no": no, "rx_antennas": size}
    exact = water_filling(gains(h, streams) / no, 11) / 11
    for scheme, solver in (("grs", "fast"), ("ofdma", "fast"), ("noma", "zf")):
        design = grs.optimize(ONE, h, scheme=scheme, solver=solver, streams=streams, **options)
        assert exact * 0.999 <= design.objective <= exact * (1 + 1e-7)
    if streams is None:
        assert grs.capacity_bound(ONE, h, **options) == pytest.approx(exact, rel=1e-4)


def test_sdma_reaches_wmmse():
    shares = []
    for seed in range(50):
        h, weights, power, no, _ = problem = seeded_problem(seed)
        demand = grs.Demand(unicast_requests(len(h)), dict(enumerate(weights, start=1)))
        design = grs.optimize(demand, h, power=power, no=no, scheme="noma", rx_antennas=h.shape[2])
        shares.append(design.objective / wmmse(*problem))
    assert 0.998 <= np.mean(shares) < 1.05  # A WMMSE that falls far short would prove nothing.
    assert min(shares) >= 0.99


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_schemes_keep_their_order_under_the_bound(objective):
    found = {}
    for scheme in SCHEMES:
        design = optimize(MIXED, H, scheme=scheme, objective=objective, decoding="sic", num_starts=1)
        assert_achievable(design, H)
        assert design.w.shape[1:] == (4, 4, 2)
        found[scheme] = design.objective
    assert found["grs"] <= grs.capacity_bound(MIXED, H, power=4, no=0.02, objective=objective, rx_antennas=2)
    for chain in (["ofdma", "noma", "1l-rs", "hrs", "grs"], ["ofdma", "noma-sic", "noma-clustered", "grs"]):
        assert (np.diff(np.log([found[scheme] for scheme in chain])) >= -3e-5).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "noma-sic", "solver": "zf"},
        {"scheme": "noma", "error_variance": 0.02, "num_samples": 8, "bundle": 3, "power_per_antenna": 1.1},
    ],
)
def test_one_receive_antenna_changes_only_the_shapes(options):
    plain = optimize(MIXED, H[:, :, 0], rx_antennas=None, **options)
    design = optimize(MIXED, H[:, :, :1], rx_antennas=1, **options)
    np.testing.assert_equal(vars(design), vars(plain) | {"w": plain.w[..., None], "rx_antennas": 1})
    bound = partial(grs.capacity_bound, MIXED, power=4, no=0.02)
    assert bound(H[:, :, :1], rx_antennas=1) == bound(H[:, :, 0])


@pytest.mark.parametrize(("seed", "case"), list(enumerate(product(SCHEMES, OBJECTIVES))))
def test_a_second_antenna_never_hurts_even_if_it_hears_little(seed, case):
    h = rayleigh(seed, 3, 4, 2, 2) * np.array([1, [0, 0.03, 1, 0.03][seed % 4]])[:, None]
    solve = partial(optimize, THREE, scheme=case[0], objective=case[1], decoding="sic")
    assert solve(h).objective >= 0.99 * solve(h[:, :, 0], rx_antennas=None).objective


def test_zero_forcing_is_block_diagonalisation():
    h = rayleigh(2, 3, 4, 2, 7)
    free = [h[k, n] @ null_space(np.vstack(np.delete(h[:, n], k, axis=0))) for k, n in np.ndindex(3, 4)]
    design = optimize(THREE, h, scheme="noma", solver="zf")
    assert design.objective == pytest.approx(water_filling(gains(np.array(free)) / 0.02, 4) / 4, rel=1e-3)
    assert max(np.abs(h[k] @ design.w[g]).max() for k, g in np.ndindex(3, 3) if k != g) < 1e-7


def test_zero_forcing_selects_streams_where_the_antennas_are_too_few():
    design = optimize(THREE, H, scheme="noma", solver="zf", no=1e-4)
    assert (design.w.any(axis=2).sum(axis=(0, 2)) == 4).all()
    assert design.objective > 0.9 * optimize(THREE, H, scheme="noma", no=1e-4).objective


@pytest.mark.parametrize("solver", ["mrt", "rzf"])
def test_one_stream_in_closed_form_has_the_highest_ratio_of_signal_to_leakage_and_noise(solver):
    h = rayleigh(3, 2, 4, 2, 4)
    design = optimize(TWO, h, scheme="noma", solver=solver, streams=1, no=2, objective="max-min")
    for k, n in np.argwhere(design.w.any(axis=(2, 3))):
        leakage = adjoint(h[1 - k, n]) @ h[1 - k, n] * (solver == "rzf") + 2 * 2 * np.eye(4)
        values, vectors = np.linalg.eig(np.linalg.solve(leakage, adjoint(h[k, n]) @ h[k, n]))
        beam = design.w[k, n, :, 0]
        assert abs(np.vdot(vectors[:, values.real.argmax()], beam)) == pytest.approx(np.linalg.norm(beam))
    assert design.objective > 0.5


@pytest.mark.parametrize("solver", ["fast", "rzf"])
def test_a_linear_receiver_loses_nothing_on_a_private_layer(solver):
    h, no = rayleigh(4, 2, 6, 3, 4), np.array([0.05, 0.2])
    options = {"scheme": "1l-rs", "decoding": "sic", "objective": "max-min", "rx_antennas": 3}
    design = optimize(TWO, h, no=no, solver=solver, **options)
    powers = (np.abs(design.w) ** 2).sum(axis=2)
    assert (np.diff(powers, axis=2) <= 1e-12).all()
    assert (powers[:2, :, 1] > 0).any()
    assert not powers.all()
    assert not ((powers > 0) & (powers < 1e-7)).any()
    for k, user in enumerate(TWO.users):
        order = [design.layers.index(layer) for layer in design.decoding_order[user]]
        z = h[k] @ design.w
        rest = no[k] * np.eye(3) + np.delete(z @ adjoint(z), order[: order.index(k) + 1], axis=0).sum(axis=0)
        errors = np.linalg.inv(np.eye(3) + adjoint(z[k]) @ np.linalg.solve(rest, z[k]))
        assert -np.log2(np.einsum("nss->ns", errors).real).sum() / 6 >= design.layer_rates[k] - 1e-8


def test_dry_streams_are_zero():
    h = rayleigh(5, 1, 16, 4, 4)
    design = optimize(ONE, h, power=16, no=1.0, rx_antennas=4)
    floors = 1 / gains(h).reshape(16, 4)
    level = ((16 + np.sort(floors, axis=None).cumsum()) / np.arange(1, 65)).min()
    used = design.w[0].any(axis=1)
    assert used[floors < 0.9 * level].all()
    assert not used[floors > 1.3 * level].any()


@pytest.mark.parametrize(
    "options", [{"decoding": "sic", "gap_db": 2}, {"bundle": 3, "power_per_antenna": 1.05}, {"streams": 1}]
)
def test_evaluate_gives_a_design_its_own_rates(options):
    design = optimize(MIXED, H, scheme="1l-rs", **options)
    options = {name: value for name, value in options.items() if name != "streams"}
    judged = grs.evaluate(MIXED, H, design.w, no=0.02, layers=design.layers, rx_antennas=2, **options)
    assert_achievable(judged, H)
    assert judged.objective == pytest.approx(design.objective, rel=1e-3)
    assert np.array_equal(judged.w, design.w)


def test_a_wide_band_in_bundles_gets_the_rates_of_all_its_subcarriers():
    h = np.repeat(rayleigh(6, 2, 13, 2, 4), 24, axis=1)[:, :-5] + 0.02 * rayleigh(7, 2, 307, 2, 4)
    assert_achievable(optimize(TWO, h, power=307, bundle=24, scheme="1l-rs"), h)


def test_a_batch_has_the_designs_of_its_items():
    h = rayleigh(8, 2, *H.shape)
    designs = grs.optimize_batch(THREE, h, power=4, no=0.02, scheme="noma", rx_antennas=2, streams=1, jobs=1)
    for design, channel in zip(designs, h, strict=True):
        assert np.array_equal(design.w, optimize(THREE, channel, scheme="noma", streams=1).w)


def test_a_designer_changes_the_streams_and_goes_on_from_other_ones():
    csit = slot_csit(H[:2], rx_antennas=2)
    designer = Designer(csit, Request(TWO, power=4, no=1e-3, scheme="noma"))
    two, one = designer.design(), designer.design(streams=1)
    assert csit.draws.shape == (1, 2, 4, 2, 4)
    assert np.array_equal(one.w, optimize(TWO, H[:2], no=1e-3, scheme="noma", streams=1).w)
    assert two.objective > 1.3 * one.objective
    assert designer.design(streams=1, warm_start=two).objective > 0.95 * one.objective
    assert designer.design(warm_start=one).objective > 1.2 * one.objective


def test_a_design_is_stored_and_exported_with_its_streams(tmp_path):
    design = optimize(MIXED, H, scheme="noma")
    grs.save_design(design, tmp_path / "design.npz")
    np.testing.assert_equal(vars(grs.load_design(tmp_path / "design.npz")), vars(design))
    grs.export_design(design, tmp_path / "design.mat")
    exported = loadmat(tmp_path / "design.mat")
    assert (exported["format"], exported["rx_antennas"]) == (3, 2)
    assert np.array_equal(exported["w"], design.w)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: optimize(THREE, H, rx_antennas=None), "pass rx_antennas=2"),
        (lambda: optimize(THREE, H, rx_antennas=4), "4 rx_antennas, antennas"),
        (lambda: optimize(THREE, H[:, :, 0]), "subcarriers, rx_antennas, antennas"),
        (lambda: optimize(THREE, H, rx_antennas=0), "rx_antennas must be an integer"),
        (lambda: optimize(ONE, np.ones((1, 1, 9, 9)), rx_antennas=9), "rx_antennas must be from 1 to 8"),
        (lambda: optimize(THREE, H, streams=3), "streams must be at most 2"),
        (lambda: optimize(THREE, H, streams=0), "streams must be an integer"),
        (lambda: optimize(THREE, H[:, :, 0], rx_antennas=None, streams=2), "streams must be at most 1"),
        (lambda: optimize(THREE, H, solver="cccp"), "whose users have one antenna"),
        (lambda: optimize(THREE, H, no=1e-12), "SNR above 110 dB"),
        (lambda: optimize(THREE, np.broadcast_to(1j, (3, 4000, 8, 32)), rx_antennas=8), "GiB"),
        (lambda: grs.capacity_bound(THREE, np.ones((3, 2000, 8, 8)), power=1, no=1, rx_antennas=8), "GiB"),
        (lambda: grs.optimize_ergodic(ONE, [[[1]]], power=1, no=1, rx_antennas=2), "give samples"),
        (lambda: grs.optimize_batch(THREE, H[None], power=1, no=1), "pass rx_antennas=2"),
        (lambda: grs.evaluate(THREE, H, H[:, :, 0], no=1, rx_antennas=2), "antennas, streams"),
    ],
)
def test_what_cannot_be_served_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
