"""`LayerRates` against `evaluate`, closed forms and finite differences."""

import numpy as np
import pytest
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import to_numpy
from tests.phy.common import gaussian, in_graph

pytestmark = pytest.mark.slow

if backend.ON_TORCH:
    import torch
else:
    import tensorflow as tf

UNICAST = grs.Demand({1: [1], 2: [2], 3: [3]}, weights={1: 1.7, 3: 0.6})
MULTICAST = grs.Demand({1: [1, 3], 2: [2, 3]}, weights={1: 1.2, 2: 0.7, (1, 2): 1.5})
OBJECTIVES = ["weighted-sum", "max-min", "proportional-fair"]
ON_TENSORFLOW = pytest.mark.skipif(backend.ON_TORCH, reason="needs TensorFlow")


def draw(rates, batch_size=4):
    rng, num_users = np.random.default_rng(0), len(rates.demand.users)
    w = gaussian(rng, batch_size, len(rates.layers), 3, 2)
    w *= rng.uniform(0.2, 1, (batch_size, len(rates.layers), 1, 1))
    return gaussian(rng, batch_size, num_users, 3, 2), w, rng.uniform(0.02, 0.2, (batch_size, num_users))


def evaluated(rates, h, w, no, **options):
    items = zip(h, w, no, strict=True)
    return [grs.evaluate(rates.demand, h, w, no=no, layers=rates.layers, **options) for h, w, no in items]


