"""The information that each user's successive receiver will get from each of its layers."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real, power
from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.frame.pilots import count_pilot_symbols
from grs_sionna.link.receiving.dmrs_smoothing import expected_error
from grs_sionna.link.receiving.estimation import GainEstimate

_ESTIMATED_GAINS = 2304
"""Draws of the estimates times subcarriers. A wide band averages its errors out, and needs fewer draws."""


def dmrs_error(gain: Complex, active: Mask, w: Complex, positions: int) -> Real:
    """The mean power of the error in the unbiased estimate of each layer from DMRS, `[..., layers]`.

    Args:
        gain: in units of the user's noise, `[layers, subcarriers]` or with users in front. It holds still.
        active: where each layer is sent.
        w: the beams, `[layers, subcarriers, antennas]`, which show the bundles.
        positions: the places in the slot that have pilots.
    """
    # On a still channel the number of data symbols plays no part.
    errors = expected_error(Dmrs(active, 1, positions), gain.reshape(-1, *active.shape), w)
    return errors.reshape(gain.shape[:-1])


def predict(
    gain: Complex, active: Mask, order: Sequence[int], pilots: bool, error: Real | None = None
) -> Real:
    """One user's information in bits per Gaussian symbol: `[its layers, in order; draws; subcarriers]`.

    Args:
        gain: equally likely gains in units of the user's noise, `[samples, layers, subcarriers]`.
        active: where each layer is sent.
        pilots: whether the user estimates the gains. The draws are then of the estimate too.
        error: with pilots, the result of `dmrs_error`, in place of a whole pilot symbol for each layer.
            `gain` and `active` may then be a sample of the subcarriers.
    """
    noise = np.ones(1)
    truth = GainEstimate.of(gain, np.zeros(1), noise, active, order)
    own, disturbance = truth.gain[:, order], truth.successive(order)
    if not pilots:
        return np.asarray(np.log2(1 + power(own) / disturbance).swapaxes(0, 1))

    err_var = np.full(1, 1 / count_pilot_symbols(active)) if error is None else error[:, None]
    num_draws = max(len(gain), 16, min(_ESTIMATED_GAINS // active.shape[1], 256))
    errors = _unit_errors(num_draws, *active.shape) * np.sqrt(err_var)
    sample = np.arange(len(errors)) % len(gain)
    estimate = GainEstimate.of(gain[sample] + errors, err_var, noise, active, order)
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
