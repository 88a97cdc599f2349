"""The coded link as a study sees it: designs and channels in, goodput and block errors out.

Importing this module loads neither Sionna nor its framework; sending does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.coding.blocks import NO_BLOCKS, Blocks, total
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.demand import Group, User
from grs_sionna.study.scenario.tables.link_section import LinkSettings

if TYPE_CHECKING:
    from grs_sionna.phy import AdaptiveLink, Loading
    from grs_sionna.phy.feedback import DropState
    from grs_sionna.phy.frame.grid import Grid

_LINK_OPTIONS = {
    *("target_bler", "pilots", "receiver", "time_domain", "precision"),
    *("standard", "mcs_table", "mcs", "dmrs_positions", "max_transmissions", "outer_loop"),
}


@dataclass(frozen=True, eq=False)
class LinkTask:
    """One slot of one scheme.

    Attributes:
        design: the design for Gaussian codebooks. Its `power` and `no` are those of the link.
        redesign: runs the optimiser again with the same arguments and the same knowledge of the channel,
            except for the keywords given: `decoding`, `gap_db`, `scheme`, `layers` and `max_layers`. It may
            raise `InfeasibleError`.
        h: the true channel, `[faded slots, users, subcarriers, antennas]`. It has one slot in slow fading,
            and `LinkSettings.fading_slots` independent ones with statistical knowledge. A channel that moves
            within the slot is `[1, users, symbols, subcarriers, antennas]`.
        belief: what the transmitter knows, as equally likely channels of one slot,
            `[samples, users, subcarriers, antennas]`. Modulation and code rates follow from it alone.
            Exact knowledge: `h` itself. An estimate: the estimate plus `NUM_BELIEF_SAMPLES` fresh draws of
            its error. Statistics: as many fresh draws of the channel, or the given channel samples.
            Draws must be correlated over the subcarriers as the true error or channel is.
        seed: the slot's seed, a non-negative integer, for the payload and the noise.
        place_in_drop: how many slots of its drop came before this one, or None where slots stand alone.
    """

    design: Design
    redesign: Callable[..., Design]
    h: Complex
    belief: Complex
    seed: int
    place_in_drop: int | None = None


@dataclass(frozen=True)
class Delivery:
    """What one task delivered. Rates are in payload bits per data resource element.

    Attributes:
        goodput: the design's objective, evaluated on `rates`.
        rates: message unit -> the rate of its bits that reached all of its users. Lists every unit.
        blocks: all blocks at their first transmission. One fails if any user of its layer does not decode it.
        user_blocks: user -> the blocks of its layers, and those that this user missed. Lists every user.
        layer_blocks: layer -> its share of `blocks`. Lists only the layers that were sent.
        mbps_per_rate: the factor from a rate to Mbit/s. It counts the time spent on pilots and the cyclic
            prefix, and differs between tasks, because more layers need more pilots.
        settled, total_delay: as in the link's `Report`.
    """

    goodput: float
    rates: dict[Group, float]
    blocks: Blocks
    user_blocks: dict[User, Blocks]
    layer_blocks: dict[Group, Blocks]
    mbps_per_rate: float
    capped: float = 0.0
    settled: Blocks = NO_BLOCKS
    total_delay: int = 0


class Sender:
    """Sends one task after another over the coded link.

    A result depends on its own task, and on those before it in its drop. Tasks that follow each other with
    the same knowledge, as the slots of a statistical design do, share one loading unless the outer loop runs.
    """

    def __init__(self, settings: LinkSettings, subcarrier_spacing_hz: float) -> None:
        self._settings, self._spacing_hz = settings, subcarrier_spacing_hz
        self._link: AdaptiveLink | None = None
        self._last: tuple[LinkTask, Loading] | None = None
        self._drop: DropState | None = None

    def send(self, task: LinkTask) -> Delivery:
        from grs_sionna.phy.frame.loading import capped_share

        link, num_subcarriers = self._link_for(task), task.design.w.shape[1]
        drop = self._drop_for(task, link)
        if self._last is None or not _same_knowledge(self._last[0], task) or (drop and drop.outer_loop):
            self._last = task, link.load(task.redesign, task.belief, len(task.h), drop)
        h = task.h if task.h.ndim == 4 else _on_all_bins(task.h, link.resource_grid)
        item = link.send(task.design, self._last[1], h, np.random.default_rng(task.seed), drop)
        return Delivery(
            goodput=item.goodput,
            rates=item.report.rates,
            blocks=total(item.report.layer_blocks.values()),
            user_blocks=item.report.user_blocks,
            layer_blocks=item.report.layer_blocks,
            mbps_per_rate=num_subcarriers * self._spacing_hz / 1e6 * item.data_share,
            capped=capped_share(item.loading),
            settled=item.report.settled,
            total_delay=item.report.total_delay,
        )

    def _drop_for(self, task: LinkTask, link: "AdaptiveLink") -> "DropState | None":
        if task.place_in_drop is None:
            return None
        if self._drop is None or task.place_in_drop < self._drop.slot:
            self._drop = link.start_drop()
        self._drop.slot = task.place_in_drop  # Slots of an outage never get here.
        return self._drop

    def _link_for(self, task: LinkTask) -> "AdaptiveLink":
        from grs_sionna.phy import AdaptiveLink
        from grs_sionna.phy.frame.grid import band

        link, settings, design, width = self._link, self._settings, task.design, task.design.w.shape[1]
        if link is None or (link.demand, link.resource_grid.num_effective_subcarriers) != (
            design.demand,
            width,
        ):
            grid = band(
                settings.symbols,
                width,
                self._spacing_hz,
                settings.guard_carriers,
                settings.dc_null,
                settings.cyclic_prefix,
            )
            options = settings.model_dump(include=_LINK_OPTIONS)
            if settings.outer_loop is None:
                options["outer_loop"] = task.place_in_drop is not None and settings.mcs is None
            link = self._link = AdaptiveLink(design.demand, None, grid, **options)
        return link


def _same_knowledge(one: LinkTask, other: LinkTask) -> bool:
    return one.redesign is other.redesign and one.belief is other.belief


def _on_all_bins(h: Complex, grid: "Grid") -> Complex:
    """A moving slot in Sionna's layout."""
    from grs_sionna.phy import to_h_freq

    return np.asarray(to_h_freq(h[0].swapaxes(0, 1), grid).swapaxes(0, 5))
