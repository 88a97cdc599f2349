from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from tests.phy.common import TWO_USERS, gaussian, ring

ALONE = grs.Demand({1: [1]})
HEAVY_PRIVATE = grs.Demand({1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]}, {1: 2, 2: 2, 3: 2})


def single_user(snr_db, num_subcarriers=12):
    h = gaussian(np.random.default_rng(0), 1, num_subcarriers, 1)
    return grs.optimize(ALONE, h, power=num_subcarriers, no=10 ** (-snr_db / 10)), h


@pytest.mark.parametrize("snr_db", [-4, 5, 25])
def test_blocks_fail_about_as_often_as_was_asked_for(snr_db):
    design, h = single_user(snr_db)
    assert 0.1 < phy.Link(phy.adapt(design, h, target_bler=0.2), h).run(design.no, 200).bler < 0.32
    assert phy.Link(phy.adapt(design, h, target_bler=0.01), h).run(design.no, 200).bler <= 0.035


def test_the_margin_allows_for_channel_estimation():
    design, h = single_user(10)
    hopeful, careful = (phy.adapt(design, h, pilots=pilots) for pilots in (False, True))
    links = [phy.Link(x, h, phy.resource_grid(x, pilots=True)) for x in (hopeful, careful)]
    assert links[0].run(design.no, 30).bler > 0.5
    assert links[1].run(design.no, 300).bler <= 0.02
    assert careful.num_bits > 0.45 * hopeful.num_bits


def test_dead_subcarriers_stay_empty_and_the_power_limit_holds():
    h = ring()
    h[:, 5:9] = 0
    h[1, 12:15] = 0
    design = grs.optimize(TWO_USERS, h, power=24, no=0.01)
    loading = phy.adapt(design, h)
    assert not loading.num_bits_per_symbol[:, 5:9].any()
    assert not loading.w[loading.num_bits_per_symbol == 0].any()
    assert 23 < (np.abs(loading.w) ** 2).sum() <= 24 * (1 + 1e-9)
    assert phy.Link(loading, h).run(0.01, 10).bler <= 0.1


def test_a_thin_layer_is_sent_with_repetition():
    design, h = single_user(-19, num_subcarriers=72)
    loading = phy.adapt(design, h, num_slots=4)
    code = loading.layout.layers[0].code
    assert code.k / code.n < 1 / 5
    assert phy.Link(loading, h).run(design.no, 30).bler <= 0.1


@pytest.mark.parametrize("gain", [0, 1e-3])
def test_a_channel_too_weak_for_any_block_gives_a_loading_without_layers(gain):
    h = gain * ring()
    loading = phy.design_for_link(partial(grs.optimize, TWO_USERS, h, power=24, no=1), h)
    assert (loading.layers, loading.num_bits) == ((), 0)
    with pytest.raises(ValueError, match="too weak"):
        phy.Link(loading, h)


@pytest.mark.parametrize("unit", [1, 1e-14])
def test_at_80_db_the_link_runs_at_its_highest_rate_in_any_unit_of_power(unit):
    h = np.full((1, 12, 1), unit**0.5)
    design = grs.optimize(ALONE, h, power=12, no=1e-8 * unit)
    loading = phy.adapt(design, h, pilots=True)
    report = phy.Link(loading, h, phy.resource_grid(loading, pilots=True)).run(design.no, 3)
    assert sum(report.rates.values()) == pytest.approx(0.9 * 10 - 16 / 168)


def test_designing_for_the_link_carries_more_than_loading_the_gaussian_design():
    h = ring((30, 30, 30), 72)
    demand = grs.Demand({1: [1, 4, 5, 7], 2: [2, 4, 6, 7], 3: [3, 5, 6, 7]})
    optimize = partial(grs.optimize, demand, h, power=72, no=1)
    assert phy.design_for_link(optimize, h).num_bits > 1.01 * phy.adapt(optimize(), h).num_bits


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
@pytest.mark.parametrize("demand", [grs.Demand({1: [1], 2: [2], 3: [3]}), HEAVY_PRIVATE])
@pytest.mark.slow
def test_a_richer_scheme_never_carries_less_than_a_poorer_one(demand, snr_db):
    h = ring((30, 30, 30), 72)
    optimize = partial(grs.optimize, demand, h, power=72, no=10 ** (-snr_db / 10))
    loadings = [phy.design_for_link(partial(optimize, scheme=s), h) for s in ("grs", "1l-rs", "noma")]
    values = [sum(demand.weights[unit] * rate for unit, rate in x.rates.items()) for x in loadings]
    assert values[0] >= 0.998 * max(values)
    assert values[1] >= 0.998 * values[2]


