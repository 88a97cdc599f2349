"""Clusters of users: those that a caller names, and those that their channels suggest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.splitting.demand import Demand, Group, User

Clusters = tuple[Group, ...]
"""Groups that hold each user once, in the order of `Demand.ordered`."""

DISTINCT = 3.0
"""Clusters stand out if joining two of them takes users who are this many times less alike."""
_UNLIKE = 1e-9
"""Similarities under this are rounding."""


def checked_clusters(demand: Demand, clusters: Any) -> Clusters | None:
    """The caller's `clusters` as groups."""
    if clusters is None:
        return None
    if isinstance(clusters, str | Mapping) or not isinstance(clusters, Iterable):
        raise ValueError(
            f"clusters must be a list of groups of users, such as [[1, 2], [3]], got {clusters!r}"
        )
    listed = list(clusters)
    if len(listed) > 1 and all(map(demand.is_user, listed)):
        raise ValueError(f"clusters must be a list of groups of users; for one cluster write [{listed!r}]")
    groups = [demand.group(members, "clusters") for members in listed]
    for user in demand.users:
        times = sum(user in group for group in groups)
        if times > 1:
            raise ValueError(f"clusters has user {user!r} in {times} clusters, but a user belongs to one")
        if times == 0:
            raise ValueError(
                f"clusters leaves out user {user!r}; add it to a cluster, or give it its own: [{user!r}]"
            )
    return demand.ordered(groups)


def completed(demand: Demand, groups: Iterable[Group] = ()) -> Clusters:
    """These disjoint groups, and a cluster of one for every other user."""
    listed = list(groups)
    taken: Group = frozenset().union(*listed)
    return demand.ordered([*listed, *(frozenset([user]) for user in demand.users if user not in taken)])


def partitions(users: Sequence[User]) -> Iterator[list[Group]]:
    """Every way to part the users into clusters: 52 for five."""
    if not users:
        yield []
        return
    last = frozenset(users[-1:])
    for rest in partitions(users[:-1]):
        yield [*rest, last]
        yield from ([*rest[:i], group | last, *rest[i + 1 :]] for i, group in enumerate(rest))


class Cut(NamedTuple):
    """Clusters, and by what factor the last two that were joined are more alike than the next two."""

    clusters: Clusters
    gap: float


def cuts(demand: Demand, similarity: Real) -> list[Cut]:
    """The steps of average linkage between clusters of one and one cluster of all, the widest gap first.

    Args:
        similarity: `[users, users]`, how alike two users' channels are.
    """
    members, steps, levels = np.eye(len(demand.users)), [], []
    while len(members) > 1:
        shares = members / members.sum(axis=1, keepdims=True)
        alike = np.triu(np.maximum(shares @ similarity @ shares.T, _UNLIKE), 1)
        a, b = divmod(int(alike.argmax()), len(members))
        members[a] += members[b]
        members = np.delete(members, b, axis=0)
        levels.append(float(alike[a, b]))
        steps.append(demand.ordered(frozenset(demand.users[k] for k in row.nonzero()[0]) for row in members))
    found = [Cut(steps[i], levels[i] / levels[i + 1]) for i in range(len(steps) - 1)]
    return sorted(found, key=lambda cut: -cut.gap)


def likeliest(demand: Demand, similarity: Real, least_gap: float = 0.0) -> Clusters:
    """The cut with the widest gap, or clusters of one if none has the `least_gap`."""
    wide = [cut.clusters for cut in cuts(demand, similarity) if cut.gap >= least_gap]
    return wide[0] if wide else completed(demand)
