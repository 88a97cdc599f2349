import matplotlib
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import AWGN, GenerateOFDMChannel, RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import PlotBER, ebnodb2no, sim_ber

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.phy._backend import ON_TORCH, as_real, to_numpy
from tests.phy.common import BOTH, TWO_USERS, A, B, one_layer, ring, three_layers

pytestmark = pytest.mark.slow

FLAT = np.ones((1, 12, 1))


@pytest.mark.parametrize(("order", "k", "snr_db"), [(2, 168, 1.4), (4, 384, 7.6)])
def test_one_layer_to_one_user_has_the_block_error_rate_of_sionnas_blocks_alone(order, k, snr_db):
    no, blocks = 10 ** (-snr_db / 10), 600
    encoder = LDPC5GEncoder(k, 168 * order, num_bits_per_symbol=order)
    b = BinarySource()([blocks, k])
    y = AWGN()(Mapper("qam", order)(encoder(b)), as_real(no, "single"))
    b_hat = LDPC5GDecoder(encoder, num_iter=40)(Demapper("app", "qam", order)(y, as_real(no, "single")))
    expected = to_numpy(b != b_hat).any(axis=1).mean()
    measured = phy.Link(one_layer(order, k - 16), FLAT).run(no, blocks).bler
    assert 0.1 < expected < 0.6  # In the waterfall, where the bound below is worth about 0.2 dB.
    assert measured == pytest.approx(expected, abs=3 * np.sqrt(2 * expected * (1 - expected) / blocks))


def test_the_report_counts_by_unit_layer_and_user():
    loading, h = three_layers()
    report = phy.Link(loading, h * np.array([1, 0.03])[:, None, None]).run(0.005, batch_size=4)
    assert report.user_blocks == {"a": (8, 0), "b": (8, 8)}
    assert report.layer_blocks == {A: (4, 0), B: (4, 4), BOTH: (4, 4)}
    assert report.rates == {A: 200 / 168, B: 0, BOTH: 0}
    assert report.bler == 8 / 12


def test_a_long_payload_is_cut_into_blocks():
    report = phy.Link(one_layer(10, 25_001, num_symbols=140, num_slots=2), FLAT).run(1e-3)
    assert report.layer_blocks == {A: (3, 0)}
    assert report.rates == {A: 25_001 / (12 * 280)}


def test_sim_ber_and_plot_ber_draw_the_waterfall():
    matplotlib.use("agg")
    link = phy.Link(one_layer(2, 152), FLAT)
    options = {"batch_size": 20, "max_mc_iter": 2, "verbose": False}
    ber, bler = map(to_numpy, sim_ber(link, np.array([-2.0, 6.0]), **options))
    assert bler.tolist() == [1, 0]
    assert 0.1 < ber[0] < 0.4
    plot = PlotBER()
    plot.simulate(link, np.array([-2.0, 6.0]), show_fig=False, **options)
    assert to_numpy(plot.ber[0]) == pytest.approx(ber, abs=0.05)


def test_ebno_is_that_of_sionna():
    link = phy.Link(one_layer(2, 152), FLAT)
    b, b_hat = map(to_numpy, link(50, 2.0))
    config.seed = 1
    report = link.run(float(ebnodb2no(2.0, 2, 152 / 336)), 50)
    assert 0 < report.bler < 1
    assert (b != b_hat).any(axis=1).mean() == pytest.approx(report.bler, abs=0.021)


@pytest.mark.skipif(ON_TORCH, reason="only TensorFlow traces graphs")
def test_graph_mode_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="only eagerly"):
        sim_ber(phy.Link(one_layer(2, 152), FLAT), np.zeros(1), 2, 1, graph_mode="graph", verbose=False)


def test_the_seed_fixes_messages_channel_and_noise():
    link, outputs = phy.Link(one_layer(2, 152), RayleighBlockFading(1, 1, 1, 1)), []
    for seed in (5, 5, 6):
        config.seed = seed
        outputs.append(np.stack([to_numpy(x) for x in link(8, 0.0)]))
    assert (outputs[0][0] != outputs[0][1]).any()
    np.testing.assert_array_equal(outputs[0], outputs[1])
    assert (outputs[0][0] != outputs[2][0]).any()


