"""Sionna's TR 38.901 models at any moments of one drop, with their own Doppler shifts."""

from typing import Any

import numpy as np
from sionna.phy.channel.tr38901 import CDL, TDL

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.mobility import SPEED_OF_LIGHT_M_S
from grs_sionna.phy import _backend as backend
from grs_sionna.phy.channels.h_freq import check_h_freq


def has_doppler(model: Any) -> bool:
    """Whether a model is a TDL, a CDL, or one with a topology, as UMi, UMa and RMa are."""
    return isinstance(model, TDL | CDL) or hasattr(model, "set_topology")


def sample_paths(model: Any, times: Real, item: int = 0) -> tuple[Complex, Real]:
    """One draw's gains `[users, times, paths, pairs of antennas]` and delays `[users, paths]`.

    The random numbers do not depend on `times`, so the same seed goes on with the same drop. Of a topology's
    batch, `item` is taken, counting round.
    """
    # The models have no start time. They put step k at k / sampling_frequency, element by element, so a
    # frequency for each step reaches any moment without the steps before it. Step 0 is always at time 0.
    with np.errstate(divide="ignore", over="ignore"):
        rates = backend.as_real(np.append(1.0, np.arange(1, len(times) + 1) / times), **backend.like(model))
    a, tau = map(backend.to_numpy, model(1, len(times) + 1, rates))
    check_h_freq(a.shape)
    gains = of_each_pair(a)[item % len(a), ..., 1:].transpose(0, 3, 2, 1)
    return gains.astype(np.complex128), tau[item % len(a), :, 0].astype(np.float64)


def of_each_pair(a: Complex) -> Complex:
    """One transmitter's gains in Sionna's layout -> `[batch, users, pairs of antennas, paths, times]`."""
    return a.reshape(*a.shape[:2], -1, *a.shape[5:])


def count_rx_antennas(model: Any) -> int:
    """Those of a model that `has_doppler`, without a draw."""
    if isinstance(model, TDL):
        return int(model._num_rx_ant)
    if isinstance(model, CDL):
        return int(model._rx_array.num_ant)
    scenario = model._scenario
    return int((scenario.ut_array if scenario.direction == "downlink" else scenario.bs_array).num_ant)


def doppler_range_hz(model: Any, item: int = 0) -> tuple[Real, Real]:
    """The least and the most that each of a model's users may have as its largest Doppler shift.

    Sionna has no public names for a model's speeds.
    """
    if isinstance(model, TDL):
        return _values(model._min_doppler) / (2 * np.pi), _values(model._max_doppler) / (2 * np.pi)
    owner = model if isinstance(model, CDL) else model._scenario
    wavelength = SPEED_OF_LIGHT_M_S / _values(owner._carrier_frequency)
    if isinstance(model, CDL):
        if getattr(model, "_ut_velocity", None) is None:
            return _values(model._min_speed) / wavelength, _values(model._max_speed) / wavelength
        speeds = np.linalg.norm(_values(model._ut_velocity).reshape(-1, 3)[:1], axis=-1)
    elif model._scenario.ut_velocities is None:
        raise ValueError("the channel model has no topology; call its set_topology first")
    else:
        velocities = _values(model._scenario.ut_velocities)
        speeds = np.linalg.norm(velocities[item % len(velocities)], axis=-1)
    return speeds / wavelength, speeds / wavelength


def _values(tensor: Any) -> Real:
    return np.atleast_1d(backend.to_numpy(tensor)).astype(np.float64)
