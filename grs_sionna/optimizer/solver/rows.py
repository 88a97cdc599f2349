"""The rows that a solver works on. A large joint region is generated as its rows are violated."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from grs_sionna._arrays import Index, Mask, Real
from grs_sionna.optimizer.models.rate_model import Bounds, RateModel
from grs_sionna.splitting.allocation import Allocation, RateProgram
from grs_sionna.splitting.region import Orders, Region, joint_region, joint_rows, sic_region

WRITTEN_OUT = 64
"""A joint region up to this many rows is used whole."""
SCANNED = 2100
"""Up to this many rows, violated ones are found by evaluating all."""
CAPPED_BEYOND = SCANNED
"""The rows from which `allocate` settles for rates near those of a run."""


class WholeRegion:
    """All rows of a joint region, to be scanned for violated ones. They are built when first needed."""

    def __init__(self, model: RateModel, decodes: Mask) -> None:
        self._model, self._decodes = model, decodes

    def suspects(self, w: Real, layer_rates: Real) -> list[tuple[Mask, Real]]:
        """For each user, all signal sets, and by how much each is exceeded."""
        signal, counted, bounds, of_users = self._rows
        excess = counted @ layer_rates - bounds.values(w)
        return [(signal[own], excess[own]) for own in of_users]

    @cached_property
    def _rows(self) -> tuple[Mask, Real, Bounds, list[slice]]:
        region = joint_region(self._decodes)
        ends = region.user.searchsorted(np.arange(len(self._decodes) + 1)).tolist()
        of_users = [slice(*pair) for pair in pairwise(ends)]
        return region.signal, region.signal.astype(float), self._model.on(region), of_users


class Rows:
    """The working rows of a region, and the rate model on them.

    Args:
        orders: the successive decoders' orders. With `joint`, they only suggest the first rows.
        whole: one that other runs on this region have used.
    """

    def __init__(
        self, model: RateModel, decodes: Mask, orders: Orders, joint: bool, whole: WholeRegion | None = None
    ) -> None:
        self.model, self.decodes, self.orders = model, decodes, orders
        self._whole = whole or WholeRegion(model, decodes)
        self._size = sum(2 ** len(order) - 1 for order in orders) if joint else 0
        self.complete = self._size <= WRITTEN_OUT
        self.region: Region
        if not joint:
            self.region = sic_region(orders, decodes.shape[1])
        elif self.complete:
            self.region = joint_region(decodes)
        else:
            alone = sic_region(orders, decodes.shape[1])
            with_later = alone.signal | (alone.noise & decodes[alone.user])
            self.region = self._distinct(np.tile(alone.user, 2), np.vstack([alone.signal, with_later]))[0]
        self.bounds: Bounds = model.on(self.region)

    def extend(self, w: Real, layer_rates: Real, tolerance: float) -> Index | None:
        """Add rows that the rates exceed by more than `tolerance`. If there were any, return where the
        old rows went."""
        if self.complete:
            return None
        users, signals = [self.region.user], [self.region.signal]
        for k, (signal, excess) in enumerate(self._suspects(w, layer_rates, tolerance)):
            violated = (excess > tolerance).nonzero()[0]
            if len(violated):
                signals.append(signal[violated[(-excess[violated]).argsort(kind="stable")[:3]]])
                users.append(np.full(len(signals[-1]), k))
        if len(users) == 1:
            return None
        region, position = self._distinct(np.concatenate(users), np.concatenate(signals))
        if len(region) == len(self.region):
            return None
        position = position[: len(self.region)]
        self.region, self.bounds = region, self.model.on(region)
        return position

    def allocate(self, program: RateProgram, w: Real, near: Real | None = None) -> Allocation:
        """The best rates that the whole region allows with beams `w`.

        A region too large to scan would take hundreds of rounds, each with other rows violated. There the
        layers' rates only come down from those `near` the answer, by default those of successive decoding.
        """
        if self.complete:
            return program.allocate(self.region.signal, self.bounds.values(w))
        caps = np.zeros(0)
        if self._size > CAPPED_BEYOND:
            if near is None or not near.any():
                near = Rows(self.model, self.decodes, self.orders, False).allocate(program, w).layer_rates
            caps = near * 1.002
        while True:
            values = self.bounds.values(w)
            signal = np.vstack([self.region.signal, np.eye(len(caps), self.decodes.shape[1], dtype=bool)])
            allocation = program.allocate(signal, np.append(values, caps))
            if self.extend(w, allocation.layer_rates, 1e-10 * float(values.max())) is None:
                return allocation
            caps = np.minimum(caps, allocation.layer_rates[: len(caps)])

    def _distinct(self, user: Index, signal: Mask) -> tuple[Region, Index]:
        """The distinct rows, grouped by user, and the position of each given row among them."""
        own_rank = np.cumsum(self.decodes, axis=1)[user]
        key = (user << 32) + (signal << own_rank).sum(axis=1)
        _, first, position = np.unique(key, return_index=True, return_inverse=True)
        return joint_rows(self.decodes, user[first], signal[first]), position

    def _suspects(self, w: Real, layer_rates: Real, tolerance: float) -> list[tuple[Mask, Real]]:
        """For each user, signal sets that include its most violated one, and by how much each is exceeded."""
        if self._size <= SCANNED:
            return self._whole.suspects(w, layer_rates)
        return [self._minimum_norm_chains(k, w, layer_rates, tolerance) for k in range(len(self.decodes))]

    def _minimum_norm_chains(self, k: int, w: Real, layer_rates: Real, tolerance: float) -> tuple[Mask, Real]:
        """Find a user's most violated row with the Fujishige-Wolfe algorithm.

        The slack `bound(X) - rate(X)` is submodular in the signal set X. Each step evaluates one chain of
        sets, which is a corner of the slack's base polytope. The negative entries of any point in that
        polytope sum to a lower bound on the slack, so the search ends with a proof.
        """
        own = np.flatnonzero(self.decodes[k])
        chains, excesses = [], []

        def corner(point: Real) -> Real:
            order = np.argsort(point, kind="stable")
            signal = np.zeros((len(own), self.decodes.shape[1]), dtype=bool)
            signal[:, own[order]] = np.tri(len(own), dtype=bool)
            chain = joint_rows(self.decodes, np.full(len(own), k), signal)
            slack = self.model.on(chain).values(w) - signal @ layer_rates
            chains.append(signal)
            excesses.append(-slack)
            return np.asarray(np.diff(slack, prepend=0.0)[np.argsort(order)])

        point = corner(-layer_rates[own])
        corners, mix = point[None], np.ones(1)
        for _ in range(40 * len(own)):
            worst = max(0.0, max(float(excess.max()) for excess in excesses))
            if -np.minimum(point, 0.0).sum() <= max(tolerance, 1.2 * worst):
                break
            corners, mix = _nearest_mix(np.vstack([corners, corner(point)]), np.append(mix, 0.0))
            point, before = mix @ corners, point
            if point @ point >= before @ before:
                break
        signal, first = np.unique(np.vstack(chains), axis=0, return_index=True)
        return signal, np.concatenate(excesses)[first]


def _nearest_mix(corners: Real, mix: Real) -> tuple[Real, Real]:
    """Wolfe's inner cycle: move the convex weights `mix` towards the origin, dropping corners on the way."""
    while True:
        offsets = np.linalg.lstsq((corners[1:] - corners[0]).T, -corners[0], rcond=None)[0]
        target = np.append(1.0 - offsets.sum(), offsets)
        if (target >= 0).all():
            return corners, target
        reach = np.divide(mix, mix - target, out=np.full_like(mix, np.inf), where=target < 0)
        keep = np.arange(len(mix)) != reach.argmin()
        corners, mix = corners[keep], np.maximum(mix + reach.min() * (target - mix), 0.0)[keep]
