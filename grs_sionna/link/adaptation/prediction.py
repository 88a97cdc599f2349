"""The information that each user's successive receiver will get from each of its layers."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real, power
from grs_sionna.link.receiving.estimation import GainEstimate

_ESTIMATED_GAINS = 2304
"""Draws of the estimates times subcarriers. A wide band averages its errors out, and needs fewer draws."""


class PilotErrors(NamedTuple):
    """What one user's estimates will miss, in units of its noise.

    Attributes:
        variance: that of the noise in each layer's unbiased estimate, `[layers]`.
        coherence: over how many neighbouring subcarriers smoothing makes that noise alike, `[layers]`.
        drift: draws of the random error of a moving channel, `[samples, layers, subcarriers]`.
        drift_power, fade: the arguments of `GainEstimate.aged`.
    """

    variance: Real
    coherence: Real
    drift: Complex | None = None
    drift_power: Real = np.zeros(1)
    fade: Real = np.zeros(1)


def predict(gain: Complex, active: Mask, order: Sequence[int], errors: PilotErrors | None) -> Real:
    """One user's information in bits per Gaussian symbol: `[its layers, in order; draws; subcarriers]`.

    Args:
        gain: equally likely gains in units of the user's noise, `[samples, layers, subcarriers]`.
        active: where each layer is sent.
        errors: None if the user knows the gains. Otherwise the draws are of its estimate too.
    """
    noise = np.ones(1)
    truth = GainEstimate.of(gain, np.zeros(1), noise, active, order)
    own, disturbance = truth.gain[:, order], truth.successive(order)
    if errors is None:
        return np.asarray(np.log2(1 + power(own) / disturbance).swapaxes(0, 1))

    err_var, (num_layers, width) = errors.variance[:, None], active.shape
    num_draws = max(len(gain), 16, min(_ESTIMATED_GAINS // width, 256))
    stretch = (np.arange(width) / np.maximum(errors.coherence, 1)[:, None]).astype(np.int64)
    unit = _unit_errors(num_draws, num_layers, width)[:, np.arange(num_layers)[:, None], stretch]
    sample = np.arange(num_draws) % len(gain)
    heard = gain[sample] + unit * np.sqrt(err_var)
    if errors.drift is not None:
        # Out of step with the gains, whose error has the same draws.
        heard += (
            np.sqrt(errors.fade) * gain[sample] + errors.drift[(np.arange(num_draws) + 1) % len(errors.drift)]
        )
    estimate = GainEstimate.of(heard, err_var, noise, active, order).aged(errors.drift_power, errors.fade)
    own, assumed, assumed_noise = own[sample], estimate.gain[:, order], estimate.successive(order)
    # What the estimate misses of a layer disturbs that layer, and stays behind when the layer is cancelled.
    missed = power(own - assumed)
    distance = disturbance[sample] + np.cumsum(missed, axis=1)
    received = distance - missed + power(own)
    # The generalised mutual information of a receiver that goes by its estimate. The last two terms cancel
    # where the estimate is right.
    expected = power(assumed) + assumed_noise
    nats = np.log(expected / assumed_noise) + received / expected - distance / assumed_noise
    return np.asarray(nats.swapaxes(0, 1) / np.log(2))


@lru_cache(maxsize=8)
def _unit_errors(num_draws: int, num_layers: int, num_subcarriers: int) -> Complex:
    shape = (num_draws, num_layers, num_subcarriers, 2)
    return np.asarray(np.random.default_rng(0).standard_normal(shape).view(complex)[..., 0] * 0.5**0.5)
