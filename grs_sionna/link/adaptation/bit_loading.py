"""Link adaptation: modulation and code rates for a design."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from grs_sionna._arrays import Complex, Index, Mask, Real, complex_array, count, power
from grs_sionna._options import spelled_out
from grs_sionna.link.adaptation.expectation import Expectation
from grs_sionna.link.adaptation.fixed_mcs import load_with_mcs
from grs_sionna.link.adaptation.forecast import Forecast
from grs_sionna.link.adaptation.mcs_choice import Grant, choose_grant
from grs_sionna.link.adaptation.modulation import load_layer
from grs_sionna.link.adaptation.stream_choice import with_best_streams
from grs_sionna.link.config import LEAST_BLER, MOVING_POSITIONS, OF_ADAPTATION, LinkConfig
from grs_sionna.link.frame.dmrs import count_dmrs_symbols
from grs_sionna.link.frame.loading import Loading, check_nr_frame, with_payloads
from grs_sionna.link.frame.mcs_tables import mcs_entry
from grs_sionna.link.frame.sent_streams import SentStreams, lit, of_layers, with_one_rank
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.evaluation import GIVEN
from grs_sionna.optimizer.schemes.ofdma import water_filling
from grs_sionna.splitting.allocation import LayerSharing
from grs_sionna.splitting.hardware import RESOURCE_BLOCK
from grs_sionna.splitting.objectives import objective_of, per_unit


@spelled_out(LinkConfig, OF_ADAPTATION)
def adapt(
    design: Design, h: ArrayLike, *, num_symbols: int = LinkConfig.symbols, num_slots: int = 1, **options: Any
) -> Loading:
    """Choose the modulation of each layer on each subcarrier, and the payload that its users can decode.

    The payloads are those of successive decoding in the design's order. Subcarriers and layers that are too
    weak stay empty, and their power goes to the others, as far as the design's limit on each antenna allows.
    A layer is sent with fewer streams where that carries more. A design from `evaluate` gains nothing by all
    that: its payloads are those that fit with all its beams on air.

    It returns a `Loading`. Under NR, `num_slots` must be 1.

    Args:
        design: gives the beams, the noise power, the decoding order and the layers allowed to each unit.
            Its rates play no part, so its beams may be replaced by any others.
        h: what the transmitter knows: the channel `[users, subcarriers, antennas]`, or equally likely draws
            of it, `[samples, users, subcarriers, antennas]`. Draws are an estimate plus samples of its error,
            or samples from the statistics; 100 or more serve. If the design has `rx_antennas`, so has `h`.
        num_symbols: the OFDM symbols with data in a slot. Under NR they are the whole slot, with its pilots.
        num_slots: the slots that a code block spans. With draws in `h`, each slot has an independent one.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> grs.phy.adapt(design, h, target_bler=0.1).num_bits_per_symbol.shape
    (1, 12)
    """
    adapter = Adapter(checked_draws(h, design.rx_antennas), checked_config(num_symbols, options), num_slots)
    if design.solver != GIVEN and adapter.config.mcs is None:
        design = with_best_streams(design, lambda one: adapter.net_objective(one, adapter.load(one)))
    return adapter.load(design)


def checked_draws(h: ArrayLike, rx_antennas: int | None = None) -> Complex:
    """The argument `h` of `adapt`, with an axis of samples."""
    axes = f"users, subcarriers, {'' if rx_antennas is None else 'rx_antennas, '}antennas"
    draws = complex_array("h", h, axes, f"samples, {axes}")
    return draws.reshape(-1, *draws.shape[-axes.count(",") - 1 :])


def checked_config(num_symbols: int, options: dict[str, Any]) -> LinkConfig:
    """The other arguments of `adapt`."""
    if unknown := options.keys() - OF_ADAPTATION:
        raise TypeError(f"link adaptation takes no {', '.join(sorted(unknown))}")
    return LinkConfig(symbols=count("num_symbols", num_symbols), **options)


class _Choice(NamedTuple):
    """The bits per symbol as in a `Loading`, payloads `[layers, units]` and NR's MCS `[layers]`."""

    bits: Index
    payloads: Index
    mcs: Index


