"""The search for the chains of clustered NOMA.

One run ranks a pattern of chains for the whole band. A local search moves one user at a time, and the best
patterns get a whole search. Then each subcarrier takes the pattern that earns most there.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.models.rate_model import gains, is_bundled, similarity
from grs_sionna.optimizer.schemes.cluster_chains import Mixer, Mixture, Pattern
from grs_sionna.optimizer.solver.climber import FIRM, Climber
from grs_sionna.optimizer.solver.multistart import Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.clusters import Clusters, completed, cuts
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.schemes import power_domain

_FEW_USERS = 5
"""Up to here a user tries every place. Beyond, it tries the chains of the users who are most like it."""
_NEIGHBOURS, _MOST_CUTS, _SWEEPS = 2, 4, 3
_CLOSE = 0.02
"""A pattern whose one run ends this close to the best may still win after a whole search."""
_FINALISTS, _FINAL_STARTS = 2, 2


class ChainSearch:
    """For one demand and setting. Without `clusters`, it chooses them too."""

    def __init__(self, setting: Setting, demand: Demand, effort: Effort, clusters: Clusters | None) -> None:
        self._setting, self._demand, self._effort, self._clusters = setting, demand, effort, clusters
        self._mixer = Mixer(setting, demand, effort.tolerance)
        self._tried: dict[tuple[tuple[Group, ...], bytes], tuple[Problem, Mixture]] = {}
        self._width = len(setting.model.basis)
        self._weight = dict(
            zip(demand.users, demand.membership(demand.units) @ setting.objective.weights, strict=True)
        )
        self._gain = dict(zip(demand.users, gains(setting.model).mean(axis=1), strict=True))
        is_exact = setting.model.effort == 1 and not is_bundled(setting.model) and not setting.directions
        is_sum = bool(setting.objective.linear_weights.any()) and not setting.minimums.any()
        self._follows_weights = is_exact and is_sum and all(len(unit) == 1 for unit in demand.units)
        """Whether a chain pays only if its weights fall. A user could take for itself all that it decodes."""

    def solve(self, sdma: Solution, known: Solution) -> Solution | None:
        """The best solution found, or None where no chain can pay.

        The beams of `sdma` are a start. With named clusters, so are those of a `known` solution.
        """
        if self._clusters is None and self._follows_weights and len(set(self._weight.values())) == 1:
            return None
        if self._clusters is None:
            self._begin_with(sdma)
        seeds = sorted(self._seeds(), key=self._score, reverse=True)
        # Fewer users have too few patterns to get lost in, and with more a second descent is dear.
        for seed in seeds if len(self._demand.users) == _FEW_USERS or self._effort.num_starts else seeds[:1]:
            self._descend(seed)
        pool = self._finish(sdma)
        if self._clusters:
            pool += filter(None, (self._mixer.chained(start, self._clusters) for start in (sdma, known)))
        elif self._width == 1:
            return max(pool, key=lambda one: one.score).merged(self._setting)
        return self._mixer.mix(pool).merged(self._setting)

    @cached_property
    def _similarity(self) -> Real:
        return similarity(self._setting.model)

    def _descend(self, pattern: Pattern) -> None:
        for _ in range(_SWEEPS):
            before = pattern
            for user in self._demand.users:
                pattern = self._best_move(pattern, user)
            if pattern == before:
                break

    def _begin_with(self, sdma: Solution) -> None:
        alone = self._in_order(completed(self._demand))
        problem = self._setting.problem(sdma.splitting)
        start = sdma.w if sdma.w.any() else Starts(problem).even(np.random.default_rng(self._effort.seed))
        peak = Climber(problem, self._effort.tolerance, firmness=FIRM).climb(start, sdma.orders)
        key = sdma.splitting.layers, sdma.splitting.carries.tobytes()
        self._tried[key] = problem, Mixture(peak, [alone] * self._width)

    def _seeds(self) -> list[Pattern]:
        if self._clusters:
            return [self._in_order(self._clusters)]
        likely = [cut.clusters for cut in cuts(self._demand, self._similarity)[:_MOST_CUTS]]
        if len(self._demand.users) == _FEW_USERS:  # With fewer, "noma-sic" tries every order.
            likely.append((frozenset(self._demand.users),))
        return [self._in_order(clusters) for clusters in (completed(self._demand), *likely)]

    def _in_order(self, clusters: Clusters) -> Pattern:
        ranked = sorted(self._demand.users, key=self._strength)
        return tuple(tuple(user for user in ranked if user in cluster) for cluster in clusters)

    def _strength(self, user: User) -> tuple[float, float]:
        return -self._weight[user] * self._follows_weights, self._gain[user]

    def _best_move(self, pattern: Pattern, user: User) -> Pattern:
        best = max(self._moves(pattern, user), key=self._score, default=pattern)
        now = self._score(pattern)
        return best if self._score(best) > now + self._effort.tolerance * abs(now) else pattern

    def _moves(self, pattern: Pattern, user: User) -> Iterator[Pattern]:
        """The patterns with this user in another place."""
        users = self._demand.users
        rest = [tuple(other for other in chain if other != user) for chain in pattern]
        is_small = len(users) <= _FEW_USERS
        ranked = [users[k] for k in np.argsort(-self._similarity[users.index(user)], kind="stable")]
        near = [other for other in ranked if other != user][: None if is_small else _NEIGHBOURS]
        if len(users) == _FEW_USERS and not self._follows_weights:
            for other in (
                one for one in near if self._clusters is None or any({user, one} <= c for c in self._clusters)
            ):
                swap = {user: other, other: user}
                yield tuple(tuple(swap.get(one, one) for one in chain) for chain in pattern)
        if self._clusters is None:
            yield (*filter(None, rest), (user,))
        for i, chain in enumerate(rest):
            is_own = user in pattern[i]
            if not chain or not (
                is_own or (self._clusters is None and any(other in near for other in chain))
            ):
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
        splitting = power_domain(self._demand, *pattern)
        key = splitting.layers, splitting.carries.tobytes()
        if key not in self._tried:
            # Only units that span clusters leave a user a choice of orders.
            spans = any(not any(unit <= set(chain) for chain in pattern) for unit in self._demand.units)
            problem = self._setting.problem(splitting)
            start = Starts(problem).even(np.random.default_rng(self._effort.seed))
            peak = Climber(problem, self._effort.tolerance, free_order=spans).climb(start)
            self._tried[key] = problem, Mixture(peak, [pattern] * self._width)
        return self._tried[key][1].score

    def _finish(self, sdma: Solution) -> list[Mixture]:
        """All patterns that were tried, and the best of them again after a whole search."""
        ranked = sorted(self._tried.values(), key=lambda pair: -pair[1].score)
        pool, top = [one for _, one in ranked], ranked[0][1].score
        chained = [pair for pair in ranked if self._clusters or pair[0].splitting is not sdma.splitting]
        effort = replace(self._effort, num_starts=self._effort.num_starts or _FINAL_STARTS)
        for problem, one in chained[:_FINALISTS]:
            if one.score >= top - _CLOSE * abs(top):
                found = search(problem, [one.peak.solution], effort)
                if found.score > one.score + self._effort.tolerance * abs(one.score):
                    firm = Climber(problem, self._effort.tolerance, firmness=FIRM)
                    pool.append(Mixture(firm.climb(found.w, found.orders), one.patterns))
        return pool


def go_on(setting: Setting, earlier: Solution, effort: Effort) -> Solution:
    """One run from a solution, whose layers keep their subcarriers and their orders."""
    problem = setting.problem(earlier.splitting, allowed=np.asarray(earlier.w.any(axis=(1, 2))))
    start = problem.assess(problem.start(earlier.w), earlier.orders)
    return search(problem, [start], effort, cold=False)
