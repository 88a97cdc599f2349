"""Every option of the coded link, with its default and its check. Importing it loads nothing heavy."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from grs_sionna._arrays import Index, choice, count, number
from grs_sionna.fading.mobility import Mobility, SlotClock

Receiver = Literal["sic", "joint"]
Standard = Literal["free", "nr"]
Precision = Literal["single", "double"]

LEAST_BLER, MOST_BLER = 0.001, 0.5
MOST_DMRS_POSITIONS = 4
NUM_MCS = {1: 29, 2: 28, 3: 29, 4: 27}
"""The indices with a code rate in each table of TS 38.214, 5.1.3.1."""
MOVING_POSITIONS = (1, 2)
"""The numbers of pilot positions from which the link chooses outside NR, if the users move."""
_NR_SYMBOLS = 14


class OptionError(ValueError):
    """The link's option `name` has a value that cannot be, or that does not fit another's."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(name, message)
        self.name, self.message = name, message

    def __str__(self) -> str:
        return self.message


def _option(default: Any, check: Callable[[str, Any], Any]) -> Any:
    """`check` takes the name and the value, and returns the value in its plain type. None passes as None."""
    return field(default=default, metadata={"check": check})


def _one_of(choices: Any) -> Callable[[str, Any], str]:
    return partial(choice, options=get_args(choices))


