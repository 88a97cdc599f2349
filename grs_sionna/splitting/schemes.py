"""A scheme is data: it says which layers may carry each message unit."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, dropwhile
from typing import Any

import numpy as np

from grs_sionna._arrays import Mask, Real
from grs_sionna.splitting.clusters import Clusters
from grs_sionna.splitting.demand import Demand, Group, User


class NeedsChannelError(ValueError):
    """A scheme that needs each slot's channel was asked to work from statistics."""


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

    @property
    def is_unsplit(self) -> bool:
        """Whether each unit has its own layer and no other."""
        return self.layers == self.demand.units and int(self.carries.sum()) == len(self.layers)

    def split(self, parts: Real) -> Split:
        """`[units, layers]` by name, for the layers that each unit is allowed."""
        return {
            unit: {self.layers[g]: float(rates[g]) for g in np.flatnonzero(allowed)}
            for unit, allowed, rates in zip(self.demand.units, self.carries, parts, strict=True)
        }


def on_layers(demand: Demand, shared: Sequence[Group]) -> Splitting:
    """Each unit may ride on its own layer, and on each of the `shared` layers that reaches all its users."""
    extra = {layer for layer in shared if any(map(layer.issuperset, demand.units))}
    layers = demand.ordered([*demand.units, *extra])
    carries = [
        [layer == unit or (unit < layer and layer in extra) for layer in layers] for unit in demand.units
    ]
    return Splitting(demand, layers, np.array(carries))


def supersets(demand: Demand) -> set[Group]:
    """The groups that contain a message unit."""
    found: set[Group] = set()
    for unit in demand.units:
        if unit not in found:  # Otherwise a smaller unit has brought them all.
            others = [user for user in demand.users if user not in unit]
            for size in range(len(others) + 1):
                found.update(map(unit.union, combinations(others, size)))
    return found


def general(demand: Demand) -> Splitting:
    """General rate splitting: a unit may ride on every group that contains it."""
    return on_layers(demand, list(supersets(demand)))


def one_layer(demand: Demand) -> Splitting:
    """One-layer rate splitting: a unit's own layer, and one layer common to all users."""
    return on_layers(demand, [frozenset(demand.users)])


def unsplit(demand: Demand) -> Splitting:
    """Each unit on its own layer alone: the paper's NOMA, and OFDMA."""
    return on_layers(demand, [])


def tails_of(unit: Group, chains: Sequence[Sequence[User]]) -> list[tuple[User, ...]]:
    """Of each chain with a user of the unit: the weakest of these, and everyone stronger."""
    tails = (tuple(dropwhile(lambda user: user not in unit, chain)) for chain in chains)
    return [tail for tail in tails if tail]


def power_domain(demand: Demand, *chains: Sequence[User]) -> Splitting:
    """Power-domain NOMA in chains of users, each weakest first. A unit rides on the layer of its tails."""
    return Splitting.of(
        demand, {unit: (frozenset().union(*tails_of(unit, chains)),) for unit in demand.units}
    )


