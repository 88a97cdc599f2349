"""A scenario's channels. Each is a function of the scenario's seed and the slot, never of who draws it.

Those of users with several antennas have an axis for them before the last.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex
from grs_sionna.fading import ChannelFile, iid, one_ring
from grs_sionna.fading.channel_statistics import Multipath, Separable, Statistics, of_rayleigh, of_samples
from grs_sionna.fading.evolution import Evolution, JakesEvolution, PathEvolution, SlotChannel
from grs_sionna.fading.mobility import SlotClock
from grs_sionna.fading.receivers import of_pairs, with_receive_axis
from grs_sionna.link.seeds import Stream, derived_seed
from grs_sionna.link.slot import at_start, holding_still
from grs_sionna.study.scenario.schema import Channel, Scenario
from grs_sionna.study.scenario.sources import num_moment_samples, open_file
from grs_sionna.study.scenario.tables.file_section import FileChannel
from grs_sionna.study.scenario.tables.ranges import fixed
from grs_sionna.study.scenario.tables.sections import OneRingChannel, RayleighChannel
from grs_sionna.study.scenario.tables.sionna_sections import (
    DelayLine,
    SionnaChannel,
    UrbanChannel,
    subcarrier_frequencies,
)


def slot_seed(scenario: Scenario, stream: Stream, slot: int) -> int:
    return derived_seed(scenario.seed, stream, slot)


def covariance(scenario: Scenario) -> Complex | None:
    """`[users, antennas, antennas]`, or None if the model is known only by its samples."""
    channel, is_known = scenario.channel, scenario.has_covariance
    return (
        _covariance(channel, _band(scenario)) if is_known and isinstance(channel, RayleighChannel) else None
    )


def true_channel(scenario: Scenario, slot: int, *, statistical: bool) -> Complex:
    """In the layout of a `Slot`: one slot, or all that a fast-fading code block spans."""
    if scenario.clock:
        h, system = _in_drop(scenario, scenario.clock, slot).h, scenario.system
        return h.reshape(1, *h.shape[:3], system.rx_antennas, system.antennas)
    channel, band = scenario.channel_in(slot), _band(scenario)
    if statistical and scenario.link:
        h = _draw(scenario, channel, slot_seed(scenario, Stream.FADED_SLOTS, slot), scenario.fading_slots)
    elif isinstance(channel, FileChannel):
        h = _read(open_file(channel, scenario.system), channel, band, [slot])
    else:
        h = _draw(scenario, channel, slot_seed(scenario, Stream.CHANNEL, slot), 1)
    return holding_still(h)


def seen_channel(scenario: Scenario, slot: int) -> Complex:
    """The channel at the time when the transmitter looked for this slot: `[users, subcarriers, antennas]`."""
    if scenario.clock:
        seen = _in_drop(scenario, scenario.clock, slot).seen
        return seen.reshape(len(seen), *scenario.system.channel_shape)
    return at_start(true_channel(scenario, slot, statistical=False))


def statistics_samples(scenario: Scenario, count: int) -> Complex:
    """Channels that stand for the statistics: `[samples, users, subcarriers, antennas]`."""
    seed = slot_seed(scenario, Stream.STATISTICS, 0)
    channel = scenario.channel
    if isinstance(channel, FileChannel):
        return _shuffled_slots(open_file(channel, scenario.system), channel, _band(scenario), seed, count)
    if isinstance(channel, SionnaChannel):
        return _sionna_samples(channel, _band(scenario), seed, count)
    return _draw(scenario, channel, seed, count)


def statistics(scenario: Scenario, slot: int) -> Statistics:
    """The second moments of a slot's channel. They depend on the slot only where users are drawn anew."""
    channel = scenario.channel_in(slot)
    if isinstance(channel, RayleighChannel):
        return (_rayleigh_paths if scenario.mobility else _separable)(channel, _band(scenario))
    if isinstance(channel, UrbanChannel):
        [drop] = _sionna_seeds(_drop_seed(scenario, slot), 1)
        return _multipath(channel, _band(scenario), drop)
    if isinstance(channel, DelayLine):
        [seed] = _sionna_seeds(slot_seed(scenario, Stream.STATISTICS, 0), 1)
        return _multipath(channel, _band(scenario), seed)
    return of_samples(statistics_samples(scenario, num_moment_samples(scenario)))


class _Band(NamedTuple):
    """What a channel depends on beside its table. Unlike `System`, it stays the same in a sweep of power."""

    num_users: int
    num_subcarriers: int
    num_antennas: int
    spacing_hz: float
    rx_antennas: int


def _band(scenario: Scenario) -> _Band:
    system = scenario.system
    return _Band(
        len(scenario.demand.users),
        system.subcarriers,
        system.antennas,
        system.subcarrier_spacing_hz,
        system.rx_antennas,
    )


