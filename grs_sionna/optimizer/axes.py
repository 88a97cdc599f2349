"""The axes of receive antennas and of streams, which arrays have only where `rx_antennas` is given.

Inside the optimiser, a user's antennas lie one after the other as if they were users, and so do a layer's
streams as if they were layers.
"""

from typing import Any

import numpy as np

from grs_sionna._arrays import Complex, complex_array, count
from grs_sionna.splitting.limits import MAX_RX_ANTENNAS


def checked_channel(name: str, h: Any, rx_antennas: int | None, leading: str = "") -> Complex:
    """The argument `name`, `[users, subcarriers, (rx_antennas,) antennas]` after the axis `leading`."""
    axes = f"{leading}, users, subcarriers" if leading else "users, subcarriers"
    if rx_antennas is None:
        if len(shape := list(getattr(h, "shape", ()))) == axes.count(",") + 3:
            hint = "" if leading else "use optimize_batch for a batch, or "
            raise ValueError(
                f"{name} must have shape [{axes}, antennas], but has {len(shape)} axes: "
                f"{hint}pass rx_antennas={shape[-2]} if that axis holds each user's antennas"
            )
        return complex_array(name, h, f"{axes}, antennas")
    count("rx_antennas", rx_antennas, most=MAX_RX_ANTENNAS)
    channel = complex_array(name, h, f"{axes}, rx_antennas, antennas")
    if channel.shape[-2] != rx_antennas:
        raise ValueError(
            f"{name} must have shape [{axes}, {rx_antennas} rx_antennas, antennas], got {list(channel.shape)}"
        )
    return channel


def antennas_as_users(h: Complex, rx_antennas: int | None) -> Complex:
    """A channel as `checked_channel` gives it -> `[..., users x rx antennas, subcarriers, antennas]`."""
    if rx_antennas is None:
        return h
    return h.swapaxes(-2, -3).reshape(*h.shape[:-4], -1, h.shape[-3], h.shape[-1])


def streams_as_layers(w: Complex, streams: int | None = None) -> Complex:
    """`[layers, subcarriers, antennas, (streams)]` -> `[layers x streams, subcarriers, antennas]`.

    With `streams`, each layer is cut to so many, or filled up with zeros.
    """
    w = (w if w.ndim == 4 else w[..., None])[..., :streams]
    if streams and w.shape[3] < streams:
        w = np.pad(w, [(0, 0), (0, 0), (0, 0), (0, streams - w.shape[3])])
    return np.moveaxis(w, 3, 1).reshape(-1, *w.shape[1:3])


def as_design_beams(beams: Complex, num_layers: int, rx_antennas: int | None) -> Complex:
    """The inverse of `streams_as_layers`."""
    if rx_antennas is None:
        return beams
    return np.ascontiguousarray(np.moveaxis(beams.reshape(num_layers, -1, *beams.shape[1:]), 1, 3))
