"""Link adaptation predicts the receiver that really runs."""

import numpy as np
import pytest
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.phy import _backend as backend
from tests.drop_cross import Moving, NearAndFar, run

pytestmark = pytest.mark.slow

ALONE, GRID = grs.Demand({1: [1]}), ResourceGrid(14, 24, 30e3)


def fading():
    return phy.CorrelatedRayleigh(iid(4, 1), GRID, delay_spread=1e-7)


def test_a_moving_user_with_pilots_keeps_its_target_and_gains_from_the_snr():
    mobility = grs.Mobility(8, csi_delay_s=2e-3, slots_per_drop=3)
    options = {"target_bler": 0.1, "pilots": True, "outer_loop": False, "mobility": mobility}
    link = phy.AdaptiveLink(ALONE, fading(), GRID, scheme="noma", **options)
    low, high = (link.run(no, 45, rng=np.random.default_rng(0)) for no in (1e-2, 1e-4))
    assert max(low.bler, high.bler) < 0.25
    assert high.throughput.mean() > low.throughput.mean()


def test_one_pilot_symbol_on_a_flat_moving_channel_keeps_a_strict_target_at_any_snr():
    """The estimate's error is then one draw for the whole slot, and has an exponential tail."""
    low, high = (run(Moving(5), snr_db, 6, 150, ["ofdma"])["ofdma"] for snr_db in (20, 40))
    assert low.blocks.failed + high.blocks.failed <= 4  # The target allows 1.8.
    assert (high.throughputs > 0.8 * low.throughputs).all()  # One channel may lose an MCS or two.
    assert high.throughputs.mean() > low.throughputs.mean() > 2.5


def test_smoothing_leaves_a_weak_user_half_of_its_throughput():
    h = draw_channels(iid(4, 1), 24, rng=0, num_slots=30, delay_spread=1e-7)
    known, estimated = (
        phy.AdaptiveLink(ALONE, h, GRID, bundle=12, target_bler=0.1, pilots=pilots).run(10**0.8, 30)
        for pilots in (False, True)
    )
    assert estimated.throughput.mean() > 0.5 * known.throughput.mean()
    assert estimated.bler < 0.25


def test_sionnas_least_squares_gives_the_receiver_that_adaptation_assumed():
    h = draw_channels(iid(2, 1), 1, rng=1).repeat(48, axis=1)
    loading = phy.adapt(grs.optimize(ALONE, h, power=48, no=1.0, bundle=48), h, pilots=True)
    grid = phy.resource_grid(loading, pilots=True)
    b = backend.as_real(np.random.default_rng(0).integers(0, 2, (20, loading.num_bits)), "single", None)
    x = phy.LayerPrecoder(grid, loading.w)(phy.Transmitter(loading, grid)(b))
    h_freq = np.broadcast_to(h[0].T[:, None], (20, 1, 1, 1, 2, 15, 48))
    y = ApplyOFDMChannel()(x, backend.as_complex(h_freq, "single", None), 1.0)
    _, crc_ok = phy.SICReceiver(loading, grid)(y, *LSChannelEstimator(grid)(y, 1.0), 1.0)
    assert backend.to_numpy(crc_ok).mean() >= 0.9


def test_a_strong_user_gets_a_shared_layer_that_it_hears_on_few_subcarriers():
    channel, errors = one_ring(4, [-30, -30, 30, 30], 5, gain_db=[0, -15, 0, -15]), []
    for h in (draw_channels(channel, 24, rng=seed) for seed in range(4)):
        options = {"scheme": "noma", "objective": "max-min", "decoding": "sic", "gap_db": 1.5}
        design = grs.optimize(NearAndFar.demand, h, power=24.0, no=1e-3, **options)
        link = phy.Link(phy.adapt(design, h, target_bler=0.001, num_symbols=42), h)
        errors.append(link.run(1e-3, 60, rng=np.random.default_rng(0)).bler)
    assert np.mean(errors) < 0.005


@pytest.mark.parametrize("standard", ["free", "nr"])
def test_the_outer_loop_does_not_wind_up_while_the_snr_is_out_of_the_links_range(standard):
    mobility = grs.Mobility(0.0, slots_per_drop=130)
    link = phy.AdaptiveLink(
        ALONE, np.ones((1, 24, 1)), GRID, scheme="noma", standard=standard, target_bler=0.1, mobility=mobility
    )

    def after(snr_db):
        no = 10 ** (-np.repeat([snr_db, 12], [100, 30])[:, None] / 10)
        return link.run(no, 130, rng=np.random.default_rng(0)).goodput[100:].mean()

    assert min(after(45), after(-25)) > 0.9 * after(12)


@pytest.mark.parametrize("positions", [1, 3])
def test_a_grid_gets_the_pilots_that_the_loading_was_made_for(positions):
    h = np.ones((1, 24, 1))
    design = grs.optimize(ALONE, h, power=24, no=0.1, bundle=24)
    loading = phy.adapt(design, h, standard="nr", pilots=True, dmrs_positions=positions)
    assert phy.resource_grid(loading, pilots=True).num_ofdm_symbols == 14


@pytest.mark.parametrize("scheme", ["grs", "noma", "noma-sic", "ofdma"])
def test_a_fixed_mcs_is_sent_and_lost_on_a_hopeless_channel(scheme):
    h = draw_channels(iid(2, 2), 24, rng=0, num_slots=3)
    link = phy.AdaptiveLink(grs.Demand({1: [1], 2: [2]}), h, GRID, scheme=scheme, standard="nr", mcs=11)
    report = link.run(10**2.8, 3)
    assert report.bler == 1
    assert report.num_blocks.sum(axis=1).min() > 0
