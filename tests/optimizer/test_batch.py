from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from tests.plain import SEVEN_MESSAGES, assert_achievable, rayleigh, unicast_requests

H = rayleigh(0, 5, 3, 4, 3)
NO = np.array([0.01, 0.1, 0.5])


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_batch_gives_the_designs_of_a_loop_and_survives_an_infeasible_item(jobs):
    demand, h = grs.Demand(unicast_requests(3), min_rates={1: 0.5}), H.copy()
    h[2, 0] *= 1e-3
    no = np.outer([1, 2, 3, 4, 5], NO) / 5
    designs = grs.optimize_batch(demand, h, power=4, no=no, jobs=jobs, layers=iter([(1, 2)]))
    assert [design is None for design in designs] == [False, False, True, False, False]
    for item in (0, 1, 3, 4):
        alone = grs.optimize(demand, h[item], power=4, no=no[item], layers=[(1, 2)])
        assert np.array_equal(designs[item].w, alone.w)


def test_progress_is_shown_on_request(capsys):
    solve = partial(grs.optimize_batch, grs.Demand(unicast_requests(3)), H[:2], power=4, no=1, scheme="noma")
    solve()
    assert not capsys.readouterr().out
    solve(progress=True)
    assert "2/2" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["fast", "rzf"])
@pytest.mark.parametrize("scheme", ["grs", "1l-rs", "noma", "noma-sic", "ofdma"])
@pytest.mark.slow
def test_a_users_noise_is_a_weaker_channel(scheme, solver):
    demand, weaker = grs.Demand(SEVEN_MESSAGES, {1: 2}), H[0] / np.sqrt(NO)[:, None, None]
    solve = partial(grs.optimize, demand, power=4, scheme=scheme, solver=solver)
    design = solve(H[0], no=NO)
    assert design.no == tuple(NO)
    assert design.objective == pytest.approx(solve(weaker, no=1).objective, rel=3e-3)
    assert_achievable(grs.Design(**vars(design) | {"no": 1}), weaker)


def test_so_it_is_for_estimates_covariances_and_samples():
    demand, options = grs.Demand(unicast_requests(3)), {"power": 4, "scheme": "1l-rs", "decoding": "sic"}
    covariance, root = grs.fading.one_ring(3, [-20, 0, 30], 10), np.sqrt(NO)[:, None, None]
    samples = rayleigh(1, 32, 3, 4, 3)
    pairs = [
        (grs.optimize, {"h": H[0], "error_variance": 0.1}, {"h": H[0] / root, "error_variance": 0.1 / NO}),
        (grs.optimize_ergodic, {"samples": samples}, {"samples": samples / root}),
        (
            partial(grs.optimize_ergodic, num_subcarriers=2),
            {"covariance": covariance},
            {"covariance": covariance / root**2},
        ),
    ]
    for solve, noisy, weaker in pairs:
        expected = solve(demand, no=1, **weaker, **options).objective
        assert solve(demand, no=NO, **noisy, **options).objective == pytest.approx(expected, rel=3e-3)


def test_a_noise_for_each_user_is_stored(tmp_path):
    grs.save_design(grs.optimize(grs.Demand(unicast_requests(3)), H[0], power=4, no=NO), tmp_path / "d.npz")
    assert grs.load_design(tmp_path / "d.npz").no == tuple(NO)


@pytest.mark.parametrize(
    ("solve", "h", "no", "message"),
    [
        (grs.optimize, H, 1, "use optimize_batch"),
        (grs.optimize, H[0], [1, 2], "one for each of 3 users"),
        (grs.optimize, H[0], [1, 0, 1], "positive"),
        (grs.optimize_batch, H[0], 1, "batch, users, subcarriers, antennas"),
        (grs.optimize_batch, H, np.ones((4, 3)), "5 batch items"),
        (grs.optimize_batch, H[:, :2], 1, "h has 2 users"),
    ],
)
def test_shapes_that_do_not_fit_are_named(solve, h, no, message):
    with pytest.raises(ValueError, match=message):
        solve(grs.Demand(unicast_requests(3)), h, power=4, no=no)
