"""Consecutive slots of moving users, each with what the transmitter knows of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Real, complex_array, count
from grs_sionna.fading.channel_statistics import Multipath, SideBySide, Statistics, of_samples
from grs_sionna.fading.evolution import Drop, JakesDrop, PathDrop, PathsAt, SlotChannel
from grs_sionna.fading.imperfect import Estimate, num_drop_samples
from grs_sionna.fading.mobility import Mobility, SlotClock
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.channels.doppler import doppler_range_hz, has_doppler, sample_paths
from grs_sionna.phy.channels.h_freq import channel_array, check_h_freq, to_h_freq
from grs_sionna.phy.channels.propagation import channel_models
from grs_sionna.phy.channels.rayleigh import CorrelatedRayleigh
from grs_sionna.phy.frame.grid import Grid, used_subcarriers

_NUM_MOMENT_TIMES = 64
_MOMENT_PERIODS = 1000  # Of the Doppler shift. Over so many, any two rays turn far apart.
_NUM_MOMENT_SLOTS = 256
_SAME_DOPPLER = 0.02


class MovingSlot(NamedTuple):
    """One slot of a drop.

    Attributes:
        h_freq: the true channel, `[1, users, 1, 1, antennas, symbols, fft_size]`. It has one symbol if it
            holds still over the slot.
        h_hat: the transmitter's estimate, `[users, subcarriers, antennas]`.
        error_options: the keywords for `optimize` that describe the estimate's error; none if it is exact.
        belief: what the channel may be, given the estimate: `[samples, users, subcarriers, antennas]`.
        place_in_drop: how many slots of its drop came before.
    """

    h_freq: Complex
    h_hat: Complex
    error_options: dict[str, Any]
    belief: Complex
    place_in_drop: int


class _Opened(NamedTuple):
    """A drop's slots by their place, and for an old channel its second moments and correlation `[users]`."""

    slot: Callable[[int], SlotChannel]
    ageing: tuple[Statistics, Real] | None


def moving_slots(
    channel: Any,
    grid: Grid,
    mobility: Mobility,
    num_slots: int,
    rng: np.random.Generator,
    precision: str,
    *,
    extra_symbols: int = 0,
) -> Iterator[MovingSlot]:
    """`num_slots` slots in drops of `mobility.slots_per_drop`, each computed when it is asked for.

    Args:
        channel: a `CorrelatedRayleigh`, a TR 38.901 model that was built with the speed and carrier of
            `mobility`, or a list of them. Or an array as for `Link`, with its slots in order; with a delay of
            d slots, the first d are seen but not sent on.
        grid: its symbols and prefix give the length of a slot.
        rng: gives one number, at once, from which all drops follow.
        precision: that of `h_freq`.
        extra_symbols: how many symbols a model's channel goes on past the grid's, for pilots on top.
    """
    if not isinstance(mobility, Mobility):
        raise ValueError(f"mobility must be a grs_sionna.Mobility, got {type(mobility).__name__}")
    symbol_s = (1 + grid.cyclic_prefix_length / grid.fft_size) / grid.subcarrier_spacing
    num_drawn = grid.num_ofdm_symbols + extra_symbols if mobility.moves else 1
    clock = SlotClock(mobility, symbol_s, grid.num_ofdm_symbols, num_drawn)
    num_slots, own_rng = count("num_slots", num_slots), np.random.default_rng(rng.integers(2**63))
    open_drop: Callable[[int], _Opened]
    if models := channel_models(channel):
        open_drop = partial(_of_models, models, grid, clock, own_rng)
    else:
        open_drop = _of_array(channel_array(channel), grid, clock, num_slots, own_rng)
    length, dtype = mobility.slots_per_drop, np.complex64 if precision == "single" else np.complex128
    return (
        slot
        for number, start in enumerate(range(0, num_slots, length))
        for slot in _slots(open_drop(number), min(length, num_slots - start), grid, own_rng, dtype)
    )


