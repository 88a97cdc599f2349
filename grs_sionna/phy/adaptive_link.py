"""From channels to decoded bits, with a design and a loading of its own for each batch item."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

from grs_sionna._arrays import Complex, Real, choice, count, noise_by_user
from grs_sionna.fading.mobility import Mobility
from grs_sionna.optimizer import evaluation, instantaneous
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.request import Request, check_option_names
from grs_sionna.optimizer.sharing import sharing
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.adaptation.link_design import design_for_link
from grs_sionna.phy.adaptation.outer_loop import OuterLoop
from grs_sionna.phy.channels.drops import moving_slots
from grs_sionna.phy.channels.h_freq import from_h_freq
from grs_sionna.phy.channels.propagation import channel_models, realizations
from grs_sionna.phy.decoding import copies_of, receive
from grs_sionna.phy.feedback import DropState
from grs_sionna.phy.frame import grid as grids
from grs_sionna.phy.frame.batch_report import BatchReport, Item
from grs_sionna.phy.frame.estimation import Reception
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.phy.frame.report import Scoreboard
from grs_sionna.phy.harq import Harq
from grs_sionna.phy.link import RECEIVERS, Link
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.limits import likely_num_layers

_WITH_BEAMS = ("layers", "decoding", "objective", "gap_db", "bundle", "power_per_antenna")


class _Slot(NamedTuple):
    """A slot's true channel, what the transmitter knows of it, and the function that designs for it."""

    h_freq: Complex
    belief: Complex
    optimize: Callable[..., Design]


