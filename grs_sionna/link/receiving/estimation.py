"""What a receiver makes of its pilots.

`GainEstimate` is the one model of noise, interference and estimation error. The receivers demap with it, and
link adaptation predicts their decoding from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real, power
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.equalization import Equalizer, covariance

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

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a layer's symbols."""
        return self.y.shape

    def without(self, g: int, symbols: Complex) -> Self:
        """With these symbols of layer `g` cancelled."""
        return replace(self, y=self.y - self.estimate.gain[..., g, :] * symbols.reshape(self.shape))


class ArrayReception(Reception):
    """That of a user with several antennas, which are a first axis of all arrays.

    The last axis of the gains is a layer's columns, as `SentStreams` has them.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.y.shape[1:3], self.estimate.gain.shape[-1]

    def without(self, g: int, symbols: Complex) -> Self:
        return replace(self, y=self.y - self._streams(g, symbols.reshape(self.shape)).sum(axis=1))

    def equalized(self, g: int, others: Mapping[int, Real | None]) -> tuple[Complex, Real]:
        """The MMSE output for each symbol of layer `g` and its gain, scaled so that all else has power 1.

        Args:
            others: each layer that disturbs -> the variances of its symbols, or None if they are 1.
        """
        left = [
            self._streams(j, 1.0 if variances is None else np.sqrt(variances).reshape(self.shape))
            for j, variances in others.items()
        ]
        equalizer = Equalizer.of(self._streams(g), covariance(self.estimate.floor, left))
        scale = np.maximum(equalizer.gain * equalizer.error, 1e-300) ** -0.5
        y = equalizer.outputs(self.y[:, None])[:, 0] * scale
        gain = np.broadcast_to(equalizer.gain * scale, y.shape)
        return np.moveaxis(y, 0, -1).reshape(self.shape), np.moveaxis(gain, 0, -1).reshape(self.shape)

    def _streams(self, g: int, factors: Complex | Real | float = 1.0) -> Complex:
        """A layer's gains times its columns' `factors`: `[antennas, streams, slots, symbols, ...]`."""
        gain = self.estimate.gain[..., g, :] * factors
        return np.moveaxis(gain.reshape(*gain.shape[:3], self.y.shape[-1], -1), -1, 1)


def joined(frames: Sequence[Reception]) -> Reception:
    """One user's receptions of several frames, as that of one with all their slots."""
    if len(frames) == 1:
        return frames[0]
    gain = np.concatenate([one.estimate.gain for one in frames], axis=-4)
    floor = np.concatenate([one.estimate.floor for one in frames], axis=-3)
    return type(frames[0])(np.concatenate([one.y for one in frames], axis=-3), GainEstimate(gain, floor))


def receptions(
    loading: Loading, y: Complex, h_hat: Complex, err_var: Real, no: Real, ageing: Sequence[Real] = ()
) -> list[Reception]:
    """Each user's reception, from unbiased estimates. The first axes are the antennas of all users in turn.

    Args:
        y: the data elements, `[antennas, slots, symbols, subcarriers]`.
        h_hat, err_var: `[antennas, slots, symbols or 1, streams that are sent, subcarriers]`.
        no: `[antennas, slots]`, or `[antennas, slots, subcarriers]`.
        ageing: the arguments of `GainEstimate.aged`, if the channel moves.
    """
    if not loading.layers:
        return []
    no, sent, size = no.reshape(*no.shape[:2], 1, -1), loading.sent_streams, loading.rx_antennas or 1

    def estimate(a: int) -> GainEstimate:
        found = GainEstimate.of(
            h_hat[a], err_var[a], no[a], sent.active, sent.of_layers(loading.orders[a // size])
        )
        return found.aged(*(part[a] for part in ageing)) if ageing else found

    def together(first: int) -> Reception:
        parts = [estimate(a) for a in range(first, first + size)]
        gain, floor = np.stack([one.gain for one in parts]), np.stack([one.floor for one in parts])
        return ArrayReception(y[first : first + size], GainEstimate(sent.in_columns(gain), floor))

    return [Reception(y[a], estimate(a)) if size == 1 else together(a) for a in range(0, len(y), size)]
