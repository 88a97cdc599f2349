"""What got through: the decoded bits, compared with those that were sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from grs_sionna._arrays import Bits
from grs_sionna.coding.block_code import Decoded
from grs_sionna.coding.blocks import Blocks, total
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


class Scoreboard:
    """Counts what the users make of the frames of one loading."""

    def __init__(self, loading: Loading) -> None:
        self._loading, self._num_frames = loading, 0
        self._wants = loading.demand.membership(loading.demand.units)
        self._delivered = np.zeros(len(loading.demand.units), dtype=np.int64)
        self._missed_by_user = np.zeros(len(loading.demand.users), dtype=np.int64)
        self._missed_on_layer = np.zeros(len(loading.layers), dtype=np.int64)

    def add(self, frame: Bits, decoded: Sequence[Mapping[int, Decoded]]) -> None:
        """Compare a frame `[num_bits]` with each user's layer index -> decoded blocks."""
        self._num_frames += 1
        for g, layer in enumerate(self._loading.layout.layers):
            payloads = layer.segment(frame)
            missed = np.zeros((len(decoded), layer.num_blocks), dtype=bool)
            for k, results in enumerate(decoded):
                if g in results:
                    missed[k] = ~results[g].ok | (results[g].payload != payloads).any(axis=1)
            self._delivered += (layer.bits_in_block * ~(self._wants.T @ missed)).sum(axis=1)
            self._missed_by_user += missed.sum(axis=1)
            self._missed_on_layer[g] += missed.any(axis=0).sum()

    def report(self) -> Report:
        loading, demand = self._loading, self._loading.demand
        sent = np.array([self._num_frames * layer.num_blocks for layer in loading.layout.layers], dtype=int)
        rates = self._delivered / (self._num_frames * loading.num_data_elements)
        on_layers = map(Blocks, sent.tolist(), self._missed_on_layer.tolist())
        at_users = map(
            Blocks, (demand.membership(loading.layers) @ sent).tolist(), self._missed_by_user.tolist()
        )
        return Report(
            dict(zip(demand.units, rates.tolist(), strict=True)),
            dict(zip(loading.layers, on_layers, strict=True)),
            dict(zip(demand.users, at_users, strict=True)),
        )
