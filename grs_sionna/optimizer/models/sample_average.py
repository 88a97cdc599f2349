"""The rate model of a known channel, which is one sample, and of an average over channel samples."""

import math
from functools import cached_property

import numpy as np

from grs_sionna._arrays import Complex, Index
from grs_sionna.optimizer.models.octets import WIDTH, aligned
from grs_sionna.optimizer.models.rate_model import antenna_basis, covariance_factors, pack
from grs_sionna.optimizer.models.sampled_bounds import SampledBounds, tabulate
from grs_sionna.splitting.region import Region

_KEPT_ENTRIES = 2000


class SampleAverage:
    """Rates averaged over scaled channels `h`, complex `[samples, users, subcarriers, antennas]`.

    Args:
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
    ) -> None:
        num_samples, num_users, num_subcarriers, num_antennas = h.shape
        self.gap = gap
        self.sizes = np.ones(num_subcarriers, dtype=np.int64) if sizes is None else sizes
        relative = self.sizes / self.sizes.mean()
        self._weights = (float(relative[0]), 1.0 if is_padded else float(relative[-1] / relative[0]))
        if sizes is not None:
            h = h / np.sqrt(relative)[:, None]
        self.effort = 1.0 if num_samples == 1 else 1.5 * num_samples
        self.basis: Complex
        if num_samples == 1 and num_antennas > num_users and not every_antenna:
            self.basis, triangle = np.linalg.qr(h[0].conj().transpose(1, 2, 0))
            h = triangle.conj().transpose(2, 0, 1)[None]
        else:
            self.basis = antenna_basis(num_subcarriers, num_antennas)
        self._samples = h
        packed, num_blocks = pack(h.swapaxes(-1, -2)), -(-num_subcarriers // WIDTH)
        self.h = aligned(num_samples, num_blocks, *packed.shape[1:-1])
        """`[samples, blocks of subcarriers, users, 2, span, octet]`, padded with zeros."""
        padded = np.zeros((*packed.shape[:-1], num_blocks * WIDTH))
        padded[..., :num_subcarriers] = packed
        self.h[:] = np.moveaxis(padded.reshape(*packed.shape[:-1], num_blocks, WIDTH), -2, 1)
        # One logarithm serves a whole product of T / D; this many octets of factors cannot overflow.
        largest = float((packed**2).sum(axis=(2, 3)).max()) * num_subcarriers
        self.product_length = max(1, int(1000 / WIDTH / math.log2(2 + largest)))

    @cached_property
    def factors(self) -> Complex:
        """Worked out on demand, since a model that only reports rates needs none."""
        columns = self._samples.conj().transpose(1, 2, 3, 0)
        if len(self._samples) > 1:
            moments = columns @ columns.conj().swapaxes(-1, -2) / len(self._samples) * self._weights[0]
            moments[:, -1] *= self._weights[1]
            columns = covariance_factors(moments)
        return np.ascontiguousarray(columns.transpose(0, 3, 2, 1))

    def on(self, region: Region) -> SampledBounds:
        num_samples, num_blocks, num_users, _, span, _ = self.h.shape
        num_rows, num_layers = region.signal.shape
        # What is received is kept for the gradient, unless working it out again beats fetching it.
        fits = num_blocks * (num_users * num_layers + num_rows) <= _KEPT_ENTRIES
        kept = num_blocks if num_samples == 1 and (fits or span >= 8) else 1
        return SampledBounds(
            self.h,
            tabulate(region.user, region.signal, region.noise),
            self.gap,
            self.product_length,
            *self._weights,
            z=aligned(kept, num_users, num_layers, 4),
            rows=aligned(kept, num_rows, 2),
            beams=aligned(2, num_layers, 2, span),
            sums=aligned(max(num_rows, num_users), 2),
        )