class Adapter:
    """`adapt` for several designs on the same `draws`, as a `Csit` gives them.

    Attributes:
        candidates: what the search for the best loading has found out, for other schemes that meet it again.
    """

    def __init__(
        self,
        draws: Complex,
        config: LinkConfig,
        num_slots: int = 1,
        backoff_db: ArrayLike = 0.0,
        motion: Motion | None = None,
    ) -> None:
        self._h, self.config, self._num_slots = draws, config, count("num_slots", num_slots)
        self._backoff_db = _per_user(backoff_db, draws.shape[1])
        self._motion = motion if config.pilots else None
        self.candidates: dict[Hashable, Any] = {}
        self._sharings: dict[Hashable, LayerSharing] = {}
        if config.is_nr:
            check_nr_frame(draws.shape[2], num_slots)

    def one_user_capacity(self, design: Design) -> float:
        """A bound on the sum rate where, on each subcarrier, one user decodes all that is sent."""
        gains, num_modes = self._mean_gains, self._mean_gains.shape[2]
        snr = gains * design.power / gains.shape[1] / np.reshape(design.no, (-1, 1, 1))
        return float(num_modes * water_filling(snr.max(axis=0).ravel() / num_modes))

    @cached_property
    def _mean_gains(self) -> Real:
        """The squared singular values in their order, `[users, subcarriers, modes]`."""
        if self._h.ndim == 4:
            return np.asarray(power(self._h).sum(axis=-1).mean(axis=0)[..., None])
        return np.asarray((np.linalg.svd(self._h, compute_uv=False) ** 2).mean(axis=0))

    def changed(self, more_backoff_db: float = 0.0, **options: Any) -> "Adapter":
        """For the same draws, with other options of the link."""
        config = replace(self.config, **options) if options else self.config
        other = Adapter(self._h, config, self._num_slots, self._backoff_db + more_backoff_db, self._motion)
        other._sharings = self._sharings
        return other

    @property
    def is_uncertain(self) -> bool:
        """Whether a block meets one channel that the transmitter does not know exactly."""
        return len(self._h) > 1 and self._num_slots == 1

    def expectation(self, design: Design, loading: Loading) -> Expectation:
        """For a loading of this design that has layers."""
        sent, every = replace(design, w=loading.w), np.arange(len(loading.layers))
        forecast = Forecast(self._h, sent, every, self.config, loading.dmrs_positions, self._motion)
        return Expectation(
            loading, forecast.information(1.0, loading.active, loading.orders, self._backoff_db)
        )

    def net_objective(self, design: Design, loading: Loading) -> float:
        """The design's objective on the rates that the loading is expected to deliver, net of its pilots.

        With HARQ a block that fails is not lost, so the rates that are sent count.
        """
        if self.is_uncertain and loading.layers and not self.config.has_harq:
            rates = self.expectation(design, loading).rates
        else:
            rates = per_unit(loading.demand, loading.rates)
        num_symbols = loading.num_symbols + self._count_pilots(loading.active, loading.dmrs_positions)
        value = objective_of(loading.demand, design.objective_name).value(rates)
        return value * (loading.num_symbols / num_symbols)

    def load(self, design: Design, kept: Mask | None = None) -> Loading:
        """Load the design's beams, or put all their power on the `kept` ones of its layers."""
        config, receive_axis = self.config, [design.rx_antennas] if design.rx_antennas else []
        expected = (len(design.demand.users), design.w.shape[1], *receive_axis, design.w.shape[2])
        if self._h.shape[1:] != expected:
            raise ValueError(
                f"h must end in the design's shape {list(expected)}, got {list(self._h.shape[1:])}"
            )
        if config.mcs is not None:
            return load_with_mcs(design, config, config.mcs)
        if self._motion and not config.is_nr:
            loadings = (self._load(design, kept, positions) for positions in MOVING_POSITIONS)
            return max(loadings, key=partial(self.net_objective, design))
        return self._load(design, kept, config.dmrs_positions if config.is_nr and config.pilots else None)

    def _count_pilots(self, active: Mask, positions: int | None) -> int:
        if not self.config.pilots:
            return 0
        return count_dmrs_symbols(SentStreams(active).active, positions, self.config.is_nr)

    def _count_data_symbols(self, active: Mask) -> int:
        """Under NR the pilots lie inside the slot. Otherwise they come on top."""
        config = self.config
        return config.symbols - (self._count_pilots(active, config.dmrs_positions) if config.is_nr else 0)

    def _load(self, design: Design, kept: Mask | None, positions: int | None) -> Loading:
        config = self.config
        powers = power(design.w).sum(axis=2)
        active = powers > 0 if kept is None else of_layers(powers > 0, kept)
        if config.is_nr:
            active = with_one_rank(_widened(active, _granule(design)))
            # The pilots of many layers can fill the slot.
            while self._count_data_symbols(active) < 1:
                totals = powers.reshape(len(powers), -1).sum(axis=1)
                active[np.where(lit(active), totals, np.inf).argmin()] = False
        forecast = Forecast(self._h, design, np.flatnonzero(lit(active)), config, positions, self._motion)

        # Emptying a subcarrier frees its power, and may free a pilot symbol, which changes every estimate.
        # The last pass may empty more, but keeps the power and the pilots that it was made for.
        # Given beams gain nothing from it, since they are to be judged as they are.
        is_first, is_given, all_beams = True, design.solver == GIVEN, active
        while True:
            scale = 1.0 if is_given else _scale(design, powers, active)
            bits, payloads, mcs = self._pass(
                design, forecast, scale, active, all_beams if is_given else active
            )
            assumed, active = active, of_layers(bits > 0, lit(payloads))
            settled = not is_first and self._count_pilots(active, positions) == self._count_pilots(
                assumed, positions
            )
            if settled or not active.any() or np.array_equal(active, assumed):
                return with_payloads(
                    design,
                    design.w * (scale * active)[:, :, None],
                    bits,
                    payloads,
                    self._count_data_symbols(active),
                    self._num_slots,
                    (config.mcs_table, mcs) if config.is_nr else None,
                    positions,
                )
            is_first = False

    def _pass(self, design: Design, forecast: Forecast, scale: float, active: Mask, on_air: Mask) -> _Choice:
        """Load no more than the `active` beams, if those `on_air` are sent with the factor `scale`."""
        config, sent = self.config, np.flatnonzero(lit(on_air))
        place = {design.layers[g]: i for i, g in enumerate(sent)}
        orders = [
            [place[g] for g in design.decoding_order[user] if g in place] for user in design.demand.users
        ]
        layers, num_symbols = (
            forecast.information(scale, on_air, orders, self._backoff_db),
            self._count_data_symbols(active),
        )
        bits, capacities = np.zeros(active.shape, dtype=np.int64), np.zeros(len(active))
        mcs = np.zeros(len(active), dtype=np.int64)
        for g, information, margin in zip(sent, layers, self._margins(layers, orders), strict=True):
            if not active[g].any():
                continue
            if config.is_nr:
                columns, capacities[g], mcs[g] = self._grant(
                    information, active[g], _granule(design), num_symbols, margin
                )
            else:
                columns, capacities[g] = load_layer(
                    information, num_symbols, self._num_slots, margin, config.has_harq
                )
            bits[g] = columns.reshape(bits[g].shape)
        num_elements = active.shape[1] * num_symbols * self._num_slots
        shares = self._sharing(design).divide(capacities / num_elements)
        return _Choice(bits, np.floor(shares * num_elements + 1e-6).astype(np.int64), mcs)

    def _sharing(self, design: Design) -> LayerSharing:
        key = (design.demand, design.objective_name, design.layers, *map(tuple, design.split.values()))
        if key not in self._sharings:
            self._sharings[key] = LayerSharing(
                design.demand, design.split, design.layers, design.objective_name
            )
        return self._sharings[key]

    def _grant(
        self, information: Real, active: Mask, granule: int, num_symbols: int, margin: float
    ) -> tuple[Index, int, int]:
        """Under NR, a layer's bits per symbol, the size of its transport block, and its MCS.

        All its streams have that MCS, so it may carry more without the last ones.
        """
        table, by_stream = self.config.mcs_table, active.reshape(len(active), -1)[::RESOURCE_BLOCK]
        allowed, streams = np.asarray(by_stream.any(axis=1)), np.flatnonzero(by_stream.any(axis=0))
        by_block = information.reshape(*information.shape[:2], len(allowed), -1, by_stream.shape[1])

        def on_first(rank: int) -> tuple[Grant, int]:
            samples = by_block if rank == by_block.shape[4] else by_block[..., streams[:rank]]
            samples, together = samples.reshape(*by_block.shape[:3], -1), granule // RESOURCE_BLOCK
            return choose_grant(samples, allowed, together, table, num_symbols, margin, rank), rank

        grant, rank = max(map(on_first, range(1, len(streams) + 1)), key=lambda one: one[0].size)
        is_sent = np.zeros(active.shape, dtype=bool).reshape(len(active), -1)
        is_sent[:, streams[:rank]] = grant.blocks.repeat(RESOURCE_BLOCK)[:, None]
        return mcs_entry(table, grant.mcs).num_bits_per_symbol * is_sent, grant.size, grant.mcs

    def _margins(self, layers: list[Real], orders: list[list[int]]) -> list[float]:
        """Each layer's margin in standard deviations, from its information `[users, draws, subcarriers]`.

        A layer fails if any of its users misses it, and that user then loses its later layers too. So a layer
        gets the part of the target that its own rate has in all that is at stake.
        """
        rates = [max(float(information.sum(axis=(1, 2)).min()), 1e-30) for information in layers]
        at_stake = [0.0] * len(rates)
        for order in orders:
            later = 0.0
            for i in reversed(order):
                later += rates[i]
                at_stake[i] += later
        return list(-ndtri(np.maximum(self.config.target_bler * np.divide(rates, at_stake), LEAST_BLER)))


