"""Beams to start from: regularised zero forcing towards each layer's users."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna._compiled import as_written
from grs_sionna.optimizer.models.octets import WIDTH, get, most, put, root
from grs_sionna.optimizer.models.rate_model import by_layer, each_stream, full_power
from grs_sionna.optimizer.solver import whitening
from grs_sionna.optimizer.solver.block_directions import zero_forcing
from grs_sionna.optimizer.solver.problem import Problem
from grs_sionna.optimizer.solver.streams import as_streams, orthonormal, packed, stream_powers


class Start(NamedTuple):
    """Packed beams, and the prices from which `orders_by` makes the decoding orders.

    Attributes:
        reached: if the beams are the end of a run, its own estimate of the objective.
    """

    w: Real
    price: Real
    reached: float | None = None


class Starts:
    """Starting beams and decoding orders for a problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._decodes = problem, problem.splitting.decodes
        self._snr, self._streams = problem.setting.mean_gain, problem.model.streams
        self._hears = np.ascontiguousarray(self._decodes.repeat(self._streams, axis=1))
        self._leaks = ~self._hears.T / (len(self._decodes) * self._streams)
        # Where the layers share out the subcarriers, a beam has few users to spare.
        self._is_free = problem.allowed is None
        self.is_overloaded = (
            self._is_free and len(self._decodes) * self._streams > problem.model.basis.shape[2]
        )
        """Whether beams cannot keep all users apart, so that local optima differ in who is served where."""

    def in_turn(self, even: Real, rng: np.random.Generator) -> Iterator[Start]:
        """The most promising starts first, and then random ones without end."""
        yield from (Start(w, self._price) for w in self._promising(even))
        while True:
            price = self._shaken_prices(rng, 1)[0]
            yield Start(self.random(rng), price)

    def in_batches(self, even: Real, rng: np.random.Generator, size: int) -> Iterator[tuple[Real, Real]]:
        """Such starts for one subcarrier and stream: their beams and their prices, `size` of each at once."""
        first = list(self._promising(even))
        while True:
            w, prices = self._several(rng, size), self._shaken_prices(rng, size)
            for n, promising in enumerate(first[:size]):
                w[n], prices[n] = promising, self._price
            first = first[size:]
            yield w, prices

    @cached_property
    def _price(self) -> Real:
        """A layer's users share its weight, which makes this a first guess at the price of its rows."""
        return np.asarray(self._problem.program.layer_weights / self._decodes.sum(axis=0) * self._is_free)

    def _shaken_prices(self, rng: np.random.Generator, number: int) -> Real:
        return self._price * np.exp(0.5 * rng.standard_normal((number, len(self._price))))

    def _promising(self, even: Real) -> Iterator[Real]:
        problem = self._problem
        if self._is_free and problem.directions is None and self.is_overloaded and even.shape[2] > 1:
            selected = zero_forcing(problem.splitting.demand, problem.setting)
            yield full_power(selected(self._decodes)) + 0.01 * even
        elif self._streams > 1 and (fewer := self._selected()) is not None:
            yield fewer + 0.01 * even
        yield even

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
        selection = zero_forcing(problem.splitting.demand, problem.setting, always_selects=True)
        if selection.serves_all:
            return None
        w = selection(decodes)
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

    def _several(self, rng: np.random.Generator, number: int) -> Real:
        """So many `random` starts for one subcarrier and stream, made as if they were subcarriers."""
        setting, (num_users, num_layers) = self._problem.setting, self._decodes.shape
        factors = setting.unit_factors.repeat(number, axis=-1)
        mix = rng.standard_normal((num_users, factors.shape[1], num_layers, 2, number))
        steps = np.empty((3, num_layers, 2, factors.shape[3], number))
        for step, w in enumerate(steps):
            w[:] = steps[step - 1]
            _align(factors, self._hears, mix, w, step > 0)
        w = np.choose(rng.integers(len(steps), size=number), steps)
        w[:, 0] += 1e-30
        spared = rng.integers(2, size=(num_users, number))
        nulling = setting.moments.T @ (self._leaks[:, :, None] * spared)
        _spare(nulling.reshape(*w.shape[:3], -1, number), w, np.ones(num_layers))
        power = (30.0 + self._snr) ** -(rng.random((num_layers, 1, 1, number)) ** 2)
        return np.asarray((w * np.sqrt(power / power.sum(axis=0))).transpose(3, 0, 1, 2)[..., None])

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
        setting = self._problem.setting
        (num_users, rank, _, span, width), num_beams = setting.unit_factors.shape, len(self._leaks)
        mix = rng.standard_normal((num_users, rank, num_beams, width, 2)).swapaxes(3, 4).copy()
        w = np.empty((num_beams, 2, span, width))
        for step in range(alignments + 1):
            _align(setting.unit_factors, self._hears, mix, w, step > 0)
            if self._streams > 1:
                w = each_stream(packed(orthonormal(as_streams(by_layer(w, self._streams)))))
        w[:, 0] += 1e-30  # A layer whose users hear nothing still needs a direction.
        nulling = (self._leaks * spared).dot(setting.moments).reshape(num_beams, 2, span, span, width)
        _spare(nulling, w, np.zeros(num_beams) + power[:, 0])
        return by_layer(full_power(w), self._streams)