def _slots(
    drop: _Opened, length: int, grid: Grid, rng: np.random.Generator, dtype: Any
) -> Iterator[MovingSlot]:
    seed, draws = int(rng.integers(2**63)), None
    for place in range(length):
        seen, h = drop.slot(place)
        h_freq = to_h_freq(h.swapaxes(0, 1), grid).swapaxes(0, 5).astype(dtype, order="C")
        if drop.ageing is None:
            yield MovingSlot(h_freq, seen, {}, seen[None], place)
            continue
        statistics, correlation = drop.ageing
        if draws is None:
            draws = statistics.draw(seed, num_drop_samples(seen.shape[1]))
        known = Estimate(seen, np.zeros((len(seen), 1, 1)), statistics).aged(correlation)
        options = {"error_variance": known.error_covariance}
        yield MovingSlot(h_freq, known.h_hat, options, known.belief(draws), place)


def _of_models(
    models: Sequence[Any], grid: Grid, clock: SlotClock, rng: np.random.Generator, number: int
) -> _Opened:
    """Drop `number`, with the users of one model after another."""
    sizes = [_num_users(model) for model in models]
    speeds = np.split(clock.mobility.speeds(sum(sizes)), np.cumsum(sizes)[:-1])
    drops: list[Drop] = []
    moments: list[Statistics] = []
    for model, own_speeds in zip(models, speeds, strict=True):
        own = replace(clock, mobility=replace(clock.mobility, speed_m_s=own_speeds.tolist()))
        seed = int(rng.integers(2**31))
        if isinstance(model, CorrelatedRayleigh):
            moments.append(model._statistics(grid))
            drops.append(JakesDrop(moments[-1], own, seed))
            continue
        doppler_hz = own.mobility.doppler_hz(len(own_speeds))
        _check_doppler(model, number, doppler_hz)
        frequencies = (used_subcarriers(grid) - grid.fft_size // 2) * float(grid.subcarrier_spacing)
        paths_at = partial(_seeded_paths, model, seed, number)
        drops.append(PathDrop(paths_at, frequencies, own))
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
        slot, (SideBySide(moments), clock.correlation(sum(sizes))) if clock.mobility.moves else None
    )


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


def _of_array(
    array: Complex, grid: Grid, clock: SlotClock, num_slots: int, rng: np.random.Generator
) -> Callable[[int], _Opened]:
    slots, delay = _by_slot(array, grid), 0
    if len(slots) == 1 and not clock.mobility.moves:
        slots = np.broadcast_to(slots, (num_slots, *slots.shape[1:]))
    else:
        delay = clock.recorded_delay()
    if len(slots) < num_slots + delay:
        raise ValueError(
            f"with mobility the channel must hold the {num_slots} consecutive slots that are sent, after "
            f"{delay} for the delay, but has {len(slots)}"
        )
    used = used_subcarriers(grid) if array.ndim == 7 else slice(None)

    def read(slot: int) -> Complex:
        return complex_array("the channel", slots[slot][:, :, used], "users, symbols, subcarriers, antennas")

    def slot(first: int, place: int) -> SlotChannel:
        return SlotChannel(read(first + place)[:, 0], read(first + place + delay))

    ageing = None
    correlation = clock.correlation(slots.shape[1], within_slot=slots.shape[2] > 1)
    if (correlation < 1).any():
        picked = rng.permutation(len(slots))[: max(_NUM_MOMENT_SLOTS, 4 * slots.shape[-1])]
        ageing = of_samples(np.stack([read(one)[:, 0] for one in picked])), correlation
    return lambda number: _Opened(partial(slot, number * clock.mobility.slots_per_drop), ageing)


def _by_slot(array: Complex, grid: Grid) -> Complex:
    """A view `[slots, users, symbols, subcarriers or FFT bins, antennas]`."""
    if array.ndim in (3, 4):
        return (array if array.ndim == 4 else array[None])[:, :, None]
    check_h_freq(array.shape, fft_size=grid.fft_size)
    if array.shape[5] not in (1, grid.num_ofdm_symbols):
        raise ValueError(f"the channel must hold 1 or {grid.num_ofdm_symbols} symbols, got {array.shape[5]}")
    return np.moveaxis(array[:, :, 0, 0], 2, -1)
