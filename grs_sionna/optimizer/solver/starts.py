"""Beams to start from: regularised zero forcing towards each layer's users."""

from collections.abc import Iterator

import numpy as np

from grs_sionna._arrays import Complex, Mask, Real
from grs_sionna.optimizer.models.rate_model import by_layer, full_power, gains, pack
from grs_sionna.optimizer.solver import whitening
from grs_sionna.optimizer.solver.block_directions import zero_forcing
from grs_sionna.optimizer.solver.problem import Problem
from grs_sionna.optimizer.solver.streams import orthonormal, stream_powers
from grs_sionna.splitting.region import Orders, orders_by


class Starts:
    """Starting beams and decoding orders for a problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._decodes = problem, problem.splitting.decodes
        factors, gain = problem.model.factors, gains(problem.model)
        self._snr, self._streams = float(gain.mean()), problem.model.streams
        self._unit_factors = factors / np.sqrt(np.maximum(gain, 1e-300))[:, None, None]
        outer = np.einsum("kdin,kdjn->kijn", factors, factors.conj())
        self._outer = np.stack([outer.real, outer.imag], axis=1)
        # Where the layers share out the subcarriers, a beam has few users to spare.
        self._is_free = problem.allowed is None
        self.is_overloaded = self._is_free and len(self._decodes) * self._streams > factors.shape[2]
        """Whether beams cannot keep all users apart, so that local optima differ in who is served where."""

    def in_turn(self, even: Real, rng: np.random.Generator) -> Iterator[tuple[Real, Orders]]:
        """The most promising starts first, and then random ones without end."""
        problem, decodes = self._problem, self._decodes
        # A layer's users share its weight, which makes this a first guess at the price of its rows.
        price = problem.program.layer_weights / decodes.sum(axis=0) * self._is_free
        if self._is_free and problem.directions is None and self.is_overloaded and even.shape[2] > 1:
            selected = zero_forcing(problem.splitting.demand, problem.setting)
            yield full_power(selected(decodes)) + 0.01 * even, orders_by(decodes, price)
        elif self._streams > 1 and (fewer := self._selected()) is not None:
            yield fewer + 0.01 * even, orders_by(decodes, price)
        yield even, orders_by(decodes, price)
        while True:
            shaken = price * np.exp(0.5 * rng.standard_normal(len(price)))
            yield self.random(rng), orders_by(decodes, shaken)

    def with_fewer_users(self) -> Real | None:
        """Zero forcing for a sum rate of unicast, where it pays to leave out users who are alike.

        With several streams it nearly always pays to leave some out, so there this is the first start.
        """
        return self._selected() if self._streams == 1 else None

    def _selected(self) -> Real | None:
        problem, decodes = self._problem, self._decodes
        is_sdma = decodes.sum() == len(decodes) == decodes.shape[1] > (2 if self._streams == 1 else 1)
        if (
            not (is_sdma and problem.program.is_plain_sum and self._is_free)
            or self.is_overloaded
            or problem.directions is not None
        ):
            return None
        w = zero_forcing(problem.splitting.demand, problem.setting, always_selects=True)(decodes)
        return None if stream_powers(w).all() else full_power(w)

    def even(self, rng: np.random.Generator) -> Real:
        """Equal power for every beam, and every user spared the layers that it does not decode."""
        return self._beams(rng, np.ones((1, 1)), np.full(len(self._decodes), self._is_free), alignments=2)

    def random(self, rng: np.random.Generator) -> Real:
        """Local optima differ in who is spared, and in powers that range from the total down to the noise."""
        num_users, num_layers = self._decodes.shape
        power = (30.0 + self._snr) ** -(rng.random((num_layers * self._streams, 1)) ** 2)
        spared = rng.integers(2, size=num_users).astype(bool) & self._is_free
        return self._beams(rng, power, spared, alignments=int(rng.integers(3)))

    def shaken(self, w: Real, rng: np.random.Generator) -> Real:
        """The beams `w`, with some of them switched off and others begun afresh."""
        luck = rng.random((len(w), self._streams, 1, w.shape[-1])).repeat(2, axis=1)
        part = rng.uniform(0.1, 0.5)
        spared = rng.integers(2, size=len(self._decodes)).astype(bool) & self._is_free
        fresh = self._beams(rng, np.ones((1, 1)), spared, alignments=1)
        return np.where(luck < part, 0.1 * w, w) + fresh * np.where(luck > 1 - part, 0.7 / part**0.5, 0.03)

    def _beams(self, rng: np.random.Generator, power: Real, spared: Mask, alignments: int) -> Real:
        """Packed beams with relative powers `[layers x streams, 1]`, which avoid the `spared` users.

        Each beam begins as a random mix of its users' channels. Every alignment, a step of the power method,
        turns it towards the direction that they hear best. A layer's streams stay orthogonal.
        """
        num_users, rank, _, width = self._unit_factors.shape
        decodes = self._decodes.repeat(self._streams, axis=1)
        shape = (num_users, rank, decodes.shape[1], width)
        mix: Complex = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        for step in range(alignments + 1):
            mix *= decodes[:, None, :, None] / _length(mix, 1)
            target = np.einsum("kdin,kdgn->gin", self._unit_factors, mix)
            if self._streams > 1:
                target = orthonormal(target.reshape(-1, self._streams, *target.shape[1:])).reshape(
                    target.shape
                )
            if step < alignments:
                mix = np.einsum("kdin,gin->kdgn", self._unit_factors.conj(), target)
        w = pack(target + 1e-30)  # A layer whose users hear nothing still needs a direction.
        nulling = np.tensordot((spared & ~decodes.T) / (num_users * self._streams), self._outer, axes=1)
        whitening.factorise(nulling, 1.0)
        whitening.solve(nulling, w)
        return by_layer(full_power(w * np.sqrt(power)[:, None, None] / _length(w, (1, 2))), self._streams)


def _length(values: Real | Complex, axis: int | tuple[int, int]) -> Real:
    return np.asarray(np.sqrt((values * values.conj()).real.sum(axis=axis, keepdims=True)) + 1e-150)
