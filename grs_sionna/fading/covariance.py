"""Spatial covariances `E[h h^H]` of the users' channels."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, Real, choice, count, number

ARRAYS = ("linear", "circular")
_NODES_PER_PANEL = 16
_RADIANS_PER_PANEL = 8.0  # Of phase. Sixteen Gauss-Legendre nodes integrate this much to rounding error.


def steering_vectors(
    num_antennas: int, azimuth_deg: ArrayLike, *, array: str = "linear", spacing: float = 0.5
) -> Complex:
    """The array's response to a plane wave from each azimuth: `[directions, antennas]`.

    A linear array has `a[m] = exp(j 2 pi spacing m sin(azimuth))`, so azimuth 0 is broadside. A circular
    array has its first antenna at azimuth 0 and its phase centre in the middle.

    Args:
        num_antennas: the number of antennas.
        azimuth_deg: one direction, or `[directions]`.
        array: "linear" or "circular".
        spacing: the distance between neighbouring antennas, in wavelengths.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> np.angle(grs.fading.steering_vectors(3, 15), deg=True).round(1)
    array([[ 0. , 46.6, 93.2]])
    """
    index = np.arange(count("num_antennas", num_antennas))
    azimuth = np.deg2rad(_reals("azimuth_deg", azimuth_deg))[:, None]
    spacing = number("spacing", spacing)
    if choice("array", array, ARRAYS) == "linear" or num_antennas == 1:
        lead = spacing * index * np.sin(azimuth)
    else:
        radius = spacing / (2 * np.sin(np.pi / num_antennas))
        lead = radius * np.cos(azimuth - 2 * np.pi * index / num_antennas)
    return np.asarray(np.exp(2j * np.pi * lead))


def one_ring(
    num_antennas: int,
    azimuth_deg: ArrayLike,
    spread_deg: ArrayLike,
    *,
    gain_db: ArrayLike = 0.0,
    num_groups: int | None = None,
    array: str = "linear",
    spacing: float = 0.5,
) -> Complex:
    """Covariances of the one-ring model: `[users, antennas, antennas]`.

    `Q = gain * mean of a(t) a(t)^H` over `t` uniform in `azimuth +- spread`, with `a` the steering vector.
    The integral is evaluated to rounding error, with no small-angle approximation.

    Args:
        num_antennas: the number of antennas.
        azimuth_deg: the direction of each user's ring, `[users]`. This and the next two arguments may each
            be one number for all users.
        spread_deg: half the angle that each ring subtends, from 0 (a single path) to 180.
        gain_db: each user's mean channel gain per antenna.
        num_groups: the paper's G. User k then shares the ring of user `k mod G`, and keeps its own gain.
        array, spacing: see `steering_vectors`.

    >>> import grs_sionna as grs
    >>> grs.fading.one_ring(4, [30, 30, 30], 10)[0, 0].round(3)
    array([ 1.   +0.j   ,  0.007-0.963j, -0.857-0.012j, -0.011+0.696j])
    """
    num_antennas, spacing = count("num_antennas", num_antennas), number("spacing", spacing)
    azimuths, spreads, gains = _per_user(azimuth_deg=azimuth_deg, spread_deg=spread_deg, gain_db=gain_db)
    if spreads.min() < 0 or spreads.max() > 180:
        raise ValueError(f"spread_deg is a half-width and must be from 0 to 180, got {spread_deg!r}")
    num_users = len(azimuths)
    num_groups = num_users if num_groups is None else count("num_groups", num_groups)
    if num_groups > num_users:
        raise ValueError(f"num_groups must be at most the number of users, {num_users}, got {num_groups}")

    rings = []
    for azimuth, spread in zip(azimuths[:num_groups], spreads[:num_groups], strict=True):
        offsets, weights = _quadrature(2 * np.pi * spacing * (num_antennas - 1) * np.deg2rad(2 * spread))
        a = steering_vectors(num_antennas, azimuth + spread * offsets, array=array, spacing=spacing)
        ring = (a.T * weights) @ a.conj()
        rings.append((ring + ring.conj().T) / 2)
    return _with_gains(np.stack(rings)[np.arange(num_users) % num_groups], gains)


def iid(num_antennas: int, num_users: int, *, gain_db: ArrayLike = 0.0) -> Complex:
    """Covariances of i.i.d. Rayleigh fading, `gain * I`: `[users, antennas, antennas]`.

    `gain_db` is each user's mean channel gain per antenna: one number, or `[users]`.

    >>> import grs_sionna as grs
    >>> grs.fading.iid(2, 3, gain_db=[0, -10, -20])[:, 0, 0].real
    array([1.  , 0.1 , 0.01])
    """
    gains = _reals("gain_db", gain_db)
    if len(gains) not in (1, count("num_users", num_users)):
        raise ValueError(f"gain_db must be one number or one for each of {num_users} users, got {gain_db!r}")
    identity = np.eye(count("num_antennas", num_antennas), dtype=np.complex128)
    return _with_gains(identity, np.broadcast_to(gains, num_users))


def _with_gains(covariance: Complex, gains_db: Real) -> Complex:
    if np.abs(gains_db).max() > 1000:
        raise ValueError(f"gain_db must be from -1000 to 1000, got {gains_db.tolist()}")
    return np.asarray(covariance * 10 ** (gains_db[:, None, None] / 10))


def _quadrature(phase_range: float) -> tuple[Real, Real]:
    """Nodes in [-1, 1] and weights that average a function whose phase moves by at most `phase_range`."""
    num_panels = 4 + int(phase_range / _RADIANS_PER_PANEL)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    centres = 2 * np.arange(num_panels) + 1 - num_panels
    return (centres[:, None] + nodes).ravel() / num_panels, np.tile(weights, num_panels) / (2 * num_panels)


def _reals(name: str, value: ArrayLike) -> Real:
    with suppress(ValueError):
        values = np.atleast_1d(value)
        if values.dtype.kind in "iuf" and values.ndim == 1 and values.size and np.isfinite(values).all():
            return values.astype(np.float64)
    raise ValueError(f"{name} must be a finite number or a list of them, got {value!r}")


def _per_user(**arguments: ArrayLike) -> list[Real]:
    values = {name: _reals(name, value) for name, value in arguments.items()}
    lengths = {name: len(value) for name, value in values.items() if len(value) > 1}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"each list must have one entry per user, but {found}")
    return list(np.broadcast_arrays(*values.values()))
