"""HARQ and the outer loop, on channels whose outcome is plain in advance."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.coding.blocks import Blocks
from grs_sionna.link.adaptation.outer_loop import OuterLoop
from grs_sionna.link.receiving.harq import LIFETIME
from grs_sionna.link.reports.report import Report
from tests.phy.common import band

WIDTH = 48
GRID = band(14, WIDTH, 30e3, (0, 0), False, 0)
ONE, TWO, BOTH = frozenset({1}), frozenset({2}), frozenset({1, 2})
STANDARDS = pytest.mark.parametrize("standard", ["free", "nr"])


def flat(*gains):
    return np.repeat(np.array(gains, dtype=complex)[:, None], WIDTH, axis=1)


class Run:
    """One loading, for the channel `h`, through a true channel of choice in each slot."""

    def __init__(self, demand, h, w, layers, no, **options):
        self.link = phy.AdaptiveLink(demand, None, GRID, outer_loop=False, **options)
        order = {user: tuple(g for g in reversed(layers) if user in g) for user in demand.users}
        self.design = replace(grs.evaluate(demand, h, w, layers=layers, no=no), decoding_order=order)
        self.loading, self.drop = self.link.load(lambda **_: self.design, h), self.link.start_drop()

    def send(self, h, loading=None):
        rng = np.random.default_rng(self.drop.slot)
        return self.link.send(self.design, loading or self.loading, h, rng, self.drop)


def alone(**options):
    return Run(grs.Demand({1: ["a"]}), flat([1]), flat([1]), [ONE], 0.01, **options)


def stacked(**options):
    """A shared layer above a private one for each user, which the other user does not hear."""
    demand = grs.Demand({1: ["a", "c"], 2: ["b", "c"]}, {BOTH: 3})
    w = flat([1, 0], [0, 1], [2, 2]) * 0.3
    return Run(demand, flat([1, 0], [0, 1]), w, [ONE, TWO, BOTH], 0.002, **options)


@STANDARDS
def test_transmissions_add_their_information_and_not_just_their_energy(standard):
    """At 12 dB in place of 20, two slots have enough information, but a third of the energy."""
    run = alone(standard=standard, max_transmissions=4)
    items = [run.send(flat([10**-0.4])) for _ in range(4)]
    assert [item.goodput for item in items[:3]] == [0, 0, 0]
    assert items[0].report.layer_blocks == {ONE: Blocks(1, 1)}
    assert items[3].goodput == pytest.approx(run.loading.rates[ONE])
    assert (items[3].report.settled, items[3].report.total_delay) == (Blocks(1, 0), 4)


@STANDARDS
def test_a_retransmission_takes_its_symbols_from_the_new_bits(standard):
    run = alone(standard=standard, max_transmissions=4)
    first, second = run.send(flat([0.82])), run.send(flat([1]))
    assert (first.goodput, second.report.settled, second.report.total_delay) == (0, Blocks(2, 0), 3)
    assert len(second.b) / len(first.b) == pytest.approx(12 / 14, abs=0.05)
    assert np.array_equal(second.b_hat[0], second.b)
    assert second.goodput == pytest.approx((len(first.b) + len(second.b)) / (14 * WIDTH))


@STANDARDS
def test_a_block_is_given_up_after_its_last_transmission(standard):
    run = alone(standard=standard, max_transmissions=2)
    items = [run.send(flat([0.01])) for _ in range(3)]
    assert [item.report.settled for item in items] == [Blocks(), Blocks(1, 1), Blocks()]
    assert [bool(item.report.layer_blocks) for item in items] == [True, False, True]
    report = phy.BatchReport(run.link.demand, tuple(items))
    assert (report.bler, report.residual_bler, report.goodput.sum()) == (1, 1, 0)
    assert np.isnan(report.delay)
    assert np.isnan(phy.BatchReport(run.link.demand, (items[0],)).residual_bler)


@STANDARDS
@pytest.mark.parametrize("receiver", ["sic", "joint"])
def test_a_user_goes_back_to_a_layer_that_a_shared_one_hid(standard, receiver):
    run = stacked(standard=standard, max_transmissions=2, receiver=receiver)
    good, rates = flat([1, 0], [0, 1]), run.loading.rates
    # User 2 gets its private layer in full, but the shared one too weak to decode and too strong to ignore.
    spoilt = replace(run.loading, w=run.loading.w.copy())
    spoilt.w[run.loading.layers.index(BOTH), :, 1] *= 0.45
    first, second = run.send(good, spoilt), run.send(good)
    assert first.report.user_blocks == {1: Blocks(2, 0), 2: Blocks(2, 2)}
    assert first.report.rates == pytest.approx({ONE: rates[ONE], TWO: 0, BOTH: 0})
    assert set(second.report.layer_blocks) == {ONE, TWO}
    assert second.report.rates == pytest.approx({ONE: rates[ONE], TWO: 2 * rates[TWO], BOTH: rates[BOTH]})
    assert (second.report.settled, second.report.total_delay) == (Blocks(4, 0), 6)


def test_a_user_who_has_a_resent_layer_cancels_it_without_decoding():
    run = stacked(max_transmissions=2)
    run.send(flat([1, 0], [0, 0.01]))
    faint = replace(run.loading, w=run.loading.w.copy())
    faint.w[run.loading.layers.index(BOTH), :, 0] *= 0.45
    assert run.send(flat([1, 0], [0, 1]), faint).report.layer_blocks[ONE] == Blocks(1, 0)


def test_a_block_waits_for_its_layer_but_not_for_ever():
    run = alone(max_transmissions=2)
    nothing = phy.adapt(run.design, flat([1e-4]))
    run.send(flat([0.4]))
    assert run.send(flat([1]), nothing).goodput == 0
    assert run.send(flat([1])).report.total_delay == 3
    run.send(flat([0.01]))
    settled = [run.send(flat([1]), nothing).report.settled for _ in range(LIFETIME - 1)]
    assert settled == [Blocks()] * (LIFETIME - 2) + [Blocks(1, 1)]


def test_the_goodput_of_a_fair_objective_is_that_of_the_drop():
    demand, h = grs.Demand({1: [1], 2: [2]}), flat([1, 0], [0, 1])
    run = Run(demand, h, h, [ONE, TWO], 0.01, max_transmissions=2)
    run.design = replace(run.design, objective_name="max-min")
    items = [run.send(true) for true in (flat([0.4, 0], [0, 1]), flat([1, 0], [0, 0.4]))]
    least = min(sum(item.report.rates[unit] for item in items) for unit in demand.units)
    assert least > 0
    assert sum(item.goodput for item in items) == pytest.approx(least)


@pytest.mark.slow
def test_a_long_drop_keeps_no_more_than_a_short_one():
    def kept(num_slots):
        run = stacked(max_transmissions=4)
        tracemalloc.start()
        for slot in range(num_slots):
            run.send(flat([1, 0], [0, 0.2 if slot % 3 else 1]))
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return held

    kept(3)
    assert kept(105) < 1.3 * kept(36)


@pytest.mark.parametrize("error_db", [-4, 6])
def test_the_outer_loop_finds_the_target_though_one_user_never_fails(error_db):
    loop, rng, failures = OuterLoop(0.1), np.random.default_rng(0), []
    for _ in range(1500):
        failed = int(error_db + 2 * rng.normal() > loop.backoff_db([1, 2])[0])
        loop.learn(
            Report({}, {BOTH: Blocks(1, failed)}, {1: Blocks(1, failed), 2: Blocks(1, 0)}),
            channel_is_known=False,
        )
        failures.append(failed)
    assert np.mean(failures[200:]) == pytest.approx(0.1, abs=0.01)


def test_a_fixed_mcs_has_no_outer_loop():
    demand = grs.Demand({1: ["a"]})
    with pytest.raises(ValueError, match="fixed mcs"):
        phy.AdaptiveLink(demand, None, GRID, standard="nr", mcs=4, outer_loop=True)
    link = phy.AdaptiveLink(demand, None, GRID, standard="nr", mcs=4, max_transmissions=2)
    assert link.start_drop().outer_loop is None