@as_written
def _align(factors: Real, hears: Mask, mix: Real, w: Real, follows_beams: bool) -> None:
    """Make each beam the sum of a unit `mix` of each of its users' `factors`.

    If it `follows_beams`, the mix `[users, rank, beams, 2, subcarriers]` is what the users hear of `w`.
    """
    num_users, rank, _, span, width = factors.shape
    for g in range(len(w)):
        for n in range(0, width, WIDTH):
            for k in range(num_users):
                for d in range(rank if follows_beams and hears[k, g] else 0):
                    re = im = most(0.0, 0.0)
                    for i in range(span):
                        p, q = get(factors, (k, d, 0, i, n)), get(factors, (k, d, 1, i, n))
                        u, v = get(w, (g, 0, i, n)), get(w, (g, 1, i, n))
                        re, im = re + (p * u + q * v), im + (p * v - q * u)
                    put(mix, (k, d, g, 0, n), re)
                    put(mix, (k, d, g, 1, n), im)
            for i in range(span):
                re = im = most(0.0, 0.0)
                for k in range(num_users):
                    if hears[k, g]:
                        own_re = own_im = square = most(0.0, 0.0)
                        for d in range(rank):
                            p, q = get(factors, (k, d, 0, i, n)), get(factors, (k, d, 1, i, n))
                            u, v = get(mix, (k, d, g, 0, n)), get(mix, (k, d, g, 1, n))
                            own_re, own_im = own_re + (p * u - q * v), own_im + (p * v + q * u)
                            square = square + (u * u + v * v)
                        share = 1.0 / (root(square) + 1e-150)
                        re, im = re + share * own_re, im + share * own_im
                put(w, (g, 0, i, n), re)
                put(w, (g, 1, i, n), im)


@as_written
def _spare(nulling: Real, w: Real, power: Real) -> None:
    """Multiply each beam by the inverse of `nulling + I`, and give it its layer's `power`."""
    whitening.factorise(nulling, 1.0)
    whitening.solve(nulling, w)
    for g in range(len(w)):
        for n in range(0, w.shape[3], WIDTH):
            square = most(0.0, 0.0)
            for i in range(w.shape[2]):
                u, v = get(w, (g, 0, i, n)), get(w, (g, 1, i, n))
                square = square + (u * u + v * v)
            factor = math.sqrt(power[g]) / (root(square) + 1e-150)
            for i in range(w.shape[2]):
                put(w, (g, 0, i, n), factor * get(w, (g, 0, i, n)))
                put(w, (g, 1, i, n), factor * get(w, (g, 1, i, n)))