def _switch(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (None, False, True):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _error_rate(name: str, value: Any) -> float:
    if not LEAST_BLER <= (rate := number(name, value)) <= MOST_BLER:
        raise ValueError(
            f"{name} must be from {LEAST_BLER} to {MOST_BLER}, where the calibration holds, got {value}"
        )
    return rate


def _pair(name: str, value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} must be a pair of integers, got {value!r}")
    return tuple(count(name, one, least=0) for one in value)


@dataclass(frozen=True, kw_only=True)
class LinkConfig:
    """The keys of `[link]`, and the keywords of `adapt`, `design_for_link` and `AdaptiveLink`.

    Options:
        target_bler: the share of code blocks, from 0.001 to 0.5, that one of their users may miss. Under NR
            and with HARQ it is the share of transport blocks.
        pilots: whether the users estimate their channel from precoded pilots. NR's lie inside the slot, and
            others come on top of it.
        standard: "free", or "nr" for one transport block with one MCS on each layer.
        mcs_table: under NR, the table 1, 2, 3 or 4 of TS 38.214, 5.1.3.1.
        mcs: under NR, an index in that table for all layers, whatever the channel. `adapt` sends a
            design's layers as they are. The others choose layers and powers that can carry it.
        rate: a fixed payload, in bit/s/Hz for a message unit of weight 1.
        dmrs_positions: under NR with pilots, the places in the slot that have them, from 1 to 4.
        receiver: "sic", or "joint" for users with one antenna.
        time_domain: whether to send time samples with a cyclic prefix through the channel's impulse
            response. It needs users who stand still.
        max_transmissions: how often HARQ may send a layer's payload.
        outer_loop: whether acknowledgements correct the code rates. By default they do with `mobility` or
            HARQ, unless `mcs` is fixed.
        symbols: the OFDM symbols with data in a slot. Under NR they are the whole slot, with its pilots.
        guard_carriers: the empty subcarriers below and above the used ones.
        dc_null: whether the subcarrier at the centre of the band stays empty.
        cyclic_prefix: its length in samples.
        precision: that of the beams, and of Sionna's blocks in the time domain.
    """

    target_bler: float = _option(0.01, _error_rate)
    pilots: bool = _option(False, _switch)
    standard: Standard = _option("free", _one_of(Standard))
    mcs_table: int = _option(2, partial(count, most=len(NUM_MCS)))
    mcs: int | None = _option(None, partial(count, least=0))
    rate: float | None = _option(None, number)
    dmrs_positions: int = _option(2, partial(count, most=MOST_DMRS_POSITIONS))
    receiver: Receiver = _option("sic", _one_of(Receiver))
    time_domain: bool = _option(False, _switch)
    max_transmissions: int = _option(1, count)
    outer_loop: bool | None = _option(None, _switch)
    symbols: int = _option(14, count)
    guard_carriers: tuple[int, int] = _option((0, 0), _pair)
    dc_null: bool = _option(False, _switch)
    cyclic_prefix: int = _option(0, partial(count, least=0))
    precision: Precision = _option("single", _one_of(Precision))

    def __post_init__(self) -> None:
        for option in fields(LinkConfig):
            value = getattr(self, option.name)
            try:
                if value is not None or option.default is not None:
                    object.__setattr__(self, option.name, option.metadata["check"](option.name, value))
            except ValueError as error:
                raise OptionError(option.name, str(error)) from None
        if self.mcs is not None:
            if not self.is_nr:
                raise OptionError("mcs", 'mcs needs standard="nr"')
            check_mcs(self.mcs_table, self.mcs)
            if self.outer_loop:
                reason = "outer_loop corrects the choice of the MCS, so it cannot go with a fixed mcs"
                raise OptionError("outer_loop", reason)
        adapting = {
            "mcs": self.mcs is not None,
            "max_transmissions": self.has_harq,
            "outer_loop": self.outer_loop,
        }
        for name, is_set in adapting.items():
            if self.rate and is_set:
                raise OptionError(name, f"{name} would change the payload of a slot, which rate fixes")
        if self.is_nr and self.symbols > _NR_SYMBOLS:
            raise OptionError("symbols", f"an NR slot has at most {_NR_SYMBOLS} symbols, got {self.symbols}")
        if self.is_nr and self.pilots and self.symbols <= self.dmrs_positions:
            reason = f"a slot of {self.symbols} symbols has no room for data beside dmrs_positions"
            raise OptionError("dmrs_positions", f"{reason}={self.dmrs_positions}")

    @property
    def is_nr(self) -> bool:
        return self.standard == "nr"

    @property
    def has_harq(self) -> bool:
        return self.max_transmissions > 1

    @property
    def adapts(self) -> bool:
        """Whether the code rates follow the channel, so that `target_bler` holds."""
        return self.mcs is None and self.rate is None

    def has_drops(self, mobility: Mobility | None) -> bool:
        """Whether a slot depends on those before it, through the channel or through acknowledgements."""
        return bool(mobility or self.has_harq or self.outer_loop)

    def slots_per_drop(self, mobility: Mobility | None) -> int:
        """1 where slots stand alone."""
        return (mobility or Mobility(0.0)).slots_per_drop if self.has_drops(mobility) else 1

    def runs_outer_loop(self, mobility: Mobility | None) -> bool:
        return self.has_drops(mobility) and self.adapts if self.outer_loop is None else self.outer_loop

    def symbols_on_top(self, num_streams: int) -> int:
        """How many symbols the pilots of so many streams add to a slot at each position."""
        return num_streams if self.pilots and not self.is_nr else 0

    def fft_size(self, num_subcarriers: int) -> int:
        return num_subcarriers + sum(self.guard_carriers) + self.dc_null

    def symbol_length(self, num_subcarriers: int) -> float:
        """That of an OFDM symbol with its prefix, over that without."""
        return 1 + self.cyclic_prefix / self.fft_size(num_subcarriers)

    def bins(self, num_subcarriers: int) -> Index:
        """The FFT bins of the subcarriers in use, or a `ValueError` if the band cannot be built."""
        (below, above), fft_size = self.guard_carriers, self.fft_size(num_subcarriers)
        if self.cyclic_prefix > fft_size:
            reason = f"the cyclic prefix of {self.cyclic_prefix} is longer than the FFT of {fft_size}"
            raise OptionError("cyclic_prefix", reason)
        if self.dc_null and not below <= fft_size // 2 < fft_size - above:
            reason = f"the guard carriers {self.guard_carriers} cover the DC null: make them more even"
            raise OptionError("guard_carriers", reason)
        bins = np.arange(below, fft_size - above)
        return bins[bins != fft_size // 2] if self.dc_null else bins

    def clock(
        self, mobility: Mobility, num_subcarriers: int, spacing_hz: float, num_streams: int
    ) -> SlotClock:
        """The timing of a drop, in which about `num_streams` are sent on all layers."""
        num_drawn = (
            self.symbols + max(MOVING_POSITIONS) * self.symbols_on_top(num_streams) if mobility.moves else 1
        )
        return SlotClock(mobility, self.symbol_length(num_subcarriers) / spacing_hz, self.symbols, num_drawn)


OF_THE_GRID = ("symbols", "guard_carriers", "dc_null", "cyclic_prefix", "precision")
"""The options that a Sionna block takes from its resource grid and its own precision."""
OF_THE_LINK = tuple(one.name for one in fields(LinkConfig) if one.name not in (*OF_THE_GRID, "rate"))
"""Those that it takes as keywords. `rate` has a block of its own."""
OF_ADAPTATION = ("target_bler", "pilots", "standard", "mcs_table", "mcs", "dmrs_positions")


def check_mcs(mcs_table: int, mcs: int) -> None:
    if count("mcs", mcs, least=0) >= NUM_MCS[mcs_table]:
        raise OptionError(
            "mcs", f"mcs must be from 0 to {NUM_MCS[mcs_table] - 1} in table {mcs_table}, got {mcs}"
        )
