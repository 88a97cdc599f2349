"""The rate model of a known channel, which is one sample, and of an average over channel samples."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.optimizer.models.log_det_bounds import LogDetBounds
from grs_sionna.optimizer.models.octets import WIDTH, aligned
from grs_sionna.optimizer.models.rate_model import antenna_basis, covariance_factors, factors_by_user
from grs_sionna.optimizer.models.sampled_bounds import SampledBounds, tabulate
from grs_sionna.splitting.region import Region

_KEPT_ENTRIES, _KEPT_OF_MATRICES = 2000, 200_000
_LEAST_FOLDED = 32 * WIDTH
"""Fewer samples would leave too few batches for a standard error."""


class Ports(NamedTuple):
    """The antennas of each user, and the streams of each layer."""

    rx_antennas: int = 1
    streams: int = 1


ONE_PORT = Ports()


class SampleAverage:
    """Rates averaged over scaled channels `h`, complex `[samples, users, subcarriers, antennas]`.

    Args:
        ports: a user with several antennas has as many entries in `h`, one after the other.
        every_antenna: makes the basis the antennas themselves.
        sizes: makes each subcarrier a bundle of so many. Only the last may differ.
        is_padded: whether a short bundle has as many fewer samples, and zeros for the rest.
    """

    def __init__(
        self,
        h: Complex,
        gap: float = 1.0,
        *,
        every_antenna: bool = False,
        sizes: Index | None = None,
        is_padded: bool = False,
        ports: Ports = ONE_PORT,
    ) -> None:
        num_samples, num_users, num_subcarriers, num_antennas = h.shape
        self.gap = gap
        self.rx_antennas, self.streams = ports
        self.sizes = np.ones(num_subcarriers, dtype=np.int64) if sizes is None else sizes
        relative = self.sizes / self.sizes.mean()
        self._weights = (float(relative[0]), 1.0 if is_padded else float(relative[-1] / relative[0]))
        if sizes is not None:
            h = h / np.sqrt(relative)[:, None]
        self.effort = 1.0 if num_samples == 1 else 1.5 * num_samples
        self.is_one_channel = num_samples == self.rx_antennas == 1 and self._weights == (1.0, 1.0)
        self._scratch: dict[tuple[int, int], tuple[Real, Real]] = {}
        self.basis: Complex
        if num_samples == 1 and num_antennas > num_users and not every_antenna:
            self.basis, triangle = np.linalg.qr(h[0].conj().transpose(1, 2, 0))
            h = triangle.conj().transpose(2, 0, 1)[None]
        else:
            self.basis = antenna_basis(num_subcarriers, num_antennas)
        self._samples = h
        # One subcarrier would leave all lanes but one idle, so its samples take them.
        self._is_folded = num_subcarriers == 1 and num_samples >= _LEAST_FOLDED and num_samples % WIDTH == 0
        if self._is_folded:
            h = h.reshape(-1, WIDTH, num_users, h.shape[-1]).swapaxes(1, 2)
        self._lane_share = len(h) / num_samples
        num_blocks, span = -(-num_subcarriers // WIDTH), h.shape[-1]
        self.h = aligned(len(h), num_blocks, num_users, 2, span)
        """`[samples, blocks of subcarriers, users, 2, span, octet]`, padded with zeros."""
        for lane in range(min(WIDTH, h.shape[2])):
            own = h[:, :, lane::WIDTH].swapaxes(1, 2)
            place = self.h[:, : own.shape[1], ..., lane]
            place[..., 0, :], place[..., 1, :] = own.real, own.imag
        # One logarithm serves a whole product of T / D; this many octets of factors cannot overflow.
        largest = float(np.einsum("sbkcml,sbkcml->sbkl", self.h, self.h).max()) * num_subcarriers
        factors = WIDTH if self.rx_antennas == 1 else self.rx_antennas  # Determinants take one for each lane.
        self.product_length = max(1, int(1000 / factors / math.log2(2 + largest)))

    @cached_property
    def factors(self) -> Complex:
        """Worked out on demand, since a model that only reports rates needs none."""
        columns = self._samples.conj().transpose(1, 2, 3, 0)
        if self.rx_antennas > 1:
            weights = self._each_weight(len(self.sizes)) / len(self._samples)
            return factors_by_user(columns * np.sqrt(weights)[:, None, None], self.rx_antennas)
        if len(self._samples) > 1:
            moments = columns @ columns.conj().swapaxes(-1, -2) / len(self._samples) * self._weights[0]
            moments[:, -1] *= self._weights[1]
            columns = covariance_factors(moments)
        return np.ascontiguousarray(columns.transpose(0, 3, 2, 1))

    def on(self, region: Region) -> SampledBounds | LogDetBounds:
        if self.rx_antennas > 1:
            return self._log_det(region)
        num_samples, num_blocks, num_users, _, span, _ = self.h.shape
        num_rows, num_layers = region.signal.shape
        # What is received is kept for the gradient, unless working it out again beats fetching it.
        fits = num_blocks * (num_users * num_layers + num_rows) <= _KEPT_ENTRIES
        kept = num_blocks if num_samples == 1 and (fits or span >= 8) else 1
        if (kept, num_layers) not in self._scratch:
            self._scratch = {
                (kept, num_layers): (aligned(kept, num_users, num_layers, 4), aligned(2, num_layers, 2, span))
            }
        z, beams = self._scratch[kept, num_layers]
        by_row = aligned(kept * num_rows + max(num_rows, num_users), 2)
        return SampledBounds(
            self.h,
            tabulate(region.user, region.signal, region.noise),
            self.gap,
            self.product_length,
            self._is_folded,
            self._weights[0] * self._lane_share,
            self._weights[1],
            z=z,
            rows=by_row[: kept * num_rows].reshape(kept, num_rows, 2, WIDTH),
            beams=beams,
            sums=by_row[kept * num_rows :],
        )

    def _log_det(self, region: Region) -> LogDetBounds:
        num_samples, num_blocks, num_ports, _, span, _ = self.h.shape
        (num_rows, num_layers), size = region.signal.shape, self.rx_antennas
        num_beams = num_layers * self.streams
        fits = num_blocks * (num_ports * num_beams + num_rows * size**2) <= _KEPT_OF_MATRICES
        kept = num_blocks if num_samples == 1 and fits else 1
        return LogDetBounds(
            self.h,
            tabulate(region.user, region.signal, region.noise),
            self.gap,
            self.product_length,
            self._is_folded,
            self._each_weight(num_blocks * WIDTH).reshape(num_blocks, WIDTH) * self._lane_share,
            z=aligned(kept, num_ports, num_beams, 2),
            inverses=aligned(kept, num_rows, 2, size, size),
            matrices=aligned(num_ports // size, num_layers, size, size),
            running=aligned(size, size),
            column=aligned(2 * num_ports, 2),
            ratios=aligned(2, num_rows),
            beams=aligned(2, num_beams, 2, span),
        )

    def _each_weight(self, length: int) -> Real:
        weights = np.full(length, self._weights[0])
        weights[len(self.sizes) - 1] *= self._weights[1]
        return weights
