from functools import partial

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from tests.plain import rayleigh

pytestmark = pytest.mark.slow

DEMAND = grs.Demand({"a": [1, 3], "b": [2, 3]}, {"a": 1.5})
GRID = ResourceGrid(14, 29, 30e3, num_guard_carriers=(2, 2), dc_null=True, cyclic_prefix_length=4)
H = rayleigh(0, 4, 2, 24, 3) * np.array([1, 0.3, 1e-4, 2])[:, None, None, None]
NO = np.array([0.01, 0.05])


@pytest.mark.parametrize("pilots", [False, True])
@pytest.mark.parametrize("scheme", ["grs", "hrs", "1l-rs", "noma-clustered", "noma", "noma-sic", "ofdma"])
def test_each_item_has_its_own_design_loading_and_bits(scheme, pilots):
    link = phy.AdaptiveLink(
        DEMAND, H, GRID, scheme=scheme, pilots=pilots, objective="proportional-fair", target_bler=0.001
    )
    report = link.run(NO, 4, rng=np.random.default_rng(0))
    solve = partial(grs.optimize, DEMAND, power=24, no=NO, scheme=scheme, objective="proportional-fair")
    assert report.rate == pytest.approx([solve(h).objective for h in H])
    assert (report.goodput <= report.rate).all()
    assert report.goodput[2] == report.num_blocks[2].sum() == 0
    assert (report.goodput[[0, 3]] > 0.4 * report.rate[[0, 3]]).all()
    assert (report.throughput[0] < report.goodput[0] * 29 / 33 * 0.99) == pilots
    for item, errors, goodput in zip(report.items, report.block_errors, report.user_goodput, strict=True):
        for k, user in enumerate(DEMAND.users):
            sent, got = (item.loading.messages(bits, user) for bits in (item.b, item.b_hat[k]))
            assert errors[k] or all(np.array_equal(sent[name], got[name]) for name in sent)
            assert errors.any() or goodput[k] * 24 * 14 == pytest.approx(sum(map(len, sent.values())))


def test_an_infeasible_item_sends_nothing_and_keeps_the_others():
    demand = grs.Demand(DEMAND.requests, min_rates={"a": 0.5})
    report = phy.AdaptiveLink(demand, H, GRID, scheme="1l-rs")(4, 0.01)
    assert [item is None for item in report.items] == [False, False, True, False]
    assert report.user_rate[2].sum() == 0 < report.user_goodput[0, 0]


def test_a_model_gives_each_item_a_channel_and_fast_users_lose_blocks():
    def run(speed):
        config.seed = 1
        models = [TDL("A", 100e-9, 3.5e9, min_speed=speed, max_speed=speed, num_tx_ant=3) for _ in range(2)]
        return phy.AdaptiveLink(DEMAND, models, GRID, scheme="noma", pilots=True).run(0.01, 6)

    still, moving = run(0.0), run(60.0)
    assert len(set(still.rate)) == 6
    assert still.bler < 0.2 < 0.5 < moving.bler


def test_given_beams_meet_the_same_link():
    def zero_forcing(h):
        w = np.linalg.pinv(h.swapaxes(1, 2)).transpose(0, 3, 1, 2)
        return w / np.linalg.norm(w, axis=3, keepdims=True) / np.sqrt(2)

    demand, h = grs.Demand({1: [1], 2: [2]}), H[[0, 3]]
    given = phy.AdaptiveLink(demand, h, GRID, beams=zero_forcing).run(0.01, 2)
    ours = phy.AdaptiveLink(demand, h, GRID, scheme="noma", solver="zf").run(0.01, 2)
    assert given.rate == pytest.approx(ours.rate, rel=0.01)
    assert [x.loading.num_bits for x in given.items] == pytest.approx(
        [x.loading.num_bits for x in ours.items], rel=0.03
    )
    with pytest.raises(ValueError, match="over the limit"):
        phy.AdaptiveLink(demand, h, GRID, beams=zero_forcing, power=20).run(0.01, 2)


