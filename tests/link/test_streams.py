"""Users with several antennas in the coded link."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from sionna.phy.nr.utils import calculate_tb_size

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid
from grs_sionna.link.frame.mcs_tables import mcs_entry
from tests.phy.common import band, gaussian

ONE, TWO = grs.Demand({1: [1]}), grs.Demand({1: [1], 2: [2]})
BROADCAST, MIXED = grs.Demand({1: [1], 2: [1]}), grs.Demand({1: [1, 3], 2: [2, 3]})
H = draw_channels(iid(4, 2), 24, rng=0, delay_spread=3e-7, rx_antennas=2)
WIDE = draw_channels(iid(8, 2), 24, rng=0, delay_spread=1e-7, rx_antennas=2)
optimize = partial(grs.optimize, power=24, no=0.01, decoding="sic", rx_antennas=2)
FRAMES = [{}, {"pilots": True}, {"standard": "nr"}, {"standard": "nr", "pilots": True}]


def error_rate(loading, h, no, frames=20, pilots=False):
    link = phy.Link(loading, h, phy.resource_grid(loading, pilots=pilots))
    return link.run(no, frames, rng=np.random.default_rng(0)).bler


def streams_of(loading):
    return loading.active.any(axis=1).sum(axis=1).tolist()


@pytest.mark.parametrize("frame", FRAMES, ids=str)
@pytest.mark.parametrize("demand", [BROADCAST, TWO], ids=["shared", "private"])
@pytest.mark.slow
def test_a_loading_gets_through_its_equalisers_with_little_to_spare(demand, frame):
    """The beams are random, so that the streams disturb each other and the other user."""
    w = gaussian(np.random.default_rng(1), len(demand.units), 1, 4, 2).repeat(24, axis=1)
    if demand is TWO:
        w = np.linalg.pinv(H[:, 12].reshape(4, 4)).T.reshape(2, 1, 2, 4).swapaxes(2, 3) + 0.02 * w
    no = 0.02 * (np.abs(w) ** 2).sum() / 24
    design = grs.evaluate(demand, H, w, no=no, bundle=24, decoding="sic", rx_antennas=2)
    loading = phy.adapt(design, H, **frame)
    pilots = frame.get("pilots", False)
    assert streams_of(loading) == [2] * len(demand.units)
    assert error_rate(loading, H, no, pilots=pilots) <= 0.05
    assert error_rate(loading, H, no * (1.6 if demand is BROADCAST else 3), pilots=pilots) >= 0.3


def test_parallel_streams_carry_what_twice_the_subcarriers_do():
    gains = np.array([1.0, 0.4])
    turn = np.linalg.qr(gaussian(np.random.default_rng(0), 2, 2))[0]
    h, plain = np.tile(turn * gains, (1, 24, 1, 1)), np.tile(gains, 24).reshape(1, 48, 1)
    two = phy.adapt(optimize(ONE, h), h)
    one = phy.adapt(optimize(ONE, plain, rx_antennas=None), plain)
    assert two.num_bits == pytest.approx(one.num_bits, rel=0.005)
    assert error_rate(two, h, 0.01) <= 0.05


@pytest.mark.parametrize("frame", [FRAMES[0], FRAMES[3]], ids=str)
@pytest.mark.slow
def test_one_receive_antenna_changes_only_the_shapes(frame):
    found = []
    for h, rx_antennas in ((H[:, :, 0], None), (H[:, :, :1], 1)):
        solve = partial(optimize, MIXED, h, scheme="noma", bundle=12, rx_antennas=rx_antennas)
        loading = phy.design_for_link(solve, h, target_bler=0.3, **frame)
        found.append((loading.payloads.tolist(), error_rate(loading, h, 0.012, pilots=bool(frame))))
    assert found[0] == found[1]
    assert found[0][1] > 0


def parallel(snrs_db, width=24, **frame):
    """A loading of one user's streams that arrive with these SNRs, and its channel."""
    h, w = (np.tile(np.diag(one), (1, width, 1, 1)) for one in (10 ** (np.array(snrs_db) / 20), [1, 1]))
    return phy.adapt(grs.evaluate(ONE, h, w, no=1.0, rx_antennas=2), h, **frame), h


def test_under_nr_a_weak_stream_does_not_hold_down_the_mcs_of_a_strong_one():
    assert streams_of(parallel([35, 0])[0]) == [2]
    assert streams_of(parallel([35, 0], standard="nr")[0]) == [1]
    assert streams_of(parallel([35, 15], standard="nr")[0]) == [2]


