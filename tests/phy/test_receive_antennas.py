"""The blocks on Sionna's channels to users with several antennas."""

import warnings
from functools import cache

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.ofdm import LSChannelEstimator

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from tests.phy.common import band, gaussian, in_graph

TWO, MIXED = grs.Demand({1: [1], 2: [2]}), grs.Demand({1: [1, 3], 2: [2, 3]})
H = draw_channels(iid(6, 2), 24, rng=0, delay_spread=1e-7, rx_antennas=2)
GRID, NO = band(14, 24, 30e3), 0.01


@cache
def loaded(standard="free", pilots=False, scheme="1l-rs"):
    options = {"scheme": scheme, "objective": "max-min", "decoding": "sic", "bundle": 12, "rx_antennas": 2}
    design = grs.optimize(MIXED, H, power=24, no=NO, **options)
    return phy.adapt(design, H, standard=standard, pilots=pilots, target_bler=0.001)


def cdl(speed=0.0):
    user, station = (AntennaArray(1, places, "dual", "cross", "omni", 3.5e9) for places in (1, 4))
    return CDL("B", 100e-9, 3.5e9, user, station, "downlink", min_speed=speed, max_speed=speed)


def test_sinrs_are_those_of_sionnas_equaliser():
    loading = loaded()
    sinr = to_numpy(phy.layer_sinr(loading, H, NO, precision="double"))[0].reshape(24, 2, -1, 2)
    assert loading.active[..., 1].any()
    for k, order in enumerate(loading.orders):
        z, left = H[k] @ loading.w, list(range(len(loading.layers)))
        for g in order:
            left.remove(g)
            rest = NO * np.eye(2) + (z[left] @ z[left].conj().swapaxes(2, 3)).sum(axis=0)
            inputs = (as_complex(x, "double") for x in (z[g, ..., 0], z[g] + 1e-9, rest))
            no_eff = to_numpy(lmmse_equalizer(*inputs, precision="double")[1])
            sent = loading.active[g]
            np.testing.assert_allclose(sinr[:, k, g][sent], 1 / no_eff[sent], rtol=1e-5)
            assert not sinr[:, k, g][~sent].any()


@pytest.mark.parametrize(("standard", "estimator"), [("free", None), ("free", "ls"), ("nr", "dmrs")])
@pytest.mark.slow
def test_a_chain_of_blocks_delivers_a_list_of_loadings(standard, estimator):
    loadings = [loaded(standard, bool(estimator), scheme) for scheme in ("1l-rs", "noma")]
    grid = phy.resource_grid(loadings, pilots=bool(estimator), num_guard_carriers=(1, 2))
    transmitter = phy.Transmitter(loadings, grid, return_coded_bits=True)
    precoder, h_freq = phy.LayerPrecoder(grid, transmitter.w), phy.to_h_freq([H, H], grid, rx_antennas=2)
    b = np.random.default_rng(0).integers(0, 2, (2, transmitter.num_bits))
    x, c = transmitter(as_real(b, "single"))
    y = ApplyOFDMChannel()(precoder(x), as_complex(h_freq, "single"), NO / 2)
    if estimator:
        block = LSChannelEstimator(grid) if estimator == "ls" else phy.DMRSEstimator(loadings, grid)
        h_hat, err_var = block(y, NO / 2)
    else:
        h_hat, err_var = precoder.effective_channel(h_freq), 0.0
    b_hat, crc_ok = map(to_numpy, phy.SICReceiver(loadings, grid)(y, h_hat, err_var, NO / 2))
    assert len(transmitter.layers) > crc_ok.shape[2] == len(set(transmitter.layers))
    for item, loading in enumerate(loadings):
        assert np.array_equal(
            b_hat[item, :, : loading.num_bits], b[item, : loading.num_bits] * loading.wanted
        )
    if not estimator:  # The coded bits are those of the symbols, also on a layer's second stream.
        g, n = np.argwhere(loadings[0].active[..., 1])[0]
        place, bits = (
            transmitter.layers.index(loadings[0].layers[g]) + 1,
            loadings[0].num_bits_per_symbol[g, n, 1],
        )
        symbols = Mapper("qam", int(bits))(c[0, place, :, int(n), : int(bits)])
        np.testing.assert_allclose(to_numpy(symbols)[:, 0], to_numpy(x)[0, 0, place, :, 1 + n], atol=1e-5)