@pytest.mark.parametrize("from_config", [False, True])
def test_double_precision_is_honoured(from_config, monkeypatch):
    loading, h = three_layers()
    monkeypatch.setattr(config, "precision", "double" if from_config else "single")
    link = phy.Link(loading, h, precision=None if from_config else "double")
    b, b_hat = map(to_numpy, link(1, 25.0))
    assert b_hat.dtype == np.float64
    np.testing.assert_array_equal(b, b_hat)
    x = link.precoder(link.transmitter(np.ones((1, loading.num_bits))))
    assert to_numpy(x).dtype == np.complex128


def test_beams_can_follow_each_slots_channel():
    model = RayleighBlockFading(1, 1, 1, 8)
    loading = phy.Loading(**vars(one_layer(2, 152)) | {"w": np.ones((1, 12, 8)) / np.sqrt(8)})
    matched = phy.Link(loading, model, beams=lambda h: h.conj() / np.linalg.norm(h, axis=-1, keepdims=True))
    assert matched.run(1.0, 40).bler <= 0.05
    assert phy.Link(loading, model).run(1.0, 40).bler > 0.5


def test_a_list_of_models_gives_one_user_each_and_an_h_freq_serves_as_well():
    loading, _ = three_layers()
    models = [TDL(profile, 100e-9, 3.5e9, num_tx_ant=2) for profile in "AC"]

    def beams(h):
        """Make each slot's channel look like the one that the loading is for."""
        wanted = np.einsum("unm,lnm->nul", three_layers()[1], loading.w)
        return np.linalg.solve(h.swapaxes(1, 2), wanted[None]).transpose(0, 3, 1, 2)

    grid = phy.resource_grid(loading)
    h_freq = np.concatenate([to_numpy(GenerateOFDMChannel(model, grid)(3)) for model in models], axis=1)
    for channel in (models, h_freq):
        assert phy.Link(loading, channel, beams=beams).run(0.005, 3).rates == loading.rates


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda: RayleighBlockFading(2, 2, 1, 2), "2 receive antennas"),
        (lambda: RayleighBlockFading(1, 1, 2, 2), "2 transmitters"),
        (lambda: np.ones((3, 12, 2)), "must have 2 users"),
        (lambda: np.ones((2, 12, 3)), "must have 2 antennas"),
        (lambda: np.ones((2, 11, 2)), "11 subcarriers"),
        (lambda: np.ones((3, 2, 12, 2)), "1 slot or all 2"),
        (lambda: np.full((2, 12, 2), np.nan), "finite"),
        (lambda: "cdl", "numeric array"),
    ],
)
def test_a_channel_that_does_not_fit_is_refused(channel, message):
    with pytest.raises(ValueError, match=message):
        phy.Link(three_layers()[0], channel()).run(0.01, 2)


@pytest.mark.slow
@pytest.mark.parametrize("pilots", [False, True])
@pytest.mark.parametrize("standard", ["free", "nr"])
def test_frames_that_are_decoded_together_fare_as_they_would_alone(standard, pilots, monkeypatch):
    """At an SNR where some fail, so that a failed block lies beside good ones. Layers have several blocks."""
    h = ring(num_subcarriers=1).repeat(168, axis=1)
    design = grs.optimize(TWO_USERS, h, power=168, no=1e-3, decoding="sic", bundle=168)
    loading = phy.adapt(design, h, standard=standard, pilots=pilots, target_bler=0.5)
    assert max(layer.num_blocks for layer in loading.layout.layers) > 1
    link = phy.Link(loading, h, phy.resource_grid(loading, pilots=pilots))
    no = 1e-3 * np.geomspace(0.7, 2.0, 9)[:, None] * np.ones(2)
    together = link.run(no, 9, rng=np.random.default_rng(0))
    monkeypatch.setattr("grs_sionna.phy.link._ELEMENTS_TOGETHER", 1)
    assert link.run(no, 9, rng=np.random.default_rng(0)) == together
    assert 0 < together.bler < 1
