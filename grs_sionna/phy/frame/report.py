"""What got through: the decoded bits, compared with those that were sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Bits
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.splitting.demand import Demand, Group, User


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


class Scoreboard:
    """Counts what the users make of frames, whatever their loadings."""

    def __init__(self, demand: Demand) -> None:
        self._demand, self._num_elements = demand, 0
        self._wants = demand.membership(demand.units)
        self._delivered = np.zeros(len(demand.units), dtype=np.int64)
        self._at_users = np.zeros((len(demand.users), 2), dtype=np.int64)
        self._on_layers: dict[Group, Blocks] = {}

    def add(self, loading: Loading, frame: Bits, decoded: Sequence[Mapping[int, Decoded]]) -> None:
        """Compare a frame `[num_bits]` with each user's layer index -> decoded blocks."""
        self._num_elements += loading.num_data_elements
        for g, (group, layer) in enumerate(zip(loading.layers, loading.layout.layers, strict=True)):
            payloads = layer.segment(frame)
            missed = np.zeros((len(decoded), layer.num_blocks), dtype=bool)
            for k, results in enumerate(decoded):
                if g in results:
                    missed[k] = ~results[g].ok | (results[g].payload != payloads).any(axis=1)
                    self._at_users[k] += layer.num_blocks, missed[k].sum()
            self._delivered += (layer.bits_in_block * ~(self._wants.T @ missed)).sum(axis=1)
            blocks = Blocks(layer.num_blocks, int(missed.any(axis=0).sum()))
            self._on_layers[group] = total([self._on_layers.get(group, Blocks()), blocks])

    def report(self) -> Report:
        demand, rates = self._demand, self._delivered / self._num_elements
        return Report(
            dict(zip(demand.units, rates.tolist(), strict=True)),
            dict(self._on_layers),
            {user: Blocks(*row) for user, row in zip(demand.users, self._at_users.tolist(), strict=True)},
        )
