"""Power-domain NOMA with an order of the users on each subcarrier.

The layers on a subcarrier form a chain of nested groups, largest first. A unit rides on the smallest one that
holds all its users. Equal groups count as one layer only where the rest of their chains agree too. Otherwise
a user could collect a layer on subcarriers where it decodes nothing else, which is rate splitting and not
NOMA.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.optimizer.solver.climber import Climber, Peak
from grs_sionna.optimizer.solver.problem import Setting, Solution
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.limits import MAX_LAYERS
from grs_sionna.splitting.region import orders_by
from grs_sionna.splitting.schemes import Splitting

_FAINT = 1e-4
"""A beam with under this share of its layer's greatest power is taken to be off."""
_THIN = 2e-3
"""So is a layer with under this share of its units' rates. Its users would still decode the earlier ones."""


@dataclass(frozen=True, eq=False)
class Beam:
    """The users whose units a beam carries, and the packed beam, `[2 x streams, span]`."""

    users: Group
    w: Real


Stack = list[Beam]
"""The beams on one subcarrier, first decoded first."""


def stacks_of(solution: Solution, faint: float = _FAINT) -> list[Stack]:
    """The beams that carry something, on each subcarrier."""
    units, power = solution.splitting.demand.units, (solution.w**2).sum(axis=(1, 2))
    parts = solution.allocation.parts
    carries = parts > _THIN * parts.sum(axis=1, keepdims=True)
    stacks: list[Stack] = [[] for _ in power.T]
    is_lit = (power > faint * power.max(axis=1, keepdims=True)).tolist()
    for g, riders in reversed(list(enumerate(carries.T.tolist()))):
        if users := frozenset[User]().union(*compress(units, riders)):
            for n in compress(range(len(stacks)), is_lit[g]):
                stacks[n].append(Beam(users, solution.w[g, :, :, n]))
    # A beam whose users all have later ones would make a second layer of the same group.
    return [
        [beam for beam, group, later in zip(stack, chain, (*chain[1:], None), strict=False) if group != later]
        for stack, chain in zip(stacks, map(chain_of, stacks), strict=True)
    ]


def chain_of(stack: Stack) -> tuple[Group, ...]:
    """Each beam is decoded by its own users and by those of all later beams."""
    chain: tuple[Group, ...] = ()
    for beam in reversed(stack):
        chain = (beam.users.union(*chain[:1]), *chain)
    return chain


def has_distinct_layers(stack: Stack) -> bool:
    """Whether each beam has a user that no later one has. Otherwise the same group would decode two."""
    return len(set(chain_of(stack))) == len(stack)


def has_one_chain(solution: Solution) -> bool:
    """Whether the layers that are sent on each subcarrier are nested."""
    layers, is_sent = solution.splitting.layers, solution.w.any(axis=(1, 2))
    return all(
        layers[a] < layers[b] for sent in np.transpose(is_sent) for a, b in pairwise(np.flatnonzero(sent))
    )


def with_neighbours_swapped(stack: Stack, turn: int) -> Stack:
    """The beams at `turn` and after it exchange their places and powers, where the stack allows that."""
    if turn + 1 >= len(stack):
        return stack
    first, second = stack[turn : turn + 2]
    ratio = np.linalg.norm(first.w) / np.linalg.norm(second.w)
    pair = Beam(second.users, second.w * ratio), Beam(first.users, first.w / ratio)
    swapped = [*stack[:turn], *pair, *stack[turn + 2 :]]
    return swapped if has_distinct_layers(swapped) else stack


def reshuffled(stack: Stack, newcomers: list[Beam], rng: np.random.Generator) -> Stack:
    """Most of the stack's beams and the newcomers at random places, with powers that fall along the stack."""
    beams = [beam for beam in stack if rng.random() < 0.6]
    for beam in newcomers:
        beams.insert(rng.integers(len(beams) + 1), beam)
    kept: Stack = []
    for beam in reversed(beams):
        if beam.w.any() and has_distinct_layers([beam, *kept]):
            kept.insert(0, beam)
    fall = 10 ** -rng.uniform(0, 0.75)
    return [Beam(beam.users, beam.w / np.linalg.norm(beam.w) * fall**turn) for turn, beam in enumerate(kept)]


def climb(
    setting: Setting,
    demand: Demand,
    stacks: Sequence[Stack],
    tolerance: float,
    firmness: float = 1.0,
    of_use_from: float = -np.inf,
) -> Peak | None:
    """A run from these beams, in these orders. None if that would take too many layers, or none."""
    chains = [chain_of(stack) for stack in stacks]
    tails = dict.fromkeys(chain[turn:] for chain in chains for turn in range(len(chain)))
    if not tails:
        return None
    tails |= {(unit,): None for unit in demand.units if not any(_rides(unit, tail) for tail in tails)}
    if len(tails) > MAX_LAYERS:
        return None
    index = {tail: g for g, tail in enumerate(sorted(tails, key=lambda tail: len(tail[0])))}
    w = np.zeros((len(index), *next(stack[0].w.shape for stack in stacks if stack), len(stacks)))
    for n, (stack, chain) in enumerate(zip(stacks, chains, strict=True)):
        for turn, beam in enumerate(stack):
            w[index[chain[turn:]], :, :, n] = beam.w
    carries = np.array([[_rides(unit, tail) for tail in index] for unit in demand.units])
    splitting = Splitting(demand, tuple(tail[0] for tail in index), carries)
    allowed = np.asarray(w.any(axis=(1, 2)))
    problem = setting.problem(splitting, allowed=allowed)
    if problem.directions is not None and not (problem.directions * allowed[:, None, None]).any():
        return None  # Zero forcing has switched all of these beams off.
    return Climber(problem, tolerance, firmness=firmness, of_use_from=of_use_from).climb(w)


def _rides(unit: Group, tail: tuple[Group, ...]) -> bool:
    return unit <= tail[0] and not (len(tail) > 1 and unit <= tail[1])


def merit(peak: Peak, prices_of: Peak) -> Real:
    """Each subcarrier's term of the Lagrangian, at the prices of units and power of another peak."""
    splitting, layer = peak.solution.splitting, peak.rows.region.signal.argmax(axis=1)
    worth = (splitting.carries * prices_of.unit_prices[:, None]).max(axis=0)
    prices = peak.prices + 1e-9
    prices *= (worth / np.bincount(layer, prices))[layer]
    priced = replace(
        peak, prices=prices, power_price=prices_of.power_price, antenna_costs=prices_of.antenna_costs
    )
    return priced.merit(peak.solution.w)


def merged(setting: Setting, solution: Solution) -> Solution:
    """The solution with one layer for each group. Those that it joins lie on different subcarriers."""
    old = solution.splitting
    if setting.model.rx_antennas > 1:
        solution = setting.problem(old).tidy_streams(solution)
    layers = old.demand.ordered(old.layers)
    joins = np.array([[layer == other for other in old.layers] for layer in layers])
    splitting = Splitting(old.demand, layers, old.carries @ joins.T)
    allocation = replace(solution.allocation, parts=solution.allocation.parts @ joins.T)
    w = np.tensordot(joins, solution.w, axes=1)
    return replace(
        solution, splitting=splitting, w=w, orders=orders_by(splitting.decodes), allocation=allocation
    )
