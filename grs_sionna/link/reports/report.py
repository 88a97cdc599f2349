"""What got through: the decoded bits, compared with those that were sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Bits, Index, Mask
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.blocks import NO_BLOCKS, Blocks, total
from grs_sionna.link.frame.layout import LayerLayout
from grs_sionna.link.frame.loading import Loading
from grs_sionna.splitting.demand import Demand, Group, User


@dataclass(frozen=True)
class Report:
    """The outcome of a batch of frames. A block is received if its CRC holds and its bits are right.

    Attributes:
        rates: message unit -> its bits in blocks that all of its users received, per data resource element.
        layer_blocks: layer -> its blocks, and those that one of its users missed.
        user_blocks: user -> the blocks of its layers, and those that it missed.
        settled: the blocks that all of their users now have or that were given up, and the latter.
        total_delay: the slots that the others were on their way, in sum. Without HARQ it is 1 for each.

    Under NR and with HARQ a block is a layer's transport block, and the counts by layer and user are those
    of first transmissions. Otherwise it is a code block.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> report = grs.phy.Link(loading, h).run(no=0.1, batch_size=2)
    >>> report.bler, round(report.rates[frozenset({"ann"})], 3)
    (0.0, 0.905)
    """

    rates: dict[Group, float]
    layer_blocks: dict[Group, Blocks]
    user_blocks: dict[User, Blocks]
    settled: Blocks = NO_BLOCKS
    total_delay: int = 0

    @property
    def bler(self) -> float:
        """The share of all blocks that one of their users missed."""
        return total(self.layer_blocks.values()).error_rate or 0.0


def missed_blocks(layer: LayerLayout, payloads: Bits, results: Mapping[int, Decoded], num_users: int) -> Mask:
    """`[users, code blocks]`, from the `payloads` sent and the index of each user -> what it decoded."""
    missed = np.zeros((num_users, len(payloads)), dtype=bool)
    for k, result in results.items():
        missed[k] = ~result.ok | (result.payload != payloads).any(axis=1)
    if layer.is_one_block:
        return missed.reshape(num_users, -1, layer.num_blocks).any(axis=2).repeat(layer.num_blocks, axis=1)
    return missed


class Scoreboard:
    """Counts what the users make of frames, whatever their loadings."""

    def __init__(self, demand: Demand) -> None:
        self._demand, self._num_elements = demand, 0
        self._wants = demand.membership(demand.units)
        self._delivered = np.zeros(len(demand.units), dtype=np.int64)
        self._at_users = np.zeros((len(demand.users), 2), dtype=np.int64)
        self._on_layers: dict[Group, Blocks] = {}

    def add(self, loading: Loading, frames: Bits, decoded: Sequence[Mapping[int, Decoded]]) -> None:
        """Compare `[(frames), num_bits]` with each user's layer index -> decoded blocks."""
        self.spend(loading, len(np.atleast_2d(frames)))
        for g, (group, layer) in enumerate(zip(loading.layers, loading.layout.layers, strict=True)):
            results = {k: found[g] for k, found in enumerate(decoded) if g in found}
            missed = missed_blocks(layer, layer.segment(frames), results, len(decoded))
            self.deliver(self.arrived(layer, missed))
            self.count(group, missed[:, :: layer.num_blocks] if layer.is_one_block else missed)

    def spend(self, loading: Loading, num_frames: int = 1) -> None:
        self._num_elements += num_frames * loading.num_data_elements

    def arrived(self, layer: LayerLayout, missed: Mask) -> Index:
        """The bits of each unit in the code blocks that none of its users missed: `[units]`."""
        has_arrived = ~(self._wants.T @ missed).reshape(len(self._delivered), -1, layer.num_blocks)
        return np.asarray((layer.bits_in_block * has_arrived.sum(axis=1)).sum(axis=1))

    def deliver(self, bits: Index) -> None:
        self._delivered += bits

    def count(self, group: Group, missed: Mask) -> None:
        """Count a layer's blocks, and who `missed` them, `[users, blocks]`."""
        for k, user in enumerate(self._demand.users):
            if user in group:
                self._at_users[k] += missed.shape[1], missed[k].sum()
        blocks = Blocks(missed.shape[1], int(missed.any(axis=0).sum()))
        self._on_layers[group] = total([self._on_layers.get(group, Blocks()), blocks])

    def report(self) -> Report:
        demand, rates = self._demand, self._delivered / self._num_elements
        blocks = total(self._on_layers.values())
        return Report(
            dict(zip(demand.units, rates.tolist(), strict=True)),
            dict(self._on_layers),
            {user: Blocks(*row) for user, row in zip(demand.users, self._at_users.tolist(), strict=True)},
            settled=blocks,
            total_delay=blocks.sent - blocks.failed,
        )
