"""`RateSplittingPrecoder` against `optimize`, Sionna's channel and Sionna's `RZFPrecoder`."""

import numpy as np
import pytest
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid, RZFPrecoder

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import to_numpy
from tests.phy.common import gaussian, in_graph

pytestmark = pytest.mark.slow

if not backend.ON_TORCH:
    import tensorflow as tf

DEMAND = grs.Demand({1: [1], 2: [2]}, weights={2: 1.3})
GRID = ResourceGrid(2, 8, 30e3, num_streams_per_tx=3, num_guard_carriers=(1, 2), dc_null=True)
USED, EMPTY = [1, 2, 3, 5], [0, 4, 6, 7]
ON_TENSORFLOW = pytest.mark.skipif(backend.ON_TORCH, reason="needs TensorFlow")


def draw(precoder, batch_size=3, num_antennas=2, seed=0):
    """Streams, and a channel that holds still. Neither is 0 on the empty carriers."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, batch_size, 1, len(precoder.layers), 2, 8)
    h = gaussian(rng, batch_size, len(precoder.demand.users), 1, 1, num_antennas, 1, 8).repeat(2, axis=5)
    return backend.as_complex(x, precoder.precision), backend.as_complex(h, precoder.precision)


def successive_rates(h_eff, layers, design, no):
    """Each layer's rate from the gains `[users, layers, subcarriers]`, by the textbook's loop."""
    rates = {}
    for power, noise, order in zip(np.abs(h_eff) ** 2, no, design.decoding_order.values(), strict=True):
        left = power.sum(axis=0) + noise
        for layer in order:
            after = left - power[layers.index(layer)]
            rates[layer] = min(rates.get(layer, np.inf), np.log2(left / after).mean())
            left = after
    return [rates[layer] for layer in design.layers]


@pytest.mark.parametrize(
    ("demand", "options"),
    [
        (DEMAND, {}),
        (DEMAND, {"scheme": "noma-sic"}),
        (grs.Demand({1: [1], 2: [2], 3: [3]}), {"scheme": "hrs"}),
        (
            grs.Demand({1: [1], 2: [2], 3: [3]}, {1: 2}),
            {"scheme": "noma-clustered", "clusters": [[1, 3], [2]]},
        ),
        (grs.Demand({1: [1], 2: [2], 3: [3]}), {"max_layers": 5}),
    ],
)
def test_the_effective_channels_give_the_rates_of_optimize(demand, options):
    options = {"power": 4.0, "decoding": "sic", "num_starts": 1, **options}
    precoder = phy.RateSplittingPrecoder(demand, GRID, precision="double", jobs=1, **options)
    x, h = draw(precoder)
    no = np.random.default_rng(1).uniform(0.02, 0.2, (3, len(demand.users)))
    h_eff = to_numpy(precoder(x, h, no)[1])[:, :, 0, 0, :, 1]
    for item, channel in enumerate(to_numpy(h)[:, :, 0, 0, :, 0][..., USED].swapaxes(-1, -2)):
        design = grs.optimize(demand, channel, no=no[item], **options)
        found = successive_rates(h_eff[item], precoder.layers, design, no[item])
        np.testing.assert_allclose(found, design.layer_rates, atol=1e-5)
        np.testing.assert_allclose(precoder.rates[item], list(design.rates.values()), atol=1e-5)
        assert precoder.designs[item].objective == pytest.approx(design.objective)


def test_an_estimate_makes_the_beams_and_the_true_channel_makes_h_eff():
    options = {"power": 4.0, "error_variance": 0.05, "num_starts": 1, "scheme": "1l-rs"}
    precoder = phy.RateSplittingPrecoder(DEMAND, GRID, **options)
    (x, h_hat), (_, h) = draw(precoder, 1), draw(precoder, 1, seed=1)
    sent, h_eff = precoder(x, h_hat, 0.125, h_true=h)
    design = grs.optimize(DEMAND, phy.from_h_freq(h_hat, GRID)[0], no=0.125, **options)
    np.testing.assert_allclose(precoder.designs[0].w, design.w, atol=1e-6)
    received = to_numpy(ApplyOFDMChannel()(sent, h))[:, :, 0][..., USED]
    expected = np.einsum("bulsn,blsn->busn", to_numpy(h_eff)[:, :, 0, 0], to_numpy(x)[:, 0][..., USED])
    np.testing.assert_allclose(received, expected, atol=1e-5)
    assert not to_numpy(sent)[..., EMPTY].any()


def test_an_infeasible_item_sends_nothing_and_is_marked():
    demand = grs.Demand(DEMAND.requests, min_rates={1: 0.5})
    precoder = phy.RateSplittingPrecoder(demand, GRID, power=4.0, num_starts=1, jobs=1)
    x, h = draw(precoder)
    no = np.array([0.1, 1e4, 0.1])
    sent, _ = precoder(x, h, no)
    assert precoder.feasible.tolist() == [True, False, True]
    assert precoder.designs[1] is None
    assert to_numpy(sent).any(axis=(1, 2, 3, 4)).tolist() == [True, False, True]
    w, rates, feasible = map(to_numpy, precoder.beams(h, no))
    np.testing.assert_allclose((np.abs(w) ** 2).sum(axis=(1, 2, 3)), [4, 0, 4], rtol=1e-3)
    assert feasible.tolist() == [1, 0, 1]
    assert (rates[:, 0] > 0.499).tolist() == [True, False, True]


def test_rzf_has_the_directions_of_sionnas_precoder():
    demand, power, no = grs.Demand({1: [1], 2: [2], 3: [3]}), 4.0, 0.05
    ours = phy.RateSplittingPrecoder(demand, GRID, power=power, scheme="noma", solver="rzf", jobs=1)
    theirs = RZFPrecoder(GRID, StreamManagement(np.ones((3, 1), dtype=int), 3))
    x, h = draw(ours, num_antennas=4)
    for stream in range(3):
        alone = x * backend.as_complex(np.eye(3)[stream, :, None, None], "single")
        a = to_numpy(ours(alone, h, no)[0])[..., USED]
        b = to_numpy(theirs(alone, h, 3 * no * len(USED) / power))[..., USED]
        lengths = np.linalg.norm(a, axis=2) * np.linalg.norm(b, axis=2)
        assert (lengths > 0.01).mean() > 0.7
        np.testing.assert_allclose(np.abs((a.conj() * b).sum(axis=2)), lengths, rtol=1e-5, atol=1e-7)


def test_a_graph_designs_anew_in_each_call():
    precoder = phy.RateSplittingPrecoder(DEMAND, GRID, power=4.0, num_starts=1, jobs=1)
    graphs = [in_graph(lambda x, h, no: precoder(x, h, no))]
    if not backend.ON_TORCH:
        specs = [tf.TensorSpec([None, *one.shape[1:]], one.dtype) for one in draw(precoder)]
        graphs.append(tf.function(precoder.__call__, input_signature=[*specs, tf.TensorSpec([None])]))
    for seed, batch_size in enumerate([3, 3, 1]):
        inputs = (*draw(precoder, batch_size, seed=seed), backend.as_real([0.1] * batch_size, "single"))
        expected, rates = precoder(*inputs), precoder.rates
        for graph in graphs:
            precoder.designs = []
            for found, wanted in zip(graph(*inputs), expected, strict=True):
                np.testing.assert_allclose(to_numpy(found), to_numpy(wanted), atol=1e-5)
            np.testing.assert_allclose(precoder.rates, rates)


@ON_TENSORFLOW
def test_xla_and_a_batch_that_differs_at_run_time_are_named():
    precoder = phy.RateSplittingPrecoder(DEMAND, GRID, power=4.0)
    x, h = draw(precoder)
    with pytest.raises(ValueError, match="without jit_compile=True"):
        tf.function(lambda x, h: precoder(x, h, 0.1), jit_compile=True)(x, h)
    specs = [tf.TensorSpec([None, *one.shape[1:]], one.dtype) for one in (x, h)]
    with pytest.raises(tf.errors.InvalidArgumentError, match="x has a batch of 2, but h has 3"):
        tf.function(lambda x, h: precoder(x, h, 0.1), input_signature=specs)(x[:2], h)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": (3, 1, 2, 2, 8)}, "num_streams_per_tx=3"),
        ({"x": (4, 1, 3, 2, 8)}, "x has a batch of 4, but h has 3"),
        ({"h": (3, 2, 4, 2)}, "Sionna's shape"),
        ({"h": (3, 3, 1, 1, 2, 2, 8)}, "h has 3 users, but the demand has 2"),
        ({"h": (3, 2, 2, 1, 2, 2, 8)}, "num_streams_per_tx=6, streams=2 for each"),
        ({"h": (3, 2, 1, 1, 2, 2, 4)}, "8 FFT bins"),
        ({"h_true": (2, 2, 1, 1, 2, 2, 8)}, "h_true has a batch of 2"),
        ({"h_true": (3, 2, 1, 1, 4, 2, 8)}, "2 antennas"),
        ({"no": (5,)}, "3 batch items, 2 users"),
    ],
)
def test_bad_inputs_are_named(changes, message):
    shapes = {"x": (3, 1, 3, 2, 8), "h": (3, 2, 1, 1, 2, 2, 8), "no": (3,)} | changes
    precoder = phy.RateSplittingPrecoder(DEMAND, GRID, power=4.0)
    with pytest.raises(ValueError, match=message):
        precoder(**{name: np.ones(shape) for name, shape in shapes.items()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "noma-sic"}, "the channel decides the layers.*layers="),
        ({"max_layers": 12}, "with max_layers the channel decides"),
        ({"no": 0.1}, "pass no with each call"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        phy.RateSplittingPrecoder(grs.Demand({k: [k] for k in range(9)}), GRID, power=1.0, **options)


def test_the_layouts_convert_in_a_graph_and_stay_arrays_outside():
    h = gaussian(np.random.default_rng(0), 3, 2, 4, 2)
    expected = np.zeros((3, 2, 1, 1, 2, 1, 8), dtype=complex)
    expected[:, :, 0, 0, :, 0][..., USED] = h.swapaxes(-1, -2)

    def there_and_back(h):
        h_freq = phy.to_h_freq(h, GRID)
        return h_freq, phy.from_h_freq(h_freq, GRID), phy.to_h_freq(h[0], GRID)

    tensor, graphs = backend.as_complex(h, "double"), [in_graph(there_and_back)]
    if not backend.ON_TORCH:
        specs = [tf.TensorSpec([None, 2, 4, 2], tf.complex128)]
        graphs.append(tf.function(there_and_back, input_signature=specs, jit_compile=True))
    for function in [there_and_back, *graphs]:
        for found, wanted in zip(function(tensor), [expected, h, expected[:1]], strict=True):
            assert isinstance(found, np.ndarray) == (function is there_and_back)
            np.testing.assert_array_equal(to_numpy(found), wanted)
