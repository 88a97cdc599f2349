"""The link's pipeline, held against the optimum for Gaussian codebooks and joint decoding."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import one_ring
from grs_sionna.fading.imperfect import NUM_DRAWS
from grs_sionna.link.config import LinkConfig
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.optimizer.statistical import Covariance
from grs_sionna.phy.link import in_time_domain
from grs_sionna.study.running.records import LinkRecord
from tests.phy.common import TWO_USERS, gaussian, ring
from tests.slots import blocks_of, send_each, serve, slot_of

pytestmark = pytest.mark.slow

PAPER = grs.Demand({1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]})
AZIMUTHS = [(30, 30, 30), (-30, 0, 30)]


def known(demand, h, seed=0, **options):
    return slot_of(demand, h[None], seed, **options)


def share_and_bler(slots, **options):
    items = send_each(slots, **options)
    share = sum(item.goodput for item in items) / sum(item.design.objective for item in items)
    return share, blocks_of(items).error_rate


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_goodput_is_80_percent_of_the_optimised_rate(azimuth_deg):
    share, bler = share_and_bler([known(PAPER, ring(azimuth_deg, 72, seed), seed) for seed in range(24)])
    assert 0.8 <= share < 1
    assert bler <= 0.1


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_the_link_fails_with_10_db_more_noise_than_the_design_assumed(azimuth_deg):
    [item] = send_each([known(PAPER, h := ring(azimuth_deg, 72))])
    report = phy.Link(item.loading, h).run(0.1)
    assert report.bler > 0.5  # A thin layer that interference limits may survive.
    assert sum(report.rates.values()) < 0.05 * item.design.objective


@pytest.mark.parametrize("azimuth_deg", AZIMUTHS)
def test_goodput_from_statistics_is_70_percent_of_the_ergodic_rate(azimuth_deg):
    csit = Covariance(
        one_ring(4, azimuth_deg, 10), 72, partial(ring, azimuth_deg, 72, 99, num_slots=NUM_DRAWS)
    )
    slots = [slot_of(PAPER, ring(azimuth_deg, 72, s, num_slots=16), s, csit=csit) for s in range(3)]
    share, bler = share_and_bler([(slot, slots[0][1]) for slot, _ in slots])
    assert 0.7 <= share < 1
    assert bler <= 0.1


def test_with_an_estimate_the_margin_allows_for_its_error():
    rng, h_hat = np.random.default_rng(0), ring()
    possible = h_hat + np.sqrt(0.05) * gaussian(rng, NUM_DRAWS + 12, *h_hat.shape)

    def slots(draws, number):
        csit = slot_csit(h_hat, 0.05, draw=lambda: draws)
        made = [known(TWO_USERS, possible[seed], seed, csit=csit) for seed in range(number)]
        return [(slot, made[0][1]) for slot, _ in made]

    share, bler = share_and_bler(slots(possible[12:], 12))
    assert share > 0.6
    assert bler <= 0.1
    assert share_and_bler(slots(h_hat[None], 4))[1] > 0.4


@pytest.mark.parametrize("scheme", ["1l-rs", "noma", "noma-sic", "ofdma"])
def test_every_baseline_gets_through(scheme):
    share, bler = share_and_bler([known(TWO_USERS, ring(rng=s), s, scheme=scheme) for s in range(6)])
    assert share > 0.7
    assert bler <= 0.15


def test_a_result_depends_on_its_own_slot_only():
    def slots():
        made = [known(TWO_USERS, ring(rng=seed), seed, no=10.0**-seed) for seed in range(3)]
        return [made[0], known(TWO_USERS, 0 * ring()), *made[1:]]

    together = send_each(slots(), target_bler=0.3)
    backwards = send_each(slots()[::-1], target_bler=0.3)[::-1]
    assert [item.report for item in together] == [item.report for item in backwards]
    assert (together[1].goodput, blocks_of(together[1:2]).sent) == (0, 0)
    assert any(0 < item.report.bler < 1 for item in together)


def test_the_joint_receiver_saves_blocks_that_the_successive_one_loses():
    tasks = [known(TWO_USERS, ring((0, 0), rng=seed), seed, no=0.3) for seed in range(30)]
    blers = [share_and_bler(tasks, receiver=name, target_bler=0.3)[1] for name in ("sic", "joint")]
    assert blers[1] < blers[0]


def test_pilots_and_the_prefix_are_counted_in_mbit_per_second():
    task = known(grs.Demand({1: [1]}), ring((0,), delay_spread=1e-6))
    frame = {"guard_carriers": (4, 3), "dc_null": True, "cyclic_prefix": 8, "pilots": True}
    full = LinkRecord.of(serve(task, LinkConfig(time_domain=True, **frame), medium=in_time_domain), 30e3)
    bare = LinkRecord.of(serve(task, LinkConfig()), 30e3)
    assert bare.mbps_per_rate == pytest.approx(24 * 30e3 / 1e6)
    slot_us = 15 * (32 + 8) / (32 * 30e3) * 1e6
    assert full.mbps_per_rate == pytest.approx(24 * 14 / slot_us)
    assert 0.7 * bare.goodput < full.goodput < bare.goodput


@pytest.mark.parametrize(("snr_db", "capped"), [(15, 0), (40, 1)])
def test_a_link_says_when_the_largest_constellation_holds_it_down(snr_db, capped):
    task = known(TWO_USERS, ring(), scheme="ofdma", no=10 ** (-snr_db / 10))
    assert LinkRecord.of(serve(task, LinkConfig()), 30e3).capped == capped


def narrow(optimize):
    """As a program for the first release may have it."""

    def wrapped(decoding, gap_db, scheme=optimize.keywords["scheme"], layers=None, max_layers=None):
        return optimize(decoding=decoding, gap_db=gap_db, scheme=scheme, layers=layers, max_layers=max_layers)

    return wrapped


@pytest.mark.parametrize("scheme", ["grs", "noma", "noma-sic"])
@pytest.mark.parametrize("error_variance", [0, 0.01])
@pytest.mark.parametrize("standard", ["free", "nr"])
def test_wrapping_optimize_changes_no_rate(scheme, error_variance, standard):
    h, options = ring(delay_spread=1e-6), {"objective": "max-min", "bundle": 12, "scheme": scheme}
    optimize = partial(
        grs.optimize, TWO_USERS, h, power=24, no=0.01, error_variance=error_variance, **options
    )
    plain, *wrapped = (
        phy.design_for_link(function, h, standard=standard)
        for function in (optimize, lambda **changes: optimize(**changes), narrow(optimize))
    )
    assert plain.num_bits > 0
    for loading in wrapped:
        np.testing.assert_array_equal(loading.w, plain.w)
        assert loading.rates == plain.rates


@pytest.mark.parametrize("in_place", [False, True])
def test_a_function_that_changes_the_beams_is_never_passed_over(in_place):
    def one_antenna_off(**changes):
        design = grs.optimize(TWO_USERS, ring(), power=24, no=0.01, **changes)
        design = design if in_place else replace(design, w=design.w.copy())
        design.w[..., 0] = 0
        return design

    loading = phy.design_for_link(one_antenna_off, ring())
    assert loading.num_bits > 0
    assert not loading.w[..., 0].any()
