"""From channels to decoded bits, with a design and a loading of its own for each batch item."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config

from grs_sionna._arrays import Complex, Real, choice, count, noise_by_user, number
from grs_sionna._options import spelled_out
from grs_sionna.fading.imperfect import EstimationError
from grs_sionna.fading.mobility import Mobility
from grs_sionna.link.adaptation.bit_loading import Adapter, checked_draws
from grs_sionna.link.adaptation.link_design import load_from_function
from grs_sionna.link.config import OF_THE_LINK, LinkConfig
from grs_sionna.link.drop import Drop, run_drop
from grs_sionna.link.exchange import over_subcarriers
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.reports.batch_report import BatchReport, Item
from grs_sionna.link.seeds import Seeds, Stream, derived_seed
from grs_sionna.link.slot import Slot, known_exactly
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request, check_option_names
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.channels.h_freq import (
    channel_array,
    check_h_freq,
    check_made_for,
    in_slot_layout,
    receive_axis_of,
    with_receive_antennas,
)
from grs_sionna.phy.channels.propagation import given_h_freq
from grs_sionna.phy.channels.slot_source import SlotSource
from grs_sionna.phy.grid import Grid, band_options
from grs_sionna.phy.link import in_time_domain
from grs_sionna.phy.mismatch import warn_of_movement
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.limits import likely_num_layers
from grs_sionna.splitting.objectives import Fairness

_WITH_BEAMS = ("layers", "decoding", "objective", "gap_db", "bundle", "power_per_antenna")


@spelled_out(LinkConfig, OF_THE_LINK, takes_others=True)
class AdaptiveLink(Block):
    """Draws a channel for each batch item, designs for it, adapts modulation and code rates, and sends.

    The transmitter knows the channel at the start of the slot, or an estimate, and the bits meet it as it
    moves on. The block runs eagerly. The same `config.seed` gives two links the same channels, messages and
    noise. For any other knowledge, call `load` and `send` yourself.

    With `mobility`, HARQ or the outer loop, the batch items are consecutive slots, in drops.

    Args:
        demand: who asks for what.
        channel: a Sionna `ChannelModel` of a downlink, a list of them, or an array, as for `Link`. Only
            `run` needs it.
        resource_grid: a Sionna `ResourceGrid`, for its band, its prefix and its number of symbols.
            Its streams and pilots play no part.
        power: the total over all subcarriers and antennas. By default it is 1 for each effective subcarrier.
        beams: in place of the optimiser, a function from the channels or their estimates, `[batch, users,
            subcarriers, antennas]`, to beams `[batch, layers, subcarriers, antennas]`; see `evaluate`, also
            for the further axes with several receive antennas.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.
        mobility: makes the users move, and the transmitter's knowledge old. Without it, a drop is 20 slots.
        error_variance, error_exponent: as in a scenario, the transmitter's estimate has an error with the
            share `error_variance * SNR^-error_exponent` of the channel's power.
        fairness: "slot", or "long-term", where the objective and the minimum rates apply to the mean rates of
            a drop, and a `Scheduler` lets the units take turns. Without `mobility` the batch is one drop.
        rx_antennas: those of each user, for a plain array with that axis before the last. Sionna's channels
            need it only where a user has more antennas than the transmitter, as in an uplink.
        options: those below; and those of `optimize`, such as `scheme` and `objective`, or with `beams`
            those of `evaluate`. `gap_db` changes only the reported rate, since the link has its own gaps.

    Inputs:
        batch_size, no: as for `run`.

    Output:
        A `BatchReport`.

    >>> from sionna.phy.ofdm import ResourceGrid
    >>> import grs_sionna as grs
    >>> demand, grid = grs.Demand({"ann": ["news"], "bob": ["sport"]}), ResourceGrid(14, 12, 30e3)
    >>> channel = grs.phy.CorrelatedRayleigh(grs.fading.iid(4, 2), grid)
    >>> report = grs.phy.AdaptiveLink(demand, channel, grid, scheme="noma")(batch_size=2, no=0.01)
    >>> report.user_goodput.shape
    (2, 2)
    """

    def __init__(
        self,
        demand: Demand,
        channel: Any,
        resource_grid: Grid,
        *,
        power: float | None = None,
        beams: Callable[[Complex], Tensor] | None = None,
        precision: str | None = None,
        mobility: Mobility | None = None,
        error_variance: float = 0.0,
        error_exponent: float = 0.0,
        fairness: Fairness = "slot",
        device: str | None = None,
        rx_antennas: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(precision=precision, device=device)
        own: dict[str, Any] = {name: options.pop(name) for name in OF_THE_LINK if name in options}
        own |= {"precision": self.precision, **band_options(resource_grid)}
        self._config = LinkConfig(**own)
        self._power = float(resource_grid.num_effective_subcarriers) if power is None else power
        if beams is None:
            check_option_names(options, "AdaptiveLink")
            request = Request(demand, power=self._power, no=1.0, **options)
            options |= {"layers": request.layers, "clusters": request.clusters}
        elif not callable(beams):
            raise ValueError(
                f"beams must be a function of the channels, got {type(beams).__name__}; see `evaluate`"
            )
        elif unknown := options.keys() - _WITH_BEAMS:
            raise ValueError(
                f"with beams the options are {', '.join(_WITH_BEAMS)}, got {', '.join(sorted(unknown))}"
            )
        if mobility and not isinstance(mobility, Mobility):
            raise ValueError(f"mobility must be a grs_sionna.Mobility, got {type(mobility).__name__}")
        share = number("error_variance", error_variance, allow_zero=True)
        if share > 1:
            raise ValueError(f"error_variance is a share of the channel's power, up to 1, got {share}")
        self._error = EstimationError(share, number("error_exponent", error_exponent, allow_zero=True))
        self._rx_antennas = None if rx_antennas is None else count("rx_antennas", rx_antennas)
        self._channel = with_receive_antennas(channel, resource_grid, rx_antennas)
        self.demand, self.resource_grid, self._beams = demand, resource_grid, beams
        self._options, self._mobility = options | {"power": self._power}, mobility
        self._takes_turns = choice("fairness", fairness, get_args(Fairness)) == "long-term"
        self._medium = in_time_domain if self._config.time_domain else over_subcarriers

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
        slots = self._slots(noise, self._seeds(config.np_rng if rng is None else rng, batch_size))
        mobility, items = self._mobility, []
        length = batch_size if self._takes_turns and not mobility else self._config.slots_per_drop(mobility)
        for first in range(0, batch_size, length):
            numbers = range(first, min(first + length, batch_size))
            scheduled = len(numbers) if self._takes_turns else None
            for served in run_drop(
                numbers, lambda _: next(slots), self._config, mobility, self._medium, scheduled
            ):
                if served.error and not isinstance(served.error, InfeasibleError):
                    raise served.error
                items.append(served.item)
        return BatchReport(self.demand, tuple(items))

    def start_drop(self) -> Drop:
        """A fresh state of HARQ and the outer loop, to pass to `load` and `send` slot after slot."""
        return Drop(self.demand, self._config, self._config.runs_outer_loop(self._mobility), self._medium)

    def load(
        self, optimize: Callable[..., Design], belief: ArrayLike, num_slots: int = 1, drop: Drop | None = None
    ) -> Loading:
        """The first half of an item: `design_for_link` with this link's options, and `belief` as its `h`."""
        state = drop or self.start_drop()

        def adapter(rx_antennas: int | None) -> Adapter:
            draws = checked_draws(belief, rx_antennas)
            state.channel_is_known = len(draws) == 1
            return Adapter(draws, state.config, num_slots, state.backoff_db)

        return load_from_function(optimize, adapter)

    def send(
        self, design: Design, loading: Loading, h: Complex, rng: np.random.Generator, drop: Drop | None = None
    ) -> Item:
        """The second half: one frame through the true channel `h`, an array as for `Link`, at `design.no`."""
        given = channel_array(with_receive_antennas(h, self.resource_grid, loading.rx_antennas))
        h_freq = given_h_freq(given, self.resource_grid, loading.num_slots)
        self._check_users(h_freq)
        check_h_freq(h_freq.shape, num_antennas=loading.w.shape[2])
        check_made_for(loading.rx_antennas, h_freq.shape[2], h_freq.shape[4])
        drop = drop or Drop(self.demand, replace(self._config, max_transmissions=1), False, self._medium)
        return drop.send(design, loading, in_slot_layout(h_freq, self.resource_grid), rng)

    def _seeds(self, rng: np.random.Generator, batch_size: int) -> Seeds:
        # Each item has its own stream, so that two schemes stay in step whatever each sends.
        of_items = rng.integers(2**63, size=batch_size).tolist()
        in_turn = np.random.default_rng(np.random.default_rng([of_items[0], 1]).integers(2**63))

        def seed(stream: Stream, index: int) -> int:
            if stream in (Stream.DROP, Stream.BELIEF):
                return int(in_turn.integers(2**31 if stream == Stream.DROP else 2**63))
            if stream == Stream.OPTIMIZER:
                return int(self._options.get("seed", 0))
            return int(of_items[index]) if stream == Stream.LINK else derived_seed(of_items[0], stream, index)

        return seed

    def _slots(self, noise: Real, seeds: Seeds) -> Iterator[tuple[Slot, Designer]]:
        grid, width = self.resource_grid, int(self.resource_grid.num_effective_subcarriers)
        source = SlotSource(self._channel, grid, seeds, has_error=self._error.variance > 0)
        num_streams = likely_num_layers(len(self.demand.users), len(self.demand.units)) * source.rx_antennas
        if self._mobility:
            clock = self._config.clock(self._mobility, width, grid.subcarrier_spacing, num_streams)
            pieces = source.moving(len(noise), clock)
        else:
            pieces = source.separate(len(noise), self._config.symbols_on_top(num_streams), self.precision)
        items = enumerate(row if np.ptp(row) else float(row[0]) for row in noise)
        for piece in pieces:
            slots, known = [], []
            for (h, measurement, motion), (item, no) in zip(piece, items, strict=False):
                receive_axis_of(h.shape[4], h.shape[5], self._rx_antennas)
                self._check_users(h)
                if not self._mobility:
                    warn_of_movement(h, self._power / width / no)
                if measurement:
                    csit = measurement.csit(
                        self._error, self._power / width / no, seeds(Stream.ESTIMATE, item)
                    )
                else:
                    csit = known_exactly(h)
                known.append(csit.h)
                for_solver, for_link = seeds(Stream.OPTIMIZER, item), seeds(Stream.LINK, item)
                motion = motion if self._config.pilots else None
                slots.append(Slot(h, csit, no, self.demand, for_solver, for_link, motion))
            for slot, w in zip(slots, self._given_beams(known), strict=True):
                yield slot, slot.designer(self._options, w)

    def _check_users(self, h: Complex) -> None:
        if h.shape[1] != len(self.demand.users):
            raise ValueError(
                f"the channel has {h.shape[1]} users, but the demand has {len(self.demand.users)}. "
                "TDL and CDL model one user: pass a list with a model for each"
            )

    def _given_beams(self, known: list[Complex]) -> list[Complex | None]:
        if self._beams is None:
            return [None] * len(known)
        w = backend.to_numpy(self._beams(np.stack(known)))
        has_streams = known[0].ndim == 4
        w = w[..., None] if has_streams and w.ndim == 4 else w
        if w.ndim != 4 + has_streams or len(w) != len(known):
            raise ValueError(
                f"beams must return [{len(known)} items, layers, subcarriers, antennas"
                f"{', streams' * has_streams}], got {list(w.shape)}"
            )
        return list(w)
