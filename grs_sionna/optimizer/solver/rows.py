"""The rows that a solver works on. A large joint region is generated as its rows are violated."""

from functools import cached_property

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


class Rows:
    """The working rows of a region, and the rate model on them.

    Args:
        orders: the successive decoders' orders. With `joint`, they only suggest the first rows.
    """

    def __init__(self, model: RateModel, decodes: Mask, orders: Orders, joint: bool) -> None:
        self.model, self.decodes, self.orders = model, decodes, orders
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
            worst = np.argsort(-excess, kind="stable")[:3]
            signals.append(signal[worst[excess[worst] > tolerance]])
            users.append(np.full(len(signals[-1]), k))
        region, position = self._distinct(np.concatenate(users), np.vstack(signals))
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
        caps = np.zeros(0)
        if self._size > CAPPED_BEYOND:
            if near is None or not near.any():
                near = Rows(self.model, self.decodes, self.orders, False).allocate(program, w).layer_rates
            caps = near * 1.002
        while True:
            values = self.bounds.values(w)
            signal = np.vstack([self.region.signal, np.eye(len(caps), self.decodes.shape[1], dtype=bool)])
            allocation = program.allocate(signal, np.append(values, caps))
            if self.complete or self.extend(w, allocation.layer_rates, 1e-10 * float(values.max())) is None:
                return allocation
            caps = np.minimum(caps, allocation.layer_rates[: len(caps)])

    def _distinct(self, user: Index, signal: Mask) -> tuple[Region, Index]:
        """The distinct rows, grouped by user, and the position of each given row among them."""
        own_rank = np.cumsum(self.decodes, axis=1)[user]
        key = (user << 32) + (signal << own_rank).sum(axis=1)
        _, first, position = np.unique(key, return_index=True, return_inverse=True)
        return joint_rows(self.decodes, user[first], signal[first]), position

    @cached_property
    def _whole(self) -> tuple[Region, Bounds]:
        region = joint_region(self.decodes)
        return region, self.model.on(region)

    def _suspects(self, w: Real, layer_rates: Real, tolerance: float) -> list[tuple[Mask, Real]]:
        """For each user, signal sets that include its most violated one, and by how much each is exceeded."""
        users = range(len(self.decodes))
        if self._size > SCANNED:
            return [self._minimum_norm_chains(k, w, layer_rates, tolerance) for k in users]
        region, bounds = self._whole
        excess = region.signal @ layer_rates - bounds.values(w)
        return [(region.signal[region.user == k], excess[region.user == k]) for k in users]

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
