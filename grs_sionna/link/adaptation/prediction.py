"""The information that each user's successive receiver will get from each of its layers."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real, power
from grs_sionna.link.receiving.equalization import successive
from grs_sionna.link.receiving.estimation import GainEstimate

_ESTIMATED_GAINS = 2304
"""Draws of the estimates times subcarriers. A wide band averages its errors out, and needs fewer draws."""
_MOST_OVERCONFIDENCE = 2.25
"""LLRs that are all too large by a factor cost the information without bound, but a decoder only so much.
Without this limit, the draws that age most would push the rate down as the noise falls."""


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

    sample, estimate = _estimates(gain, active, order, errors)
    own, assumed, assumed_noise = own[sample], estimate.gain[:, order], estimate.successive(order)
    # What the estimate misses of a layer disturbs that layer, and stays behind when the layer is cancelled.
    missed = power(own - assumed)
    distance = disturbance[sample] + np.cumsum(missed, axis=1)
    received = distance - missed + power(own)
    return _going_by_estimate(power(assumed), assumed_noise, received, distance).swapaxes(0, 1)


def predict_streams(
    gain: Complex, active: Mask, order: Sequence[list[int]], errors: Sequence[PilotErrors] | None
) -> Real:
    """`predict` behind the equaliser of several antennas: `[its streams, in order; draws; subcarriers]`.

    Args:
        gain, errors: for each antenna, with the streams that are sent in the place of layers.
        order: the streams of each of the user's layers.
    """
    truth = (gain * active).swapaxes(1, 2)
    if errors is None:
        equalizers = successive(truth, np.ones((len(gain), 1, 1)), order)
        return np.asarray(np.log2(1 + np.concatenate([one.sinr for one in equalizers])))

    own = [s for streams in order for s in streams]
    samples, estimates = zip(
        *(_estimates(gain[a], active, own, one, a) for a, one in enumerate(errors)), strict=True
    )
    assumed = np.stack([one.gain.swapaxes(0, 1) for one in estimates])
    equalizers = successive(assumed, np.stack([one.floor for one in estimates]), order)
    left, found = truth[:, :, samples[0]], []
    for streams, equalizer in zip(order, equalizers, strict=True):
        outputs = equalizer.outputs(left)
        wanted = outputs[range(len(streams)), streams]
        received = power(equalizer.weights).sum(axis=0) + power(outputs).sum(axis=1)
        distance = received - power(wanted) + power(wanted - equalizer.gain)
        noise = np.maximum(equalizer.gain * equalizer.error, 1e-300)
        found.append(_going_by_estimate(equalizer.gain**2, noise, received, distance))
        left[:, streams] -= assumed[:, streams]
    return np.concatenate(found)


def _estimates(
    gain: Complex, active: Mask, own: Sequence[int], errors: PilotErrors, antenna: int = 0
) -> tuple[Index, GainEstimate]:
    """Draws of what one antenna makes of its pilots, and which sample of `gain` each is for."""
    err_var, (num_layers, width) = errors.variance[:, None], active.shape
    num_draws = max(len(gain), 16, min(_ESTIMATED_GAINS // width, 256))
    stretch = (np.arange(width) / np.maximum(errors.coherence, 1)[:, None]).astype(np.int64)
    unit = _unit_errors(num_draws, num_layers, width, antenna)[:, np.arange(num_layers)[:, None], stretch]
    sample = np.arange(num_draws) % len(gain)
    heard = gain[sample] + unit * np.sqrt(err_var)
    if errors.drift is not None:
        # Out of step with the gains, whose error has the same draws.
        heard += (
            np.sqrt(errors.fade) * gain[sample] + errors.drift[(np.arange(num_draws) + 1) % len(errors.drift)]
        )
    estimate = GainEstimate.of(heard, err_var, np.ones(1), active, own)
    return sample, estimate.aged(errors.drift_power, errors.fade)


def _going_by_estimate(signal: Real, noise: Real, received: Real, distance: Real) -> Real:
    """The generalised mutual information of a receiver that takes `signal` and `noise` for the true powers.

    `distance` is the power of what is `received` less what the receiver takes the symbol to give. The last
    two terms cancel where the estimate is right. The last axis is that of the subcarriers.
    """
    is_sent = signal > 0
    excess = (distance / noise * is_sent).sum(axis=-1) / np.maximum(is_sent.sum(axis=-1), 1)
    noise = noise * np.maximum(excess[..., None] / _MOST_OVERCONFIDENCE, 1.0)
    expected = signal + noise
    return np.asarray((np.log(expected / noise) + received / expected - distance / noise) / np.log(2))


@lru_cache(maxsize=16)
def _unit_errors(num_draws: int, num_layers: int, num_subcarriers: int, seed: int) -> Complex:
    shape = (num_draws, num_layers, num_subcarriers, 2)
    return np.asarray(np.random.default_rng(seed).standard_normal(shape).view(complex)[..., 0] * 0.5**0.5)
