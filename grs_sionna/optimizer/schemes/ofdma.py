"""OFDMA: each subcarrier serves one message unit.

The assignment sees one gain for each unit and subcarrier. For a multicast unit that is a geometric mean over
its users, weighted by the prices of their rows. The fast solver then finds the beams and powers for that
assignment, and with them better prices for the next. Under limits on the antennas, a gain is that for a unit
of priced power. With several streams, a rate is taken to be that of so many parallel channels with one gain.
"""

from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna.optimizer.models.rate_model import RateModel, is_bundled, pack, relative_sizes, unpack
from grs_sionna.optimizer.schemes.assignment import assign
from grs_sionna.optimizer.solver.block_directions import beams_alone, water_filled
from grs_sionna.optimizer.solver.climber import Climber, Peak
from grs_sionna.optimizer.solver.directions import common_direction
from grs_sionna.optimizer.solver.multistart import NARROW_BAND, RUGGED, Effort, search
from grs_sionna.optimizer.solver.problem import Problem, Setting, best_of
from grs_sionna.optimizer.solver.streams import packed, stream_powers
from grs_sionna.splitting.region import Region
from grs_sionna.splitting.schemes import Splitting

ASSIGNMENTS = 8
"""On a wide band, where one subcarrier matters little, half as many."""
_MORE_WHEN_RUGGED = 3
_BALANCING_STEPS = 4


def water_filling(gains: Real) -> float:
    """The capacity, in bit/s/Hz, of parallel channels with unit noise and unit mean power."""
    floors = np.sort(1.0 / np.maximum(gains, 1e-300))
    level = ((len(floors) + np.cumsum(floors)) / np.arange(1, len(floors) + 1)).min()
    return float(np.log2(np.maximum(level / floors, 1.0)).mean())


def solve(setting: Setting, unsplit: Splitting, effort: Effort) -> Peak:
    """Where the setting has beams in closed form, they are the paper's: the principal direction of the
    channels of a unit's users."""
    model, decodes = setting.model, unsplit.decodes
    setting = _with_own_directions(setting, decodes)
    is_multicast = decodes.sum() > decodes.shape[1]
    share = decodes / decodes.sum(axis=0)
    tolerance, tried = effort.tolerance / 10, dict[bytes, tuple[Problem, Peak]]()
    turns = ASSIGNMENTS // (2 if len(model.basis) >= NARROW_BAND else 1) + (effort.num_starts or 0)
    limits = setting.limits
    costs = np.ones(model.basis.shape[2]) / (1.0 if limits is None else min(limits.sum(), 1.0))
    for turn in range(_MORE_WHEN_RUGGED * turns if is_multicast or limits is not None else 1):
        if turn >= turns and not _is_rugged(list(tried.values())):
            break
        for _ in range(_BALANCING_STEPS if is_multicast and not turn else 1):
            directions = (
                setting.directions(decodes) if setting.directions else _directions(model, share, costs)
            )
            parallel = 1.0
            if model.streams > 1:
                directions = water_filled(model, directions, share)
                parallel = float((stream_powers(directions) > 0.01).mean()) * model.streams
            if limits is not None:
                directions = (
                    directions / np.sqrt(np.einsum("gcin,i->gn", directions**2, costs))[:, None, None]
                )
            gain = _gains(model, directions, parallel)
            if not turn:
                share = _balanced(share, np.log1p(gain).mean(axis=2))
        mean_gain = np.exp(np.einsum("kg,kgn->gn", share, np.log(gain + 1e-30))) / model.gap
        owner, power = assign(
            mean_gain, setting.objective, setting.minimums / parallel, relative_sizes(model)
        )
        if owner.tobytes() not in tried:
            problem = setting.problem(unsplit, allowed=_owned(owner, decodes))
            tried[owner.tobytes()] = problem, _climb(problem, directions, power, tolerance)
        peak = tried[owner.tobytes()][1]
        share += (_shares(peak, share) - share) / (2 + turn / 2)
        costs += (peak.antenna_costs - costs) / (1.5 + turn / 2)

    problem, best = max(tried.values(), key=lambda pair: pair[1].score)
    if is_multicast and not setting.directions:  # Multicast beams have local optima of their own.
        found = search(problem, [best.solution], effort)
        best = max(best, Climber(problem, tolerance).climb(found.w), key=lambda peak: peak.score)
    return replace(best, solution=problem.tidy(best.solution))


