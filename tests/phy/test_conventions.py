"""The blocks do what a user of Sionna's own expects."""

import inspect

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, OFDMChannel, RayleighBlockFading
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator, ResourceGrid, ResourceGridMapper

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import iid
from grs_sionna.phy._backend import ON_TORCH, as_complex, to_numpy
from tests.phy.common import gaussian, three_layers

if ON_TORCH:
    import torch
else:
    import tensorflow as tf

DEMAND, GRID = grs.Demand({1: [1], 2: [2]}), ResourceGrid(14, 12, 30e3)
H, W = (gaussian(np.random.default_rng(seed), 3, 2, 12, 2) for seed in (0, 1))
on_torch = pytest.mark.skipif(not ON_TORCH, reason="needs Sionna 2")


@pytest.mark.parametrize("interpolation", ["nn", "lin"])
@pytest.mark.slow
def test_sionnas_estimator_can_interpolate_between_kronecker_pilots(interpolation):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    grid = ResourceGrid(14, 48, 30e3, num_streams_per_tx=2, **pilots)
    h = GenerateOFDMChannel(phy.CorrelatedRayleigh(iid(4, 2), grid, delay_spread=30e-9), grid)(8)
    b = BinarySource()([8, 1, 2, int(grid.num_data_symbols) * 2])
    precoder = phy.RateSplittingPrecoder(DEMAND, grid, power=96.0, scheme="noma", jobs=1)
    y = ApplyOFDMChannel()(precoder(ResourceGridMapper(grid)(Mapper("qam", 2)(b)), h, 0.01)[0], h, 0.01)
    estimate = LSChannelEstimator(grid, interpolation_type=interpolation)(y, 0.01)
    equalized = LMMSEEqualizer(grid, StreamManagement(np.ones((2, 1), int), 2))(y, *estimate, 0.01)
    assert np.mean((to_numpy(Demapper("app", "qam", 2)(*equalized)) > 0) != to_numpy(b)) < 0.001


def test_gradients_pass_a_change_of_layout_in_an_eager_call():
    h = as_complex(H, "double")
    if ON_TORCH:
        phy.from_h_freq(phy.to_h_freq(h.requires_grad_(), GRID)).abs().square().sum().backward()
        gradient = h.grad
    else:
        with tf.GradientTape() as tape:
            tape.watch(h)
            energy = tf.reduce_sum(tf.abs(phy.from_h_freq(phy.to_h_freq(h, GRID))) ** 2)
        gradient = tape.gradient(energy, h)
    np.testing.assert_allclose(to_numpy(gradient), 2 * H)
    assert isinstance(phy.to_h_freq(as_complex(H, "double"), GRID), np.ndarray)


def test_every_block_takes_a_device():
    for block in filter(inspect.isclass, vars(phy).values()):
        parameters = inspect.signature(block.__init__).parameters
        assert "precision" not in parameters or parameters["device"].default is None


@pytest.mark.skipif(ON_TORCH, reason="needs Sionna 1")
def test_a_device_is_refused_on_sionna_1():
    for build in (
        phy.LayerPrecoder,
        lambda grid, device: phy.CorrelatedRayleigh(iid(2, 2), grid, device=device),
    ):
        with pytest.raises(ValueError, match="needs Sionna 2"):
            build(GRID, device="cpu")


@on_torch
def test_a_block_keeps_to_its_device_whatever_the_default(monkeypatch):
    """PyTorch's device "meta" holds no values, so any tensor that strays there fails."""
    (loading, h), encoder, cpu = three_layers(), LDPC5GEncoder(100, 240), {"device": "cpu"}
    monkeypatch.setattr(type(config), "available_devices", ["cpu", "meta"])
    monkeypatch.setattr(config, "_device", "meta")
    model, x = phy.CorrelatedRayleigh(iid(2, 2), GRID, **cpu), np.ones((3, 1, 2, 14, 12), complex)
    outputs = [
        *model(1, 1),
        *phy.Link(loading, h, **cpu)(1, 20.0),
        *phy.RateSplittingPrecoder(DEMAND, GRID, power=1.0, scheme="noma", **cpu)(
            x, phy.to_h_freq(H, GRID), 0.1
        ),
        phy.LayerRates(DEMAND, scheme="noma", objective="max-min", **cpu)(H, W, 0.1),
        phy.LayerDemapper(2, **cpu)(H[..., 0], H, 0.1, 2),
        phy.LayeredLDPC5GDecoder(encoder, **cpu)(np.ones((1, 240))),
    ]
    assert {output.device.type for output in outputs} == {"cpu"}
    assert phy.AdaptiveLink(DEMAND, model, GRID, **cpu).run(0.01).goodput > 0


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda: OFDMChannel(RayleighBlockFading(2, 1, 1, 2), GRID), "OFDMChannel.*pass the channel_model"),
        (lambda: GenerateOFDMChannel(RayleighBlockFading(2, 1, 1, 2), GRID), "pass the channel_model"),
        (lambda: RayleighBlockFading(2, 1, 2, 4), "2 transmitters.*1 base station"),
        (lambda: RayleighBlockFading(1, 4, 2, 1), "uplink"),
        (lambda: RayleighBlockFading(1, 4, 1, 1), "uplink"),
    ],
)
def test_a_channel_of_the_wrong_kind_is_refused_with_the_cause(channel, message):
    for link in (phy.Link(three_layers()[0], channel()), phy.AdaptiveLink(DEMAND, channel(), GRID)):
        with pytest.raises(ValueError, match=message):
            link.run(0.1)


@on_torch
@pytest.mark.parametrize(("decoding", "objective"), [("sic", "weighted-sum"), ("joint", "max-min")])
def test_layer_rates_compile_as_one_graph_with_a_float_for_the_noise(decoding, objective):
    rates = phy.LayerRates(DEMAND, scheme="1l-rs", decoding=decoding, objective=objective)
    h, w = as_complex(H, "single"), as_complex(np.concatenate([W, W[:, :1]], 1), "single").requires_grad_()
    for function in (rates, rates.objective):
        torch.compiler.reset()
        compiled = torch.compile(function, fullgraph=True, backend="eager")
        for no in (0.1, 0.2):
            torch.testing.assert_close(compiled(h, w, no), function(h, w, no))
    gradients = (torch.autograd.grad(one(h, w, 0.1).sum(), w) for one in (compiled, function))
    torch.testing.assert_close(*gradients)
