"""Sionna's channel models, and arrays, as the slots of a link, with what the transmitter sees of each."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

from grs_sionna._arrays import Complex, Real, complex_array
from grs_sionna.fading.channel_statistics import (
    Multipath,
    SideBySide,
    Statistics,
    num_recorded_samples,
    of_samples,
)
from grs_sionna.fading.evolution import Evolution, JakesEvolution, PathEvolution, PathsAt, SlotChannel
from grs_sionna.fading.mobility import SlotClock
from grs_sionna.fading.receivers import with_receive_axis
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.seeds import Seeds, Stream
from grs_sionna.link.slot import Measurement, at_start, motion_of
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.channels.doppler import count_rx_antennas, doppler_range_hz, has_doppler, sample_paths
from grs_sionna.phy.channels.h_freq import channel_array, check_h_freq, from_h_freq, in_slot_layout
from grs_sionna.phy.channels.propagation import channel_models, realizations
from grs_sionna.phy.channels.rayleigh import CorrelatedRayleigh
from grs_sionna.phy.grid import Grid, used_subcarriers

_NUM_MOMENT_TIMES = 64
_MOMENT_PERIODS = 1000  # Of the Doppler shift. Over so many, any two rays turn far apart.
_NUM_MOMENT_DRAWS = 256
_SAME_DOPPLER = 0.02


class SourcedSlot(NamedTuple):
    """A `Slot`'s channel `h`, and the `measurement` of it, or None if the transmitter knows its start."""

    h: Complex
    measurement: Measurement | None
    motion: Motion | None = None


class _Opened(NamedTuple):
    """A drop's slots by their place, the `correlation` of a `Measurement`, and the drop's own moments."""

    slot: Callable[[int], SlotChannel]
    correlation: Real
    statistics: Statistics | None


