"""The link as a study runs it, held against the optimum for Gaussian codebooks and joint decoding."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import one_ring
from grs_sionna.study.running.delivery import LinkTask, Sender
from grs_sionna.study.scenario.sources import NUM_BELIEF_SAMPLES
from grs_sionna.study.scenario.tables.link_section import LinkSettings
from tests.phy.common import TWO_USERS, gaussian, ring

pytestmark = pytest.mark.slow

PAPER = grs.Demand({1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]})
AZIMUTHS = [(30, 30, 30), (-30, 0, 30)]


def known(demand, h, seed=0, **options):
    optimize = cache(partial(grs.optimize, demand, h, **{"power": h.shape[1], "no": 0.01} | options))
    return LinkTask(optimize(), optimize, h[None], h[None], seed)


def deliver(tasks, settings):
    return list(map(Sender(settings, 30e3).send, tasks))


def share_and_bler(tasks, **settings):
    deliveries = deliver(tasks, LinkSettings(**settings))
    share = sum(x.goodput for x in deliveries) / sum(task.design.objective for task in tasks)
    return share, sum(x.blocks.failed for x in deliveries) / sum(x.blocks.sent for x in deliveries)


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_goodput_is_80_percent_of_the_optimised_rate(azimuth_deg):
    share, bler = share_and_bler([known(PAPER, ring(azimuth_deg, 72, seed), seed) for seed in range(24)])
    assert 0.8 <= share < 1
    assert bler <= 0.1


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_the_link_fails_with_10_db_more_noise_than_the_design_assumed(azimuth_deg):
    task = known(PAPER, ring(azimuth_deg, 72))
    report = phy.Link(phy.design_for_link(task.redesign, task.belief), task.h).run(0.1)
    assert report.bler > 0.5  # A thin layer that interference limits may survive.
    assert sum(report.rates.values()) < 0.05 * task.design.objective


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_goodput_from_statistics_is_70_percent_of_the_ergodic_rate(azimuth_deg):
    covariance = one_ring(4, azimuth_deg, 10)
    optimize = cache(partial(grs.optimize_ergodic, PAPER, covariance, num_subcarriers=72, power=72, no=0.01))
    belief = ring(azimuth_deg, 72, 99, num_slots=NUM_BELIEF_SAMPLES)
    tasks = [
        LinkTask(optimize(), optimize, ring(azimuth_deg, 72, s, num_slots=16), belief, s) for s in range(3)
    ]
    share, bler = share_and_bler(tasks)
    assert 0.7 <= share < 1
    assert bler <= 0.1


def test_with_an_estimate_the_margin_allows_for_its_error():
    rng, h_hat = np.random.default_rng(0), ring()
    errors = np.sqrt(0.05) * gaussian(rng, NUM_BELIEF_SAMPLES + 12, *h_hat.shape)
    task = replace(known(TWO_USERS, h_hat, error_variance=0.05), belief=h_hat + errors[12:])
    tasks = [replace(task, h=(h_hat + errors[seed])[None], seed=seed) for seed in range(12)]
    share, bler = share_and_bler(tasks)
    assert share > 0.6
    assert bler <= 0.1
    assert share_and_bler([replace(one, belief=h_hat[None]) for one in tasks[:4]])[1] > 0.4


@pytest.mark.parametrize("scheme", ["1l-rs", "noma", "noma-sic", "ofdma"])
def test_every_baseline_gets_through(scheme):
    share, bler = share_and_bler([known(TWO_USERS, ring(rng=s), s, scheme=scheme) for s in range(6)])
    assert share > 0.7
    assert bler <= 0.15


def test_a_result_depends_on_its_own_task_only():
    tasks = [known(TWO_USERS, ring(rng=seed), seed, no=10.0**-seed) for seed in range(3)]
    tasks.insert(1, known(TWO_USERS, 0 * ring()))
    settings = LinkSettings(target_bler=0.3)
    together = deliver(tasks, settings)
    assert together == [deliver([task], settings)[0] for task in tasks]
    assert (together[1].goodput, together[1].blocks.sent) == (0, 0)
    assert any(0 < x.blocks.failed < x.blocks.sent for x in together)


def test_the_joint_receiver_saves_blocks_that_the_successive_one_loses():
    tasks = [known(TWO_USERS, ring((0, 0), rng=seed), seed, no=0.3) for seed in range(12)]
    blers = [share_and_bler(tasks, receiver=name, target_bler=0.3)[1] for name in ("sic", "joint")]
    assert blers[1] < blers[0]


def test_pilots_and_the_prefix_are_counted_in_mbit_per_second():
    task = known(grs.Demand({1: [1]}), ring((0,), delay_spread=1e-6))
    frame = {"guard_carriers": (4, 3), "dc_null": True, "cyclic_prefix": 8, "pilots": True}
    (full,) = deliver([task], LinkSettings(time_domain=True, **frame))
    (bare,) = deliver([task], LinkSettings())
    assert bare.mbps_per_rate == pytest.approx(24 * 30e3 / 1e6)
    slot_us = 15 * (32 + 8) / (32 * 30e3) * 1e6
    assert full.mbps_per_rate == pytest.approx(24 * 14 / slot_us)
    assert 0.7 * bare.goodput < full.goodput < bare.goodput


@pytest.mark.parametrize(("snr_db", "capped"), [(15, 0), (40, 1)])
def test_a_link_says_when_the_largest_constellation_holds_it_down(snr_db, capped):
    task = known(TWO_USERS, ring(), scheme="ofdma", no=10 ** (-snr_db / 10))
    assert deliver([task], LinkSettings())[0].capped == capped


@pytest.mark.parametrize(
    ("settings", "message"), [({"time_domain": True}, "needs a cyclic_prefix"), ({"pilot": True}, "pilot")]
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        LinkSettings(**settings)
