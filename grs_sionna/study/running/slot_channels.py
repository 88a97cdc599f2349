"""A scenario's channels. Each is a function of the scenario's seed and the slot, never of who draws it."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.sections import Curve, FileChannel, OneRingChannel, RayleighChannel, System
from grs_sionna.study.scenario.sionna_sections import SionnaChannel
from grs_sionna.study.scenario.sources import open_file


class Stream(IntEnum):
    """The uses of randomness. The numbers are part of the results format: changing one changes results."""

    CHANNEL = 0
    FADED_SLOTS = 1
    STATISTICS = 2
    ESTIMATE = 3
    BELIEF = 4
    OPTIMIZER = 5
    LINK = 6


def slot_seed(scenario: Scenario, stream: Stream, slot: int) -> int:
    """A 63-bit seed. Sweep points and curves share it, so that their differences are not sampling noise."""
    sequence = np.random.SeedSequence(scenario.seed, spawn_key=(int(stream), slot))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def covariance(scenario: Scenario) -> Complex | None:
    """`[users, antennas, antennas]`, or None if the model is known only by its samples."""
    if not isinstance(scenario.channel, RayleighChannel):
        return None
    return _covariance(scenario.channel, len(scenario.demand.users), scenario.system.antennas)


def true_channel(scenario: Scenario, slot: int, *, statistical: bool) -> Complex:
    """`[faded slots, users, subcarriers, antennas]`: one slot, or all that a fast-fading code block spans."""
    if statistical and scenario.link:
        return _draw(scenario, slot_seed(scenario, Stream.FADED_SLOTS, slot), scenario.link.fading_slots)
    if isinstance(scenario.channel, FileChannel):
        return _read(scenario.channel, [slot])
    return _draw(scenario, slot_seed(scenario, Stream.CHANNEL, slot), 1)


def statistics_samples(scenario: Scenario, count: int) -> Complex:
    """Channels that stand for the statistics: `[samples, users, subcarriers, antennas]`."""
    seed = slot_seed(scenario, Stream.STATISTICS, 0)
    channel = scenario.channel
    if isinstance(channel, FileChannel):
        # Shuffled, since neighbouring slots of a recording are alike and any part must stand for the whole.
        slots = np.random.default_rng(seed).choice(open_file(channel).shape[0], count, replace=False)
        return _read(channel, slots.tolist())
    if isinstance(channel, SionnaChannel):
        return _remembered_draws(channel, scenario.system, len(scenario.demand.users), seed, count)
    return _draw(scenario, seed, count)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the transmitter knows of a slot: the truth is `h_hat` plus an independent Gaussian error.

    Attributes:
        h_hat: `[users, subcarriers, antennas]`.
        error_covariance: `[users, antennas, antennas]`.
    """

    h_hat: Complex
    error_covariance: Complex


def estimate(scenario: Scenario, curve: Curve, h: Complex, slot: int) -> Estimate:
    """The MMSE estimate of `h` whose error has the share `e` of the channel's covariance `Q`.

    It is `(1 - e) h + sqrt(e (1 - e)) z`, with `z` an independent draw from `Q`. Built this way round, every
    curve faces the same true channel whatever its `e`. A model without a covariance takes `Q` as white.
    """
    spatial = covariance(scenario)
    if spatial is None:
        spatial = np.mean(np.abs(h) ** 2, axis=(1, 2))[:, None, None] * iid(h.shape[-1], len(h))
    system = scenario.system
    snr: Real = np.einsum("kmm->k", spatial).real / system.antennas * system.power / system.subcarriers
    snr = np.maximum(snr / system.no, 1e-30)
    share = np.minimum(curve.error_variance * snr**-curve.error_exponent, 1)[:, None, None]
    z = gaussian(scenario, spatial, slot_seed(scenario, Stream.ESTIMATE, slot), 1)[0]
    return Estimate((1 - share) * h + np.sqrt(share * (1 - share)) * z, share * spatial)


def gaussian(scenario: Scenario, spatial: Complex, seed: int, count: int) -> Complex:
    """`count` draws from the covariance `spatial`, with the scenario's correlation over the subcarriers."""
    channel, system = scenario.channel, scenario.system
    return draw_channels(
        spatial,
        system.subcarriers,
        rng=seed,
        num_slots=count,
        delay_spread=channel.delay_spread_s if isinstance(channel, RayleighChannel) else None,
        subcarrier_spacing=system.subcarrier_spacing_hz,
    )


def _draw(scenario: Scenario, seed: int, count: int) -> Complex:
    channel, num_users = scenario.channel, len(scenario.demand.users)
    if isinstance(channel, FileChannel):
        slots = np.random.default_rng(seed).integers(open_file(channel).shape[0], size=count)
        return _read(channel, slots.tolist())
    if isinstance(channel, SionnaChannel):
        return _sionna_draws(channel, scenario.system, num_users, seed, count)
    return gaussian(scenario, _covariance(channel, num_users, scenario.system.antennas), seed, count)


def _sionna_draws(channel: SionnaChannel, system: System, num_users: int, seed: int, count: int) -> Complex:
    sizes = {"num_users": num_users, "num_subcarriers": system.subcarriers, "num_antennas": system.antennas}
    seeds = np.random.default_rng(seed).integers(2**31, size=count).tolist()
    return np.stack([channel.draw(one, spacing_hz=system.subcarrier_spacing_hz, **sizes) for one in seeds])


_remembered_draws = lru_cache(maxsize=1)(_sionna_draws)


def _read(table: FileChannel, slots: list[int]) -> Complex:
    file = open_file(table)
    amplitude = 10 ** (np.reshape(table.gain_db, (-1, 1, 1)) / 20)
    with np.errstate(invalid="ignore"):  # A value that is not finite fails its own slot, later.
        return np.asarray(np.concatenate([file.read(slot, slot + 1) for slot in slots]) * amplitude)


@lru_cache(maxsize=2)
def _covariance(table: RayleighChannel, num_users: int, num_antennas: int) -> Complex:
    gain_db = np.broadcast_to(table.gain_db, num_users)
    if not isinstance(table, OneRingChannel):
        return iid(num_antennas, num_users, gain_db=gain_db)
    return one_ring(
        num_antennas,
        table.azimuth_deg,
        table.spread_deg,
        gain_db=gain_db,
        num_groups=table.groups,
        array=table.array,
        spacing=table.spacing_wavelengths,
    )