class AdaptiveLink(Block):
    """Draws a channel for each batch item, designs for it, adapts modulation and code rates, and sends.

    The transmitter knows the channel at the start of the slot, and the bits meet it as it moves on. The block
    runs eagerly. The same `config.seed` gives two links the same channels, messages and noise. For an
    estimate or statistics in place of the channel, call `load` and `send` yourself, as a study does.

    With `mobility`, HARQ or the outer loop, the batch items are consecutive slots, in drops.

    Args:
        demand: who asks for what.
        channel: a Sionna `ChannelModel` of a downlink, a list of them, or an array, as for `Link`. Only
            `run` needs it.
        resource_grid: a Sionna `ResourceGrid`, for its band, its prefix and its number of symbols.
            Its streams and pilots play no part.
        power: the total over all subcarriers and antennas. By default it is 1 for each effective subcarrier.
        beams: in place of the optimiser, a function from the channels, `[batch, users,
            subcarriers, antennas]`, to beams `[batch, layers, subcarriers, antennas]`; see `evaluate`.
        target_bler, pilots, standard, mcs_table, mcs, dmrs_positions: as for `adapt`. NR's pilots lie in the
            grid's symbols, and others come on top of them.
        max_transmissions: how often HARQ may send a layer's payload.
        outer_loop: whether acknowledgements correct the code rates. By default they do with `mobility` or
            HARQ, unless `mcs` is fixed.
        mobility: makes the users move, and the transmitter's knowledge old. Without it, a drop is 20 slots.
        receiver, time_domain, precision: as for `Link`. The time domain needs users who stand still.
        options: those of `optimize`, such as `scheme` and `objective`, or with `beams` those of `evaluate`.
            `gap_db` changes only the reported rate, since the link designs for gaps of its own.

    Inputs:
        batch_size, no: as for `run`.

    Output:
        A `BatchReport`.
    """

    def __init__(
        self,
        demand: Demand,
        channel: Any,
        resource_grid: grids.Grid,
        *,
        power: float | None = None,
        beams: Callable[[Complex], Tensor] | None = None,
        target_bler: float = 0.01,
        pilots: bool = False,
        receiver: str = "sic",
        time_domain: bool = False,
        precision: str | None = None,
        standard: str = "free",
        mcs_table: int = 2,
        mcs: int | None = None,
        dmrs_positions: int = 2,
        max_transmissions: int = 1,
        outer_loop: bool | None = None,
        mobility: Mobility | None = None,
        **options: Any,
    ) -> None:
        super().__init__(precision=precision)
        if not isinstance(resource_grid, ResourceGrid):
            raise ValueError(
                f"resource_grid must be a Sionna ResourceGrid, got {type(resource_grid).__name__}"
            )
        power = float(resource_grid.num_effective_subcarriers) if power is None else power
        if beams is None:
            check_option_names(options, "AdaptiveLink")
            options["layers"] = Request(demand, power=power, no=1.0, **options).layers
        elif not callable(beams):
            raise ValueError(
                f"beams must be a function of the channels, got {type(beams).__name__}; see `evaluate`"
            )
        elif unknown := options.keys() - _WITH_BEAMS:
            raise ValueError(
                f"with beams the options are {', '.join(_WITH_BEAMS)}, got {', '.join(sorted(unknown))}"
            )
        self.demand, self.resource_grid, self._channel, self._beams = demand, resource_grid, channel, beams
        self._options = options | {"power": power}
        self._pilots, self._mobility = bool(pilots), mobility
        self._max_transmissions = count("max_transmissions", max_transmissions)
        if outer_loop and mcs is not None:
            raise ValueError("outer_loop corrects the choice of the MCS, so it cannot go with a fixed mcs")
        in_drops = mobility is not None or max_transmissions > 1 or bool(outer_loop)
        self._outer_loop = in_drops and mcs is None if outer_loop is None else bool(outer_loop)
        self._slots_per_drop = (mobility or Mobility(0.0)).slots_per_drop if in_drops else 1
        self._adaptation: dict[str, Any] = {
            "target_bler": target_bler,
            "pilots": self._pilots,
            "num_symbols": resource_grid.num_ofdm_symbols,
            "standard": standard,
            "mcs_table": mcs_table,
            "mcs": mcs,
            "dmrs_positions": dmrs_positions,
            "whole_layers": max_transmissions > 1,
        }
        self._strategy = RECEIVERS[choice("receiver", receiver, RECEIVERS)].strategy
        self._time_domain = time_domain

    def call(self, batch_size: int, no: ArrayLike) -> BatchReport:
        return self.run(no, backend.to_numpy(batch_size).item())

    def run(
        self, no: ArrayLike, batch_size: int = 1, *, rng: np.random.Generator | None = None
    ) -> BatchReport:
        """Send one slot for each item.

        Args:
            no: the noise power on each subcarrier: one number, `[users]`, or `[batch, users]`.
            rng: gives the messages and the noise, in place of `config.np_rng`.
        """
        noise = noise_by_user(backend.to_numpy(no), count("batch_size", batch_size), len(self.demand.users))
        # Each item has its own stream, so that two schemes stay in step whatever each sends.
        seeds = (config.np_rng if rng is None else rng).integers(2**63, size=batch_size)
        items: list[Item | None] = []
        drop = self.start_drop()
        slots = self._moving_slots(noise, int(seeds[0])) if self._mobility else self._separate_slots(noise)
        for slot, seed in zip(slots, seeds, strict=True):
            if drop.slot == self._slots_per_drop:
                drop = self.start_drop()
            try:
                with sharing():
                    design, loading = slot.optimize(), self.load(slot.optimize, slot.belief, drop=drop)
            except InfeasibleError:
                items.append(None)
                drop.slot += 1
            else:
                items.append(self.send(design, loading, slot.h_freq, np.random.default_rng(seed), drop=drop))
        return BatchReport(self.demand, tuple(items))

    def start_drop(self) -> DropState:
        """A fresh state of HARQ and the outer loop, to pass to `load` and `send` slot after slot."""
        harq = Harq(self.demand, self._max_transmissions, self._strategy)
        loop = OuterLoop(len(self.demand.users), self._adaptation["target_bler"])
        return DropState(harq if self._max_transmissions > 1 else None, loop if self._outer_loop else None)

    def load(
        self,
        optimize: Callable[..., Design],
        belief: ArrayLike,
        num_slots: int = 1,
        drop: DropState | None = None,
    ) -> Loading:
        """The first half of an item, for any knowledge: `design_for_link` with this link's settings."""
        if drop and drop.outer_loop:
            drop.outer_loop.channel_is_known = np.ndim(belief) == 3 or np.shape(belief)[0] == 1
        backoff_db = drop.backoff_db if drop else 0.0
        return design_for_link(
            optimize, belief, num_slots=num_slots, backoff_db=backoff_db, **self._adaptation
        )

    def send(
        self,
        design: Design,
        loading: Loading,
        h: Complex,
        rng: np.random.Generator,
        drop: DropState | None = None,
    ) -> Item:
        """The second half: one frame through the true channel `h`, an array as for `Link`, at `design.no`."""
        drop = drop or DropState(None, None)
        # The noise has a stream of its own, so that all schemes of a comparison can meet the same noise.
        for_bits, for_noise = rng.spawn(2)
        b = for_bits.integers(0, 2, loading.num_bits, dtype=np.uint8)
        x = drop.harq.schedule(loading, b, drop.slot) if drop.harq else loading.layout.modulate(b)
        heard, data_share = self._transmit(loading, x, h, design.no, for_noise)
        if drop.harq:
            report = drop.harq.receive(loading, heard, drop.slot)
            b, b_hat = drop.harq.new_bits(loading, b)
        else:
            decoded = receive(loading, heard, self._strategy)
            scoreboard = Scoreboard(self.demand)
            scoreboard.add(loading, b, decoded)
            report, b_hat = scoreboard.report(), copies_of(loading, decoded)
        item = Item(design, loading, report, b, b_hat, data_share, drop.delivered)
        drop.end_slot(report)
        return item

    def _transmit(
        self, loading: Loading, x: Complex, h: Complex, no: ArrayLike, rng: np.random.Generator
    ) -> tuple[list[Reception], float]:
        """What each user receives of the layers' symbols, and the share of the time that carried data."""
        band = self.resource_grid
        without_prefix = band.fft_size / (band.fft_size + band.cyclic_prefix_length)
        if not loading.layers:
            return [], without_prefix
        grid = grids.resource_grid(
            loading,
            band.subcarrier_spacing,
            pilots=self._pilots,
            dmrs_positions=self._adaptation["dmrs_positions"],
            num_guard_carriers=tuple(band.num_guard_carriers),
            dc_null=band.dc_null,
            cyclic_prefix_length=band.cyclic_prefix_length,
            precision=self.precision,
        )
        if h.ndim == 7 and h.shape[5] not in (1, grid.num_ofdm_symbols):
            # Past the symbols that were given, the channel holds still.
            h = h.take(range(grid.num_ofdm_symbols), axis=5, mode="clip")
        link = Link(loading, h, grid, time_domain=self._time_domain, precision=self.precision)
        [(_, heard)] = link.transmissions(no, 1, rng, lambda _: x)
        return heard, without_prefix * loading.num_symbols / grid.num_ofdm_symbols

    def _separate_slots(self, noise: Real) -> Iterator[_Slot]:
        done = 0
        for h_freq in self._channels(len(noise)):
            known = from_h_freq(h_freq, self.resource_grid)
            optimizers = self._optimizers(known, noise[done : done + len(known)])
            yield from map(_Slot, h_freq[:, None], known, optimizers)
            done += len(known)

    def _moving_slots(self, noise: Real, seed: int) -> Iterator[_Slot]:
        assert self._mobility is not None
        rng = np.random.default_rng([seed, 1])
        grid, extra = self.resource_grid, self._extra_symbols()
        slots = moving_slots(
            self._channel, grid, self._mobility, len(noise), rng, self.precision, extra_symbols=extra
        )
        for slot, no in zip(slots, noise, strict=True):
            self._check_users(slot.h_freq)
            [optimize] = self._optimizers(slot.h_hat[None], no[None])
            yield _Slot(slot.h_freq, slot.belief, partial(optimize, **slot.error_options))

    def _check_users(self, h_freq: Complex) -> None:
        if h_freq.shape[1] != len(self.demand.users):
            raise ValueError(
                f"the channel has {h_freq.shape[1]} users, but the demand has {len(self.demand.users)}. "
                "TDL and CDL model one user: pass a list with a model for each"
            )

    def _extra_symbols(self) -> int:
        """How many more symbols of a model's channel the pilots are likely to take."""
        if not self._pilots or self._adaptation["standard"] == "nr":
            return 0
        return likely_num_layers(len(self.demand.users), len(self.demand.units))

    def _channels(self, batch_size: int) -> Iterator[Complex]:
        """`h_freq` in pieces."""
        band = self.resource_grid
        if self._extra_symbols() and channel_models(self._channel):
            band = ResourceGrid(
                band.num_ofdm_symbols + self._extra_symbols(),
                band.fft_size,
                band.subcarrier_spacing,
                cyclic_prefix_length=band.cyclic_prefix_length,
                precision=self.precision,
            )
        for part in realizations(self._channel, band, batch_size, 1, False, self.precision):
            self._check_users(part.h_freq)
            yield part.h_freq

    def _optimizers(self, known: Complex, noise: Real) -> Iterator[Callable[..., Design]]:
        """For each item, the function that designs it."""
        w = None
        if self._beams:
            w = backend.to_numpy(self._beams(known))
            if w.ndim != 4 or len(w) != len(known):
                raise ValueError(
                    f"beams must return [{len(known)} items, layers, subcarriers, antennas], "
                    f"got {list(w.shape)}"
                )
        for item, (h, no) in enumerate(zip(known, noise, strict=True)):
            options: dict[str, Any] = self._options | {"no": no if np.ptp(no) else no[0]}
            if w is None:
                yield partial(instantaneous.optimize, self.demand, h, **options)
            else:
                yield partial(evaluation.evaluate, self.demand, h, w[item], **options)
