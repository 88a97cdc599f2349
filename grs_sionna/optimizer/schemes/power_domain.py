"""The search for the orders of power-domain NOMA.

It has two starts: the best order for the whole band, and OFDMA. On each subcarrier, a turn adds the unit that
promises most to the chain and runs the solver. Each subcarrier then keeps whichever chain earns more. At the
end, neighbours in the chains change places in the same way, and weak beams are dropped. A narrow band also
gets random changes.
"""

from itertools import permutations

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.optimizer.models.rate_model import RateModel, gains, pack
from grs_sionna.optimizer.schemes import chains
from grs_sionna.optimizer.schemes.chains import Beam, Stack
from grs_sionna.optimizer.solver.block_directions import beams_alone, water_filled
from grs_sionna.optimizer.solver.climber import FIRM, Climber, Peak
from grs_sionna.optimizer.solver.directions import common_direction
from grs_sionna.optimizer.solver.multistart import FEW_SUBCARRIERS, Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution, best_of
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.schemes import Splitting, power_domain

MAX_USERS_TO_PERMUTE = 4
_TURNS, _PATIENCE, _REFINEMENTS = 12, 2, 3
_SHAKES_PER_BEAM, _MOST_SHAKES_IN_VAIN, _SHAKES_PER_START = 4, 100, 10
_WEAK = 0.02
"""A beam with under this share of its layer's greatest power may cost more than it brings."""


def user_orders(demand: Demand, model: RateModel) -> list[Splitting]:
    """The splittings of one order for the whole band, with the order by channel strength first."""
    ranking = by_strength(demand, model)
    orders = permutations(ranking) if len(ranking) <= MAX_USERS_TO_PERMUTE else [ranking]
    return list({one.layers: one for one in (power_domain(demand, order) for order in orders)}.values())


def solve(setting: Setting, demand: Demand, effort: Effort, ofdma: Peak, known: list[Solution]) -> Solution:
    """The best solution found, which is never below OFDMA. `known` solutions of the scheme are starts too."""
    growth = _Growth(setting, demand, effort)
    whole_band = _best_order(setting, demand, effort)
    grown = growth.grow(ofdma)
    # With many users the chains of one order differ on every subcarrier, which takes too many layers.
    if len(demand.users) <= MAX_USERS_TO_PERMUTE or whole_band.score > grown.score:
        grown = growth.cross(grown, growth.grow(whole_band))
    for solution in known:
        grown = growth.cross(grown, growth.climb(chains.stacks_of(solution), grown) or grown)
    grown = growth.refine(grown)
    if _is_narrow(setting.model) and not setting.problem(grown.solution.splitting).program.is_plain_sum:
        grown = growth.shake(grown)
    return chains.merged(setting, best_of(growth.settle(grown).solution, ofdma.solution))


def _is_narrow(model: RateModel) -> bool:
    """On few subcarriers, times samples, a run is cheap and each chain matters most."""
    return len(model.basis) * model.effort <= FEW_SUBCARRIERS


def by_strength(demand: Demand, model: RateModel) -> tuple[User, ...]:
    return tuple(demand.users[k] for k in np.argsort(gains(model).mean(axis=1), kind="stable"))


def _best_order(setting: Setting, demand: Demand, effort: Effort) -> Peak:
    """One run ranks an order, and the best gets a whole search."""
    tried: dict[tuple[Group, ...], tuple[Problem, Peak]] = {}
    width = len(setting.model.basis)

    def score(order: tuple[User, ...]) -> float:
        splitting = power_domain(demand, order)
        if splitting.layers not in tried:
            problem = setting.problem(splitting, allowed=np.ones((len(splitting.layers), width), dtype=bool))
            start = Starts(problem).even(np.random.default_rng(effort.seed))
            tried[splitting.layers] = problem, Climber(problem, effort.tolerance).climb(start)
        return tried[splitting.layers][1].score

    ranking = by_strength(demand, setting.model)
    is_narrow = _is_narrow(setting.model) or (effort.num_starts or 0) > 1
    if is_narrow and len(ranking) <= MAX_USERS_TO_PERMUTE:
        max(permutations(ranking), key=score)
    else:
        weight = dict(
            zip(demand.users, demand.membership(demand.units) @ setting.objective.weights, strict=True)
        )
        order = max(ranking, tuple(sorted(ranking, key=lambda user: -weight[user])), key=score)
        for _ in range(3 if is_narrow else len(order) <= MAX_USERS_TO_PERMUTE):
            for i in range(len(order) - 1):
                order = max(order, (*order[:i], order[i + 1], order[i], *order[i + 2 :]), key=score)

    ranked = sorted(tried.values(), key=lambda pair: -pair[1].score)
    peaks = [ranked[0][1]]
    for problem, peak in ranked[: 2 if is_narrow else 1]:
        if (
            found := search(problem, [peak.solution], effort)
        ).score > peak.score + effort.tolerance * peak.score:
            peaks.append(Climber(problem, effort.tolerance).climb(found.w))
    return max(peaks, key=lambda peak: peak.score)


