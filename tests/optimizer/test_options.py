"""The arguments of `optimize`."""

import cvxpy
import numpy as np
import pytest

import grs_sionna as grs
from benchmarks.problems import at_snr, random_problem
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver.climber import Climber
from grs_sionna.optimizer.solver.problem import Setting
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.objectives import objective_of
from grs_sionna.splitting.schemes import unsplit
from tests.plain import assert_achievable, assert_consistent, rayleigh, unicast_requests

pytestmark = pytest.mark.slow

SCHEMES = ("grs", "1l-rs", "noma", "noma-sic", "ofdma")
UNICAST, H = grs.Demand(unicast_requests(3)), rayleigh(0, 3, 8, 2)


def solve(demand=UNICAST, h=H, **settings):
    return grs.optimize(demand, h, **({"power": 8, "no": 0.01} | settings))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_solver_stops_on_its_kkt_residual(tolerance):
    design = solve(tolerance=tolerance)
    assert design.stop_reason is grs.StopReason.CONVERGED
    assert 0 < design.kkt_residual <= tolerance
    assert design.history[-1] == pytest.approx(design.objective, rel=5 * tolerance)


def test_a_warm_start_follows_a_channel_that_has_moved():
    moved = H + 0.02 * rayleigh(1, *H.shape)
    warm = solve(h=moved, warm_start=solve())
    assert_achievable(warm, moved)
    assert warm.objective >= 0.995 * solve(h=moved).objective


def test_a_warm_start_from_a_poorer_scheme_revives_the_other_layers():
    poorer = solve(scheme="noma")
    assert solve(warm_start=poorer).objective > 1.005 * poorer.objective


def test_listed_layers_give_hierarchical_splitting():
    h = rayleigh(2, 4, 4, 2)
    design = solve(grs.Demand(unicast_requests(4)), h, layers=[(1, 2), (3, 4), (1, 2, 3, 4)])
    assert design.layers == ({1}, {2}, {3}, {4}, {1, 2}, {3, 4}, {1, 2, 3, 4})
    assert_achievable(design, h)


def test_a_layer_budget_finds_the_alike_users_among_many():
    h = rayleigh(3, 20, 2, 24)
    h[11], h[15] = h[4] + 0.1 * h[11], h[2] + 0.1 * h[15]
    design = solve(grs.Demand(unicast_requests(20)), h, max_layers=23, objective="max-min", num_starts=1)
    assert len(design.layers) == 23
    assert all(design.layer_rates[design.layers.index(pair)] > 1 for pair in ({5, 12}, {3, 16}))
    assert_achievable(design, h)


def test_chosen_decoding_orders_beat_larger_groups_first():
    demand, h, snr_db = random_problem(10)
    design = solve(demand, h, scheme="noma", decoding="sic", objective="max-min", **at_snr(h, snr_db))
    assert_achievable(design, h)
    model = SampleAverage(h[None] * 10 ** (snr_db / 20))
    setting = Setting(model, objective_of(demand, "max-min"), np.zeros(len(demand.units)))
    problem, rng = setting.problem(unsplit(demand)), np.random.default_rng(0)
    climber, starts = Climber(problem, 1e-3, free_order=False), Starts(problem)
    best = climber.climb(starts.even(rng))
    for _ in range(19):
        best = climber.cross(best, climber.climb(starts.random(rng)))
    assert design.objective > 1.005 * best.score


@pytest.mark.parametrize("scheme", SCHEMES)
def test_minimum_rates_are_met_or_refused(scheme):
    level = solve(scheme=scheme, objective="max-min").objective

    def with_minimums(share):
        return solve(
            grs.Demand(UNICAST.requests, {1: 9}, dict.fromkeys([1, 2, 3], share * level)), scheme=scheme
        )

    design = with_minimums(0.8)
    assert_achievable(design, H)
    assert design.objective > 11 * level
    with pytest.raises(grs.InfeasibleError, match="min_rates") as refusal:
        with_minimums(2)
    assert refusal.value.fraction == pytest.approx(0.5, rel=0.03)


def test_ofdma_finds_a_subcarrier_for_each_small_minimum():
    demand = grs.Demand(unicast_requests(6), {1: 9}, dict.fromkeys(range(2, 7), 0.01))
    h = rayleigh(4, 6, 8, 2)
    assert_achievable(solve(demand, h, scheme="ofdma"), h)