@pytest.mark.parametrize(("snrs_db", "width"), [([25.5, 7.3], 24), ([15.4, 4.3], 72), ([40, 14.4], 72)])
def test_nrs_codes_keep_their_error_rate_when_every_other_symbol_is_weak(snrs_db, width):
    loading, h = parallel(snrs_db, width, standard="nr")
    assert error_rate(loading, h, 1.0) <= 0.05


def test_a_shared_layer_gives_up_a_stream_that_its_users_cannot_separate():
    h = np.tile([[[1, 1], [0.05, -0.05]], [[1, 1], [-0.05, 0.05]]], (24, 1, 1, 1)).swapaxes(0, 1)
    design = grs.evaluate(BROADCAST, h, np.tile(np.eye(2), (1, 24, 1, 1)), no=0.01, rx_antennas=2)
    both, chosen = phy.adapt(design, h), phy.adapt(replace(design, solver="fast"), h)
    assert (streams_of(both), streams_of(chosen)) == ([2], [1])
    assert chosen.num_bits > 2 * both.num_bits
    assert (np.abs(chosen.w) ** 2).sum() == pytest.approx(48)


def test_nr_sends_at_most_four_streams_in_a_block_of_the_standards_size():
    h = np.tile(np.eye(6), (1, 24, 1, 1))
    loading = phy.adapt(optimize(ONE, h, rx_antennas=6, bundle=24), h, standard="nr", pilots=True)
    order, coderate = mcs_entry(2, loading.mcs[0])
    grid = {"num_prbs": 2, "num_ofdm_symbols": 14, "num_dmrs_per_prb": 24, "num_layers": 4}
    size = calculate_tb_size(order, coderate, **grid, return_cw_length=False)[0]
    assert (streams_of(loading), loading.num_bits) == ([4], int(size))
    with pytest.raises(ValueError, match="same 1 to 4 streams"):
        replace(loading, num_bits_per_symbol=np.full((1, 24, 6), order))


@pytest.mark.parametrize("standard", ["free", "nr"])
@pytest.mark.slow
def test_harq_delivers_what_a_weaker_channel_loses(standard):
    demand, options = grs.Demand(MIXED.requests, {1: 8, 2: 8}), {"max_transmissions": 4, "outer_loop": False}
    link = phy.AdaptiveLink(demand, None, band(14, 24, 30e3), standard=standard, **options)
    design = optimize(demand, WIDE, scheme="noma", objective="max-min")
    drop, rng = link.start_drop(), np.random.default_rng(0)
    loading = link.load(lambda **_: design, WIDE, drop=drop)
    reports = [link.send(design, loading, 0.75 * WIDE, rng, drop).report for _ in range(10)]
    assert streams_of(loading)[:2] == [2, 2]
    assert len(loading.layers) == 3
    assert reports[0].bler > 0.5
    assert sum(one.settled.failed for one in reports) == 0
    assert sum(sum(one.rates.values()) for one in reports) > 5 * sum(loading.rates.values())


def test_a_fixed_modulation_or_mcs_is_sent_on_every_stream():
    design = optimize(TWO, WIDE, scheme="noma", bundle=12)
    for loading in (phy.Loading.fixed(design, 4, 0.5), phy.adapt(design, WIDE, standard="nr", mcs=5)):
        assert streams_of(loading) == [2, 2]
        assert error_rate(loading, WIDE, 0.01, frames=2) == 0
        assert error_rate(loading, WIDE, 10.0, frames=2) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design, _: phy.adapt(design, H[:, :, 0]), "subcarriers, rx_antennas, antennas"),
        (lambda design, _: phy.adapt(design, H[:, :, :1]), r"shape \[2, 24, 2, 4\]"),
        (lambda _, loading: replace(loading, rx_antennas=None), "streams needs rx_antennas"),
        (lambda _, loading: replace(loading, rx_antennas=1), "streams must be at most 1"),
        (lambda _, loading: phy.Link(loading, H, receiver="joint"), "users with one antenna"),
        (lambda _, loading: phy.Link(loading, np.ones((1, 2, 3, 1, 4, 1, 24))).run(1), "has 3 .* made for 2"),
        (lambda _, loading: phy.Link(loading, H, beams=lambda h: h).run(1), "2 streams"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    design = optimize(TWO, H, scheme="noma", solver="zf")
    with pytest.raises(ValueError, match=message):
        call(design, phy.Loading.fixed(design, 2, 0.5))