@pytest.mark.parametrize("equalize", [True, False])
def test_a_callers_demapper_gets_the_equalised_streams(equalize):
    loading = loaded()
    right = (
        {bits: Demapper("app", "qam", bits) for bits in (2, 4, 6, 8, 10)}
        if equalize
        else phy.LayerDemapper(10)
    )
    assert phy.Link(loading, H, demapper=right, equalize=equalize).run(NO, 2).bler == 0
    if equalize:
        wrong = {bits: lambda x, no, one=one: -one(x, no) for bits, one in right.items()}
        assert phy.Link(loading, H, demapper=wrong).run(NO, 1).bler == 1


def test_the_time_domain_a_beam_function_and_uneven_noise_carry_the_streams():
    loading = loaded(pilots=True)
    grid = phy.resource_grid(loading, pilots=True, cyclic_prefix_length=12, num_guard_carriers=(4, 4))
    assert phy.Link(loading, H, grid, time_domain=True).run(NO / 2, 2).bler == 0
    assert phy.Link(loading, H, grid, beams=lambda h: np.stack([loading.w] * len(h))).run(NO / 2, 2).bler == 0
    no = np.full((1, 2, 24), NO / 2)
    no[0, 1, 12:] = 1.0
    blocks = phy.Link(loading, H, grid).run(no, 2).user_blocks
    assert (blocks[1].failed, blocks[2].failed) == (0, blocks[2].sent)


def test_beams_for_another_channel_get_a_warning():
    design = grs.optimize(TWO, H, power=24, no=1e-4, scheme="noma", rx_antennas=2)
    loading = phy.adapt(design, H)
    with warnings.catch_warnings(action="error"):
        phy.Link(loading, H).run(1e-4)
    with pytest.warns(UserWarning, match="another channel"):
        phy.Link(loading, RayleighBlockFading(2, 2, 1, 6)).run(1e-4)


