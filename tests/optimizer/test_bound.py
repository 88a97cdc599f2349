"""The capacity bound, held against CVXPY, outside values, closed forms and the optimiser."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import grs_sionna as grs

pytestmark = pytest.mark.slow

OBJECTIVES = ["weighted-sum", "max-min", "proportional-fair"]
PAPER = {1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]}


def gaussian(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def unicast(*weights):
    return grs.Demand({k: [k] for k in range(len(weights))}, weights=dict(enumerate(weights)))


def water_filling(gains, power):
    level = brentq(
        lambda level: np.maximum(level - 1 / gains, 0).sum() - power, 0, 2 * power + 1 / gains.max()
    )
    return np.log2(np.maximum(level * gains, 1)).mean()


def by_cvxpy(demand, h, power, objective):
    """The uplink's region with a row for every set of users, for every choice of a member of each unit."""
    h = h.reshape(*h.shape[:2], -1, h.shape[-1])
    num_users, num_subcarriers, size, num_antennas = h.shape
    real = np.block([[h.real, -h.imag], [h.imag, h.real]])
    sent = {
        place: cp.Variable((2 * size, 2 * size), PSD=True)
        if size > 1
        else cp.Variable(nonneg=True) * np.eye(2)
        for place in np.ndindex(h.shape[:2])
    }
    heard = {place: real[place].T @ covariance @ real[place] for place, covariance in sent.items()}
    rates, given = cp.Variable(len(demand.units), nonneg=True), cp.Parameter((num_users, len(demand.units)))
    rows = [sum(map(cp.trace, sent.values())) / 2 <= power]
    for users in (some for size in range(num_users) for some in combinations(range(num_users), size + 1)):
        nats = sum(
            cp.log_det(np.eye(2 * num_antennas) + sum(heard[k, n] for k in users)) / 2
            for n in range(num_subcarriers)
        )
        rows.append(cp.sum((given @ rates)[list(users)]) <= nats / num_subcarriers / np.log(2))
    weights = np.array([demand.weights[unit] for unit in demand.units])
    goal = {
        "weighted-sum": weights @ rates,
        "max-min": cp.min(rates / weights),
        "proportional-fair": weights @ cp.log(rates) / weights.sum(),
    }[objective]
    problem, values = cp.Problem(cp.Maximize(goal), rows), []
    for chosen in product(*map(demand.positions, demand.units)):
        given.value = np.eye(num_users)[:, list(chosen)]
        values.append(problem.solve(solver=cp.SCS, eps=1e-6))
    return np.exp(min(values)) if objective == "proportional-fair" else min(values)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("demand", "power"),
    [
        (unicast(1, 1, 1), 0.3),
        (unicast(1, 3, 2), 100),
        (grs.Demand({1: [1, 4], 2: [2, 4, 5], 3: [3, 5]}, weights={(1, 2): 3, (2, 3): 2}), 20),
    ],
    ids=["equal", "weighted", "multicast"],
)
def test_it_agrees_with_cvxpy_and_is_not_below_it(demand, power, objective):
    h = gaussian(1, 3, 2, 2)
    bound = grs.capacity_bound(demand, h, power=power, no=1, objective=objective)
    assert 1 - 1e-5 <= bound / by_cvxpy(demand, h, power, objective) <= 1.001


@pytest.mark.parametrize(
    ("demand", "power", "shape", "objective"),
    [
        (unicast(1, 3, 2), 0.5, (3, 1, 2, 3), "weighted-sum"),
        (unicast(1, 2), 50, (2, 2, 3, 2), "weighted-sum"),
        (unicast(1, 2), 10, (2, 1, 2, 3), "proportional-fair"),
        (grs.Demand({1: [1, 3], 2: [2, 3]}, {2: 2}), 50, (2, 1, 2, 2), "max-min"),
    ],
)
def test_it_agrees_with_cvxpy_for_several_receive_antennas(demand, power, shape, objective):
    h = gaussian(1, *shape)
    bound = grs.capacity_bound(demand, h, power=power, no=1, objective=objective, rx_antennas=shape[2])
    assert 1 - 1e-5 <= bound / by_cvxpy(demand, h, power, objective) <= 1.001


@pytest.mark.parametrize(("ninths", "outside"), [(1, 12.5851), (2, 14.2639), (3, 15.0057), (4, 15.2765)])
def test_it_is_just_above_published_values_of_dirty_paper_coding(ninths, outside):
    """From snowztail/rate-splitting-multiple-access-for-downlink-communication-systems."""
    h = np.exp(1j * np.outer([0, ninths * np.pi / 9], range(4)))[:, None]
    assert outside <= grs.capacity_bound(unicast(1, 1), h, power=100, no=1) <= 1.005 * outside


