"""Choosing a few shared layers when there is no room for all of them."""

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.splitting.clusters import DISTINCT, Clusters, likeliest
from grs_sionna.splitting.demand import Demand, Group


def select_layers(
    demand: Demand, max_layers: int, similarity: Real, clusters: Clusters | None = None
) -> list[Group]:
    """Shared layers that fit in `max_layers` together with the units' own layers.

    A shared layer pays where beams cannot keep its users apart. The layer of all users comes first, so that
    the result contains one-layer splitting. The clusters follow, largest first. Then the group whose users
    are most alike is added, again and again, from the unions of two groups already at hand. Only those
    unions are ever listed.

    Args:
        similarity: `[users, users]`, how alike two users' channels are.
        clusters: by default those that stand out in the similarity, if any.
    """
    clusters = clusters or likeliest(demand, similarity, DISTINCT)
    shared = [cluster for cluster in reversed(clusters) if any(unit < cluster for unit in demand.units)]
    chosen = list(dict.fromkeys([*demand.units, frozenset(demand.users), *shared]))[:max_layers]
    pieces: list[Group] = [frozenset([user]) for user in demand.users]
    scores: dict[Group, tuple[float, int]] = {}
    taken = set(chosen)

    def offer_unions(group: Group) -> None:
        pieces.append(group)
        for union in (group | piece for piece in pieces):
            if union not in scores and union not in taken:
                members = demand.positions(union)
                block = similarity[np.ix_(members, members)]
                mean = (block.sum() - np.trace(block)) / (len(members) * (len(members) - 1))
                scores[union] = (float(mean), -len(members))

    for group in chosen:
        offer_unions(group)
    while scores and len(chosen) < max_layers:
        best = max(scores, key=scores.__getitem__)
        del scores[best]
        chosen.append(best)
        taken.add(best)
        offer_unions(best)
    return chosen