def _granule(design: Design) -> int:
    """The subcarriers that NR keeps or empties as one: whole resource blocks, and whole bundles."""
    return math.lcm(RESOURCE_BLOCK, design.bundle)


def _widened(active: Mask, granule: int) -> Mask:
    """`[layers, subcarriers, (streams)]`, with all of a granule where there was any of it."""
    starts = np.arange(0, active.shape[1], granule)
    return np.asarray(
        np.logical_or.reduceat(active, starts, axis=1)[:, np.arange(active.shape[1]) // granule]
    )


def _scale(design: Design, powers: Real, active: Mask) -> float:
    """The factor on the `active` beams that gives them the power of all, or that fills the first antenna."""
    if not active.any():
        return 0.0
    gain = powers.sum() / powers[active].sum()
    if design.power_per_antenna is not None:
        drawn = power(np.moveaxis(design.w, 2, -1)[active]).sum(axis=0)
        gain = min(gain, max(1 / (drawn / design.power_per_antenna).max(), 1.0))
    return float(np.sqrt(gain))


def _per_user(backoff_db: ArrayLike, num_users: int) -> Real:
    with suppress(TypeError, ValueError):
        values = np.broadcast_to(np.asarray(backoff_db, dtype=float), num_users)
        if np.isfinite(values).all():
            return values
    raise ValueError(
        f"backoff_db must be a finite number, or one for each of {num_users} users, got {backoff_db!r}"
    )