def test_cccp_survives_a_solver_failure(monkeypatch):
    real, calls = cvxpy.Problem.solve, []

    def failing(problem, **settings):
        calls.append(problem)
        if len(calls) > 2:
            raise cvxpy.SolverError
        return real(problem, **settings)

    monkeypatch.setattr(cvxpy.Problem, "solve", failing)
    design = solve(solver="cccp")
    assert design.stop_reason is grs.StopReason.SOLVER_FAILURE
    assert design.objective == pytest.approx(design.history[-1], rel=1e-6)
    assert_achievable(design, H)


def test_cccp_goes_on_from_a_subproblem_that_ran_out_of_iterations(monkeypatch):
    expected = solve(scheme="noma", solver="cccp").objective
    monkeypatch.setattr(cvxpy.Problem, "status", property(lambda problem: cvxpy.USER_LIMIT))
    assert solve(scheme="noma", solver="cccp").objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rates_under_an_estimate_hold_on_fresh_errors(scheme):
    design = solve(scheme=scheme, error_variance=0.1)
    assert_achievable(design, H + np.sqrt(0.1) * rayleigh(9, 4000, *H.shape), error=0.04)
    assert design.objective < solve(scheme=scheme).objective * (0.9 if scheme in SCHEMES[:3] else 1.01)


def test_zero_error_is_perfect_knowledge():
    assert np.array_equal(solve(error_variance=0).w, solve().w)
    assert solve(error_variance=1e-12).objective == pytest.approx(solve().objective, rel=5e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_objectives_work_under_an_estimate(scheme):
    fair = solve(scheme=scheme, objective="max-min", error_variance=[0.02, 0.1, 0.05], num_starts=1)
    demand = grs.Demand(UNICAST.requests, {1: 9}, {2: 0.7 * fair.objective, 3: 0.7 * fair.objective})
    design = solve(demand, scheme=scheme, error_variance=[0.02, 0.1, 0.05], num_starts=1)
    assert_consistent(design)
    assert design.rates[frozenset([1])] > fair.objective > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"h": H * np.nan}, "h must be finite"),
        ({"h": H[0]}, r"h must have shape \[users, subcarriers, antennas\]"),
        ({"h": H[:2]}, "h has 2 users"),
        ({"h": H[:, :0]}, "no empty axis"),
        ({"h": "channel"}, "numeric array"),
        ({"demand": {1: [1]}}, "demand must be a Demand"),
        ({"power": 0}, "power must be"),
        ({"no": np.inf}, "no must be"),
        ({"no": 1e-30}, "check their units"),
        ({"scheme": "rsma"}, "scheme must be one of"),
        ({"decoding": "ml"}, "decoding must be one of"),
        ({"objective": "sum"}, "objective must be one of"),
        ({"solver": "ssca"}, "solver must be one of"),
        ({"seed": -1}, "seed"),
        ({"num_starts": 0}, "num_starts"),
        ({"tolerance": 0}, "tolerance"),
        ({"gap_db": -1}, "gap_db"),
        ({"warm_start": H}, "warm_start must be a Design"),
        ({"layers": (1, 2)}, r"for one group write \[\(1, 2\)\]"),
        ({"error_variance": -1}, "error_variance"),
        ({"error_variance": [1, 1]}, "error_variance"),
        ({"error_variance": 0.1, "solver": "cccp"}, "needs the exact channel"),
    ],
)
def test_bad_arguments_name_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(**settings)


def test_a_warm_start_must_fit():
    with pytest.raises(ValueError, match="warm_start must have"):
        solve(warm_start=solve(h=H[:, :4]))


@pytest.mark.parametrize(
    ("key", "rate", "message"),
    [(1, 0.5, "Make a new Demand"), (frozenset([1]), -1.0, r"demand.min_rates of \(1\)")],
)
def test_minimum_rates_that_were_spoilt_later_are_named(key, rate, message):
    demand = grs.Demand(unicast_requests(3))
    demand.min_rates[key] = rate
    with pytest.raises(ValueError, match=message):
        solve(demand)


def test_a_minimum_rate_that_was_set_later_is_met():
    demand = grs.Demand(unicast_requests(3), {1: 9})
    demand.min_rates[frozenset([2])] = 4.0
    assert_achievable(solve(demand), H)
