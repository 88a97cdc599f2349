"""A scheme is data: it says which layers may carry each message unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.splitting.demand import Demand, Group, User

SCHEMES = ("grs", "1l-rs", "noma", "noma-sic", "ofdma")

CONTAINS = {
    "grs": ("1l-rs", "noma-sic"),
    "1l-rs": ("noma",),
    "noma": ("ofdma",),
    "noma-sic": ("ofdma",),
    "ofdma": (),
}
"""Scheme -> the next poorer schemes, whose every design is also one of its own."""

ONE_DECODES_ALL = ("noma-sic", "ofdma")
"""The schemes in which, on each subcarrier, some user decodes all that is sent. They decode successively."""


class NeedsChannelError(ValueError):
    """A scheme that needs each slot's channel was asked to work from statistics."""


def contained(scheme: str) -> list[str]:
    """All schemes inside `scheme`, richest first."""
    inside = {name for poorer in CONTAINS[scheme] for name in (poorer, *contained(poorer))}
    return [name for name in SCHEMES if name in inside]


Split = dict[Group, dict[Group, float]]
"""Message unit -> layer -> the part of the unit's rate on that layer."""


@dataclass(frozen=True, eq=False)
class Splitting:
    """The ways in which a demand's message units may be cut into layers.

    Attributes:
        layers: every layer that may carry something, smallest group first.
        carries: which layer may carry a part of which unit (the paper's G_S), `[units, layers]`.
    """

    demand: Demand
    layers: tuple[Group, ...]
    carries: Mask

    @classmethod
    def of(cls, demand: Demand, carriers: Mapping[Group, Collection[Group]]) -> "Splitting":
        """From message unit -> the layers that may carry it."""
        layers = demand.ordered(layer for own in carriers.values() for layer in own)
        allowed = [set(carriers[unit]) for unit in demand.units]
        return cls(demand, layers, np.array([[layer in own for layer in layers] for own in allowed]))

    @cached_property
    def decodes(self) -> Mask:
        """Which user decodes which layer: `[users, layers]`."""
        return self.demand.membership(self.layers)

    def split(self, parts: Real) -> Split:
        """`[units, layers]` by name, for the layers that each unit is allowed."""
        return {
            unit: {self.layers[g]: float(rates[g]) for g in np.flatnonzero(allowed)}
            for unit, allowed, rates in zip(self.demand.units, self.carries, parts, strict=True)
        }


def on_layers(demand: Demand, shared: Sequence[Group]) -> Splitting:
    """Each unit may ride on its own layer, and on each of the `shared` layers that reaches all its users."""
    layers = demand.ordered([*demand.units, *shared])
    extra = set(shared)
    return Splitting.of(
        demand,
        {
            unit: tuple(layer for layer in layers if layer == unit or (layer in extra and unit < layer))
            for unit in demand.units
        },
    )


def general(demand: Demand) -> Splitting:
    """General rate splitting: a unit may ride on every group that contains it."""
    supersets: set[Group] = set()
    for unit in demand.units:
        others = [user for user in demand.users if user not in unit]
        for size in range(len(others) + 1):
            supersets.update(unit.union(joined) for joined in combinations(others, size))
    return on_layers(demand, list(supersets))


def one_layer(demand: Demand) -> Splitting:
    """One-layer rate splitting: a unit's own layer, and one layer common to all users."""
    return on_layers(demand, [frozenset(demand.users)])


def unsplit(demand: Demand) -> Splitting:
    """Each unit on its own layer alone: the paper's NOMA, and OFDMA."""
    return on_layers(demand, [])


def power_domain(demand: Demand, weakest_first: Sequence[User]) -> Splitting:
    """Power-domain NOMA: a unit rides on the layer of its weakest member and everyone stronger."""
    rank = {user: position for position, user in enumerate(weakest_first)}
    return Splitting.of(
        demand,
        {unit: (frozenset(weakest_first[min(rank[user] for user in unit) :]),) for unit in demand.units},
    )


def of_scheme(demand: Demand, scheme: str, shared: Sequence[Group] | None = None) -> Splitting:
    """The splitting of a named scheme. `shared` restricts "grs"; "noma-sic" takes the users in order."""
    if scheme == "grs":
        return general(demand) if shared is None else on_layers(demand, shared)
    if scheme == "1l-rs":
        return one_layer(demand)
    return power_domain(demand, demand.users) if scheme == "noma-sic" else unsplit(demand)
