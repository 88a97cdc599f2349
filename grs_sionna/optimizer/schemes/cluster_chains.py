"""Clustered NOMA with chains of its own on each subcarrier.

As in `chains.py`, equal groups count as one layer only where their users are chained alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.optimizer.models.rate_model import gains
from grs_sionna.optimizer.schemes import chains
from grs_sionna.optimizer.solver.climber import FIRM, Climber, Peak
from grs_sionna.optimizer.solver.problem import Setting, Solution
from grs_sionna.splitting.clusters import Clusters
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.limits import MAX_LAYERS
from grs_sionna.splitting.region import orders_by
from grs_sionna.splitting.schemes import Splitting, tails_of

Pattern = tuple[tuple[User, ...], ...]
"""The chains on a subcarrier, each with its weakest user first. Users who are in none get nothing there."""

_FAINT = 1e-3
"""A beam with under this share of its unit's greatest power is taken to be off."""
_SHARES = (1.0, 0.5, 0.25)
"""Of the subcarriers that promise a gain, the shares that are changed in turn until a run confirms one."""
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Mixture:
    """A local optimum, and the pattern on each of its subcarriers."""

    peak: Peak
    patterns: Sequence[Pattern]

    @property
    def score(self) -> float:
        return self.peak.score

    def merged(self, setting: Setting) -> Solution:
        """The solution with one layer for each group."""
        old, new = self.peak.solution, chains.merged(setting, self.peak.solution)
        index = [new.splitting.layers.index(layer) for layer in old.splitting.layers]
        return replace(new, orders=tuple(tuple(dict.fromkeys(index[g] for g in own)) for own in old.orders))


@dataclass(frozen=True)
class Mixer:
    """Makes runs with a pattern for each subcarrier."""

    setting: Setting
    demand: Demand
    tolerance: float

    def mix(self, pool: Sequence[Mixture]) -> Mixture:
        """Give each subcarrier the pattern and beams that earn most there, at the prices of the best."""
        best = max(pool, key=lambda one: one.score)
        for _ in range(_ROUNDS):
            sources = [best, *pool]
            merits = np.array([chains.merit(one.peak, best.peak) for one in sources])
            gain = merits.max(axis=0) - merits[0]
            for share in _SHARES:
                least = np.quantile(gain[gain > 0], 1 - share) if gain.any() else np.inf
                trial = self._from_sources(
                    sources, np.where(gain >= least, merits.argmax(axis=0), 0).tolist()
                )
                if (trial and trial.score > best.score) or np.count_nonzero(gain >= least) <= 1:
                    break
            if trial is None or trial.score <= best.score:
                break
            before, best = best.score, trial
            if best.score <= before + self.tolerance * abs(before):
                break
        return best

    def chained(self, solution: Solution, clusters: Clusters) -> Mixture | None:
        """A run from any solution's beams. Who decodes more there, or else hears more, is stronger."""
        depth = solution.splitting.decodes.astype(int) @ _is_on(solution.w)
        patterns = []
        for ranked in np.lexsort((gains(self.setting.model).T, depth.T)):
            users = [self.demand.users[k] for k in ranked]
            patterns.append(tuple(tuple(user for user in users if user in cluster) for cluster in clusters))
        return self._climb(patterns, _unit_beams(solution), 1.0)

    def _from_sources(self, sources: Sequence[Mixture], chosen: list[int]) -> Mixture | None:
        beams = {i: _unit_beams(sources[i].peak.solution) for i in set(chosen)}
        return self._climb(
            [sources[i].patterns[n] for n, i in enumerate(chosen)],
            np.stack([beams[i][..., n] for n, i in enumerate(chosen)], axis=-1),
            FIRM,
        )

    def _climb(self, patterns: Sequence[Pattern], beams: Real, firmness: float) -> Mixture | None:
        """A run from the units' `beams`. None if that would take too many layers, or none."""
        demand, is_on = self.demand, _is_on(beams)
        places: dict[tuple[Pattern, int], list[int]] = {}
        served = []
        for n, pattern in enumerate(patterns):
            # A user without a beam has no reason to decode the others'.
            users: Group = frozenset().union(*(demand.units[u] for u in np.flatnonzero(is_on[:, n])))
            served.append(tuple(tuple(user for user in chain if user in users) for chain in pattern))
            for u in np.flatnonzero(is_on[:, n]).tolist():
                places.setdefault(
                    (tuple(sorted(tails_of(demand.units[u], served[n]), key=self._first)), u), []
                ).append(n)
        if not places:
            return None
        for u in np.flatnonzero(~is_on.any(axis=1)).tolist():
            places[tuple((demand.users[k],) for k in demand.positions(demand.units[u])), u] = []
        groups = {tails: frozenset[User]().union(*tails) for tails, _ in places}
        if len(groups) > MAX_LAYERS:
            return None
        rank = {group: position for position, group in enumerate(demand.ordered(groups.values()))}
        index = {tails: g for g, tails in enumerate(sorted(groups, key=lambda tails: rank[groups[tails]]))}
        carries = np.zeros((len(demand.units), len(index)), dtype=bool)
        w = np.zeros((len(index), *beams.shape[1:]))
        for (tails, u), subcarriers in places.items():
            carries[u, index[tails]] = True
            w[index[tails]][..., subcarriers] += beams[u][..., subcarriers]
        splitting = Splitting(demand, tuple(groups[tails] for tails in index), carries)
        allowed = np.asarray(w.any(axis=(1, 2)))
        problem = self.setting.problem(splitting, allowed=allowed)
        if problem.directions is not None and not (problem.directions * allowed[:, None, None]).any():
            return None  # Zero forcing has switched all of these beams off.
        orders = orders_by(splitting.decodes, -self._depths(list(index), splitting.layers))
        return Mixture(Climber(problem, self.tolerance, firmness=firmness).climb(w, orders), served)

    def _first(self, chain: tuple[User, ...]) -> list[int]:
        return self.demand.positions(frozenset(chain[:1]))

    def _depths(self, all_tails: Sequence[Pattern], layers: Sequence[Group]) -> Real:
        """How far down its own chain a layer lies for a user, `[users, layers]`. Equal groups lie alike."""
        depth: dict[tuple[User, Group], int] = {}
        for tails, layer in zip(all_tails, layers, strict=True):
            for tail in tails:
                for user in tail:
                    depth[user, layer] = max(depth.get((user, layer), 0), len(tail))
        return np.array([[depth.get((user, layer), 0.0) for layer in layers] for user in self.demand.users])


def _is_on(w: Real) -> Mask:
    power = (w**2).sum(axis=(1, 2))
    return np.asarray(power > _FAINT * power.max(axis=1, keepdims=True))


def _unit_beams(solution: Solution) -> Real:
    """Each unit's part of its layers' beams, by its rate on them: packed, with units in place of layers."""
    parts = solution.allocation.parts
    return np.tensordot(parts / np.maximum(parts.sum(axis=0), 1e-300), solution.w, axes=1)