def loadings(pilots):
    """With other layers and sizes in each item, and nothing in one."""
    schemes = ("grs", "ofdma", "noma", "noma-sic")
    designs = [
        grs.optimize(DEMAND, h, power=24, no=NO, scheme=s, decoding="sic")
        for h, s in zip(H, schemes, strict=True)
    ]
    return [
        phy.adapt(design, h, pilots=pilots, target_bler=0.001) for design, h in zip(designs, H, strict=True)
    ]


@pytest.mark.parametrize("receiver", [phy.SICReceiver, phy.JointReceiver])
@pytest.mark.parametrize("pilots", [False, True])
def test_the_blocks_take_a_loading_for_each_item(pilots, receiver):
    each, config.seed = loadings(pilots), 2
    grid = phy.resource_grid(each, pilots=pilots, num_guard_carriers=(2, 2), dc_null=True)
    transmitter = phy.Transmitter(each, grid)
    precoder, h_freq = phy.LayerPrecoder(grid, transmitter.w), as_complex(phy.to_h_freq(H, grid), "single")
    b = np.random.default_rng(1).integers(0, 2, (4, transmitter.num_bits))
    no = as_real(np.tile(NO / 4, (4, 1)), "single")
    y = ApplyOFDMChannel()(precoder(transmitter(b)), h_freq, no)
    h_hat, err_var = LSChannelEstimator(grid)(y, no) if pilots else (precoder.effective_channel(h_freq), 0.0)
    b_hat, crc_ok = map(to_numpy, receiver(each, grid)(y, h_hat, err_var, no))
    assert len({loading.num_bits for loading in each}) == 4
    for item, loading in enumerate(each):
        assert np.array_equal(
            b_hat[item, :, : loading.num_bits], b[item, : loading.num_bits] * loading.wanted
        )
        assert crc_ok[item].sum() == sum(map(len, loading.layers))
    with pytest.raises(ValueError, match="b is for a batch of 3, but there are 4 loadings"):
        transmitter(b[:3])


@pytest.mark.parametrize("pilots", [False, True])
def test_a_link_takes_a_loading_for_each_item_and_a_noise_for_each_user(pilots):
    each = loadings(pilots)
    link = phy.Link(each, H, phy.resource_grid(each, pilots=pilots))
    report = link.run(NO / 4, 4)
    assert report.rates == pytest.approx({u: np.mean([x.rates[u] for x in each]) for u in DEMAND.units})
    deaf = link.run([NO[0] / 4, 100.0], 4).user_blocks
    assert deaf["a"].failed == 0 < deaf["b"].failed == deaf["b"].sent
    with pytest.raises(ValueError, match="4 loadings"):
        link.run(NO, 2)


@pytest.mark.parametrize(
    ("channel", "no", "message"),
    [
        (H[:3], 0.1, "1 slot or all 4"),
        (H[:, :1], 0.1, "has 1 users, but the demand has 2"),
        (H[:, :, :20], 0.1, "20 subcarriers"),
        (np.ones((4, 2, 4, 1, 3, 1, 29)), 0.1, "uplink"),
        (H, np.ones((3, 2)), "4 batch items"),
    ],
)
def test_what_does_not_fit_is_named(channel, no, message):
    with pytest.raises(ValueError, match=message):
        phy.AdaptiveLink(DEMAND, channel, GRID).run(no, 4)


def test_given_beams_keep_their_layers_even_where_fewer_would_carry_more():
    def matched(h):
        return h.conj() / np.linalg.norm(h, axis=3, keepdims=True) / np.sqrt(2)

    report = phy.AdaptiveLink(grs.Demand({1: [1], 2: [2]}), H[:1], GRID, beams=matched).run(1e-4)
    assert len(report.items[0].loading.layers) == 2
    assert 0 < report.goodput[0] < report.rate[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"no": 0.1}, "pass no with each call"),
        ({"objectiv": "max-min"}, "takes no objectiv"),
        ({"beams": H}, "must be a function"),
        ({"beams": np.conj, "scheme": "noma"}, "with beams the options are"),
    ],
)
def test_wrong_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        phy.AdaptiveLink(DEMAND, H, GRID, **options)
