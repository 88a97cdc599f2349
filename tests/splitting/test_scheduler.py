"""The scheduler on time division, whose best mean rates a linear program gives in hindsight."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import linprog

import grs_sionna as grs
from grs_sionna.fading import draw_channels, iid
from grs_sionna.splitting.waits import Waits

FOUR = grs.Demand({user: [user] for user in range(4)})
UNEVEN_DB = np.array([0, -5, -10, -15])


def rates_alone(snr_db, num_slots=400, seed=0):
    fading = np.random.default_rng(seed).exponential(size=(num_slots, 4))
    return np.log2(1 + 10 ** (np.asarray(snr_db) / 10) * fading)


def in_turns(rates, demand=FOUR, objective="max-min", knows_the_end=True):
    scheduler = grs.Scheduler(demand, objective, len(rates) if knows_the_end else None)
    for alone in rates:
        user = int(np.argmax(alone * list(scheduler.demand.weights.values())))
        scheduler.update({user: alone[user]})
    return scheduler


def in_hindsight(rates, level_weights=(1, 1, 1, 1), minimums=(0, 0, 0, 0)):
    """The highest level, or without its weights the highest sum. The variables are shares of the slots."""
    num_slots = len(rates)
    means = sparse.hstack([sparse.diags(row / num_slots) for row in rates])
    one_slot = sparse.kron(sparse.eye(num_slots), np.ones((1, 4)))
    level = np.zeros((4, 1)) if level_weights is None else np.reshape(level_weights, (4, 1))
    rows = sparse.bmat([[one_slot, None], [-means, level], [-means, None]])
    gain = np.append(rates.ravel() / num_slots, 0) if level_weights is None else np.append(0 * rates, 1)
    return -linprog(-gain, rows, np.r_[np.ones(num_slots), np.zeros(4), -np.array(minimums)]).fun


@pytest.mark.slow
def test_alike_users_get_the_closed_form_of_multiuser_diversity():
    closed_form = quad(lambda x: np.log2(1 + 10 * x) * np.exp(-x) * (1 - np.exp(-x)) ** 3, 0, 50)[0]
    assert closed_form == pytest.approx(1.0607, abs=1e-4)
    found = [in_turns(rates_alone(10, seed=seed)).objective for seed in range(8)]
    assert np.mean(found) > 0.97 * closed_form


@pytest.mark.parametrize("knows_the_end", [True, False])
@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.slow
def test_uneven_users_come_close_to_the_best_in_hindsight(snr_db, knows_the_end):
    draws = [rates_alone(snr_db + UNEVEN_DB, seed=seed) for seed in range(4)]
    shares = [in_turns(one, knows_the_end=knows_the_end).objective / in_hindsight(one) for one in draws]
    assert 0.95 < np.mean(shares) <= 1


@pytest.mark.parametrize("num_slots", [200, None])
def test_users_who_are_served_at_once_lose_next_to_nothing(num_slots):
    """On parallel channels at a high SNR, a weighted sum shares the power by weight. Rates hardly move."""
    gains, scheduler = 10 ** ((40 + UNEVEN_DB) / 10), grs.Scheduler(FOUR, num_slots=num_slots)
    for _ in range(200):
        weights = np.array(list(scheduler.demand.weights.values()))
        scheduler.update(dict(enumerate(np.log2(gains * weights / weights.sum()))))
    assert scheduler.objective == pytest.approx(-np.log2((1 / gains).sum()), rel=0.005)


@pytest.mark.parametrize("objective", ["max-min", "proportional-fair"])
def test_the_scale_of_the_rates_plays_no_part(objective):
    rates = rates_alone(10 + UNEVEN_DB, 100)
    small, large = (
        in_turns(scale * rates, objective=objective).objective / scale for scale in (2**-20, 2**20)
    )
    assert small == pytest.approx(large)


def test_max_min_follows_the_weights_and_leaves_out_a_unit_without():
    rates, weights = rates_alone(10), (1, 2, 4, 0)
    scheduler = in_turns(rates, grs.Demand(FOUR.requests, dict(enumerate(weights))))
    assert scheduler.objective > 0.96 * in_hindsight(rates, weights)
    assert scheduler.mean_rates[frozenset([3])] == 0


def test_proportional_fairness_shares_still_channels_by_weight():
    demand = grs.Demand(FOUR.requests, {0: 5.0})
    scheduler = in_turns(np.tile([1, 8, 0.1, 3], (400, 1)), demand, "proportional-fair")
    assert list(scheduler.mean_rates.values()) == pytest.approx([5 / 8, 1, 0.1 / 8, 3 / 8], rel=0.03)


@pytest.mark.parametrize("knows_the_end", [True, False])
@pytest.mark.parametrize(("objective", "level_weights"), [("weighted-sum", None), ("max-min", (1, 1, 1, 1))])
@pytest.mark.slow
def test_minimum_rates_hold_for_the_means_at_little_cost(objective, level_weights, knows_the_end):
    rates, minimums = rates_alone(20 + UNEVEN_DB), (0, 0, 1.6, 0.3)
    demand = grs.Demand(FOUR.requests, min_rates=dict(enumerate(minimums)))
    scheduler = in_turns(rates, demand, objective, knows_the_end)
    assert (np.array(list(scheduler.mean_rates.values())) >= 0.98 * np.array(minimums)).all()
    assert scheduler.objective > 0.93 * in_hindsight(rates, level_weights, minimums)


def test_a_unit_that_nothing_reaches_breaks_nothing():
    scheduler = in_turns(rates_alone([10, 10, 10, -np.inf], 300))
    assert scheduler.objective == 0
    assert scheduler.waits[frozenset([3])] == (300, 300)
    assert np.isfinite(list(scheduler.demand.weights.values())).all()


def test_a_unit_with_an_old_block_becomes_the_heaviest():
    scheduler = in_turns(rates_alone(10, 50))
    scheduler.update({0: 1000.0}, waiting={0: 10})
    first, *others = scheduler.demand.weights.values()
    assert first > 10 * max(others)


def test_waits_are_the_runs_without_bits_within_a_drop():
    waits = Waits()
    for rate in [0, 0, 0, *[1] * 30, 0, 1, 0, 0]:
        waits.add({"a": rate, "b": 1})
    waits.end_drop()
    for rate in [0, 0, 1]:
        waits.add({"a": rate, "b": 1})
    assert (waits.of("a"), waits.of("b")) == ((3, 2), (0, 0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: grs.Scheduler({1: [1]}), "must be a Demand"),
        (lambda: grs.Scheduler(FOUR, "fair"), "objective"),
        (lambda: grs.Scheduler(FOUR, num_slots=0), "num_slots"),
        (lambda: grs.Scheduler(FOUR).update([1, 2, 3, 4]), "must map message units"),
        (lambda: grs.Scheduler(FOUR).update({(0, 1): 1.0}), "no message is requested"),
        (lambda: grs.Scheduler(FOUR).update({0: np.nan}), r"rates\[0\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 30])
def test_with_beams_it_comes_close_to_the_certificate(snr_db):
    """For any weights that sum to 1, the mean of the best weighted sums bounds the least mean rate."""
    channels = draw_channels(iid(2, 4, gain_db=UNEVEN_DB), 1, rng=0, num_slots=400)
    options = {"power": 1, "no": 10 ** (-snr_db / 10), "scheme": "noma", "solver": "zf"}
    scheduler, weights = grs.Scheduler(FOUR, num_slots=400), []
    for h in channels:
        weights.append(np.array(list(scheduler.demand.weights.values())))
        scheduler.update(grs.optimize(scheduler.demand, h, **options).rates)
    typical = np.exp(np.log(weights[100:350]).mean(axis=0))
    demand = grs.Demand(FOUR.requests, dict(enumerate(typical / typical.sum())))
    certificate = np.mean([grs.optimize(demand, h, **options).objective for h in channels])
    assert 0.95 * certificate < scheduler.objective <= certificate
