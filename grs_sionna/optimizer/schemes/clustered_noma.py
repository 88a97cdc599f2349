"""The search for the chains of clustered NOMA.

One run ranks a pattern of chains for the whole band. A local search moves one user at a time, and the most
promising clusters are searched as if they were named. Then each subcarrier takes the pattern that earns most
there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.models.rate_model import gains, is_bundled, similarity
from grs_sionna.optimizer.schemes.cluster_chains import Mixer, Mixture, Pattern
from grs_sionna.optimizer.solver.climber import FIRM, Climber
from grs_sionna.optimizer.solver.multistart import FEW_SUBCARRIERS, Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.clusters import Clusters, completed, cuts, partitions
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.schemes import power_domain

_FEW_USERS = 5
"""Up to here a user tries every place. Beyond, it tries the chains of the users who are most like it."""
_NEIGHBOURS, _MOST_CUTS, _SWEEPS = 2, 4, 3
_CLOSE = 0.02
"""A pattern whose one run ends this close to the best in its clusters may still win after a whole search."""
_FINALISTS, _FINAL_STARTS = 2, 2
_CLOSE_IF_RUGGED = 0.3
"""With too few antennas, or fairness on a narrow band, one run may end this far under a whole search."""
_SMOOTH_USERS, _PARTITIONS = 3, 3

_Trial = tuple[Problem, Mixture]


class ChainSearch:
    """For one demand and setting."""

    def __init__(self, setting: Setting, demand: Demand, effort: Effort) -> None:
        self._setting, self._demand, self._effort = setting, demand, effort
        self._mixer = Mixer(setting, demand, effort.tolerance)
        self._trials: dict[tuple[tuple[Group, ...], bytes], _Trial] = {}
        self._width = len(setting.model.basis)
        self._weight = dict(
            zip(demand.users, demand.membership(demand.units) @ setting.objective.weights, strict=True)
        )
        self._gain = dict(zip(demand.users, gains(setting.model).mean(axis=1), strict=True))
        is_exact = setting.model.effort == 1 and not is_bundled(setting.model) and not setting.directions
        is_sum = bool(setting.objective.linear_weights.any()) and not setting.minimums.any()
        self._is_crowded = len(demand.users) * setting.model.streams > setting.model.basis.shape[2]
        self._is_rugged = len(demand.users) > _SMOOTH_USERS and self._width <= FEW_SUBCARRIERS and not is_sum
        self._follows_weights = is_exact and is_sum and all(len(unit) == 1 for unit in demand.units)
        """Whether a chain pays only if its weights fall. A user could take for itself all that it decodes."""

    def within(self, clusters: Clusters, *starts: Solution) -> Solution:
        """The best chains found for these clusters. The beams of any solutions may be `starts`."""
        return self._within(clusters, starts).merged(self._setting)

    def anywhere(self, sdma: Solution) -> Solution | None:
        """The best clusters and chains found, or None where no chain can pay."""
        if self._follows_weights and len(set(self._weight.values())) == 1:
            return None
        users, alone = self._demand.users, completed(self._demand)
        likely = [cut.clusters for cut in cuts(self._demand, self._similarity)[:_MOST_CUTS]]
        seeds = [self._in_order(clusters) for clusters in (alone, *likely)]
        self._begin_with(sdma)
        is_thorough = self._is_crowded and self._is_rugged and len(users) <= _FEW_USERS
        if is_thorough:
            seeds = [self._in_order(self._demand.ordered(groups)) for groups in partitions(users)]
        elif len(users) == _FEW_USERS:  # With fewer, "noma-sic" tries every order.
            seeds.append(self._in_order((frozenset(users),)))
        seeds.sort(key=self._score, reverse=True)
        for seed in seeds[: 1 + is_thorough + (self._effort.num_starts or 0)]:
            self._descend(seed, None)
        pool = [one for _, one in self._trials.values()]
        pool += [self._within(clusters, [sdma]) for clusters in self._shortlist(likely)]
        best = self._mixer.mix(pool) if self._width > 1 else max(pool, key=lambda one: one.score)
        return best.merged(self._setting)

    @cached_property
    def _similarity(self) -> Real:
        return similarity(self._setting.model)

    def _shortlist(self, likely: list[Clusters]) -> list[Clusters]:
        """The clusters that deserve a search of their own: those of the best runs, and the likely ones."""
        reached: dict[Clusters, float] = {}
        for _, one in sorted(self._trials.values(), key=lambda trial: -trial[1].score):
            reached.setdefault(self._demand.ordered(map(frozenset, one.patterns[0])), one.score)
        users, top = self._demand.users, max(reached.values())
        is_crowded, is_rugged = self._is_crowded, self._is_rugged
        least = top - (_CLOSE_IF_RUGGED if is_crowded or is_rugged else _CLOSE) * abs(top)
        close = [one for one, score in reached.items() if 1 < len(one) < len(users) and score >= least]
        number = _PARTITIONS * (1 + (is_crowded and is_rugged)) if len(users) <= _FEW_USERS else 1
        number += self._effort.num_starts or 0
        return list(dict.fromkeys([*close[:number], *(one for one in likely[:number] if one in close)]))

    def _within(self, clusters: Clusters, starts: Sequence[Solution]) -> Mixture:
        tried = [self._trial(pattern) for pattern in self._descend(self._in_order(clusters), clusters)]
        ranked = sorted(dict.fromkeys(tried), key=lambda trial: -trial[1].score)
        pool, top = [one for _, one in ranked], ranked[0][1].score
        effort = replace(self._effort, num_starts=self._effort.num_starts or _FINAL_STARTS)
        for problem, one in ranked[:_FINALISTS]:
            if one.score >= top - _CLOSE * abs(top):
                found = search(problem, [one.peak.solution], effort)
                if found.score > one.score + self._effort.tolerance * abs(one.score):
                    firm = Climber(problem, self._effort.tolerance, firmness=FIRM)
                    pool.append(Mixture(firm.climb(found.w, found.orders), one.patterns))
        pool += filter(None, (self._mixer.chained(start, clusters) for start in starts))
        return self._mixer.mix(pool)

    def _descend(self, pattern: Pattern, clusters: Clusters | None) -> list[Pattern]:
        """Move one user at a time while that gains, and return all patterns that were tried."""
        tried = [pattern]
        for _ in range(_SWEEPS):
            before = pattern
            for user in self._demand.users:
                moves = list(self._moves(pattern, user, clusters))
                best, now = max(moves, key=self._score, default=pattern), self._score(pattern)
                pattern = best if self._score(best) > now + self._effort.tolerance * abs(now) else pattern
                tried += moves
            if pattern == before:
                break
        return tried

    def _begin_with(self, sdma: Solution) -> None:
        alone = self._in_order(completed(self._demand))
        problem = self._setting.problem(sdma.splitting)
        start = sdma.w if sdma.w.any() else Starts(problem).even(np.random.default_rng(self._effort.seed))
        peak = Climber(problem, self._effort.tolerance, firmness=FIRM).climb(start, sdma.orders)
        key = sdma.splitting.layers, sdma.splitting.carries.tobytes()
        self._trials[key] = problem, Mixture(peak, [alone] * self._width)

    def _in_order(self, clusters: Clusters) -> Pattern:
        ranked = sorted(self._demand.users, key=self._strength)
        return tuple(tuple(user for user in ranked if user in cluster) for cluster in clusters)

    def _strength(self, user: User) -> tuple[float, float]:
        return -self._weight[user] * self._follows_weights, self._gain[user]

    def _moves(self, pattern: Pattern, user: User, clusters: Clusters | None) -> Iterator[Pattern]:
        """The patterns with this user in another place, within any `clusters`."""
        users = self._demand.users
        rest = [tuple(other for other in chain if other != user) for chain in pattern]
        is_small = len(users) <= _FEW_USERS
        ranked = [users[k] for k in np.argsort(-self._similarity[users.index(user)], kind="stable")]
        near = [other for other in ranked if other != user][: None if is_small else _NEIGHBOURS]
        if len(users) == _FEW_USERS and not self._follows_weights:
            for other in (one for one in near if clusters is None or any({user, one} <= c for c in clusters)):
                swap = {user: other, other: user}
                yield tuple(tuple(swap.get(one, one) for one in chain) for chain in pattern)
        if clusters is None:
            yield (*filter(None, rest), (user,))
        for i, chain in enumerate(rest):
            is_own = user in pattern[i]
            if not chain or not (is_own or (clusters is None and any(other in near for other in chain))):
                continue
            usual = sum(self._strength(other) < self._strength(user) for other in chain)
            if self._follows_weights:
                places = [usual]
            elif is_small:
                places = list(range(len(chain) + 1))
            else:
                places = [max(pattern[i].index(user) - 1, 0) if is_own else usual]
            for place in places:
                joined = (*chain[:place], user, *chain[place:])
                yield tuple(filter(None, [*rest[:i], joined, *rest[i + 1 :]]))

    def _score(self, pattern: Pattern) -> float:
        return self._trial(pattern)[1].score

    def _trial(self, pattern: Pattern) -> _Trial:
        """One run with this pattern on every subcarrier."""
        splitting = power_domain(self._demand, *pattern)
        key = splitting.layers, splitting.carries.tobytes()
        if key not in self._trials:
            # Only units that span clusters leave a user a choice of orders.
            spans = any(not any(unit <= set(chain) for chain in pattern) for unit in self._demand.units)
            problem = self._setting.problem(splitting)
            start = Starts(problem).even(np.random.default_rng(self._effort.seed))
            firmness = 1.0 if problem.program.is_plain_sum else FIRM  # A soft run may starve a user.
            peak = Climber(problem, self._effort.tolerance, spans, firmness).climb(start)
            self._trials[key] = problem, Mixture(peak, [pattern] * self._width)
        return self._trials[key]


def go_on(setting: Setting, earlier: Solution, effort: Effort) -> Solution:
    """One run from a solution, whose layers keep their subcarriers and their orders."""
    problem = setting.problem(earlier.splitting, allowed=np.asarray(earlier.w.any(axis=(1, 2))))
    start = problem.assess(problem.start(earlier.w), earlier.orders)
    return search(problem, [start], effort, cold=False)
