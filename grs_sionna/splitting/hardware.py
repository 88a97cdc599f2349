"""What a real transmitter asks of the beams: bundles of subcarriers, and a power limit on each antenna."""

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, Real
from grs_sionna.splitting.limits import POWER_ROUNDING

PerAntenna = float | tuple[float, ...] | None

RESOURCE_BLOCK = 12
"""The subcarriers in a resource block of NR."""

_LEAST_SHARE = 1e-12


def checked_limits(power_per_antenna: ArrayLike | None, power: float = 0.0) -> PerAntenna:
    """The argument `power_per_antenna`, as a design holds it."""
    if power_per_antenna is None:
        return None
    try:
        values = np.asarray(power_per_antenna)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    is_numeric = values.dtype.kind in "iuf" and values.ndim <= 1 and values.size > 0
    if not (is_numeric and (np.isfinite(values) & (values > 0)).all()):
        raise ValueError(
            "power_per_antenna must be a finite, positive number, or one for each antenna, "
            f"got {power_per_antenna!r}"
        )
    if values.min() < _LEAST_SHARE * power:
        raise ValueError(
            f"power_per_antenna must be at least {_LEAST_SHARE:g} of power, got {values.min():g} of "
            f"{power:g}; check their units, or leave that antenna out of the channel"
        )
    return tuple(map(float, values)) if values.ndim else float(values)


def antenna_powers(w: Complex) -> Real:
    """`[layers, subcarriers, antennas, (streams)]` -> `[antennas]`."""
    return np.asarray((w.real**2 + w.imag**2).sum(axis=(0, 1, *range(3, w.ndim))))


def total_power(w: Complex) -> float:
    return float(np.vdot(w, w).real)


def is_over(used: float, limit: float) -> bool:
    """Whether a power passes the limit by more than rounding in single precision would."""
    return used > limit * (1 + POWER_ROUNDING)


def check_antennas(limits: PerAntenna, num_antennas: int) -> None:
    if isinstance(limits, tuple) and len(limits) != num_antennas:
        raise ValueError(
            f"power_per_antenna must be one number or one for each of {num_antennas} antennas, "
            f"got {len(limits)}"
        )


def check_beams(w: Complex, bundle: int, limits: PerAntenna) -> None:
    """Refuse beams `[layers, subcarriers, antennas, (streams)]` that this transmitter cannot send."""
    check_antennas(limits, w.shape[2])
    firsts = np.arange(w.shape[1]) // bundle * bundle
    changes = np.abs(w - w[:, firsts]).reshape(*w.shape[:2], -1)
    differs = changes.max(axis=2) > 1e-6 * np.abs(w).max()  # Single precision passes.
    if differs.any():
        g, n = np.argwhere(differs)[0].tolist()
        raise ValueError(
            f"with bundle={bundle} the subcarriers {firsts[n]} and {n} share their beams, "
            f"but beam {g} differs between them"
        )
    if limits is not None:
        powers, allowed = antenna_powers(w), np.broadcast_to(limits, w.shape[2])
        m = int((powers / allowed).argmax())
        if is_over(powers[m], allowed[m]):
            raise ValueError(
                f"the beams put the power {powers[m]:.6g} on antenna {m}, over power_per_antenna of "
                f"{allowed[m]:.6g}; scale them by {np.sqrt(allowed[m] / powers[m]):.6g}"
            )
