"""The one way from channels to bits: a drop of consecutive slots, and what is remembered between them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real, noise_per_user
from grs_sionna.fading.mobility import Mobility
from grs_sionna.link.adaptation.link_design import load_from_designer
from grs_sionna.link.adaptation.outer_loop import OuterLoop
from grs_sionna.link.adaptation.saturation import capped_share
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.exchange import Transmission, over_subcarriers
from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.frame.payloads import payload_bits
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.receiving.decoding import STRATEGIES, copies_of, receive
from grs_sionna.link.receiving.estimation import Reception
from grs_sionna.link.receiving.harq import Harq
from grs_sionna.link.reports.batch_report import Item
from grs_sionna.link.reports.report import Scoreboard
from grs_sionna.link.slot import Slot
from grs_sionna.link.turns import Turns
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer
from grs_sionna.splitting.demand import Demand, Group

Medium = Callable[[LinkConfig, Transmission, np.random.Generator], list[Reception]]
"""Takes a frame to the users, as `over_subcarriers` does."""


class Served(NamedTuple):
    """What came of a slot: its design and, with a link, its item. Or else the error that ended it.

    Attributes:
        rate: the design's objective, or where units take turns, what it adds to that of the drop.
    """

    design: Design | None = None
    item: Item | None = None
    error: Exception | None = None
    rate: float = 0.0


def run_drop(
    numbers: Iterable[int],
    slot_at: Callable[[int], tuple[Slot, Designer]],
    config: LinkConfig | None,
    mobility: Mobility | None = None,
    medium: Medium = over_subcarriers,
    scheduled_slots: int | None = None,
) -> Iterator[Served]:
    """Design, load and send the slots of one drop, each when it is asked for. Without `config`, only design.

    A slot that fails, or whose minimum rates cannot be met, stays empty, and the drop goes on.

    Args:
        scheduled_slots: the length of a whole drop, if the objective is that of its mean rates.
    """
    drop: Drop | None = None
    turns: Turns | None = None
    for place, number in enumerate(numbers):
        try:
            slot, designer = slot_at(number)
            if scheduled_slots:
                turns = turns or Turns(designer.request, scheduled_slots)
            design, rate = turns.design(designer) if turns else (designer.design(), None)
            item = None
            if config:
                drop = drop or Drop(slot.demand, config, config.runs_outer_loop(mobility), medium)
                item = drop.serve(place, slot, turns.for_link(designer) if turns else designer, design)
                if turns:
                    item = turns.learn(item, rate, drop.harq.waiting(place) if drop.harq else {})
            served = Served(design, item, rate=design.objective if rate is None else rate)
        except Exception as error:
            served = Served(error=error)
        yield served


class Drop:
    """A link over consecutive slots, with the state of HARQ and the outer loop.

    Attributes:
        slot: how many slots came before the next. `send` counts it up; do so yourself for a slot left empty.
        delivered: message unit -> the sum of its rates in those slots.
    """

    def __init__(self, demand: Demand, config: LinkConfig, has_outer_loop: bool, medium: Medium) -> None:
        self._demand, self._medium = demand, medium
        self.config = replace(config, outer_loop=has_outer_loop)
        self._strategy = STRATEGIES[config.receiver]
        self.harq = Harq(demand, config.max_transmissions, self._strategy) if config.has_harq else None
        self.outer_loop = OuterLoop(config.target_bler) if has_outer_loop else None
        self.slot, self.channel_is_known = 0, False
        self.motion: Motion | None = None
        self.delivered: Mapping[Group, float] = {}

    @property
    def backoff_db(self) -> Real:
        """By how much the outer loop lowers each user's predicted SINR, `[users]`."""
        users = self._demand.users
        return self.outer_loop.backoff_db(users) if self.outer_loop else np.zeros(len(users))

    def serve(self, place: int, slot: Slot, designer: Designer, design: Design) -> Item:
        """Load and send the slot that has `place` others before it. `design` is the one to report."""
        self.slot, self.channel_is_known, self.motion = place, len(slot.csit.draws) == 1, slot.motion
        loading = load_from_designer(designer, self.config, len(slot.h), self.backoff_db, slot.motion)
        return self.send(design, loading, slot.h, np.random.default_rng(slot.link_seed))

    def send(self, design: Design, loading: Loading, h: Complex, rng: np.random.Generator) -> Item:
        """One frame through the true channel `h` of a `Slot`, at the design's noise power."""
        config = self.config
        dmrs = _pilots_of(loading, config)
        num_symbols = dmrs.num_symbols if dmrs else loading.num_symbols
        # The noise has a stream of its own, so that all schemes of a comparison can meet the same noise.
        for_bits, for_noise = rng.spawn(2)
        b = for_bits.integers(0, 2, loading.num_bits, dtype=np.uint8)
        x = self.harq.schedule(loading, b, self.slot) if self.harq else loading.layout.modulate(b)
        if h.shape[2] not in (1, num_symbols):
            h = h.take(range(num_symbols), axis=2, mode="clip")
        no = noise_per_user(design.no, len(loading.demand.users))
        heard = (
            self._medium(config, Transmission(loading, x, h, no, dmrs, self.motion), for_noise)
            if loading.layers
            else []
        )
        if self.harq:
            report = self.harq.receive(loading, heard, self.slot)
            b, b_hat = self.harq.new_bits(loading, b)
        else:
            decoded, scoreboard = receive(loading, heard, self._strategy), Scoreboard(loading.demand)
            scoreboard.add(loading, b, decoded)
            report, b_hat = scoreboard.report(), copies_of(loading, decoded)
        fft_size = config.fft_size(loading.w.shape[1])
        data_share = fft_size / (fft_size + config.cyclic_prefix) * loading.num_symbols / num_symbols
        payloads = (
            payload_bits(loading.demand, config, loading.w.shape[1], loading.num_slots)
            if config.rate
            else None
        )
        item = Item(design, loading, report, b, b_hat, data_share, self.delivered, fixed_payloads=payloads)
        if self.outer_loop:
            self.outer_loop.learn(report, self.channel_is_known, capped_share(loading) == 1)
        self.slot += 1
        self.delivered = {unit: self.delivered.get(unit, 0.0) + x for unit, x in report.rates.items()}
        return item


def _pilots_of(loading: Loading, config: LinkConfig) -> Dmrs | None:
    if not (config.pilots and loading.layers):
        return None
    is_nr, bins = loading.standard == "nr", config.bins(loading.w.shape[1])
    positions = loading.dmrs_positions or (config.dmrs_positions if is_nr else None)
    return Dmrs(loading.sent_streams.active, loading.num_symbols, positions, bins, is_nr)
