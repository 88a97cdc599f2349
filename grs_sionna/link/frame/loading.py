"""What transmitter and receivers agree on: the modulation, the code blocks and the payload of each layer."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grs_sionna._arrays import Complex, Index, Mask, Real, as_array, choice, count
from grs_sionna.coding import qam
from grs_sionna.coding.block_code import CRC_BITS, MAX_CODERATE, MIN_PAYLOAD, BlockCode
from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.config import MOST_DMRS_POSITIONS, Standard
from grs_sionna.link.frame.layout import FrameLayout, FreeLayout, LayerLayout, TransportLayout
from grs_sionna.link.frame.mcs_tables import mcs_entries, mcs_entry
from grs_sionna.link.frame.sent_streams import MOST_NR_STREAMS, SentStreams, lit, of_layers, with_one_rank
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.demand import Demand, Group, User
from grs_sionna.splitting.hardware import RESOURCE_BLOCK
from grs_sionna.splitting.limits import checked_streams

_RESIDUE = 1e-3
"""A solver leaves a beam that it gave up with under this share of its layer's mean power."""


@dataclass(frozen=True, eq=False)
class Loading:
    """A design made concrete for one frame. `adapt`, `design_for_link` and `Loading.fixed` build one.

    A frame's bits, `[batch, num_bits]`, are the message units one after the other, in the order of
    `demand.units`. A unit's bits are its messages one after the other, in equal parts.

    Attributes:
        demand: the demand that is served.
        layers: the layers that are sent. There are none if the channel is too weak for the smallest block.
        decoding_order: user -> its layers, first decoded first.
        w: the beams, complex `[layers, subcarriers, antennas]`.
        num_bits_per_symbol: 0 (empty), 2, 4, 6, 8 or 10, `[layers, subcarriers]`.
        payloads: the bits of each message unit on each layer in a frame, `[layers, units]`.
        num_symbols: the OFDM symbols with data in a slot.
        num_slots: the slots in a frame. They are consecutive examples on the batch axis of a resource grid,
            and every code block spans all of them.
        standard: "free", or "nr", where each layer is one transport block on whole resource blocks. Zeros
            fill it up after the payload.
        mcs_table, mcs: under "nr", the table of TS 38.214, 5.1.3.1, and each layer's index in it.
        dmrs_positions: the places among the data with the pilots that the payloads were chosen for. Without
            it, NR's are those of the grid, and others come once, before the data.
        rx_antennas: the antennas of each user, as in a `Design`. `w` and `num_bits_per_symbol` then have a
            last axis of streams. Under "nr" a layer has the same 1 to 4 on all its resource blocks.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> loading.num_bits  # 14 symbols x 12 subcarriers x 2 bits x 0.5, less the CRC
    152
    """

    demand: Demand = field(repr=False)
    layers: tuple[Group, ...]
    decoding_order: Mapping[User, tuple[Group, ...]] = field(repr=False)
    w: Complex = field(repr=False)
    num_bits_per_symbol: Index = field(repr=False)
    payloads: Index = field(repr=False)
    num_symbols: int = 14
    num_slots: int = 1
    standard: str = "free"
    mcs_table: int = 2
    mcs: tuple[int, ...] = ()
    dmrs_positions: int | None = None
    rx_antennas: int | None = None

    def __post_init__(self) -> None:
        count("num_symbols", self.num_symbols)
        count("num_slots", self.num_slots)
        if self.dmrs_positions is not None:
            count("dmrs_positions", self.dmrs_positions, most=MOST_DMRS_POSITIONS)
        for name in ("w", "num_bits_per_symbol", "payloads"):
            given = as_array(getattr(self, name))
            if given.dtype.kind not in "iufc" or (name != "w" and (given != given.real.round()).any()):
                raise ValueError(
                    f"{name} must be an array of {'numbers' if name == 'w' else 'whole numbers'}"
                )
            object.__setattr__(self, name, given.astype(np.complex128 if name == "w" else np.int64))
        w, bits, has_streams = self.w, self.num_bits_per_symbol, self.rx_antennas is not None
        if w.ndim != 3 + has_streams or len(w) != len(self.layers) or not np.isfinite(w).all():
            raise ValueError(
                f"w must be finite, with shape [{len(self.layers)} layers, subcarriers, antennas]"
                + (" and then streams" if has_streams else "; an axis of streams needs rx_antennas")
            )
        if self.rx_antennas is not None:
            checked_streams(w.shape[3], self.rx_antennas, w.shape[2])
        if (
            bits.shape != (*w.shape[:2], *w.shape[3:])
            or ((bits < 0) | (bits > qam.MAX_BITS) | (bits % 2 == 1)).any()
        ):
            each = "layer, subcarrier and stream" if has_streams else "layer and subcarrier"
            raise ValueError(f"num_bits_per_symbol must be 0, 2, 4, 6, 8 or 10 for each {each}")
        if self.payloads.shape != (len(self.layers), len(self.demand.units)) or (self.payloads < 0).any():
            raise ValueError("payloads must be a number of bits for each layer and message unit")
        for user in self.demand.users:
            order = self.decoding_order.get(user, ())
            if {layer for layer in self.layers if user in layer} != set(order):
                raise ValueError(f"decoding_order[{user!r}] must list exactly the layers of that user")
        self._check_standard()
        for g in range(len(self.layers)):
            self._check_layer(g)

    def _check_standard(self) -> None:
        indices = np.ravel(self.mcs).tolist()
        object.__setattr__(self, "mcs", tuple(indices))
        if choice("standard", self.standard, get_args(Standard)) == "free":
            if indices:
                raise ValueError('mcs needs standard="nr"')
            return
        check_nr_frame(self.w.shape[1], self.num_slots)
        mcs_entries(self.mcs_table)
        if len(indices) != len(self.layers):
            raise ValueError(f"mcs must have an index for each of {len(self.layers)} layers, got {indices}")
        for layer, bits, index in zip(self.layers, self.num_bits_per_symbol, indices, strict=True):
            order = mcs_entry(self.mcs_table, index)[0]
            by_block = bits.reshape(len(bits) // RESOURCE_BLOCK, RESOURCE_BLOCK, -1)
            if not bits.any() or (by_block != order * by_block.any(axis=1, keepdims=True)).any():
                raise ValueError(
                    f"layer ({self.demand.name(layer)}) has MCS {index}, so num_bits_per_symbol must be "
                    f"{order} on whole resource blocks of {RESOURCE_BLOCK} subcarriers, and 0 on the others"
                )
        if (with_one_rank(self.active) != self.active).any():
            raise ValueError(
                f'under standard="nr" a layer has the same 1 to {MOST_NR_STREAMS} streams on all its '
                "resource blocks, but num_bits_per_symbol has others"
            )

    def _check_layer(self, g: int) -> None:
        name, payloads = self.demand.name(self.layers[g]), self.payloads[g]
        for unit, bits in zip(self.demand.units, payloads, strict=True):
            if bits and not unit <= self.layers[g]:
                raise ValueError(
                    f"layer ({name}) does not reach all users of unit ({self.demand.name(unit)})"
                )
        coded = int(self.num_bits_per_symbol[g].sum()) * self.num_symbols * self.num_slots
        if self.standard == "nr":
            if not 0 < payloads.sum() <= (size := transport_block(self, g).size):
                raise ValueError(
                    f"layer ({name}) cannot carry {payloads.sum()} payload bits: its transport block holds "
                    f"1 to {size}"
                )
            return
        code, _ = BlockCode.split(int(payloads.sum()), coded)
        if not payloads.any() or code.k > MAX_CODERATE * code.n + 1:
            raise ValueError(
                f"layer ({name}) cannot carry {payloads.sum()} payload bits in {coded} coded bits: a block "
                f"holds {MIN_PAYLOAD} or more and a CRC of {CRC_BITS}, at a code rate up to {MAX_CODERATE}"
            )

    @classmethod
    def fixed(
        cls,
        design: Design,
        num_bits_per_symbol: ArrayLike,
        coderate: ArrayLike,
        *,
        num_symbols: int = 14,
        num_slots: int = 1,
    ) -> "Loading":
        """Send a design's layers with a given modulation and code rate, for error-rate curves.

        Layers whose rate comes to less than a bit in the frame stay empty, and so do subcarriers and streams
        on which a layer has under a thousandth of its mean power. A layer's payload is divided among the
        message units in the design's proportions.

        Args:
            design: gives the beams, the split and the decoding order.
            num_bits_per_symbol: one even number up to 10, or one for each of `design.layers`.
            coderate: payload and CRC bits per coded bit: one number, or one for each of `design.layers`.
            num_symbols, num_slots: the size of the frame.
        """
        orders = _per_layer("num_bits_per_symbol", num_bits_per_symbol, design)
        rates = _per_layer("coderate", coderate, design)
        if not np.isin(orders, qam.ORDERS[1:]).all():
            raise ValueError(f"num_bits_per_symbol must be 2, 4, 6, 8 or 10, got {num_bits_per_symbol!r}")
        if not ((rates > 0) & (rates <= MAX_CODERATE)).all():
            raise ValueError(f"coderate must be above 0 and at most {MAX_CODERATE}, got {coderate!r}")
        repeats = count("num_symbols", num_symbols) * count("num_slots", num_slots)
        bits = (orders.astype(np.int64) * in_use(design, repeats).T).T
        payloads = np.zeros((len(design.layers), len(design.demand.units)), dtype=np.int64)
        for g in np.flatnonzero(lit(bits)).tolist():
            coded = int(bits[g].sum()) * repeats
            code, num_blocks = BlockCode.split(int(rates[g] * coded), coded)
            payload = num_blocks * max(int(rates[g] * code.n + 1e-9) - CRC_BITS, 1)
            payloads[g] = divided(payload, unit_rates(design, g))
        return with_payloads(design, design.w, bits, payloads, num_symbols, num_slots)

    @property
    def num_bits(self) -> int:
        """The payload bits in a frame."""
        return int(self.payloads.sum())

    @cached_property
    def active(self) -> Mask:
        """Where each layer is sent: `[layers, subcarriers, (streams)]`."""
        return self.num_bits_per_symbol > 0

    @cached_property
    def sent_streams(self) -> SentStreams:
        """For this package; not a stable interface."""
        return SentStreams(self.active)

    @cached_property
    def orders(self) -> list[list[int]]:
        """Each user's decoding order as indices of `layers`. For this package; not a stable interface."""
        users = self.demand.users
        return [[self.layers.index(layer) for layer in self.decoding_order.get(user, ())] for user in users]

    @cached_property
    def wanted(self) -> Mask:
        """Which user asked for which bit of a frame: `[users, num_bits]`."""
        return self.demand.membership(self.demand.units)[:, self.layout.unit_of_bit]

    @property
    def num_data_elements(self) -> int:
        """The resource elements for data in a frame."""
        return int(self.w.shape[1]) * self.num_symbols * self.num_slots

    @property
    def rates(self) -> dict[Group, float]:
        """Message unit -> its payload bits per data resource element."""
        rates = self.payloads.sum(axis=0) / self.num_data_elements
        return dict(zip(self.demand.units, rates.tolist(), strict=True))

    def messages(self, bits: ArrayLike, user: User) -> dict[Hashable, NDArray[Any]]:
        """The messages that `user` asked for, each `[..., its bits]`, out of a frame's `[..., num_bits]`."""
        bits = as_array(bits)
        if bits.shape[-1:] != (self.num_bits,):
            raise ValueError(f"bits must have shape [..., {self.num_bits}], got {list(bits.shape)}")
        if user not in self.demand.users:
            raise ValueError(f"user must be one of {list(self.demand.users)}, got {user!r}")
        found: dict[Hashable, NDArray[Any]] = {}
        for u, unit in enumerate(self.demand.units):
            names = self.demand.messages[unit]
            parts = np.array_split(bits[..., self.layout.unit_of_bit == u], len(names), axis=-1)
            found |= zip(names, parts, strict=True)
        return {message: found[message] for message in self.demand.requests[user]}

    @cached_property
    def layout(self) -> FrameLayout:
        """Where each bit of a frame goes. For the blocks of this package; not a stable interface."""
        return FrameLayout(self.payloads, self._lay_out)

    def _lay_out(self, g: int, carries: Index) -> LayerLayout:
        bits = np.tile(self.num_bits_per_symbol[g].ravel(), (self.num_slots, self.num_symbols, 1))
        if self.standard == "free":
            return FreeLayout(carries, self.payloads[g], bits, seed=g)
        return TransportLayout(carries, self.payloads[g], bits, transport_block(self, g), rnti=g + 1)


def transport_block(loading: Loading, g: int) -> TransportBlock:
    """That of layer `g` under NR."""
    width = int(np.count_nonzero(loading.num_bits_per_symbol[g])) // RESOURCE_BLOCK
    return TransportBlock.of(mcs_entry(loading.mcs_table, loading.mcs[g]), width, loading.num_symbols)


def check_nr_frame(num_subcarriers: int, num_slots: int) -> None:
    """Refuse a frame that transport blocks do not fit."""
    if num_subcarriers % RESOURCE_BLOCK:
        raise ValueError(
            f'standard="nr" needs whole resource blocks of {RESOURCE_BLOCK} subcarriers, '
            f"got {num_subcarriers} subcarriers"
        )
    if num_slots != 1:
        raise ValueError(f'under standard="nr" a transport block takes one slot, got num_slots={num_slots}')


def with_payloads(
    design: Design,
    w: Complex,
    bits: Index,
    payloads: Index,
    num_symbols: int,
    num_slots: int,
    nr: tuple[int, Index] | None = None,
    dmrs_positions: int | None = None,
) -> Loading:
    """A loading from arrays over all of a design's layers, of which those with a payload are kept.

    Args:
        nr: under NR, the MCS table and each layer's index in it.
    """
    sent = payloads.sum(axis=1) > 0
    layers = tuple(layer for layer, keep in zip(design.layers, sent, strict=True) if keep)
    order = {user: tuple(g for g in own if g in layers) for user, own in design.decoding_order.items()}
    frame = (w[sent], bits[sent], payloads[sent], num_symbols, num_slots)
    if nr is None:
        return Loading(
            design.demand,
            layers,
            order,
            *frame,
            dmrs_positions=dmrs_positions,
            rx_antennas=design.rx_antennas,
        )
    mcs_table, mcs = nr
    return Loading(
        design.demand,
        layers,
        order,
        *frame,
        "nr",
        mcs_table,
        tuple(mcs[sent]),
        dmrs_positions,
        design.rx_antennas,
    )


def in_use(design: Design, num_symbols: float) -> Mask:
    """Where a design means to send its layers in a frame of `num_symbols`, as `Loading.active` says it."""
    power = (np.abs(design.w) ** 2).sum(axis=2)
    rates = np.array([unit_rates(design, g).sum() for g in range(len(design.layers))])
    has_a_bit = rates * num_symbols * power.shape[1] >= 1
    return of_layers(
        power > _RESIDUE * power.mean(axis=tuple(range(1, power.ndim)), keepdims=True), has_a_bit
    )


def divided(payload: int, rates: Real) -> Index:
    """A layer's payload among the message units, in the proportions of their `rates`."""
    cuts = np.round(payload * np.cumsum(rates) / rates.sum())
    return np.asarray(np.diff(cuts, prepend=0), dtype=np.int64)


def unit_rates(design: Design, g: int) -> Real:
    """Each unit's rate on layer `g`."""
    return np.array([design.split[unit].get(design.layers[g], 0.0) for unit in design.demand.units])


def _per_layer(name: str, value: ArrayLike, design: Design) -> Real:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), len(design.layers))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number or one for each of {len(design.layers)} layers, got {value!r}"
        ) from None
