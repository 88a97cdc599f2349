"""Several antennas at each user.

To covariances, statistics and paths, each pair of a receive and a transmit antenna is one more antenna: the
pairs of the first receive antenna, then those of the second.
"""

from typing import Any, NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, count, number
from grs_sionna.splitting.limits import MAX_RX_ANTENNAS


class Arrays(NamedTuple):
    """The linear arrays at both ends. With dual polarisation the numbers count both, slanted by 45 degrees.

    `base_station` and `user` give the places along an array, and Sionna's name for their polarisation. A
    lone antenna is vertical.
    """

    antennas: int
    rx_antennas: int = 1
    is_dual: bool = False

    @property
    def base_station(self) -> tuple[int, str]:
        return self._row(self.antennas)

    @property
    def user(self) -> tuple[int, str]:
        return self._row(self.rx_antennas)

    def _row(self, size: int) -> tuple[int, str]:
        return (size // 2, "cross") if self.is_dual and size > 1 else (size, "V")


def of_pairs(covariance: Complex, rx_antennas: int, rx_correlation: Any = 0.0) -> Complex:
    """The Kronecker model: the transmitter's `[..., antennas, antennas]` -> `[..., pairs, pairs]`.

    A user's antennas i and j have the correlation `rx_correlation^|i - j|`.
    """
    places = np.arange(count("rx_antennas", rx_antennas, most=MAX_RX_ANTENNAS))
    if (correlation := number("rx_correlation", rx_correlation, allow_zero=True)) > 1:
        raise ValueError(f"rx_correlation must be from 0 to 1, got {correlation:g}")
    if rx_antennas == 1:
        return covariance
    return np.asarray(np.kron(correlation ** np.abs(places[:, None] - places), covariance), dtype=complex)


def at_each_antenna(covariance: Complex, rx_antennas: int) -> Complex:
    """`[users, pairs, pairs]` -> `[users, rx antennas, antennas, antennas]`."""
    size = covariance.shape[-1] // rx_antennas
    return np.asarray(np.einsum("urmrk->urmk", covariance.reshape(-1, rx_antennas, size, rx_antennas, size)))


def with_receive_axis(h: Complex, rx_antennas: int) -> Complex:
    """`[..., pairs]` -> `[..., rx antennas, antennas]`. One antenna gets no axis."""
    return h if rx_antennas == 1 else h.reshape(*h.shape[:-1], rx_antennas, -1)
