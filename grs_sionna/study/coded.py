"""The coded link as a study sees it: designs and channels in, goodput and block errors out.

Importing this module loads neither Sionna nor its framework; `deliver` does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from grs_sionna._arrays import Complex
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.demand import Group, User
from grs_sionna.study.link_settings import LinkSettings

NUM_BELIEF_SAMPLES = 128
"""How many draws `LinkTask.belief` should hold when the transmitter does not know the channel exactly."""


@dataclass(frozen=True, eq=False)
class LinkTask:
    """One slot of one scheme.

    Attributes:
        design: the design for Gaussian codebooks. Its `power` and `no` are those of the link.
        redesign: runs the optimiser again with the same arguments and the same knowledge of the channel,
            except for the keywords given: `decoding`, `gap_db`, `warm_start` and `layers`. It may raise
            `InfeasibleError`.
        h: the true channel, `[faded slots, users, subcarriers, antennas]`. It has one slot in slow fading,
            and `LinkSettings.fading_slots` independent ones with statistical knowledge.
        belief: what the transmitter knows, as equally likely channels of one slot,
            `[samples, users, subcarriers, antennas]`. Modulation and code rates follow from it alone.
            Exact knowledge: `h` itself. An estimate: the estimate plus `NUM_BELIEF_SAMPLES` fresh draws of
            its error. Statistics: as many fresh draws of the channel, or the given channel samples.
            Draws must be correlated over the subcarriers as the true error or channel is.
        seed: the slot's seed, a non-negative integer, for the payload and the noise.
    """

    design: Design
    redesign: Callable[..., Design]
    h: Complex
    belief: Complex
    seed: int


@dataclass(frozen=True)
class BlockCount:
    """Code blocks sent, and how many of them failed."""

    sent: int
    failed: int


@dataclass(frozen=True)
class Delivery:
    """What one task delivered. Rates are in payload bits per data resource element.

    Attributes:
        goodput: the design's objective, evaluated on `rates`.
        rates: message unit -> the rate of its bits that reached all of its users. Lists every unit.
        blocks: all code blocks. One fails if any user of its layer does not decode it.
        user_blocks: user -> the blocks of its layers, and those that this user missed. Lists every user.
        layer_blocks: layer -> its share of `blocks`. Lists only the layers that were sent.
        mbps_per_rate: the factor from a rate to Mbit/s. It counts the time spent on pilots and the cyclic
            prefix, and differs between tasks, because more layers need more pilots.
    """

    goodput: float
    rates: dict[Group, float]
    blocks: BlockCount
    user_blocks: dict[User, BlockCount]
    layer_blocks: dict[Group, BlockCount]
    mbps_per_rate: float


def deliver(
    tasks: Sequence[LinkTask], settings: LinkSettings, subcarrier_spacing_hz: float
) -> list[Delivery]:
    """Send each task's messages over the coded link, and return one `Delivery` per task, in order.

    A result depends on its own task only. Tasks may differ in scheme, size and noise. Passing many at once
    (20 or more) is quicker, because their code blocks are decoded together.
    """
    raise NotImplementedError