@dataclass(frozen=True)
class Scheme:
    """All that the package knows of a scheme.

    Attributes:
        label: its name in calls, scenarios, tables and plots.
        colour, markers, dashes: its look in plots. A scheme that appears twice takes its next marker.
        contains: the labels of the next poorer schemes, whose every design is also one of its own.
        shared: from the users, the layers that it has beside the units' own.
        is_general: whether any group may share a layer. `layers` and `max_layers` then restrict it.
        is_power_domain: whether the channel orders the users, and each decodes the layers of weaker ones.
        is_orthogonal: whether each subcarrier has one layer, which the slot's channel chooses.
        is_hierarchical: whether each cluster of users shares a layer.
        is_chained: whether each cluster of users has a chain of power-domain NOMA.
        clusters: those that a caller named; see `on`. Without them, the channel decides.
    """

    label: str
    colour: str
    markers: str
    dashes: Any
    contains: tuple[str, ...] = ()
    shared: Callable[[Sequence[User]], list[Group]] = lambda users: []
    is_general: bool = False
    is_power_domain: bool = False
    is_orthogonal: bool = False
    is_hierarchical: bool = False
    is_chained: bool = False
    clusters: Clusters | None = None

    def __hash__(self) -> int:
        return hash((self.label, self.clusters))

    def on(self, clusters: Clusters | None) -> "Scheme":
        """The scheme with these clusters, if it takes any."""
        if clusters is None or not self.takes_clusters:
            return self
        if not self.is_chained:
            return replace(self, clusters=clusters)
        if all(len(cluster) == 1 for cluster in clusters):
            return SDMA
        return POWER_DOMAIN if len(clusters) == 1 else replace(self, clusters=clusters, contains=("ofdma",))

    @property
    def takes_clusters(self) -> bool:
        """The general scheme takes them for the schemes that it contains."""
        return self.is_hierarchical or self.is_chained or self.is_general

    @property
    def is_successive(self) -> bool:
        """Whether it decodes successively, whatever was asked for."""
        return self.one_decodes_all or (self.is_chained and self.clusters is not None)

    @property
    def has_chosen_layers(self) -> bool:
        """Whether the channel decides which layers it has."""
        return self.is_power_domain or self.is_chained or (self.is_hierarchical and self.clusters is None)

    @property
    def one_decodes_all(self) -> bool:
        """Whether, on each subcarrier, some user decodes all that is sent. It does so successively."""
        return self.is_power_domain or self.is_orthogonal

    @property
    def splits(self) -> bool:
        """Whether a message unit may ride on several layers of one subcarrier."""
        return self.is_general or bool(self.shared(range(2)))

    @property
    def next_poorer(self) -> list["Scheme"]:
        return [SCHEMES[label].on(self.clusters) for label in self.contains]

    @property
    def contained(self) -> list["Scheme"]:
        """All schemes inside it, richest first."""
        inside = {one.label: one for poorer in self.next_poorer for one in (poorer, *poorer.contained)}
        return [inside[label] for label in SCHEMES if label in inside]

    def splitting(self, demand: Demand, listed: Sequence[Group] | None = None) -> Splitting:
        """`listed` restricts the general scheme. Chains take the users in their order."""
        if self.is_general:
            return general(demand) if listed is None else on_layers(demand, listed)
        if self.is_power_domain:
            return power_domain(demand, demand.users)
        clusters = self.clusters or ()
        if self.is_chained and clusters:
            return power_domain(demand, *([user for user in demand.users if user in one] for one in clusters))
        return on_layers(demand, [*self.shared(demand.users), *clusters])


def _everyone(users: Sequence[User]) -> list[Group]:
    return [frozenset(users)]


_RICHEST_FIRST = (
    Scheme("grs", "#0072B2", "oPh*8", "-", ("1l-rs", "noma-sic", "hrs", "noma-clustered"), is_general=True),
    Scheme("hrs", "#332288", "pH", (0, (8, 1.5, 3, 1.5)), ("1l-rs",), _everyone, is_hierarchical=True),
    Scheme("1l-rs", "#D55E00", "sXp", (0, (5, 2)), ("noma",), _everyone),
    Scheme("noma-clustered", "#8C510A", "><", (0, (2.5, 1.5)), ("noma", "noma-sic"), is_chained=True),
    Scheme("noma", "#009E73", "^<", (0, (5, 1.5, 1, 1.5)), ("ofdma",)),
    Scheme("noma-sic", "#CC79A7", "v>", (0, (3, 1, 1, 1, 1, 1)), ("ofdma",), is_power_domain=True),
    Scheme("ofdma", "#555555", "Dd", (0, (1, 1.5)), is_orthogonal=True),
)
SCHEMES = {scheme.label: scheme for scheme in _RICHEST_FIRST}
GRS, POWER_DOMAIN, OFDMA = SCHEMES["grs"], SCHEMES["noma-sic"], SCHEMES["ofdma"]
HRS, ONE_LAYER, SDMA = SCHEMES["hrs"], SCHEMES["1l-rs"], SCHEMES["noma"]
