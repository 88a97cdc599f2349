"""What got through: the decoded bits, compared with those that were sent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.coding.qam import Bits
from grs_sionna.phy.decoding import Listener
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.splitting.demand import Group, User


@dataclass(frozen=True)
class Report:
    """The outcome of a batch of frames. A block is received if its CRC holds and its bits are right.

    Attributes:
        rates: message unit -> its bits in blocks that all of its users received, per data resource element.
        layer_blocks: layer -> its blocks, and those that one of its users missed.
        user_blocks: user -> the blocks of its layers, and those that it missed.
    """

    rates: dict[Group, float]
    layer_blocks: dict[Group, Blocks]
    user_blocks: dict[User, Blocks]

    @property
    def bler(self) -> float:
        """The share of all code blocks that one of their users missed."""
        return total(self.layer_blocks.values()).error_rate or 0.0


def compare(loading: Loading, b: Bits, listeners: Sequence[Listener]) -> Report:
    """Count what the users' listeners made of the frames `b`, `[batch, num_bits]`."""
    demand, layout = loading.demand, loading.layout
    members = demand.membership(loading.layers)
    has_bit = np.zeros((len(listeners), *b.shape), dtype=bool)
    sent, missed = np.zeros((2, *members.shape), dtype=int)
    layer_blocks = {}
    for g, layer in enumerate(layout.layers):
        payloads = layer.segment(b)
        reached_all = np.ones(len(payloads), dtype=bool)
        for k in np.flatnonzero(members[:, g]).tolist():
            result = listeners[k].results[g]
            received = result.ok & (result.payload == payloads).all(axis=1)
            has_bit[k][:, layer.carries] = layer.join(np.repeat(received, layer.code.payload))
            sent[k, g], missed[k, g] = len(received), (~received).sum()
            reached_all &= received
        layer_blocks[loading.layers[g]] = Blocks(len(payloads), int((~reached_all).sum()))

    rates = {}
    for u, unit in enumerate(demand.units):
        delivered = has_bit[demand.positions(unit)][..., layout.unit_of_bit == u].all(axis=0)
        rates[unit] = int(delivered.sum()) / (len(b) * loading.num_data_elements)
    users = {user: Blocks(int(sent[k].sum()), int(missed[k].sum())) for k, user in enumerate(demand.users)}
    return Report(rates, layer_blocks, users)
