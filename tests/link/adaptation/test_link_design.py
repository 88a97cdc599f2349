"""Designing with the link's limits: a fixed MCS, the top of the rates, and an uncertain channel."""

from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.link.adaptation.bit_loading import Adapter
from grs_sionna.link.config import LinkConfig
from grs_sionna.splitting.schemes import SCHEMES

pytestmark = pytest.mark.slow

THREE = grs.Demand({1: ["a", "x"], 2: ["b", "x"], 3: ["c"]})
H = draw_channels(one_ring(4, [0, 10, 30], 10, gain_db=[0, -3, -6]), 24, rng=1, delay_spread=3e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fixed_mcs_fails_at_a_low_snr_and_has_no_floor(scheme):
    def run(snr_db):
        no = 10 ** (-snr_db / 10)
        optimize = partial(grs.optimize, THREE, H, power=24, no=no, scheme=scheme, bundle=12, num_starts=1)
        loading = phy.design_for_link(optimize, H, standard="nr", mcs=11)
        assert set(loading.mcs) == {11}
        return phy.Link(loading, H).run(no, 10, rng=np.random.default_rng(0)).bler, len(loading.layers)

    assert run(-5) == (1, 1)
    assert run(15)[0] == 0
    bler, num_layers = run(30)
    assert bler == 0
    assert num_layers >= (1 if SCHEMES[scheme].one_decodes_all else 3)


def test_power_above_the_last_mcs_goes_to_a_weaker_user():
    """Water-filling gives each user half. The strong one needs a hundredth of that for the last MCS."""
    h = np.diag([30.0, 1.0])[:, None].repeat(24, axis=1)
    optimize = partial(grs.optimize, grs.Demand({1: [1], 2: [2]}), power=24, no=0.02, scheme="noma")
    both = phy.design_for_link(partial(optimize, h), h, standard="nr")
    alone = phy.adapt(grs.optimize(grs.Demand({2: [2]}), h[1:], power=24, no=0.02), h[1:], standard="nr")
    as_designed = phy.adapt(optimize(h), h, standard="nr")
    assert both.mcs[0] == as_designed.mcs[0]
    assert both.mcs[1] >= alone.mcs[0] - 1 > as_designed.mcs[1]


@pytest.mark.parametrize("standard", ["free", "nr"])
def test_the_expected_goodput_is_what_the_link_delivers(standard):
    rng, flat = np.random.default_rng(0), np.ones((12, 1))
    h_hat, demand = draw_channels(iid(2, 2), 1, rng=rng) * flat, grs.Demand({1: [1], 2: [2]})
    draws = h_hat + 0.1 * draw_channels(iid(2, 2), 1, rng=rng, num_slots=300) * flat
    design = grs.optimize(demand, h_hat, power=12, no=0.01, scheme="1l-rs", decoding="sic", gap_db=1.5)
    adapter = Adapter(draws, LinkConfig(standard=standard, target_bler=0.4))
    loading = adapter.load(design)
    report = phy.Link(loading, draws, beams=lambda h: np.stack([loading.w] * len(h))).run(0.01, 300, rng=rng)
    delivered = sum(report.rates.values())
    assert delivered < 0.9 * sum(loading.rates.values())
    assert adapter.net_objective(design, loading) == pytest.approx(delivered, rel=0.04)


def test_with_an_estimate_the_search_beats_the_optimisers_powers_on_fresh_errors():
    rng, demand, found, designed = np.random.default_rng(3), grs.Demand({1: [1], 2: [2]}), 0.0, 0.0
    for h_hat in draw_channels(iid(2, 2), 1, rng=rng, num_slots=6):
        seen, fresh = np.split(h_hat + 0.126 * draw_channels(iid(2, 2), 1, rng=rng, num_slots=1128), [128])
        optimize = partial(
            grs.optimize, demand, h_hat, power=1, no=1e-3, scheme="1l-rs", error_variance=0.016, num_starts=1
        )
        options, design = {"num_symbols": 256, "target_bler": 0.1}, optimize(decoding="sic", gap_db=1.5)
        judge = partial(Adapter(fresh, LinkConfig()).net_objective, design)
        found += judge(phy.design_for_link(optimize, seen, **options))
        designed += judge(phy.adapt(design, seen, **options))
    assert found > 1.04 * designed