def gradient(function, x):
    if backend.ON_TORCH:
        return torch.autograd.grad(function(x.requires_grad_()), x)[0]
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    return tape.gradient(value, x)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("demand", "scheme", "decoding"),
    [
        *((UNICAST, scheme, decoding) for scheme in ("noma", "1l-rs") for decoding in ("joint", "sic")),
        (UNICAST, "grs", "joint"),
        (MULTICAST, "grs", "joint"),
        (MULTICAST, "grs", "sic"),
    ],
)
def test_the_objective_is_that_of_evaluate(demand, scheme, decoding, objective):
    options = {"decoding": decoding, "objective": objective, "gap_db": 1.0}
    rates = phy.LayerRates(demand, scheme=scheme, precision="double", **options)
    h, w, no = draw(rates)
    w[0, -1] = 0
    expected = [design.objective for design in evaluated(rates, h, w, no, **options)]
    np.testing.assert_allclose(to_numpy(rates.objective(h, w, no)), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("decoding", ["joint", "sic"])
def test_the_rates_of_units_and_of_listed_layers_are_those_of_evaluate(decoding):
    options = {"decoding": decoding, "objective": "proportional-fair"}  # Its rates are unique.
    rates = phy.LayerRates(MULTICAST, layers=[(1, 2), (2,), (1,)], **options)
    h, w, no = draw(rates)
    designs = evaluated(rates, h, w, no, **options)
    of_units = [[design.rates[unit] for unit in MULTICAST.units] for design in designs]
    np.testing.assert_allclose(to_numpy(rates.unit_rates(h, w, no)), of_units, atol=2e-3)
    rates = phy.LayerRates(MULTICAST, layers=rates.layers, decoding=decoding)
    of_layers = [design.layer_rates[::-1] for design in evaluated(rates, h, w, no, decoding=decoding)]
    np.testing.assert_allclose(to_numpy(rates(h, w, no)), of_layers, atol=1e-4)


def test_with_too_many_orders_the_rates_are_under_those_of_evaluate_until_its_orders_are_given():
    rates = phy.LayerRates(UNICAST, decoding="sic", precision="double")
    h, w, no = draw(rates, 2)
    designs = evaluated(rates, h, w, no, decoding="sic")
    for item, (value, design) in enumerate(zip(to_numpy(rates.objective(h, w, no)), designs, strict=True)):
        assert 0.5 * design.objective < value <= design.objective + 1e-9
        fixed = phy.LayerRates(UNICAST, decoding="sic", decoding_order=design.decoding_order)
        assert to_numpy(fixed.objective(h, w, no))[item] == pytest.approx(design.objective, rel=1e-5)


def test_noma_does_not_split_a_unit_where_evaluate_would():
    demand = grs.Demand(MULTICAST.requests, weights={1: 5.0})
    h, w = np.ones((1, 2, 1, 1)), np.array([0, 0, 1.0]).reshape(3, 1, 1)  # One bit on the common layer.
    for scheme, expected in (("noma", [0, 0, 1]), ("grs", [1, 0, 0])):
        rates = phy.LayerRates(demand, scheme=scheme).unit_rates(h, w, 1.0)
        np.testing.assert_allclose(to_numpy(rates)[0], expected, atol=1e-6)


def test_power_domain_noma_has_the_rates_of_the_degraded_broadcast_channel():
    rates = phy.LayerRates(grs.Demand({"far": [1], "near": [2]}), scheme="noma-sic")
    h, w = np.array([1.0, 3.0]).reshape(1, 2, 1, 1), np.sqrt([0.2, 0.8]).reshape(2, 1, 1)
    expected = np.log2([1 + 0.8 / (0.2 + 0.1), 1 + 9 * 0.2 / 0.1])
    np.testing.assert_allclose(to_numpy(rates.unit_rates(h, w, 0.1))[0], expected, rtol=1e-5)


def test_a_chain_hears_the_other_clusters_as_noise():
    demand = grs.Demand({"far": [1], "near": [2], "other": [3]})
    rates = phy.LayerRates(demand, scheme="noma-clustered", clusters=[["far", "near"], ["other"]])
    assert rates.layers == ({"near"}, {"other"}, {"far", "near"})
    h, w = np.array([1.0, 3.0, 2.0]).reshape(1, 3, 1, 1), np.sqrt([0.1, 0.2, 0.7]).reshape(3, 1, 1)
    expected = np.log2([1 + 0.7 / (0.3 + 0.1), 1 + 0.9 / (1.8 + 0.1), 1 + 0.8 / (3.2 + 0.1)])
    np.testing.assert_allclose(to_numpy(rates.unit_rates(h, w, 0.1))[0], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="needs clusters here"):
        phy.LayerRates(demand, scheme="hrs")


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("decoding", ["joint", "sic"])
@pytest.mark.parametrize("demand", [MULTICAST, UNICAST, grs.Demand(UNICAST.requests)])
def test_the_gradient_agrees_with_finite_differences(demand, decoding, objective):
    rates = phy.LayerRates(demand, decoding=decoding, objective=objective, precision="double")
    h, w, no = draw(rates)

    def values(parts):
        parts = backend.as_real(parts, "double")
        return rates.objective(h, backend.to_complex(parts[0], parts[1]), no)

    x = np.stack([w.real, w.imag])
    step = np.random.default_rng(1).normal(0, 1e-6, x.shape)
    slope = to_numpy(gradient(lambda parts: backend.total(values(parts)), backend.as_real(x, "double")))
    change = to_numpy(values(x + step) - values(x - step)) / 2
    np.testing.assert_allclose((slope * step).sum(axis=(0, 2, 3, 4)), change, rtol=1e-3)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_beams_without_power_have_no_rate_and_a_finite_gradient(objective):
    rates = phy.LayerRates(MULTICAST, objective=objective)
    h, w, no = draw(rates)
    w[0], w[1, 2] = 0, 0
    assert to_numpy(rates.objective(h, w, no))[0] == 0
    slope = gradient(lambda w: backend.total(rates.objective(h, w, no)), backend.as_complex(w, "single"))
    assert np.isfinite(to_numpy(slope)).all()


def test_sionnas_layout_tiny_gains_and_every_shape_of_no():
    grid = ResourceGrid(2, 6, 30e3, num_guard_carriers=(1, 1), dc_null=True)
    rates = phy.LayerRates(MULTICAST, decoding="sic", resource_grid=grid)
    h, w, no = draw(rates)
    for given, full in ((0.1, 0.1), (no[:, 0], no[:, :1]), (no[0], no[:1]), (no, no)):
        designs = evaluated(rates, h, w, np.broadcast_to(full, no.shape), decoding="sic")
        found = rates.objective(phy.to_h_freq(h * 1e-9, grid), w, given * 1e-18)
        np.testing.assert_allclose(to_numpy(found), [design.objective for design in designs], rtol=1e-4)


@pytest.mark.parametrize("decoding", ["joint", "sic"])
def test_a_graph_gives_the_eager_values_and_gradients(decoding):
    rates = phy.LayerRates(MULTICAST, decoding=decoding, objective="proportional-fair")
    h, w, no = draw(rates)
    h, w, no = backend.as_complex(h, "single"), backend.as_complex(w, "single"), backend.as_real(no, "single")

    def both(objective, h, w, no):
        return objective(h, w, no), gradient(lambda w: backend.total(objective(h, w, no)), w)

    if backend.ON_TORCH:
        found = [both(in_graph(rates.objective), h, w, no)]
    else:
        unknown_batch = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in (h, w, no)]
        found = [
            tf.function(lambda h, w, no: both(rates.objective, h, w, no), **options)(h, w, no)
            for options in ({"jit_compile": True}, {"input_signature": unknown_batch})
        ]
    for results in found:
        for result, expected in zip(results, both(rates.objective, h, w, no), strict=True):
            np.testing.assert_allclose(to_numpy(result), to_numpy(expected), atol=1e-4)


