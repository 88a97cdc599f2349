"""Adaptation under NR, the back-off, and margins for whole layers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading.receivers import Arrays
from grs_sionna.phy.channels.tr38901 import CDLModel, TDLModel
from tests.phy.common import TWO_USERS

ALONE = grs.Demand({1: [1]})
THREE = grs.Demand({1: [1], 2: [2], 3: [3]})
FRAME = {"target_bler": 0.1, "pilots": False, "num_symbols": 14, "num_slots": 1}


def tdl(num_users, num_subcarriers, num_antennas, delay_spread=300e-9):
    model = TDLModel(num_users, num_antennas, "C", delay_spread, 3.5e9)
    return model.draw(0, 30e3 * np.arange(num_subcarriers))


def even_power(h, no):
    """One user and one antenna, with a power of 1 on each subcarrier."""
    return grs.evaluate(ALONE, h, np.ones(h.shape), power=h.shape[1], no=no)


def send(loading, h, no, num_frames, pilots=False):
    """The bits per data element on layers that all their users decode, and the share of the other layers."""
    link = phy.Link(loading, h, phy.resource_grid(loading, pilots=pilots))
    layers = list(enumerate(loading.layout.layers))
    passed = [
        [all(layer.passes(user[g]) for user in decoded if g in user) for g, layer in layers]
        for _, _, decoded in link.frames(no, num_frames, np.random.default_rng(0))
    ]
    bits = np.mean(passed, axis=0) @ loading.payloads.sum(axis=1)
    return bits / loading.num_data_elements, 1 - np.mean(passed)


@pytest.mark.parametrize(
    ("snr_db", "pilots", "target"), [(-3, False, 0.2), (10, True, 0.2), (10, False, 0.5)]
)
@pytest.mark.slow
def test_just_before_the_block_shrinks_it_fails_about_as_often_as_was_asked_for(snr_db, pilots, target):
    h = tdl(1, 48, 1, 100e-9)
    h /= np.sqrt(np.mean(np.abs(h) ** 2))
    design = even_power(h, 10 ** (-snr_db / 10))
    load = partial(phy.adapt, h=h, standard="nr", pilots=pilots, target_bler=target)
    loading, no = load(design), design.no
    for step in 0.5 ** np.arange(1, 9):
        if (other := load(replace(design, no=no * (1 + step)))).num_bits >= loading.num_bits:
            loading, no = other, no * (1 + step)
    assert 0.4 * target < send(loading, h, no, 120, pilots)[1] < 1.6 * target


@pytest.mark.slow
def test_on_cdl_the_link_keeps_most_of_the_optimised_rate():
    h = CDLModel(np.array([-15.0, 0, 15]), Arrays(8), "C", 100e-9, 3.5e9).draw(0, 30e3 * np.arange(612))
    optimize = partial(grs.optimize, THREE, h, power=612, no=0.01, bundle=24)
    known, estimated = (phy.design_for_link(optimize, h, standard="nr", pilots=p) for p in (False, True))
    optimum = sum(optimize().rates.values())
    assert (known.num_symbols, estimated.num_symbols) == (14, 12)
    rate = send(known, h, 0.01, 3)[0]
    assert rate > 0.6 * optimum
    assert send(estimated, h, 0.01, 3, pilots=True)[0] > 0.88 * rate


@pytest.mark.parametrize("scheme", ["grs", "noma", "noma-sic", "ofdma"])
def test_every_scheme_is_loaded_on_whole_bundles_within_the_limits(scheme):
    h = tdl(2, 108, 4)
    h[:, 24:48] = 0
    optimize = partial(grs.optimize, TWO_USERS, h, power=108, no=0.05, bundle=24, power_per_antenna=28)
    design = optimize(scheme=scheme, decoding="sic")
    loading = phy.adapt(design, h, standard="nr", pilots=True)
    assert not loading.active[:, 24:48].any()
    assert np.array_equal(loading.w, loading.w[:, ::24].repeat(24, axis=1)[:, :108])
    assert (np.abs(loading.w) ** 2).sum(axis=(0, 1)).max() <= 28 * (1 + 1e-6)
    assert send(loading, h, 0.05, 5, pilots=True)[0] > 0.6 * sum(design.rates.values())


@pytest.mark.parametrize("standard", ["free", "nr"])
def test_freed_power_stops_at_the_limit_of_an_antenna(standard):
    h = np.ones((1, 48, 2))
    design = grs.optimize(ALONE, h, power=48, no=0.1)
    h[:, 24:] = 0
    for limit, drawn in [(None, 24), ((30.0, 24.0), 24), ((18.0, 30.0), 18)]:
        w = phy.adapt(replace(design, power_per_antenna=limit), h, standard=standard).w
        assert (np.abs(w) ** 2).sum(axis=(0, 1)) == pytest.approx([drawn, drawn], rel=1e-3)


def test_the_worst_code_block_sets_the_mcs():
    """A code block spans about half of an OFDM symbol, so some lie mostly in the weak half of the band."""
    halves = np.repeat([1.0, 0.3], 1638)[None, :, None]
    mixed = np.tile(np.repeat([1.0, 0.3], 12), 137)[None, :3276, None]
    apart, even = (phy.adapt(even_power(h, 3e-3), h, standard="nr", num_symbols=4) for h in (halves, mixed))
    assert apart.num_bits < 0.9 * even.num_bits
    assert send(apart, halves, 3e-3, 2)[1] == send(even, mixed, 3e-3, 2)[1] == 0


def test_draws_of_the_channel_lower_the_mcs_until_it_holds_on_others():
    rng, h = np.random.default_rng(0), tdl(1, 48, 1)
    draws = h * 10 ** (rng.standard_normal((300, 1, 1, 1)) / 10)
    design = even_power(h, 0.03)
    hopeful, careful = (phy.adapt(design, x, standard="nr", target_bler=0.1) for x in (h, draws[:200]))
    assert send(hopeful, draws[200:], 0.03, 100)[1] > 0.25
    assert 0.02 <= send(careful, draws[200:], 0.03, 100)[1] <= 0.15


def test_a_fixed_mcs_fills_the_layers_of_the_design_whatever_the_channel():
    h = tdl(2, 48, 4)
    optimize = partial(grs.optimize, TWO_USERS, h, power=48, no=1.0, bundle=12)
    design = optimize(decoding="sic")
    loading = phy.design_for_link(optimize, h, standard="nr", mcs_table=1, mcs=28, pilots=True)
    assert set(loading.mcs) == {28}
    assert (np.abs(loading.w) ** 2).sum() == pytest.approx((np.abs(design.w) ** 2).sum(), rel=1e-2)
    assert [len(x.carries) for x in loading.layout.layers] == [x.block.size for x in loading.layout.layers]
    assert send(loading, h, 1.0, 1, pilots=True) == (0, 1)


@pytest.mark.parametrize("standard", ["free", "nr"])
@pytest.mark.parametrize("backoff_db", [4, -4])
def test_a_backoff_lowers_the_sinr_of_one_user_also_under_interference(standard, backoff_db):
    h, demand = np.ones((2, 48, 1)), grs.Demand({1: [1], 2: [2]})
    w = np.sqrt([0.6, 0.4])[:, None, None] * np.ones((2, 48, 1))
    design = grs.evaluate(demand, h, w, power=48, no=1e-9, layers=[(1,), (2,)])
    plain, backed = (
        phy.design_for_link(lambda **_: design, h, **FRAME, standard=standard, backoff_db=[db, 0])
        for db in (0, backoff_db)
    )
    alone = even_power(h[:1], 10 ** (backoff_db / 10) / 1.5)
    expected = phy.adapt(alone, h[:1], **FRAME, standard=standard).num_bits
    assert backed.payloads[0].sum() == pytest.approx(expected, rel=0.01)
    assert backed.payloads[0].sum() != plain.payloads[0].sum()
    assert backed.payloads[1].sum() == plain.payloads[1].sum()


def test_the_target_can_refer_to_all_blocks_of_a_layer():
    h, frame = np.ones((1, 612, 1)), FRAME | {"target_bler": 0.3}
    each, whole = (
        phy.design_for_link(lambda **_: even_power(h, 0.01), h, **frame, whole_layers=x)
        for x in (False, True)
    )
    assert whole.num_bits > 0.98 * each.num_bits
    assert send(whole, h, 0.01, 25)[1] <= 0.4 < send(each, h, 0.01, 25)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": "lte"}, "standard must be"),
        ({"mcs": 3}, "mcs needs"),
        ({"standard": "nr", "mcs": 28}, "from 0 to 27"),
        ({"standard": "nr", "mcs_table": 7}, "from 1 to 4"),
        ({"standard": "nr", "num_slots": 2}, "takes one slot"),
        ({"standard": "nr", "h": np.ones((1, 18, 1))}, "whole resource blocks"),
        ({"standard": "nr", "pilots": True, "num_symbols": 2}, "no room for data"),
        ({"backoff_db": [1, 2]}, "one for each of 1 users"),
        ({"backoff_db": np.nan}, "finite"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, message):
    h = np.ones((1, 12, 1))
    with pytest.raises(ValueError, match=message):
        phy.design_for_link(partial(grs.optimize, ALONE, h, power=12, no=1), **{"h": h} | options)


def test_a_joint_receiver_takes_transport_blocks_of_several_orders():
    h = tdl(2, 48, 1, 30e-9) * np.array([1, 0.3])[:, None, None]
    w = np.sqrt([0.1, 0.9])[:, None, None] * np.ones((2, 48, 1))
    demand = grs.Demand({1: ["own", "both"], 2: ["both"]})
    design = grs.evaluate(demand, h, w, power=48, no=1e-3, layers=[(1,), (1, 2)], objective="max-min")
    loading = phy.adapt(design, h, standard="nr", num_symbols=4)
    assert len(set(loading.num_bits_per_symbol.max(axis=1))) == 2
    assert phy.Link(loading, h, receiver="joint").run(1e-3, 2).rates == pytest.approx(loading.rates)
    # Failed blocks come back to the demapper as priors.
    assert phy.Link(loading, h, receiver="joint").run(1.0, 1).bler == 1


@pytest.mark.parametrize("scheme", ["noma-sic", "grs"])
@pytest.mark.slow
def test_power_domain_noma_loses_nothing_by_narrower_bundles(scheme):
    demand = grs.Demand({k: [k] for k in range(3)})
    for seed in range(4):
        covariance = grs.fading.one_ring(4, [0, 5, 10], 10)
        h = grs.fading.draw_channels(covariance, 48, rng=seed, delay_spread=50e-9)
        optimize = partial(grs.optimize, demand, h, power=48, no=0.01, objective="max-min")
        narrow, whole = (
            min(phy.design_for_link(partial(optimize, **options), h, standard="nr").rates.values())
            for options in ({"scheme": scheme, "bundle": 12}, {"scheme": "noma-sic", "bundle": 48})
        )
        assert narrow >= 0.97 * whole
