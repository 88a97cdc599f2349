"""The fast solver for a named scheme.

Local optima could leave a scheme below one that it contains. So each scheme also solves those, exactly as a
call for them would, and takes their results as starts and as a floor. Joint decoding does the same with
successive decoding.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from grs_sionna.optimizer.models.rate_model import gains, is_bundled, similarity, strongest
from grs_sionna.optimizer.schemes import chains, clustered_noma, hierarchy, ofdma, power_domain
from grs_sionna.optimizer.schemes.rescheduling import reschedule
from grs_sionna.optimizer.solver.climber import Peak
from grs_sionna.optimizer.solver.multistart import Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution, best_of
from grs_sionna.splitting.clusters import Clusters, completed, cuts
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.limits import are_all_layers
from grs_sionna.splitting.schemes import (
    GRS,
    HRS,
    OFDMA,
    ONE_LAYER,
    POWER_DOMAIN,
    SDMA,
    Scheme,
    unsplit,
)

SharedLayers = tuple[Group, ...] | None
"""The shared layers that "grs" is restricted to, if any."""

WITHIN_REACH = 0.8
"""From this share of the minimum rates on, a longer search is made before they are given up."""
_NEARLY_MET = 0.97
_ROUNDING = 1e-9
_SLIGHT_GAIN = 0.02


class Nesting:
    """Solves any scheme for one demand and setting, and remembers what it has solved."""

    def __init__(self, demand: Demand, setting: Setting, effort: Effort) -> None:
        self._demand, self._setting, self._effort = demand, setting, effort
        self._problems: dict[tuple[Scheme, bool, SharedLayers], Problem] = {}
        self._solved: dict[tuple[Scheme, bool, SharedLayers], Solution] = {}
        self._floors: dict[tuple[Scheme, bool, SharedLayers], list[tuple[Scheme, bool]]] = {}
        self._searched: dict[Hashable, Solution] = {}
        self._chains: dict[Scheme, Solution] = {}
        self._last_run: tuple[Hashable, Solution] | None = None

    def solve(self, scheme: Scheme, joint: bool, shared: SharedLayers = None) -> Solution:
        """The best solution found, which may miss the minimum rates."""
        key = (scheme, joint and not scheme.is_successive, shared if scheme.is_general else None)
        if key not in self._solved:
            if scheme.is_orthogonal:
                self._solved[key] = self._ofdma.solution
            elif scheme.is_power_domain:
                self._solved[key] = self._power_domain()
            elif scheme.is_chained:
                self._solved[key] = self._chained(scheme, key[1])
            elif scheme.has_chosen_layers:
                self._solved[key] = self._hierarchical(joint)
            else:
                self._solved[key] = self._superposition(*key)
        return self._solved[key]

    def floors(self, scheme: Scheme, joint: bool, shared: SharedLayers = None) -> list[Solution]:
        """The solutions of all the poorer problems that `solve` had to match."""
        self.solve(scheme, joint, shared)
        found: dict[Solution, None] = {}
        for other in self._floors.get((scheme, joint, shared if scheme.is_general else None), []):
            found |= dict.fromkeys([self.solve(*other, shared), *self.floors(*other, shared)])
        return list(found)

    def go_on(self, scheme: Scheme, joint: bool, shared: SharedLayers, earlier: Solution) -> Solution:
        """One run from an earlier solution. OFDMA keeps its assignment, and power-domain NOMA its orders."""
        if not earlier.w.any():  # A design whose objective is 0 has no beams to go on from.
            return self.solve(scheme, joint, shared)
        if scheme.is_orthogonal:
            return ofdma.from_beams(self._setting, earlier.splitting, earlier.w, self._effort).solution
        if scheme.is_power_domain:
            peak = chains.climb(
                self._setting, self._demand, chains.stacks_of(earlier), self._effort.tolerance
            )
            return chains.merged(self._setting, peak.solution) if peak else self.solve(scheme, False)
        if scheme.is_chained:
            for inner in scheme.next_poorer if scheme.clusters is None else ():
                if chains.has_one_chain(earlier) if inner.is_power_domain else earlier.splitting.is_unsplit:
                    return self.go_on(inner, joint, None, earlier)
            return clustered_noma.go_on(self._setting, earlier, self._effort)
        if scheme.has_chosen_layers:
            scheme = scheme.on(hierarchy.clusters_in(earlier))
        problem = self.problem(scheme, joint, shared)
        # Where clusters gain nothing, the link asks for the same run under several schemes' names.
        same = (*_identity(problem), earlier.splitting.layers, earlier.w.tobytes(), earlier.orders)
        if self._last_run is None or self._last_run[0] != same:
            start = problem.adopt(earlier)
            if self._setting.directions:  # Zero forcing may switch off all the beams that had power.
                start = problem.assess(problem.start(start.w + 1e-12), start.orders)
            self._last_run = same, search(problem, [start], self._effort, cold=False)
        return self._last_run[1]

    def problem(self, scheme: Scheme, joint: bool, shared: SharedLayers = None) -> Problem:
        key = (scheme, joint, shared if scheme.is_general else None)
        if key not in self._problems:
            self._problems[key] = (
                self.problem(scheme, False, shared).decoded_jointly()
                if joint
                else self._setting.problem(scheme.splitting(self._demand, shared))
            )
        return self._problems[key]

    def _superposition(self, scheme: Scheme, joint: bool, shared: SharedLayers) -> Solution:
        problem = self.problem(scheme, joint, shared)
        poorer = [(scheme, False)] if joint else []
        poorer += [(inner, joint) for inner in self._inside(scheme, problem)]
        found = {other: self.solve(*other, shared) for other in poorer}
        self._floors[scheme, joint, shared] = poorer
        for other, solution in found.items():
            if (
                _are_the_same(problem, self.problem(*other, shared))
                and solution.score >= best_of(*found.values()).score
            ):
                best = problem.relabel(solution)
                break
        else:
            # "hrs" is a restricted "grs", and both may be asked for.
            same = (*_identity(problem), *found.values())
            if same not in self._searched or not all(one.feasible for one in found.values()):
                self._searched[same] = self._search(problem, scheme, shared, list(found.values()))
            best = self._searched[same]

        for inner in self._rivals(scheme, problem, shared):
            if joint and not inner.is_hierarchical:  # Successive decoding has met it.
                continue
            if inner.one_decodes_all and best.score >= self._ceiling:
                continue
            rival = self._in_clusters(inner) if inner.is_chained else self.solve(inner, joint)
            if _layers_in_use(rival) <= set(problem.splitting.layers):
                poorer.append((inner, joint))
                if rival.score > best.score + _ROUNDING * abs(best.score) * (not inner.one_decodes_all):
                    best = search(problem, [problem.adopt(rival)], self._effort, cold=False)
        return best

    def _inside(self, scheme: Scheme, problem: Problem) -> list[Scheme]:
        """The poorer scheme that a search starts from. A restricted "grs" may lack the layer of all users."""
        if not scheme.is_general:
            return [one for one in scheme.next_poorer if not one.one_decodes_all]
        return [ONE_LAYER if frozenset(self._demand.users) in problem.splitting.layers else SDMA]

    def _rivals(self, scheme: Scheme, problem: Problem, shared: SharedLayers) -> list[Scheme]:
        """The poorer schemes that are met after the search. A restricted "grs" may lack their layers."""
        demand, layers = self._demand, set(problem.splitting.layers)
        if not scheme.is_general:
            own = [one for one in scheme.next_poorer if one.one_decodes_all]
            return [*own, POWER_DOMAIN] if self._is_as_general(problem) else own
        if shared is None or are_all_layers(demand, layers):
            return [one for one in scheme.next_poorer if one not in (ONE_LAYER, SDMA)]
        if scheme.clusters:
            return [one for one in scheme.next_poorer if one.takes_clusters]

        def fits(clusters: Clusters) -> bool:
            return set(HRS.on(clusters).splitting(demand).layers) <= layers

        may_fit = any(fits(cut.clusters) for cut in cuts(demand, similarity(self._setting.model)))
        return [HRS] if may_fit and fits(self._choice.clusters) else []

    def _is_as_general(self, problem: Problem) -> bool:
        """Whether a problem has all that "grs" has, so that no clusters can add to it."""
        is_small = len(self._demand.users) <= power_domain.MAX_USERS_TO_PERMUTE
        return is_small and _are_the_same(problem, self.problem(GRS, problem.joint))

    @cached_property
    def _choice(self) -> hierarchy.Choice:
        """The clusters of "hrs" where none are named."""
        one_layer = self.solve(ONE_LAYER, False)
        if self._is_as_general(self.problem(ONE_LAYER, False)):
            return hierarchy.Choice(completed(self._demand), one_layer)
        if not one_layer.feasible:
            return hierarchy.Choice(self._minimums._choice.clusters, one_layer)
        return hierarchy.choose(self._setting, self._effort, one_layer)

    def _hierarchical(self, joint: bool) -> Solution:
        """Clear clusters are searched as if they were named. Others get more runs if they gain notably."""
        (clusters, reached, is_clear), one_layer = self._choice, self.solve(ONE_LAYER, False)
        named = HRS.on(clusters)
        poorer = [(ONE_LAYER, joint), *([(HRS, False)] if joint else [])]
        self._floors[HRS, joint, None] = poorer
        problem = self.problem(named, joint)
        known = [self.solve(*other) for other in poorer]
        if is_clear or reached is one_layer or self._effort.num_starts:
            found = self.solve(named, joint)
            if found.score >= best_of(reached, *known).score:
                return found
        start = problem.adopt(best_of(reached, *known))
        if not joint and reached.score < one_layer.score * (1 + _SLIGHT_GAIN):
            return problem.tidy(start)
        return search(problem, [start], replace(self._effort, num_starts=1), cold=not joint)

    def _chained(self, scheme: Scheme, joint: bool) -> Solution:
        """Clustered NOMA. Its chains are decoded successively, so joint decoding can only help SDMA."""
        if joint:
            self._floors[scheme, joint, None] = [(SDMA, True), (scheme, False)]
            return best_of(self.solve(SDMA, True), self.solve(scheme, False))
        best = self._in_clusters(scheme)
        poorer = [one for one in scheme.next_poorer if not one.one_decodes_all or best.score < self._ceiling]
        self._floors[scheme, joint, None] = [(one, False) for one in poorer]
        return best_of(best, *(self.solve(one, False) for one in poorer))

    def _in_clusters(self, scheme: Scheme) -> Solution:
        """Clustered NOMA apart from "noma-sic", whose long search a bound often spares."""
        if scheme not in self._chains:
            self._chains[scheme] = self._search_chains(scheme)
        return self._chains[scheme]

    def _search_chains(self, scheme: Scheme) -> Solution:
        sdma = self.solve(SDMA, False)
        if scheme.clusters is None and self._is_as_general(self.problem(SDMA, False)):
            return sdma
        floor = self._ofdma.solution if scheme.clusters else sdma
        if not floor.feasible:
            nearest = self._nearest_to_minimums(scheme, False)
            floor = best_of(floor, self._setting.problem(nearest.splitting).adopt(nearest))
            if not floor.feasible:
                return floor
            floor = clustered_noma.go_on(self._setting, floor, self._effort)
        finder = clustered_noma.ChainSearch(self._setting, self._demand, self._effort)
        found = finder.within(scheme.clusters, sdma, floor) if scheme.clusters else finder.anywhere(sdma)
        return found if found and found.score > floor.score * (1 + self._effort.tolerance) else floor

    def _search(
        self, problem: Problem, scheme: Scheme, shared: SharedLayers, found: list[Solution]
    ) -> Solution:
        # An equal score from a later entry is the same point more often than not.
        known = [problem.adopt(other) for other in {other.score: other for other in found}.values()]
        if self._setting.minimums.any() and not any(solution.feasible for solution in known):
            nearest = problem.adopt(self._nearest_to_minimums(scheme, problem.joint, shared))
            if not nearest.feasible:
                return best_of(nearest, *known)
            known = [nearest]
        best = search(problem, known, self._effort)
        return best if scheme.splits else reschedule(problem, best, self._effort.tolerance)

    def _nearest_to_minimums(self, scheme: Scheme, joint: bool, shared: SharedLayers = None) -> Solution:
        nearest = self._minimums.solve(scheme, joint, shared)
        if WITHIN_REACH <= nearest.score < 1.01:
            longer = Nesting(self._demand, self._setting.for_minimums(), self._effort.longer())
            if scheme.one_decodes_all or scheme.is_chained:
                return best_of(nearest, longer.solve(scheme, False))
            return search(longer.problem(scheme, joint, shared), [nearest], self._effort.longer())
        return nearest

    @cached_property
    def _minimums(self) -> "Nesting":
        return Nesting(self._demand, self._setting.for_minimums(), self._effort)

    @cached_property
    def _ofdma(self) -> Peak:
        splitting = unsplit(self._demand)
        peak = ofdma.solve(self._setting, splitting, self._effort)
        if peak.solution.feasible:
            return peak
        nearest = self._nearest_to_minimums(OFDMA, False)
        again = ofdma.from_beams(self._setting, splitting, nearest.w, self._effort)
        return max(peak, again, key=lambda one: one.score)

    def _power_domain(self) -> Solution:
        if self._ofdma.score >= self._ceiling * (1 - self._effort.tolerance / 10):
            return self._ofdma.solution
        found = self._ofdma.solution
        # Runs towards minimum rates that are out of reach would go on to their limits.
        if found.feasible or self._minimums.solve(POWER_DOMAIN, False).score >= _NEARLY_MET:
            found = power_domain.solve(self._setting, self._demand, self._effort, self._ofdma, [])
        if found.feasible:
            return found
        nearest = self._nearest_to_minimums(POWER_DOMAIN, False)
        share = min(nearest.score, 1.0)
        rates = nearest.allocation.parts.sum(axis=1)
        allocation = replace(nearest.allocation, value=self._setting.objective.value(rates), share=share)
        found = best_of(found, replace(nearest, allocation=allocation))
        if found.feasible:
            found = best_of(
                found, power_domain.solve(self._setting, self._demand, self._effort, self._ofdma, [found])
            )
        return found

    @cached_property
    def _ceiling(self) -> float:
        """A bound on the schemes in which one user decodes all that is sent on a subcarrier."""
        model = self._setting.model
        if model.rx_antennas > 1:  # No n-th stream gains more than the best of the users' n-th eigenmodes.
            modes = (np.abs(strongest(model.factors, model.streams)) ** 2).sum(axis=2).max(axis=0)
            each = ofdma.water_filling(np.repeat(modes, model.sizes, axis=1).ravel() / model.streams)
            return self._setting.objective.ceiling(model.streams * each)
        # No beam gains more in a bundle than the principal direction does.
        gain = (np.abs(model.factors[:, -1]) ** 2).sum(axis=1) if is_bundled(model) else gains(model)
        return self._setting.objective.ceiling(ofdma.water_filling(np.repeat(gain.max(axis=0), model.sizes)))


def _identity(problem: Problem) -> tuple[Hashable, ...]:
    return problem.splitting.layers, problem.splitting.carries.tobytes(), problem.joint


def _layers_in_use(solution: Solution) -> set[Group]:
    return {solution.splitting.layers[g] for g in np.flatnonzero(solution.allocation.layer_rates)}


def _are_the_same(a: Problem, b: Problem) -> bool:
    """Whether two problems have the same region and the same objective over the layers' rates."""
    if a.joint != b.joint or a.splitting.layers != b.splitting.layers:
        return False
    if a.program.is_plain_sum:
        return bool(a.program.layer_weights.tolist() == b.program.layer_weights.tolist())
    return bool(np.array_equal(a.splitting.carries, b.splitting.carries))