def from_beams(setting: Setting, unsplit: Splitting, w: Real, effort: Effort) -> Peak:
    """The better of the packed OFDMA beams `w` and a run from them."""
    problem = _with_own_directions(setting, unsplit.decodes).problem(
        unsplit, allowed=np.asarray(w.any(axis=(1, 2)))
    )
    peak = Climber(problem, effort.tolerance / 10).climb(w)
    return replace(peak, solution=best_of(peak.solution, problem.assess(w)))


def _is_rugged(tried: list[tuple[Problem, Peak]]) -> bool:
    """Whether the units compete for subcarriers, and the last assignments end far apart."""
    scores = [peak.score for _, peak in tried[-3:]]
    return not tried[0][0].program.is_plain_sum and min(scores) < max(scores) * (1 - RUGGED)


def _climb(problem: Problem, directions: Real, power: Real, tolerance: float) -> Peak:
    """The better of the assignment's own powers, which are exact for unicast, and a run from them."""
    peak = Climber(problem, tolerance).climb(directions * np.sqrt(power + 1e-3))
    filled = problem.assess(problem.start(directions * np.sqrt(power + 1e-30)))
    if filled.score > peak.score:
        return replace(peak, solution=replace(peak.solution, w=filled.w, allocation=filled.allocation))
    return peak


def _with_own_directions(setting: Setting, decodes: Mask) -> Setting:
    if not setting.directions:
        return setting
    model = setting.model
    principal = packed(
        np.stack([_principal(model.factors[members], model.streams).T for members in decodes.T])
    )
    return replace(setting, directions=lambda _: principal)


def _principal(factors: Complex, streams: int) -> Complex:
    """The rate model's factors for some users -> unit vectors `[subcarriers, span, streams]`."""
    columns = factors.reshape(-1, *factors.shape[2:]).T
    if columns.shape[2] == streams == 1:
        return common_direction(columns, columns)[..., None]
    return np.asarray(np.linalg.eigh(columns @ columns.conj().swapaxes(1, 2))[1][..., ::-1][..., :streams])


def _directions(model: RateModel, share: Real, costs: Real) -> Real:
    """Packed beams that serve each user according to its `share` in a unit, `[users, units]`."""
    if model.streams > 1:
        return beams_alone(model, share, costs)
    columns = model.factors[:, -1].T
    steered = columns / costs[:, None]
    beams = [
        common_direction(columns[..., one > 0], steered[..., one > 0], one[one > 0]).T for one in share.T
    ]
    return pack(np.stack(beams))


def _gains(model: RateModel, directions: Real, parallel: float) -> Real:
    """`[users, units, subcarriers]`.

    With bundles or streams, it is the gain of `parallel` flat channels with their rate at the mean power.
    """
    if is_bundled(model) or model.streams > 1:
        num_users, num_units, sizes = len(model.factors), len(directions), relative_sizes(model)
        signal = np.tile(np.eye(num_units, dtype=bool), (num_users, 1))
        alone = Region(np.repeat(np.arange(num_users), num_units), signal, np.zeros_like(signal))
        bits = model.on(alone).spectrum(directions * np.sqrt(sizes)) / sizes / parallel
        return np.asarray(np.expm1(bits * np.log(2)).reshape(num_users, num_units, -1) * model.gap)
    heard = np.einsum("kdin,gin->kdgn", model.factors.conj(), unpack(directions))
    return np.asarray((heard.real**2 + heard.imag**2).sum(axis=1))


def _balanced(share: Real, rates: Real) -> Real:
    """The shares `[users, units]`, moved towards the users with the lowest `rates`."""
    relative = rates / np.maximum((share * rates).sum(axis=0), 1e-100)
    moved = (share > 0) * (share * np.exp(-4.0 * np.minimum(relative, 5.0)) + 1e-12)
    return np.asarray(moved / moved.sum(axis=0))


def _shares(peak: Peak, before: Real) -> Real:
    """Each user's share in the price of a unit. A unit without a rate keeps those that it had `before`."""
    region, prices = peak.rows.region, np.zeros_like(before)
    prices[region.user, region.signal.argmax(axis=1)] = peak.prices
    is_served = (peak.solution.allocation.layer_rates > 0) & prices.any(axis=0)
    return np.where(is_served, prices / np.maximum(prices.sum(axis=0), 1e-300), before)


def _owned(owner: Index, decodes: Mask) -> Mask:
    return np.asarray(owner == np.arange(decodes.shape[1])[:, None])
