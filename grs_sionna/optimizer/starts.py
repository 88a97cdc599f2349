"""Beams to start from: regularised zero forcing towards each layer's users."""

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real
from grs_sionna.optimizer import whitening
from grs_sionna.optimizer.rate_model import RateModel, full_power, gains, pack


class Starts:
    """Starting beams for the layers in `decodes`, `[users, layers]`."""

    def __init__(self, model: RateModel, decodes: Mask) -> None:
        self._decodes = decodes
        factors = model.factors
        num_users, _, span, width = factors.shape
        self._unit_factors = factors / np.sqrt(np.maximum(gains(model), 1e-300))[:, None, None]
        outer = np.einsum("kdin,kdjn->kijn", factors, factors.conj())
        outer = np.stack([outer.real, outer.imag], axis=1).reshape(num_users, -1)
        self._nulling = ((~decodes.T / num_users) @ outer).reshape(-1, 2, span, span, width)
        whitening.factorise(self._nulling, 1.0)

    def even(self, rng: np.random.Generator) -> Real:
        """Equal power for every beam."""
        return self.beams(rng, np.ones((self._decodes.shape[1], 1)))

    def random(self, rng: np.random.Generator) -> Real:
        return self.beams(rng, np.exp(2 * rng.standard_normal((self._decodes.shape[1], 1))), 0)

    def beams(self, rng: np.random.Generator, power: Real, alignments: int = 2) -> Real:
        """Packed beams with relative powers `[layers, subcarriers or 1]`.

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
        whitening.solve(self._nulling, w)
        return full_power(w * np.sqrt(power)[:, None, None] / _length(w, (1, 2)))


def _length(values: Real | Complex, axis: int | tuple[int, int]) -> Real:
    return np.asarray(np.sqrt((values * values.conj()).real.sum(axis=axis, keepdims=True)) + 1e-150)