def test_beams_of_ones_own_are_loaded_whatever_rates_their_design_had():
    h = ring((-30, 0, 30))
    w = np.linalg.pinv(h.transpose(1, 0, 2)).transpose(2, 0, 1)
    w /= np.linalg.norm(w, axis=2, keepdims=True) * 3**0.5
    demand = grs.Demand({1: [1], 2: [2], 3: [3]}, {3: 0.005})
    design = grs.optimize(demand, h, power=24, no=0.01, scheme="noma")
    shannon = np.log2(1 + 100 * np.abs((h * w).sum(axis=2)) ** 2).mean(axis=1)
    assert design.layer_rates[2] < 0.01
    assert list(phy.adapt(replace(design, w=w), h).rates.values()) == pytest.approx(0.87 * shannon, rel=0.06)


@pytest.mark.slow
def test_net_of_pilots_no_contained_scheme_carries_more():
    h, net = ring((20, 30, 40), 72), {}
    for scheme in ("grs", "noma", "noma-sic", "ofdma"):
        optimize = partial(grs.optimize, HEAVY_PRIVATE, h, power=72, no=1e-3, scheme=scheme)
        loading = phy.design_for_link(optimize, h, pilots=True)
        value = sum(HEAVY_PRIVATE.weights[unit] * rate for unit, rate in loading.rates.items())
        net[scheme] = value / phy.resource_grid(loading, pilots=True).num_ofdm_symbols
    assert net["grs"] == max(net.values())


@pytest.mark.parametrize("scheme", ["grs", "noma", "noma-sic", "ofdma"])
def test_all_power_goes_to_one_layer_when_it_is_too_little_for_several(scheme):
    h = gaussian(np.random.default_rng(1), 2, 72, 4)
    loading = phy.design_for_link(partial(grs.optimize, TWO_USERS, h, power=72, no=100, scheme=scheme), h)
    assert len(loading.layers) == 1
    assert (np.abs(loading.w) ** 2).sum() == pytest.approx(72, rel=0.1)


def test_a_design_keeps_to_the_layers_that_the_caller_allowed():
    h, demand = ring((30, 30, 30)), grs.Demand({1: [1], 2: [2], 3: [3]})
    loading = phy.design_for_link(partial(grs.optimize, demand, h, power=24, no=1e-3, layers=[(1, 2)]), h)
    assert {*demand.units} <= {*loading.layers} <= {*demand.units, frozenset([1, 2])}


def test_minimum_rates_that_only_gaussian_codebooks_meet_are_approached():
    h, demand = np.ones((1, 72, 1)), grs.Demand({1: [1]}, min_rates={1: 1.99})
    optimize = partial(grs.optimize, demand, h, power=72)
    assert 1.4 < phy.design_for_link(partial(optimize, no=1 / 3), h).num_bits / 1008 < 1.99
    with pytest.raises(grs.InfeasibleError):
        phy.design_for_link(partial(optimize, no=1), h)


def test_max_min_stays_fair_at_the_link():
    h = ring() * np.array([1, 0.3])[:, None, None]
    optimize = partial(grs.optimize, TWO_USERS, h, power=24, no=0.01, objective="max-min")
    assert min(phy.design_for_link(optimize, h).rates.values()) > 0.72 * optimize().objective


def test_minimum_rates_hold_for_the_payloads():
    h = ring() * np.array([1, 0.1])[:, None, None]
    demand = grs.Demand({1: [1], 2: [2]}, min_rates={2: 1.0})
    loading = phy.design_for_link(partial(grs.optimize, demand, h, power=24, no=0.01), h)
    assert loading.rates[frozenset([2])] >= 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [({"h": np.ones((1, 11, 1))}, "design's shape"), ({"target_bler": 0.6}, "0.001 to 0.5")],
)
def test_bad_input_is_refused(options, message):
    design, h = single_user(10)
    with pytest.raises(ValueError, match=message):
        phy.adapt(design, **{"h": h} | options)
