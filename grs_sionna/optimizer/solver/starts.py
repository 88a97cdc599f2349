"""Beams to start from: regularised zero forcing towards each layer's users."""

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real
from grs_sionna.optimizer.models.rate_model import RateModel, full_power, gains, pack
from grs_sionna.optimizer.solver import whitening


class Starts:
    """Starting beams for the layers in `decodes`, `[users, layers]`."""

    def __init__(self, model: RateModel, decodes: Mask) -> None:
        self._decodes = decodes
        factors, gain = model.factors, gains(model)
        self._snr = float(gain.mean())
        self._unit_factors = factors / np.sqrt(np.maximum(gain, 1e-300))[:, None, None]
        outer = np.einsum("kdin,kdjn->kijn", factors, factors.conj())
        self._outer = np.stack([outer.real, outer.imag], axis=1)

    def even(self, rng: np.random.Generator) -> Real:
        """Equal power for every beam, and every user spared the layers that it does not decode."""
        num_users, num_layers = self._decodes.shape
        return self._beams(rng, np.ones((num_layers, 1)), np.ones(num_users, dtype=bool), alignments=2)

    def random(self, rng: np.random.Generator) -> Real:
        """Local optima differ in who is spared, and in powers that range from the total down to the noise."""
        num_users, num_layers = self._decodes.shape
        power = (30.0 + self._snr) ** -(rng.random((num_layers, 1)) ** 2)
        spared = rng.integers(2, size=num_users).astype(bool)
        return self._beams(rng, power, spared, alignments=int(rng.integers(3)))

    def _beams(self, rng: np.random.Generator, power: Real, spared: Mask, alignments: int) -> Real:
        """Packed beams with relative powers `[layers, 1]`, which avoid the `spared` users.

        Each beam begins as a random mix of its users' channels. Every alignment, a step of the power method,
        turns it towards the direction that they hear best.
        """
        num_users, rank, _, width = self._unit_factors.shape
        shape = (num_users, rank, self._decodes.shape[1], width)
        mix: Complex = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        for step in range(alignments + 1):
            mix *= self._decodes[:, None, :, None] / _length(mix, 1)
            target = np.einsum("kdin,kdgn->gin", self._unit_factors, mix)
            if step < alignments:
                mix = np.einsum("kdin,gin->kdgn", self._unit_factors.conj(), target)
        w = pack(target + 1e-30)  # A layer whose users hear nothing still needs a direction.
        nulling = np.tensordot((spared & ~self._decodes.T) / num_users, self._outer, axes=1)
        whitening.factorise(nulling, 1.0)
        whitening.solve(nulling, w)
        return full_power(w * np.sqrt(power)[:, None, None] / _length(w, (1, 2)))


def _length(values: Real | Complex, axis: int | tuple[int, int]) -> Real:
    return np.asarray(np.sqrt((values * values.conj()).real.sum(axis=axis, keepdims=True)) + 1e-150)
