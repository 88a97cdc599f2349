"""Starts that run side by side are judged by the rate model, and do not disturb each other."""

from itertools import islice

import numpy as np
import pytest

from benchmarks.problems import unicast
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver.problem import Setting
from grs_sionna.optimizer.solver.screening import screened, suits_screening
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.objectives import objective_of
from grs_sionna.splitting.region import orders_by, ranks_of
from grs_sionna.splitting.schemes import general

DEMAND = unicast(3)
H = 10 * draw_channels(one_ring(2, [0, 10, 25], 15, gain_db=[0, -3, -6]), 1, rng=0)


def problem_of(objective, joint=False):
    setting = Setting(SampleAverage(H[None]), objective_of(DEMAND, objective), np.zeros(3))
    return setting.problem(general(DEMAND), joint=joint)


def ends_of(problem, number=8):
    starts, rng = Starts(problem), np.random.default_rng(0)
    return list(islice(screened(problem, starts, starts.even(rng), rng, 1e-4, number), number))


@pytest.mark.parametrize("joint", [False, True])
def test_the_beams_and_orders_of_each_end_achieve_what_it_claims(joint):
    problem = problem_of("weighted-sum", joint)
    assert suits_screening(problem)
    ends = [end for end in ends_of(problem) if end.reached is not None]
    assert len(ends) >= 4
    for w, price, reached in ends:
        achieved = problem.assess(w, orders_by(problem.splitting.decodes, price))
        assert achieved.score == pytest.approx(reached, rel=5e-3)
    assert ends[0].reached == max(end.reached for end in ends)


def test_no_run_depends_on_those_before_it(monkeypatch):
    problem = problem_of("weighted-sum")
    starts, rng = Starts(problem), np.random.default_rng(0)
    w, prices = next(starts.in_batches(starts.even(rng), rng, 8))

    def reached(order):
        monkeypatch.setattr(Starts, "in_batches", lambda *_: [(w[order], prices[order])])
        return sorted(end.reached for end in ends_of(problem))

    forwards = reached(np.arange(8))
    assert forwards[0] < 0.9 * forwards[-1]
    assert reached(np.arange(8)[::-1]) == pytest.approx(forwards, rel=1e-4)


def test_ranks_give_their_orders_back():
    decodes = general(DEMAND).decodes
    orders = orders_by(decodes, np.random.default_rng(0).random(decodes.shape))
    assert orders_by(decodes, ranks_of(orders, decodes.shape[1])) == orders