def test_correlated_rayleigh_has_the_kronecker_covariance():
    spatial = one_ring(3, [20], 15)
    model = phy.CorrelatedRayleigh(spatial, GRID, rx_antennas=3, rx_correlation=0.6)
    for h in (
        phy.from_h_freq(GenerateOFDMChannel(model, band(1, 24, 30e3))(400)),
        draw_channels(spatial, 24, rng=0, num_slots=400, rx_antennas=3, rx_correlation=0.6),
    ):
        measured = np.einsum("sunrm,sunqk->rqmk", h, h.conj()) / (400 * 24)
        at_user = np.array([[1, 0.6, 0.36], [0.6, 1, 0.6], [0.36, 0.6, 1]])
        np.testing.assert_allclose(measured, np.multiply.outer(at_user, spatial[0]), atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("streams", [None, 1])
def test_the_precoder_gives_the_rates_that_its_effective_channel_has(streams):
    grid, size = band(2, 6, 30e3, guards=(1, 1)), streams or 2
    precoder = phy.RateSplittingPrecoder(TWO, grid, power=6.0, scheme="noma", streams=streams, jobs=1)
    h = GenerateOFDMChannel(RayleighBlockFading(2, 2, 1, 4), grid)(3)
    x = as_complex(gaussian(np.random.default_rng(0), 3, 1, 2 * size, 2, 8), "single")
    sent, h_eff = (in_graph(precoder) if streams is None else precoder)(x, h, as_real(0.1, "single"))
    h_eff, y = to_numpy(h_eff)[:, :, :, 0], to_numpy(ApplyOFDMChannel()(sent, h))
    np.testing.assert_allclose(
        np.einsum("burlsn,blsn->bursn", h_eff, to_numpy(x)[:, 0, ..., 1:7]), y[..., 1:7], atol=1e-4
    )
    z = np.moveaxis(h_eff[..., 0, :], -1, 2)
    for k in range(2):
        every, other = z[:, k], np.delete(z[:, k], np.s_[k * size : (k + 1) * size], axis=-1)
        logs = [np.linalg.slogdet(0.1 * np.eye(2) + a @ a.conj().swapaxes(2, 3))[1] for a in (every, other)]
        np.testing.assert_allclose(
            (logs[0] - logs[1]).mean(axis=1) / np.log(2), precoder.rates[:, k], atol=1e-3
        )
    assert list(precoder.beams(h, 0.1)[0].shape) == [3, 2, 6, 4, size]


@pytest.mark.slow
def test_on_cdl_b_the_link_delivers_three_quarters_of_the_rate():
    report = phy.AdaptiveLink(TWO, [cdl()] * 2, band(14, 72, 30e3), target_bler=0.1).run(NO, 12)
    assert report.items[0].loading.w.shape[2:] == (8, 2)
    assert report.goodput.mean() > 0.75 * report.rate.mean()
    assert report.bler < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cdl", "tdl", "rayleigh", "array"])
def test_moving_users_estimate_their_streams_and_the_transmitter_its_channel(kind):
    def rayleigh():
        return phy.CorrelatedRayleigh(iid(8, 2), GRID, 1e-7, rx_antennas=2, rx_correlation=0.5)

    channel = {
        "cdl": lambda: [cdl(1.0)] * 2,
        "tdl": lambda: [TDL("A", 1e-7, 3.5e9, min_speed=1.0, max_speed=1.0, num_rx_ant=2, num_tx_ant=8)] * 2,
        "rayleigh": rayleigh,
        "array": lambda: GenerateOFDMChannel(rayleigh(), GRID)(20),
    }[kind]()
    options = {"scheme": "noma", "bundle": 24, "tolerance": 0.02, "pilots": True, "target_bler": 0.1}
    mobility = grs.Mobility(1.0, slots_per_drop=3)
    link = phy.AdaptiveLink(TWO, channel, GRID, mobility=mobility, error_variance=0.003, **options)
    report = link.run(NO, 3)
    assert report.goodput.mean() > 0.4 * report.rate.mean()
    assert max(item.loading.active.any(axis=1).sum(axis=1).max() for item in report.items) == 2


def test_a_plain_array_and_sionnas_layout_deliver_the_same_bits_also_with_given_beams():
    def beams(h):
        return h.conj().swapaxes(3, 4) / 6

    for options in ({"scheme": "noma"}, {"beams": beams}):
        plain, sionnas = (
            phy.AdaptiveLink(TWO, h, GRID, **options, **more).run(NO, 1, rng=np.random.default_rng(0))
            for h, more in ((H, {"rx_antennas": 2}), (phy.to_h_freq(H, GRID, rx_antennas=2), {}))
        )
        assert plain.goodput[0] == sionnas.goodput[0] > 0


@pytest.mark.slow
def test_a_second_antenna_lowers_the_error_rate_of_a_fixed_payload():
    def lost(rx_antennas):
        config.seed = 3
        link = phy.FixedRateLink(TWO, RayleighBlockFading(2, rx_antennas, 1, 4), GRID, 5.0, scheme="noma")
        return link.run(0.03, 12).bler

    assert lost(1) > lost(2) + 0.3


def test_more_receive_than_transmit_antennas_must_be_named():
    model = RayleighBlockFading(2, 4, 1, 2)
    with pytest.raises(ValueError, match=r"uplink.*rx_antennas=4"):
        phy.AdaptiveLink(TWO, model, GRID).run(NO)
    with pytest.raises(ValueError, match="has 4 receive antennas for each user, but rx_antennas is 2"):
        phy.AdaptiveLink(TWO, model, GRID, rx_antennas=2).run(NO)
    with pytest.raises(ValueError, match="joint receiver needs users with one antenna"):
        phy.AdaptiveLink(TWO, model, GRID, rx_antennas=4, scheme="noma", receiver="joint").run(NO)
    with pytest.raises(ValueError, match=r"same number of antennas, got \[1, 2\]"):
        phy.AdaptiveLink(TWO, [RayleighBlockFading(1, size, 1, 2) for size in (1, 2)], GRID).run(NO)
    assert phy.AdaptiveLink(TWO, model, GRID, rx_antennas=4, scheme="noma").run(NO).goodput[0] > 5