@pytest.mark.parametrize("snr_db", [-20, 0, 30, 80])
def test_one_antenna_serves_the_best_user_with_water_filling(snr_db):
    h, no = gaussian(2, 4, 50, 1), 10 ** (-snr_db / 10) * np.array([1, 2, 0.5, 1])
    capacity = water_filling((np.abs(h[..., 0]) ** 2 / no[:, None]).max(axis=0), 50)
    assert 1 - 1e-9 <= grs.capacity_bound(unicast(1, 1, 1, 1), h, power=50, no=no) / capacity <= 1.0001


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("num_users", [2, 16])
def test_a_message_for_all_is_held_to_its_weakest_users_capacity(num_users, objective):
    h, demand = gaussian(3, num_users, 8, 3), grs.Demand({k: ["news"] for k in range(num_users)})
    h[1] /= 3
    weakest = min(water_filling(gains, 8) for gains in (np.abs(h) ** 2).sum(axis=2))
    assert grs.capacity_bound(demand, h, power=8, no=1, objective=objective) == pytest.approx(weakest, 1e-4)


@pytest.mark.parametrize("snr_db", [-20, 20, 80])
def test_max_min_on_orthogonal_channels_inverts_them(snr_db):
    gains, power = np.geomspace(1, 100, 8), 10 ** (snr_db / 10)
    h = np.diag(np.sqrt(gains))[:, None]
    bound = grs.capacity_bound(unicast(*[1] * 8), h, power=power, no=1, objective="max-min")
    assert 1 - 1e-9 <= bound / np.log2(1 + power / (1 / gains).sum()) <= 1.001


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_user_without_weight_changes_nothing(objective):
    h = gaussian(4, 3, 6, 2)
    alone = grs.capacity_bound(unicast(1, 2), h[:2], power=6, no=0.1, objective=objective)
    for third in (h[2], 0):
        h[2] = third
        bound = grs.capacity_bound(unicast(1, 2, 0), h, power=6, no=0.1, objective=objective)
        assert bound == pytest.approx(alone, 1e-3)


def test_a_silent_user_takes_its_units_with_it():
    h, demand = gaussian(5, 2, 6, 2), grs.Demand({1: ["a", "c"], 2: ["b", "c"]}, weights={(1, 2): 9})
    h[1] = 0
    capacity = water_filling((np.abs(h[0]) ** 2).sum(axis=1), 6)
    bounds = [grs.capacity_bound(demand, h, power=6, no=1, objective=name) for name in OBJECTIVES]
    assert bounds == pytest.approx([capacity, 0, 0], 1e-4)
    assert grs.capacity_bound(demand, 0 * h, power=6, no=1) == 0


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(6))
def test_no_design_passes_it(seed, objective):
    rng = np.random.default_rng(seed)
    plain = grs.Demand(PAPER if seed % 2 else {k: [k] for k in range(3)})
    demand = grs.Demand(plain.requests, weights={unit: rng.uniform(0.2, 2) for unit in plain.units})
    h = gaussian(seed, 3, 4, 1 + seed % 3)
    options = {"power": 4, "no": 10.0 ** (2 - 2 * seed), "objective": objective}
    achieved = grs.optimize(demand, h, **options).objective
    assert achieved <= grs.capacity_bound(demand, h, **options) <= 3 * achieved


@pytest.mark.parametrize(
    "bad",
    [
        {"demand": {1: [1]}},
        {"h": np.ones((2, 4))},
        {"h": np.ones((3, 1, 2))},
        {"h": np.full((2, 1, 2), np.nan)},
        {"power": 0},
        {"no": -1},
        {"no": 1e-300},
        {"objective": "sum"},
    ],
    ids=str,
)
def test_bad_input_gets_the_optimisers_error(bad):
    arguments = {"demand": unicast(1, 1), "h": np.ones((2, 1, 2)), "power": 1, "no": 1} | bad
    messages = []
    for function in (grs.optimize, grs.capacity_bound):
        with pytest.raises(ValueError, match=next(iter(bad))) as error:
            function(**arguments)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("no", "message"), [([1, 1, 1], r"each of 2 users, got shape \[3\]"), ([1, 0], r"positive.*got \[1, 0\]")]
)
def test_bad_noise_powers_are_refused(no, message):
    with pytest.raises(ValueError, match=message):
        grs.capacity_bound(unicast(1, 1), np.ones((2, 1, 2)), power=1, no=no)
