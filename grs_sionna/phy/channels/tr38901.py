"""Seeded draws of one slot from Sionna's 3GPP TR 38.901 models, as `[users, subcarriers, antennas]`.

Both ends have a linear array at half-wavelength spacing, and the user's is omnidirectional. Here "antennas"
are the pairs of a receive and a transmit antenna. Nothing is normalised.

Each model has `draw` for the slot of a seed. Its `paths` gives the second moments: a factor `F` of each
path's covariance `F F^H`, as `[users, paths, antennas, rank]`, and the delays `[users, paths]`. Different
paths are uncorrelated. Its `paths_at` gives the drop of a seed at any `times`, as `sample_paths` does, for
`speeds` `[users]`.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMa, UMi

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.receivers import Arrays
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.channels.doppler import of_each_pair, sample_paths

_PRECISION = "double"
_BASE_STATION_HEIGHT_M = {"umi": 10.0, "uma": 25.0}
_NUM_CDL_SAMPLES = 128
_NUM_URBAN_SAMPLES = 64
_SCRAMBLING_VELOCITY = (7001.0, 5003.0, 3001.0)  # In m/s. A second of it turns any two rays far apart.


@dataclass(frozen=True)
class TDLModel:
    """A tapped delay line of mean gain 1."""

    num_users: int
    num_antennas: int
    profile: str
    delay_spread: float
    carrier: float

    def draw(self, seed: int, frequencies: Real) -> Complex:
        """NumPy draws the taps, so that both Sionna lines give the same."""
        delays, scattered, direct = _tdl_profile(self.profile, self.delay_spread)
        rng = np.random.default_rng(seed)
        parts = rng.standard_normal((self.num_users, self.num_antennas, len(delays), 2))
        a = parts.view(np.complex128)[..., 0] * np.sqrt(scattered / 2)
        a[..., 0] += np.sqrt(direct) * np.exp(2j * np.pi * rng.random((self.num_users, 1)))
        return frequency_response(a, np.tile(delays, (self.num_users, 1)), frequencies)

    def paths(self, seed: int) -> tuple[Complex, Real]:
        """Exact, whatever the seed. The line of sight is a last path of its own."""
        delays, scattered, direct = _tdl_profile(self.profile, self.delay_spread)
        taps = np.sqrt(scattered)[:, None, None] * np.eye(self.num_antennas, dtype=np.complex128)
        square = taps.shape[1:]
        sight = np.full((1, *square), np.sqrt(direct / self.num_antennas))
        factors = np.broadcast_to(np.concatenate([taps, sight]), (self.num_users, len(taps) + 1, *square))
        return factors, np.tile(np.append(delays, delays[0]), (self.num_users, 1))

    def paths_at(self, seed: int, speeds: Real, times: Real) -> tuple[Complex, Real]:
        """Sionna's sum of sinusoids for each tap."""
        return _users_at(seed, times, [_moving_tdl(self, float(speed)) for speed in speeds])


@dataclass(frozen=True)
class CDLModel:
    """A clustered delay line whose clusters are turned by each user's azimuth. Vertical pairs have gain 1."""

    azimuths_deg: Real
    arrays: Arrays
    profile: str
    delay_spread: float
    carrier: float

    def draw(self, seed: int, frequencies: Real) -> Complex:
        models = self._of_users()
        with backend.seeded(seed):
            return np.concatenate([_one_draw(model, frequencies) for model in models])

    def paths(self, seed: int) -> tuple[Complex, Real]:
        """From a batch of draws."""
        models = self._of_users()
        with backend.seeded(seed):
            draws = [model(_NUM_CDL_SAMPLES, 1, 1.0) for model in models]
        samples = np.stack([of_each_pair(backend.to_numpy(a))[:, 0, :, :, 0].T for a, _ in draws])
        delays = np.stack([backend.to_numpy(tau)[0, 0, 0] for _, tau in draws])
        return samples / np.sqrt(_NUM_CDL_SAMPLES), delays

    def paths_at(self, seed: int, speeds: Real, times: Real) -> tuple[Complex, Real]:
        """Sionna draws each user's direction of travel, which need not be level."""
        return _users_at(seed, times, self._of_users(speeds))

    def _of_users(self, speeds: Real | float = 0.0) -> list[Any]:
        shared = (self.profile, self.delay_spread, self.carrier, self.arrays)
        users = np.broadcast(self.azimuths_deg, speeds)
        return [_cdl(*shared, float(azimuth), float(speed)) for azimuth, speed in users]


