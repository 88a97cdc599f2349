"""The decoding orders that `LayerRates` compares, and their rows as one table."""

import math
from collections.abc import Mapping
from itertools import permutations, product
from typing import Any

import numpy as np

from grs_sionna._arrays import Index
from grs_sionna.optimizer.evaluation import MAX_ORDERS
from grs_sionna.splitting.objectives import per_unit
from grs_sionna.splitting.region import Orders, Region, orders_by, sic_region
from grs_sionna.splitting.schemes import Splitting


def largest_first(splitting: Splitting, by_worth: bool = False) -> Orders:
    """Larger groups first; or with `by_worth`, the layers with the least weight for each of their users."""
    demand = splitting.demand
    layers = demand.ordered(splitting.layers)
    decodes = demand.membership(layers)
    reaches = np.array([[unit <= layer for layer in layers] for unit in demand.units])
    worth = (reaches * per_unit(demand, demand.weights)[:, None]).max(axis=0) / decodes.sum(axis=0)
    orders = orders_by(decodes, worth if by_worth else None)
    return tuple(tuple(splitting.layers.index(layers[g]) for g in order) for order in orders)


def candidates(splitting: Splitting) -> list[Orders]:
    """All combinations of the users' orders, or if too many, the two that `evaluate` starts at."""
    usual = largest_first(splitting)
    if math.prod(math.factorial(len(order)) for order in usual) <= MAX_ORDERS:
        return list(product(*map(permutations, usual)))
    return list(dict.fromkeys([usual, largest_first(splitting, by_worth=True)]))


def given_orders(splitting: Splitting, decoding_order: Mapping[Any, Any]) -> Orders:
    """Read user -> its layers, first decoded first."""
    demand, orders = splitting.demand, []
    if not isinstance(decoding_order, Mapping):
        raise ValueError(f"decoding_order must map each user to its layers, got {decoding_order!r}")
    for user in demand.users:
        own = [layer for layer in splitting.layers if user in layer]
        listed = [demand.group(layer, "decoding_order") for layer in decoding_order.get(user, ())]
        if len(listed) != len(own) or set(listed) != set(own):
            names = ", ".join(f"({demand.name(layer)})" for layer in own)
            raise ValueError(f"decoding_order[{user!r}] must list each of the layers {names} once")
        orders.append(tuple(splitting.layers.index(layer) for layer in listed))
    return tuple(orders)


def shared_rows(all_orders: list[Orders], num_layers: int) -> tuple[Region, Index]:
    """The distinct rows of all candidates, and the row that limits each layer at each user.

    The table is `[candidates, layers, users]`. A user who does not decode a layer repeats another's row.
    """
    regions = [sic_region(orders, num_layers) for orders in all_orders]
    rows = np.vstack([np.column_stack([one.user, one.signal, one.noise]) for one in regions])
    distinct, position = np.unique(rows, axis=0, return_inverse=True)
    table = np.zeros((len(regions), num_layers, len(all_orders[0])), dtype=np.int64)
    for entries, region, own in zip(table, regions, position.reshape(len(regions), -1), strict=True):
        layer = region.signal.argmax(axis=1)
        entries[layer] = own[:, None]
        entries[layer, region.user] = own
    signal, noise = np.split(distinct[:, 1:].astype(bool), 2, axis=1)
    return Region(distinct[:, 0], signal, noise), table