@ON_TENSORFLOW
def test_a_graph_refuses_a_no_that_could_be_for_the_batch_or_the_users():
    rates = phy.LayerRates(MULTICAST)
    h, w, _ = draw(rates, 2)
    with pytest.raises(ValueError, match="for the batch or for the users"):
        tf.function(lambda no: rates(h, w, no))(tf.constant([0.1, 0.2]))


@pytest.mark.parametrize(
    ("h", "w", "no", "message"),
    [
        ((2, 3, 2), (3, 3, 2), 0.1, r"pass h\[None\]"),
        ((4, 3, 3, 2), (3, 3, 2), 0.1, "h has 3 users, but the demand has 2"),
        ((4, 2, 3, 2), (2, 3, 2), 0.1, "3 layers, 3 subcarriers, 2 antennas"),
        ((4, 2, 3, 2), (5, 3, 3, 2), 0.1, "w has a batch of 5, but h has 4"),
        ((4, 2, 2, 1, 2, 1, 3), (3, 3, 2), 0.1, "3 layers, 3 subcarriers, 2 antennas, streams"),
        ((4, 2, 3, 2), (3, 3, 2), np.ones(3), "no must be one number or broadcast"),
        ((4, 2, 3, 2), (3, 3, 2), 0.0, "positive"),
    ],
)
def test_bad_inputs_are_named(h, w, no, message):
    with pytest.raises(ValueError, match=message):
        phy.LayerRates(MULTICAST)(np.ones(h), np.ones(w), no)


@pytest.mark.parametrize(
    ("demand", "options", "message"),
    [
        (grs.Demand({1: [1]}, min_rates={1: 1.0}), {}, "without them"),
        (grs.Demand({k: [k] for k in range(5)}), {}, 'Use decoding="sic"'),
        (MULTICAST, {"scheme": "rsma"}, "scheme must be one of"),
        (MULTICAST, {"layers": [(1,), (2,)]}, r"none that reaches the message unit \(1,2\)"),
        (MULTICAST, {"layers": [(1, 2), (2, 1)]}, "twice"),
        (MULTICAST, {"decoding_order": {}}, 'decoding="sic" only'),
        (MULTICAST, {"decoding": "sic", "decoding_order": {1: [1]}}, "each of the layers"),
    ],
)
def test_bad_arguments_are_named(demand, options, message):
    with pytest.raises(ValueError, match=message):
        phy.LayerRates(demand, **options)


@pytest.mark.parametrize(("decoding", "objective"), [("joint", "max-min"), ("sic", "weighted-sum")])
def test_streams_have_the_rates_of_evaluate_in_both_layouts_and_their_gradient(decoding, objective):
    options = {"decoding": decoding, "objective": objective, "gap_db": 1.0}
    rates, rng = (
        phy.LayerRates(MULTICAST, rx_antennas=3, precision="double", **options),
        np.random.default_rng(0),
    )
    h, w, no = gaussian(rng, 4, 2, 5, 3, 4), gaussian(rng, 4, 3, 5, 4, 2), rng.uniform(0.02, 0.2, (4, 2))
    w[0, -1] = 0
    expected = [design.objective for design in evaluated(rates, h, w, no, rx_antennas=3, **options)]
    np.testing.assert_allclose(to_numpy(rates.objective(h, w, no)), expected, rtol=1e-5)
    h_freq, plain = h.transpose(0, 1, 3, 4, 2)[:, :, :, None, :, None], phy.LayerRates(MULTICAST, **options)
    np.testing.assert_allclose(to_numpy(plain.objective(h_freq, w, no)), expected, rtol=1e-4)
    np.testing.assert_allclose(to_numpy(plain.objective(h_freq, w[1], no))[1], expected[1], rtol=1e-4)
    with pytest.raises(ValueError, match="give the block rx_antennas"):
        plain(h, w, no)

    def value(real):
        real = backend.as_real(real, "double")
        return backend.total(rates.objective(h[1:], backend.to_complex(real, real**2), no[1:]))

    x, step = w[1:].real, rng.normal(0, 1e-6, w[1:].shape)
    slope = to_numpy(gradient(value, backend.as_real(x, "double")))
    assert (slope * step).sum() == pytest.approx(to_numpy(value(x + step) - value(x - step)) / 2, rel=1e-3)
