"""Channel, precoder and demapper inside a model that trains its beams."""

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid

from grs_sionna import phy
from grs_sionna.fading import one_ring
from grs_sionna.phy import _backend as backend
from tests.phy.common import gaussian

pytestmark = pytest.mark.slow

if backend.ON_TORCH:
    import torch
else:
    import tensorflow as tf

GRID = ResourceGrid(2, 4, 30e3, num_streams_per_tx=2)
START = gaussian(np.random.default_rng(0), 2, 4, 4) / np.sqrt(8)


def rate_of_the_first_layer(precision):
    """A function from the beams' real and imaginary parts to the BICM rate at one user, in bits."""
    model = phy.CorrelatedRayleigh(one_ring(4, [30], 10), GRID, precision=precision)
    generate, apply = GenerateOFDMChannel(model, GRID, precision=precision), ApplyOFDMChannel(precision)
    source, mapper = BinarySource(precision=precision), Mapper("qam", 4, precision=precision)
    precoder, demapper = phy.LayerPrecoder(GRID, precision=precision), phy.LayerDemapper(4, 4, precision)

    def rate(parts):
        parts = parts * (4 / backend.total(parts**2)) ** 0.5
        w, no = backend.to_complex(parts[0], parts[1]), backend.as_real(0.1, precision)
        bits, h_freq = source([256, 1, 2, 2, 16]), generate(256)
        y = apply(precoder(mapper(bits), w), h_freq, no)[:, 0, 0]
        gain = backend.transpose(precoder.effective_channel(h_freq, w)[:, 0, 0, 0], [0, 2, 3, 1])
        signed = demapper(y, gain, no, 4) * (1 - 2 * backend.reshape(bits[:, 0, 0], [256, 2, 4, 4]))
        return 4 - backend.total(backend.log(1 + backend.exp(signed))) / (256 * 8 * float(np.log(2)))

    return rate


def with_gradient(function, precision, xla=False):
    """A function from an array to the value and the gradient."""

    def on_tensorflow(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = function(x)
        return value, tape.gradient(value, x)

    def on_torch(x):
        value = function(x.requires_grad_())
        return value, torch.autograd.grad(value, x)[0]

    both = on_torch if backend.ON_TORCH else on_tensorflow
    both = tf.function(both, jit_compile=True) if xla else both
    return lambda x: [backend.to_numpy(y) for y in both(backend.as_real(x, precision))]


def test_the_gradient_agrees_with_finite_differences():
    evaluate = with_gradient(rate_of_the_first_layer("double"), "double")
    x, step = np.stack([START.real, START.imag]), np.random.default_rng(1).normal(0, 1e-6, (2, 2, 4, 4))
    results = []
    for point in (x - step, x, x + step):
        config.seed = 2
        results.append(evaluate(point))
    (below, _), (_, gradient), (above, _) = results
    assert (above - below) / 2 == pytest.approx((gradient * step).sum(), rel=1e-4)


@pytest.mark.parametrize("xla", [False] if backend.ON_TORCH else [False, True])
def test_a_gradient_step_through_the_precoder_raises_the_rate(xla):
    evaluate = with_gradient(rate_of_the_first_layer("single"), "single", xla)
    x = np.stack([START.real, START.imag])
    before, gradient = evaluate(x)
    after, _ = evaluate(x + 0.3 * gradient)
    assert after > before + 0.3  # The estimates vary by about 0.04.


def test_beams_given_as_a_variable_are_trained():
    ones = backend.as_complex(np.ones((1, 1, 2, 2, 4)), "single")
    if backend.ON_TORCH:
        precoder = phy.LayerPrecoder(GRID, torch.nn.Parameter(backend.as_complex(START, "single")))
        precoder(ones).real.sum().backward()
        (gradient,) = (parameter.grad for parameter in precoder.parameters())
    else:
        w = tf.Variable(START.astype(np.complex64))
        precoder = phy.LayerPrecoder(GRID, w)
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(tf.math.real(precoder(ones)))
        gradient = tape.gradient(total, w)
    np.testing.assert_allclose(backend.to_numpy(gradient), np.full(START.shape, 2))