def _drop_seed(scenario: Scenario, slot: int) -> int:
    if scenario.mobility:
        return slot_seed(scenario, Stream.DROP, slot // scenario.slots_per_drop)
    return slot_seed(scenario, Stream.CHANNEL, slot)


def _in_drop(scenario: Scenario, clock: SlotClock, slot: int) -> SlotChannel:
    channel = scenario.channel_in(slot)
    if isinstance(channel, FileChannel):
        seen, h = _read(
            open_file(channel, scenario.system),
            channel,
            _band(scenario),
            [slot, slot + clock.recorded_delay()],
        )
        return SlotChannel(seen, h[:, None])
    drop = _drop(channel, _band(scenario), clock, _drop_seed(scenario, slot))
    return _slot_of(drop, slot % scenario.slots_per_drop)


@lru_cache(maxsize=1)
def _slot_of(drop: Evolution, place: int) -> SlotChannel:
    """Remembered, since each curve asks for what its transmitter saw."""
    return drop.slot(place)


@lru_cache(maxsize=1)
def _drop(
    channel: RayleighChannel | DelayLine | UrbanChannel, band: _Band, clock: SlotClock, seed: int
) -> Evolution:
    if isinstance(channel, RayleighChannel):
        return JakesEvolution(_rayleigh_paths(channel, band), clock, seed)
    [seed] = _sionna_seeds(seed, 1)
    arrays = channel.arrays(band.num_antennas, band.rx_antennas)
    paths_at = partial(channel.paths_at, seed, clock.mobility.speeds(band.num_users), arrays)
    return PathEvolution(paths_at, subcarrier_frequencies(band.num_subcarriers, band.spacing_hz), clock)


@lru_cache(maxsize=1)
def _rayleigh_paths(channel: RayleighChannel, band: _Band) -> Statistics:
    spatial = _covariance(channel, band)
    return of_rayleigh(spatial, np.arange(band.num_subcarriers), band.spacing_hz, channel.delay_spread_s)


def _draw(scenario: Scenario, channel: Channel, seed: int, count: int) -> Complex:
    band = _band(scenario)
    if isinstance(channel, FileChannel):
        file = open_file(channel, scenario.system)
        slots = np.random.default_rng(seed).integers(file.shape[0], size=count)
        return _read(file, channel, band, slots.tolist())
    if isinstance(channel, SionnaChannel):
        return _sionna_draws(channel, band, seed, count)
    return with_receive_axis(_separable(channel, band).draw(seed, count), band.rx_antennas)


def _separable(channel: RayleighChannel, band: _Band) -> Separable:
    spatial = _covariance(channel, band)
    return Separable(spatial, band.num_subcarriers, band.spacing_hz, channel.delay_spread_s)


@lru_cache(maxsize=1)
def _multipath(channel: DelayLine | UrbanChannel, band: _Band, seed: int) -> Multipath:
    factors, delays = channel.paths(seed, band.num_users, channel.arrays(band.num_antennas, band.rx_antennas))
    return Multipath(factors, delays, subcarrier_frequencies(band.num_subcarriers, band.spacing_hz))


def _sionna_seeds(seed: int, count: int) -> list[int]:
    return [int(one) for one in np.random.default_rng(seed).integers(2**31, size=count)]


def _sionna_draws(channel: SionnaChannel, band: _Band, seed: int, count: int) -> Complex:
    return np.stack([channel.draw(one, **band._asdict()) for one in _sionna_seeds(seed, count)])


@lru_cache(maxsize=1)
def _sionna_samples(channel: SionnaChannel, band: _Band, seed: int, count: int) -> Complex:
    return channel.samples(_sionna_seeds(seed, count), **band._asdict())


@lru_cache(maxsize=1)
def _shuffled_slots(file: ChannelFile, table: FileChannel, band: _Band, seed: int, count: int) -> Complex:
    """Shuffled, since neighbouring slots of a recording are alike and any part must stand for the whole."""
    return _read(
        file, table, band, np.random.default_rng(seed).choice(file.shape[0], count, replace=False).tolist()
    )


def _read(file: ChannelFile, table: FileChannel, band: _Band, slots: list[int]) -> Complex:
    """A file may hold more users than a scenario that counts them."""
    amplitude = 10 ** (np.reshape(table.gain_db, (-1, *[1] * (len(file.shape) - 2))) / 20)
    h = np.concatenate([file.read(slot, slot + 1)[:, : band.num_users] for slot in slots])
    with np.errstate(invalid="ignore"):  # A value that is not finite fails its own slot, later.
        return np.asarray(h * amplitude)


@lru_cache(maxsize=2)
def _covariance(table: RayleighChannel, band: _Band) -> Complex:
    at_transmitter = _at_transmitter(table, band.num_users, band.num_antennas)
    return of_pairs(at_transmitter, band.rx_antennas, table.rx_correlation)


def _at_transmitter(table: RayleighChannel, num_users: int, num_antennas: int) -> Complex:
    gain_db = np.broadcast_to(fixed(table.gain_db), num_users)
    if not isinstance(table, OneRingChannel):
        return iid(num_antennas, num_users, gain_db=gain_db)
    return one_ring(
        num_antennas,
        fixed(table.azimuth_deg),
        fixed(table.spread_deg),
        gain_db=gain_db,
        num_groups=table.groups,
        array=table.array,
        spacing=table.spacing_wavelengths,
    )
