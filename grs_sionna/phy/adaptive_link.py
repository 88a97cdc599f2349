"""From channels to decoded bits, with a design and a loading of its own for each batch item."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

from grs_sionna._arrays import Bits, Complex, Real, choice, count, noise_by_user
from grs_sionna.coding.block_code import Decoded
from grs_sionna.optimizer import evaluation, instantaneous
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.request import Request, check_option_names
from grs_sionna.optimizer.sharing import sharing
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.adaptation.link_design import design_for_link
from grs_sionna.phy.channels.h_freq import from_h_freq
from grs_sionna.phy.channels.propagation import channel_models, realizations
from grs_sionna.phy.decoding import copies_of
from grs_sionna.phy.frame import grid as grids
from grs_sionna.phy.frame.batch_report import BatchReport, Item
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.phy.frame.report import Scoreboard
from grs_sionna.phy.link import RECEIVERS, Link
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.demand import Demand

_WITH_BEAMS = ("layers", "decoding", "objective", "gap_db")


class AdaptiveLink(Block):
    """Draws a channel for each batch item, designs for it, adapts modulation and code rates, and sends.

    The transmitter knows the channel at the start of the slot, and the bits meet it as it moves on. The block
    runs eagerly. The same `config.seed` gives two links the same channels, messages and noise. For an
    estimate or statistics in place of the channel, call `load` and `send` yourself, as a study does.

    Args:
        demand: who asks for what.
        channel: a Sionna `ChannelModel` of a downlink, a list of them, or an array, as for `Link`. Only
            `run` needs it.
        resource_grid: a Sionna `ResourceGrid`, for its band, its prefix and its number of symbols, which all
            carry data. Its streams and pilots play no part.
        power: the total over all subcarriers and antennas. By default it is 1 for each effective subcarrier.
        beams: in place of the optimiser, a function from the channels, `[batch, users,
            subcarriers, antennas]`, to beams `[batch, layers, subcarriers, antennas]`; see `evaluate`.
        target_bler, pilots: as for `adapt`. Pilot symbols come on top of the grid's.
        receiver, time_domain, precision: as for `Link`.
        options: those of `optimize`, such as `scheme` and `objective`, or with `beams` those of `evaluate`.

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
        self._target_bler, self._pilots = target_bler, bool(pilots)
        self._receiver, self._time_domain = choice("receiver", receiver, RECEIVERS), time_domain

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
        for h_freq in self._channels(batch_size):
            part = slice(len(items), len(items) + len(h_freq))
            known = from_h_freq(h_freq, self.resource_grid)
            optimizers = self._optimizers(known, noise[part])
            for h, belief, optimize, seed in zip(h_freq, known, optimizers, seeds[part], strict=True):
                try:
                    with sharing():
                        design, loading = optimize(), self.load(optimize, belief)
                except InfeasibleError:
                    items.append(None)
                else:
                    items.append(self.send(design, loading, h[None], np.random.default_rng(seed)))
        return BatchReport(self.demand, tuple(items))

    def load(self, optimize: Callable[..., Design], belief: ArrayLike, num_slots: int = 1) -> Loading:
        """The first half of an item, for any knowledge: `design_for_link` with this link's settings."""
        return design_for_link(
            optimize,
            belief,
            target_bler=self._target_bler,
            pilots=self._pilots,
            num_symbols=self.resource_grid.num_ofdm_symbols,
            num_slots=num_slots,
        )

    def send(self, design: Design, loading: Loading, h: Complex, rng: np.random.Generator) -> Item:
        """The second half: one frame through the true channel `h`, an array as for `Link`, at `design.no`."""
        band, scoreboard = self.resource_grid, Scoreboard(self.demand)
        data_share = band.fft_size / (band.fft_size + band.cyclic_prefix_length)
        frame: Bits = np.zeros(0, dtype=np.uint8)
        decoded: list[dict[int, Decoded]] = [{} for _ in self.demand.users]
        if loading.layers:
            grid = grids.resource_grid(
                loading,
                band.subcarrier_spacing,
                pilots=self._pilots,
                num_guard_carriers=tuple(band.num_guard_carriers),
                dc_null=band.dc_null,
                cyclic_prefix_length=band.cyclic_prefix_length,
                precision=self.precision,
            )
            if h.ndim == 7 and h.shape[5] > 1:  # Past the symbols that were given, the channel holds still.
                h = h.take(range(grid.num_ofdm_symbols), axis=5, mode="clip")
            link = Link(
                loading,
                h,
                grid,
                receiver=self._receiver,
                time_domain=self._time_domain,
                precision=self.precision,
            )
            [(_, frame, decoded)] = link.frames(design.no, 1, rng)
            data_share *= loading.num_symbols / grid.num_ofdm_symbols
        scoreboard.add(loading, frame, decoded)
        return Item(design, loading, scoreboard.report(), frame, copies_of(loading, decoded), data_share)

    def _channels(self, batch_size: int) -> Iterator[Complex]:
        """`h_freq` in pieces. A model is drawn for as many more symbols as pilots are likely to take."""
        band, num_users = self.resource_grid, len(self.demand.users)
        if self._pilots and channel_models(self._channel):
            band = ResourceGrid(
                band.num_ofdm_symbols + min(2**num_users - 1, len(self.demand.units) + 2 * num_users),
                band.fft_size,
                band.subcarrier_spacing,
                cyclic_prefix_length=band.cyclic_prefix_length,
                precision=self.precision,
            )
        for part in realizations(self._channel, band, batch_size, 1, False, self.precision):
            if part.h_freq.shape[1] != num_users:
                raise ValueError(
                    f"the channel has {part.h_freq.shape[1]} users, but the demand has {num_users}. "
                    "TDL and CDL model one user: pass a list with a model for each"
                )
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