def _if_better(trial: Peak | None, peak: Peak) -> Peak:
    return trial if trial and trial.score > peak.score else peak


class _Growth:
    def __init__(self, setting: Setting, demand: Demand, effort: Effort) -> None:
        self._setting, self._demand, self._effort = setting, demand, effort
        members, columns = demand.membership(demand.units), setting.model.factors[:, -1].T
        directions = np.stack([common_direction(columns[..., own], columns[..., own]).T for own in members.T])
        self._beams = pack(directions)
        if (model := setting.model).streams > 1:
            share = members / members.sum(axis=0)
            self._beams = water_filled(model, beams_alone(model, share, np.ones(len(columns[0]))), share)
        self._hears = np.abs(np.einsum("nik,uin->kun", columns.conj(), directions)) ** 2
        """What each user hears of each unit's own beam: `[users, units, subcarriers]`."""
        self._members, self._columns = members, columns
        self._gain = np.exp(
            np.einsum("ku,kun->un", members / members.sum(axis=0), np.log(self._hears + 1e-30))
        )

    def climb(self, stacks: list[Stack], rival: Peak, firmness: float = 1.0) -> Peak | None:
        """Most trials end under their `rival`, and settling their last violations takes long.

        Minimum rates need that all the same.
        """
        tolerance = self._effort.tolerance
        least = (
            rival.score * (1 + tolerance) if rival.score > 0 and not self._setting.minimums.any() else -np.inf
        )
        return chains.climb(self._setting, self._demand, stacks, tolerance, firmness, least)

    def grow(self, peak: Peak) -> Peak:
        """Add units to the chains for as long as that gains."""
        tried, failures = np.zeros(self._gain.shape, dtype=bool), 0
        for _ in range(_TURNS + (self._effort.num_starts or 0)):
            stacks = self._with_one_more(peak, tried)
            trial = self.climb(stacks, peak) if stacks else None
            if trial is None:
                break
            if stacks and peak.solution.feasible and not trial.solution.feasible:
                # A run may starve a small minimum rate, unless it looks closely.
                trial = (
                    chains.climb(self._setting, self._demand, stacks, self._effort.tolerance / 10) or trial
                )
            before, peak = peak.score, self.cross(peak, trial)
            starves_a_unit = peak.score == 0  # A fair objective shows no gain until every unit is served.
            failures = 0 if self._has_improved(peak, before) or starves_a_unit else failures + 1
            if failures >= _PATIENCE + (self._effort.num_starts or 0):
                break
        return peak

    def refine(self, peak: Peak) -> Peak:
        """Grow, reorder and prune in turn. A unit that did not fit at first may fit the present chains."""
        for _ in range(_REFINEMENTS):
            before, peak = peak.score, self._prune(self._reorder(self.grow(peak)))
            if not self._has_improved(peak, before):
                break
        return peak

    def shake(self, peak: Peak) -> Peak:
        """Change chains at random. Where few subcarriers must serve all units, prices are a poor guide."""
        rng, (num_units, width) = np.random.default_rng(self._effort.seed), self._gain.shape
        patience = min(_SHAKES_PER_BEAM * num_units * width, _MOST_SHAKES_IN_VAIN)
        patience += _SHAKES_PER_START * (self._effort.num_starts or 0)
        failures = 0
        for _ in range(4 * patience):
            stacks = chains.stacks_of(peak.solution)
            for n in rng.permutation(width)[: rng.integers(1, 3)]:
                chosen = rng.permutation(num_units)[: rng.integers(1, 3)]
                newcomers = [Beam(self._demand.units[u], self._beams[u, :, :, n]) for u in chosen]
                stacks[n] = chains.reshuffled(stacks[n], newcomers, rng)
            before, peak = peak.score, _if_better(self.climb(stacks, peak, FIRM), peak)
            failures = 0 if self._has_improved(peak, before) else failures + 1
            if failures >= patience:
                break
        return peak

    def settle(self, peak: Peak) -> Peak:
        """One closer run, if the peak's rates fall notably short of its run's own."""
        tolerance, history = self._effort.tolerance, peak.solution.history
        if not (history and history[-1] > peak.score * (1 + tolerance) > 0):
            return peak
        stacks = chains.stacks_of(peak.solution)
        return _if_better(chains.climb(self._setting, self._demand, stacks, tolerance / 10, FIRM), peak)

    def cross(self, a: Peak, b: Peak) -> Peak:
        """The better peak, or one that takes each subcarrier's chain from the peak where it earns more."""
        better, worse = (a, b) if a.score >= b.score else (b, a)
        swaps = chains.merit(worse, better) > chains.merit(better, better)
        pairs = zip(chains.stacks_of(better.solution), chains.stacks_of(worse.solution), swaps, strict=True)
        stacks = [theirs if swap else ours for ours, theirs, swap in pairs]
        return _if_better(self.climb(stacks, better), better)

    def _has_improved(self, peak: Peak, before: float) -> bool:
        return peak.score > before + self._effort.tolerance * abs(before)

    def _prune(self, peak: Peak) -> Peak:
        """Try without the weak beams. Each cuts the layers before it in two, however little it carries."""
        return _if_better(self.climb(chains.stacks_of(peak.solution, faint=_WEAK), peak, FIRM), peak)

    def _reorder(self, peak: Peak) -> Peak:
        """Growth puts weaker users first, but with several antennas the beams decide who is weaker."""
        for turn in range(len(self._demand.users) - 1):
            stacks = chains.stacks_of(peak.solution)
            swapped = [chains.with_neighbours_swapped(stack, turn) for stack in stacks]
            if swapped != stacks and (trial := self.climb(swapped, peak)):
                peak = self.cross(peak, trial)
        return peak

    def _with_one_more(self, peak: Peak, tried: Mask) -> list[Stack] | None:
        """The peak's stacks, each with the most promising unit not `tried` there. None if there is none."""
        stacks, units = chains.stacks_of(peak.solution), self._demand.units
        promise = self._promise(peak) * ~tried
        is_new = False
        for n in np.flatnonzero(promise.any(axis=0)).tolist():
            u = promise[:, n].argmax()
            tried[u, n] = True
            weaker = sum(self._strength(beam.users, n) < self._gain[u, n] for beam in stacks[n])
            # A later beam must be faint, or it drowns those before it.
            power = min([1.0, *(0.1 * (beam.w**2).sum() for beam in stacks[n][:weaker])])
            stack = [
                *stacks[n][:weaker],
                Beam(units[u], self._beams[u, :, :, n] * power**0.5),
                *stacks[n][weaker:],
            ]
            if chains.has_distinct_layers(stack):
                stacks[n], is_new = stack, True
        return stacks if is_new else None

    def _strength(self, users: Group, n: int) -> float:
        if users in self._demand.messages:
            return float(self._gain[self._demand.units.index(users), n])
        return float(min(self._gain[u, n] for u, unit in enumerate(self._demand.units) if unit <= users))

    def _promise(self, peak: Peak) -> Real:
        """What each unit would earn alone on each subcarrier, times how well its users hear what is there.

        A unit that is both cheaper and weaker than one that is there has nothing to add.
        """
        solution, price, gain = peak.solution, peak.unit_prices[:, None], self._gain
        width = gain.shape[1]
        snr = np.maximum(price * gain / (np.log(2) * width * max(peak.power_price, 1e-100)), 1.0)
        alone = price * (np.log(snr) - 1 + 1 / snr)
        power = (solution.w**2).sum(axis=(1, 2))
        is_there = (solution.allocation.parts > 0) @ (power > 1e-4 * power.max(axis=1, keepdims=True))
        beaten = (price[:, None] <= 1.001 * price) & (gain[:, None] <= gain) & is_there
        columns = self._columns / np.maximum(np.linalg.norm(self._columns, axis=1, keepdims=True), 1e-300)
        alike = np.abs(columns.conj().swapaxes(1, 2) @ columns) ** 2  # [subcarriers, users, users]
        users_there = (self._members @ is_there).T
        overlap = ((alike * users_there[:, None]).max(axis=2) @ (self._members / self._members.sum(axis=0))).T
        return np.asarray(alone * (overlap + 0.01) * ~beaten.any(axis=1))
