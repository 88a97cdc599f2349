"""A rate region is a table. Joint and successive decoding differ only in their rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Index, Mask, Real

Orders = tuple[tuple[int, ...], ...]
"""For each user, the indices of its layers, first decoded first."""


@dataclass(frozen=True, eq=False)
class Region:
    """Each row says: the rates of the signal layers sum to at most the mean of `log2(1 + SINR)`, where the
    SINR at the row's user is the power of the signal layers over that of the noise layers and the noise.

    Attributes:
        user: `[rows]`.
        signal, noise: `[rows, layers]`.
    """

    user: Index
    signal: Mask
    noise: Mask

    def __len__(self) -> int:
        return len(self.user)


def joint_rows(decodes: Mask, user: Index, signal: Mask) -> Region:
    """Chosen rows of the joint region: whatever a user does not decode is noise."""
    return Region(user, signal, ~decodes[user])


def joint_region(decodes: Mask) -> Region:
    """Joint decoding: a row for every user and every non-empty subset of its layers.

    Args:
        decodes: `[users, layers]`.
    """
    blocks = []
    for own in decodes:
        size = int(own.sum())
        block = np.zeros((2**size - 1, len(own)), dtype=bool)
        block[:, own] = (np.arange(1, 2**size)[:, None] >> np.arange(size)) & 1
        blocks.append(block)
    user = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    return joint_rows(decodes, user, np.concatenate(blocks))


def sic_region(orders: Sequence[Sequence[int]], num_layers: int) -> Region:
    """Successive decoding: a row for every user and layer, with all not yet cancelled as noise.

    A user's rows start at its last layer, so that the noise of each row contains that of the row before.
    """
    turns = [[num_layers] * num_layers for _ in orders]
    rows: list[int] = []
    for k, order in enumerate(orders):
        for turn in reversed(range(len(order))):
            turns[k][order[turn]] = turn
            rows += k, turn
    table = np.array(rows, dtype=np.int64)
    user, own = table[::2].copy(), table[1::2, None]
    others = np.array(turns).take(user, axis=0)
    return Region(user, others == own, others > own)


def orders_by(decodes: Mask, price: Real | None = None) -> Orders:
    """Each user decodes its cheapest layer first, and of equally priced ones that of the larger group.

    A layer gains from being decoded late, so this order maximises the priced sum of a user's rates.

    Args:
        price: `[layers]` or `[users, layers]`. Without it all prices are equal.
    """
    # Python's sort is stable, and for rows this short several times quicker than NumPy's.
    largest_first, users = range(decodes.shape[1] - 1, -1, -1), decodes.tolist()
    if price is None or price.ndim == 1:
        order = largest_first if price is None else sorted(largest_first, key=price.tolist().__getitem__)
        return tuple([tuple(filter(own.__getitem__, order)) for own in users])
    pairs = zip(users, price.tolist(), strict=True)
    return tuple(
        [tuple(sorted(filter(own.__getitem__, largest_first), key=row.__getitem__)) for own, row in pairs]
    )


def ranks_of(orders: Orders, num_layers: int) -> Real:
    """Prices `[users, layers]` for which `orders_by` gives these orders."""
    return np.array([[own.index(g) if g in own else 0 for g in range(num_layers)] for own in orders], float)
