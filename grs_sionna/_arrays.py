"""Array types, and the checks that turn a caller's numbers into them."""

import warnings
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Bits = NDArray[np.uint8]
Index = NDArray[np.int64]


def as_array(value: Any) -> NDArray[Any]:
    """The values of an array or a tensor. NumPy takes no PyTorch tensor with a gradient or on a GPU."""
    return np.asarray(value.numpy(force=True) if hasattr(value, "detach") else value)


def power(values: Complex) -> Real:
    return np.asarray(values.real**2 + values.imag**2)


def complex_array(name: str, value: Any, *layouts: str) -> Complex:
    """Return `value` as a finite array whose axes fit one of `layouts`, such as "users, antennas"."""
    expected = " or ".join(f"[{layout}]" for layout in layouts)
    try:
        array = as_array(value).astype(np.complex128, copy=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a numeric array {expected}: {error}") from None
    if array.ndim not in {layout.count(",") + 1 for layout in layouts} or array.size == 0:
        raise ValueError(f"{name} must have shape {expected} with no empty axis, got {list(array.shape)}")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at index {where}")
    return array


def number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or from zero with `allow_zero`."""
    try:
        scalar = np.asarray(value)
        result = float(scalar) if scalar.ndim == 0 and scalar.dtype.kind in "iuf" else np.nan
    except (TypeError, ValueError, RuntimeError):
        result = np.nan
    if not np.isfinite(result) or result < 0 or (result == 0 and not allow_zero):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be a finite, {kind} number, got {value!r}")
    return result


def noise_per_user(no: Any, num_users: int) -> Real:
    """Return one noise power, or one for each user, as `[users]`."""
    values = _noise(no)
    if values.shape not in ((), (num_users,)):
        raise ValueError(
            f"no must be one number or one for each of {num_users} users, got shape {list(values.shape)}"
        )
    return np.broadcast_to(values, num_users)


def noise_per_item(no: Any, batch_size: int, num_users: int) -> Real:
    """Return noise powers as `[batch, users]`. One axis is the batch, as in Sionna, or else the users."""
    values = _noise(no)
    if values.shape == (batch_size,):
        if batch_size == num_users and np.ptp(values):
            raise ValueError(
                f"no has {num_users} values, which could be for the batch or for the users: "
                "pass no[:, None] for the batch, or no[None] for the users"
            )
        values = values[:, None]
    try:
        return np.broadcast_to(values, (batch_size, num_users))
    except ValueError:
        raise ValueError(
            f"no must be one number or broadcast to [{batch_size} batch items, {num_users} users], "
            f"got shape {list(values.shape)}"
        ) from None


def noise_by_user(no: Any, batch_size: int, num_users: int) -> Real:
    """`noise_per_item`, where one axis is always the users."""
    if _noise(no).ndim == 1:
        warn_of_two_readings(_noise(no), batch_size, num_users, taken="user")
        no = noise_per_user(no, num_users)[None]
    return noise_per_item(no, batch_size, num_users)


def noise_by_subcarrier(no: Any, batch_size: int, num_users: int, num_subcarriers: int) -> Real:
    """`noise_by_user` as `[batch, users, subcarriers or 1]`. Only three axes reach the subcarriers."""
    values, whole = _noise(no), (batch_size, num_users, num_subcarriers)
    if values.ndim < 3:
        if values.shape[-1:] == (num_subcarriers,) and num_subcarriers not in (1, num_users):
            raise ValueError(
                f"no must be one number, [users], [batch, users] or [batch, users, subcarriers], got shape "
                f"{list(values.shape)}; for a value on each subcarrier, add axes of length 1 in front"
            )
        return noise_by_user(no, batch_size, num_users)[..., None]
    if values.ndim > 3 or any(size not in (1, full) for size, full in zip(values.shape, whole, strict=True)):
        raise ValueError(
            f"no must broadcast to [batch, users, subcarriers] = {list(whole)}, got {list(values.shape)}"
        )
    return np.broadcast_to(values, (batch_size, num_users, values.shape[2]))


def warn_of_two_readings(no: Real, batch_size: int, num_users: int, *, taken: str) -> None:
    """Warn if `no` could be one value for each batch item as well as one for each user, and it matters."""
    if no.shape == (batch_size,) == (num_users,) and np.ptp(no):
        warnings.warn(
            f"no has {num_users} values, which could be for the batch or for the users. They are read as one "
            f"for each {taken}: pass no[:, None] for the batch, or no[None] for the users",
            stacklevel=4,
        )


def _noise(no: Any) -> Real:
    try:
        values = np.asarray(no)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"no must be a finite, positive number, or an array of them, got {no!r}")
    return values.astype(float)


def count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an integer of `least` or more, and up to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be from {least} to {most}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def checked_covariance(name: str, matrices: Complex) -> Complex:
    """Return the Hermitian part of `[..., antennas, antennas]`, if they are covariances up to rounding."""
    if matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"{name} must be square in its last two axes, got shape {list(matrices.shape)}")
    rounding = 1e-6 * matrices.shape[-1] * np.abs(matrices).max(axis=(-2, -1))  # Single precision passes.
    hermitian: Complex = (matrices + matrices.conj().swapaxes(-1, -2)) / 2
    skew = np.abs(matrices - hermitian).max(axis=(-2, -1)) > rounding
    if skew.any():
        raise ValueError(
            f"{name} must be Hermitian, but the matrix at {np.argwhere(skew)[0].tolist()} is not"
        )
    least = np.linalg.eigvalsh(hermitian)[..., 0]
    if (least < -rounding).any():
        where = np.argwhere(least < -rounding)[0].tolist()
        raise ValueError(
            f"{name} must be positive semidefinite, but the matrix at {where} "
            f"has the eigenvalue {least[tuple(where)]:.3g}"
        )
    return hermitian