class SlotSource:
    """The slots of one call of a link. Each is computed when it is asked for.

    Args:
        channel: as for `Link`. With mobility, a model must be a `CorrelatedRayleigh` or one of TR 38.901
            with the same speed and carrier. An array then holds its slots in order; with a delay of d slots,
            the first d are seen but not sent on.
        has_error: whether the transmitter measures the channel with an error.
    """

    def __init__(self, channel: Any, grid: Grid, seeds: Seeds, has_error: bool) -> None:
        self._channel, self._grid, self._seeds, self._has_error = channel, grid, seeds, has_error
        self._models = channel_models(channel)

    @cached_property
    def rx_antennas(self) -> int:
        """Those of each user, as far as is known without a draw: for all channels that can move."""
        if not self._models:
            shape = channel_array(self._channel).shape
            return int(shape[2]) if len(shape) == 7 else 1
        sizes = {_rx_antennas(model) for model in self._models} - {0}
        if len(sizes) > 1:
            raise ValueError(f"all users must have the same number of antennas, got {sorted(sizes)}")
        return max(sizes, default=1)

    def separate(self, num_slots: int, extra_symbols: int, precision: str) -> Iterator[list[SourcedSlot]]:
        """Slots with channels of their own, some at a time. A model goes on for `extra_symbols` of pilots."""
        band = self._band(self._grid.num_ofdm_symbols + (extra_symbols if self._models else 0), precision)
        numbers = iter(range(num_slots))
        for part in realizations(self._channel, band, num_slots, 1, False, precision):
            channels = in_slot_layout(part.h_freq, self._grid).astype(np.complex128)[:, None]
            yield [SourcedSlot(h, self._measurement(at_start(h), next(numbers))) for h in channels]

    def moving(self, num_slots: int, clock: SlotClock) -> Iterator[list[SourcedSlot]]:
        """Consecutive slots in drops, one at a time."""
        length, rx_antennas = clock.mobility.slots_per_drop, self.rx_antennas
        open_drop = partial(self._of_models, clock) if self._models else self._of_array(clock, num_slots)
        for number, start in enumerate(range(0, num_slots, length)):
            slot_at, correlation, statistics = open_drop(number)
            seed = self._seeds(Stream.BELIEF, number)
            if self._has_error or (statistics is None and (correlation < 1).any()):
                statistics = self._statistics_of(number)
            for pairs, h in map(slot_at, range(min(length, num_slots - start))):
                seen = with_receive_axis(pairs, rx_antennas)
                measurement = Measurement(seen, statistics, correlation, seed) if statistics else None
                moves = clock.num_drawn > 1 and h.shape[1] > 1
                motion = (
                    motion_of(clock, statistics, seed, h.shape[2], rx_antennas)
                    if statistics and moves
                    else None
                )
                yield [SourcedSlot(h.reshape(1, *h.shape[:3], rx_antennas, -1), measurement, motion)]

    def _measurement(self, seen: Complex, number: int) -> Measurement | None:
        if not self._has_error:
            return None
        return Measurement(seen, self._statistics_of(number), None, self._seeds(Stream.BELIEF, number))

    def _statistics_of(self, item: int) -> Statistics:
        return self._statistics[item % len(self._statistics)]

    @cached_property
    def _statistics(self) -> list[Statistics]:
        """The channel's second moments. They differ between the batch items of a model's topology."""
        seed = self._seeds(Stream.STATISTICS, 0)
        if not self._models:
            slots, read = self._recording()
            count = num_recorded_samples(len(slots), slots.shape[-2] * slots.shape[-1])
            picked = np.random.default_rng(seed).choice(len(slots), count, replace=False)
            return [of_samples(np.stack([read(one)[:, 0] for one in picked]))]
        with backend.seeded(seed % 2**31):
            parts = [self._of_model(model) for model in self._models]
        items = range(np.lcm.reduce([len(part) for part in parts]))
        return (
            parts[0] if len(parts) == 1 else [SideBySide([one[i % len(one)] for one in parts]) for i in items]
        )

    def _of_model(self, model: Any) -> list[Statistics]:
        if isinstance(model, CorrelatedRayleigh):
            return [model._statistics(self._grid)]
        draw = GenerateOFDMChannel(model, self._band(1, model.precision), **backend.like(model))
        if not hasattr(model, "set_topology"):
            return [of_samples(self._at_first_symbol(draw(_NUM_MOMENT_DRAWS)))]
        draws = [self._at_first_symbol(draw(1)) for _ in range(_NUM_MOMENT_TIMES)]
        return list(map(of_samples, np.stack(draws, axis=1)))

    def _at_first_symbol(self, h_freq: Any) -> Complex:
        return np.asarray(from_h_freq(h_freq, self._grid, rx_antennas=int(h_freq.shape[2])))

    def _band(self, num_symbols: int, precision: str) -> Grid:
        grid = self._grid
        if num_symbols == grid.num_ofdm_symbols:
            return grid
        prefix = {"cyclic_prefix_length": grid.cyclic_prefix_length}
        return ResourceGrid(
            num_symbols, grid.fft_size, grid.subcarrier_spacing, precision=precision, **prefix
        )

    def _of_models(self, clock: SlotClock, number: int) -> _Opened:
        """Drop `number`, with the users of one model after another."""
        grid, sizes = self._grid, [_num_users(model) for model in self._models]
        speeds = np.split(clock.mobility.speeds(sum(sizes)), np.cumsum(sizes)[:-1])
        drops: list[Evolution] = []
        moments: list[Statistics] = []
        for position, (model, own_speeds) in enumerate(zip(self._models, speeds, strict=True)):
            own = replace(clock, mobility=replace(clock.mobility, speed_m_s=own_speeds.tolist()))
            seed = self._seeds(Stream.DROP, number * len(sizes) + position)
            if isinstance(model, CorrelatedRayleigh):
                moments.append(model._statistics(grid))
                drops.append(JakesEvolution(moments[-1], own, seed))
                continue
            doppler_hz = own.mobility.doppler_hz(len(own_speeds))
            _check_doppler(model, number, doppler_hz)
            frequencies = (used_subcarriers(grid) - grid.fft_size // 2) * float(grid.subcarrier_spacing)
            paths_at = partial(_seeded_paths, model, seed, number)
            drops.append(PathEvolution(paths_at, frequencies, own))
            if clock.mobility.moves:
                moments.append(_moments(paths_at, frequencies, doppler_hz, seed))

        def slot(place: int) -> SlotChannel:
            parts = [drop.slot(place) for drop in drops]
            if len(antennas := {part.h.shape[-1] for part in parts}) > 1:
                raise ValueError(
                    f"the channel models must have the same number of antennas, got {sorted(antennas)}"
                )
            return SlotChannel(*map(np.concatenate, zip(*parts, strict=True)))

        return _Opened(
            slot, clock.correlation(sum(sizes)), SideBySide(moments) if clock.mobility.moves else None
        )

    def _of_array(self, clock: SlotClock, num_slots: int) -> Callable[[int], _Opened]:
        slots, read = self._recording()
        is_still = len(slots) == 1 and not clock.mobility.moves
        delay = 0 if is_still else clock.recorded_delay()
        if not is_still and len(slots) < num_slots + delay:
            raise ValueError(
                f"with mobility the channel must hold the {num_slots} consecutive slots that are sent, after "
                f"{delay} for the delay, but has {len(slots)}"
            )

        def slot(first: int, place: int) -> SlotChannel:
            number = 0 if is_still else first + place
            return SlotChannel(read(number)[:, 0], read(number + delay))

        correlation = clock.correlation(slots.shape[1], within_slot=slots.shape[2] > 1)
        return lambda number: _Opened(
            partial(slot, number * clock.mobility.slots_per_drop), correlation, None
        )

    def _recording(self) -> tuple[Complex, Callable[[int], Complex]]:
        """A view of an array by slots, and the function that reads one of them with its pairs of antennas."""
        array = channel_array(self._channel)
        slots = _by_slot(array, self._grid)
        used = used_subcarriers(self._grid) if array.ndim == 7 else slice(None)

        def read(number: int) -> Complex:
            h = slots[number][:, :, used]
            pairs = h.reshape(*h.shape[:3], -1)
            return complex_array("the channel", pairs, "users, symbols, subcarriers, antennas")

        return slots, read


def _rx_antennas(model: Any) -> int:
    """0 if only a draw would tell."""
    if isinstance(model, CorrelatedRayleigh):
        return model._rx_antennas
    return count_rx_antennas(model) if has_doppler(model) else 0


def _num_users(model: Any) -> int:
    if isinstance(model, CorrelatedRayleigh):
        return len(model._covariance)
    if not has_doppler(model):
        raise ValueError(
            f"{type(model).__name__} has no drops that go on in time. With mobility, use CorrelatedRayleigh, "
            "TDL, CDL, UMi, UMa or RMa, or an array of consecutive slots"
        )
    return len(doppler_range_hz(model)[0])


def _check_doppler(model: Any, item: int, doppler_hz: Real) -> None:
    for least, most, wanted in zip(*doppler_range_hz(model, item), doppler_hz, strict=True):
        if not most * (1 - _SAME_DOPPLER) <= wanted <= least * (1 + _SAME_DOPPLER):
            own = f"{most:.4g}" if least == most else f"{least:.4g} to {most:.4g}"
            raise ValueError(
                f"mobility gives a user a Doppler shift of {wanted:.4g} Hz, but its {type(model).__name__} "
                f"has {own} Hz. Build the model with the same carrier and speed: min_speed and max_speed, or "
                "the topology's velocities"
            )


def _seeded_paths(model: Any, seed: int, item: int, times: Real) -> tuple[Complex, Real]:
    with backend.seeded(seed):
        return sample_paths(model, times, item)


def _moments(paths_at: PathsAt, frequencies: Real, doppler_hz: Real, seed: int) -> Multipath:
    """Those of the drop itself, from times so far apart that they tell nothing of any one slot."""
    span_s = _MOMENT_PERIODS / min(doppler_hz[doppler_hz > 0], default=1.0)
    gains, delays = paths_at(span_s * np.random.default_rng(seed).random(_NUM_MOMENT_TIMES))
    # The triangular factor has the samples' covariance in no more columns than there are antennas.
    triangles = np.asarray(np.linalg.qr(gains.swapaxes(1, 2), mode="r"))
    return Multipath(triangles.swapaxes(2, 3) / np.sqrt(_NUM_MOMENT_TIMES), delays, frequencies)


def _by_slot(array: Complex, grid: Grid) -> Complex:
    """A view `[slots, users, symbols, subcarriers or FFT bins, rx antennas, antennas]`."""
    if array.ndim in (3, 4):
        if array.shape[-2] != (width := int(grid.num_effective_subcarriers)):
            raise ValueError(f"h has {array.shape[-2]} subcarriers, but the resource grid uses {width}")
        return (array if array.ndim == 4 else array[None])[:, :, None, :, None]
    check_h_freq(array.shape, fft_size=grid.fft_size)
    if array.shape[5] not in (1, grid.num_ofdm_symbols):
        raise ValueError(f"the channel must hold 1 or {grid.num_ofdm_symbols} symbols, got {array.shape[5]}")
    return np.moveaxis(array[:, :, :, 0], (2, 3), (-2, -1))