@dataclass(frozen=True)
class UrbanModel:
    """A drop in a "umi" or "uma" cell, with path loss, shadowing and the standard's sector antennas.

    `positions`, `[users, 3]` in metres, places the users outdoors instead of at random.
    """

    num_users: int
    arrays: Arrays
    kind: str
    carrier: float
    positions: Real | None

    def draw(self, seed: int, frequencies: Real) -> Complex:
        with backend.seeded(seed):
            return _one_draw(self._drop(), frequencies)

    def paths(self, seed: int) -> tuple[Complex, Real]:
        """Of the drop that `draw` makes from `seed`: its losses and rays, with other phases.

        Calling the model again would draw other clusters, and on Sionna 1 another loss through the walls. So
        the users move instead, which in Sionna turns each ray's phase and leaves all else as it is.
        """
        with backend.seeded(seed):
            model = self._drop(np.tile(_SCRAMBLING_VELOCITY, (self.num_users, 1)))
            a, tau = model(1, 1 + _NUM_URBAN_SAMPLES, 1.0)
        samples = of_each_pair(backend.to_numpy(a))[0, ..., 1:].swapaxes(1, 2)  # The first step is the slot.
        return samples / np.sqrt(_NUM_URBAN_SAMPLES), backend.to_numpy(tau)[0, :, 0]

    def paths_at(self, seed: int, speeds: Real, times: Real) -> tuple[Complex, Real]:
        """The drop whose moments `paths` gives. Each user goes in a random level direction."""
        heading = 2 * np.pi * np.random.default_rng(seed).random(self.num_users)
        directions = np.column_stack([np.cos(heading), np.sin(heading), np.zeros(self.num_users)])
        with backend.seeded(seed):
            return sample_paths(self._drop(speeds[:, None] * directions), times)

    def _drop(self, velocities: Real | None = None) -> Any:
        # A model keeps its large-scale draws while the topology stands, so each slot needs a new one.
        arrays = _both_ends(self.arrays, "38.901", self.carrier)
        model = (UMi if self.kind == "umi" else UMa)(
            self.carrier, "low", *arrays, "downlink", precision=_PRECISION, **backend.SAME_TABLES
        )
        topology = gen_single_sector_topology(1, self.num_users, self.kind, precision=_PRECISION)
        if self.positions is not None:
            still = np.zeros((1, self.num_users, 3))
            base_station = [[[0.0, 0.0, _BASE_STATION_HEIGHT_M[self.kind]]]]
            geometry = (self.positions[None], base_station, still, still[:, :1], still)
            topology = (*(backend.as_real(x, _PRECISION) for x in geometry), topology[-1] & False)
        model.set_topology(*topology)
        if velocities is not None:
            model.set_topology(ut_velocities=backend.as_real(velocities[None], _PRECISION))
        return model


def _users_at(seed: int, times: Real, models: list[Any]) -> tuple[Complex, Real]:
    with backend.seeded(seed):
        gains, delays = zip(*(sample_paths(model, times) for model in models), strict=True)
    return np.concatenate(gains), np.concatenate(delays)


def frequency_response(a: Complex, delays: Real, frequencies: Real) -> Complex:
    """`[users, subcarriers, antennas]`, from `a` `[users, antennas, paths]` and `delays` `[users, paths]`."""
    return np.asarray(np.exp(-2j * np.pi * frequencies[:, None] * delays[:, None]) @ a.swapaxes(1, 2))


def _one_draw(model: Any, frequencies: Real) -> Complex:
    a, tau = model(1, 1, 1.0)
    paths, delays = of_each_pair(backend.to_numpy(a))[0, ..., 0], backend.to_numpy(tau)[0, :, 0]
    return frequency_response(paths, delays, frequencies)


@lru_cache(maxsize=8)
def _tdl_profile(profile: str, delay_spread: float) -> tuple[Real, Real, float]:
    """The taps' delays and scattered powers, and the power of the line of sight on the first."""
    model = TDL(profile, delay_spread, 1e9, precision=_PRECISION, **backend.SAME_TABLES)
    direct = float(backend.to_numpy(model.mean_power_los).item()) if model.los else 0.0
    powers = backend.to_numpy(model.mean_powers).copy()
    powers[0] -= direct
    return backend.to_numpy(model.delays), powers, direct


@lru_cache(maxsize=64)
def _moving_tdl(line: TDLModel, speed: float) -> Any:
    options = {"min_speed": speed, "max_speed": speed, "num_tx_ant": line.num_antennas, **backend.SAME_TABLES}
    return TDL(line.profile, line.delay_spread, line.carrier, precision=_PRECISION, **options)


@lru_cache(maxsize=64)
def _cdl(
    profile: str,
    delay_spread: float,
    carrier: float,
    arrays: Arrays,
    azimuth_deg: float,
    speed: float = 0.0,
) -> Any:
    return CDL(
        profile,
        delay_spread,
        carrier,
        *_both_ends(arrays, "omni", carrier),
        "downlink",
        bs_orientation=backend.as_real([-np.deg2rad(azimuth_deg), 0.0, 0.0], _PRECISION),
        min_speed=speed,
        max_speed=speed,
        precision=_PRECISION,
        **backend.SAME_TABLES,
    )


def _both_ends(arrays: Arrays, pattern: str, carrier: float) -> list[Any]:
    """The user's array, and the base station's with this pattern."""
    ends = zip((arrays.user, arrays.base_station), ("omni", pattern), strict=True)
    return [
        AntennaArray(1, places, "single" if kind == "V" else "dual", kind, own, carrier, precision=_PRECISION)
        for (places, kind), own in ends
    ]
