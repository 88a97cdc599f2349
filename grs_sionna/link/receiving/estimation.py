"""What a receiver makes of its pilots.

`GainEstimate` is the one model of noise, interference and estimation error. The receivers demap with it, and
link adaptation predicts their decoding from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real, power
from grs_sionna.link.frame.loading import Loading

_STANDS_OUT = 6.0
"""An estimate with more than this many times the power of its error is taken to be more than error."""


@dataclass(frozen=True, eq=False)
class GainEstimate:
    """What a user takes the layers' gains to be. Leading axes are slots, symbols or samples.

    Attributes:
        gain: the mean of each layer's gain, `[..., layers, subcarriers]`; 0 where a layer is not sent.
        floor: the power of the noise and of what `gain` misses of all layers, `[..., subcarriers]`. It stays
            behind when a layer is cancelled.
    """

    gain: Complex
    floor: Real

    @classmethod
    def of(cls, h_hat: Complex, err_var: Real, no: Real, active: Mask, own: Sequence[int]) -> "GainEstimate":
        """From unbiased estimates, such as least squares gives, whose power includes that of their error.

        Each is shrunk by the share of it that is error, as the layer's mean power shows on the subcarriers
        of the user's `own` layers. So a layer that the beams keep from the user adds nothing to its noise.
        """
        gain = h_hat * active
        if not np.any(err_var):
            return cls(gain, np.broadcast_to(no, gain[..., 0, :].shape))
        counted, heard = active & active[list(own)].any(axis=0), power(gain)
        mean = ((heard - err_var) * counted).sum(axis=-1) / np.maximum(counted.sum(axis=-1), 1)
        prior = np.maximum(np.maximum(mean, 0.0)[..., None], heard - _STANDS_OUT * err_var)
        trust = prior / np.maximum(prior + err_var, 1e-300)
        return cls(trust * gain, no + (trust * err_var * active).sum(axis=-2))

    def aged(self, drift: Real, fade: Real) -> "GainEstimate":
        """With an error on each gain that has the power `drift`, and the share `fade` of the gain's."""
        return GainEstimate(self.gain, self.floor + (drift + fade * power(self.gain)).sum(axis=-2))

    def disturbance(self, layers: Sequence[int]) -> Real:
        """The floor, and the power of `layers`, which count as noise: `[..., subcarriers]`."""
        return np.asarray(self.floor + power(self.gain[..., list(layers), :]).sum(axis=-2))

    def successive(self, order: Sequence[int]) -> Real:
        """The `disturbance` of each layer in `order` after those before it are cancelled, on axis -2."""
        others = self.disturbance([g for g in range(self.gain.shape[-2]) if g not in order])
        later = np.zeros(self.gain[..., list(order), :].shape)
        later[..., :-1, :] = np.cumsum(power(self.gain[..., list(order[:0:-1]), :]), axis=-2)[..., ::-1, :]
        return np.asarray(others[..., None, :] + later)


@dataclass(frozen=True, eq=False)
class Reception:
    """What one user has of a frame: its data elements `[slots, symbols, subcarriers]`, and their gains."""

    y: Complex
    estimate: GainEstimate


def receptions(loading: Loading, y: Complex, h_hat: Complex, err_var: Real, no: Real) -> list[Reception]:
    """Each user's reception, from unbiased estimates.

    Args:
        y: the data elements, `[users, slots, symbols, subcarriers]`.
        h_hat, err_var: `[users, slots, symbols or 1, layers, subcarriers]`.
        no: `[users, slots]`, or `[users, slots, subcarriers]`.
    """
    if not loading.layers:
        return []
    no = no.reshape(*no.shape[:2], 1, -1)
    return [
        Reception(y[k], GainEstimate.of(h_hat[k], err_var[k], no[k], loading.active, order))
        for k, order in enumerate(loading.orders)
    ]
