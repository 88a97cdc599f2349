"""The bounds of a rate region's rows, in tensor operations."""

import math

import numpy as np

from grs_sionna._arrays import noise_per_item
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.splitting.region import Region


class RowBounds:
    """From channels, beams and noise to each row's mean of `log2(1 + SINR / gap)`, `[batch, rows]`."""

    def __init__(
        self, region: Region, num_users: int, gap: float, precision: str, device: str | None
    ) -> None:
        self._precision, self._device = precision, device
        at_user = (region.user[:, None] == np.arange(num_users))[:, :, None]
        self._signal = backend.as_real(at_user * region.signal[:, None] / gap, precision, device)
        self._noise = backend.as_real(at_user * region.noise[:, None], precision, device)

    def __call__(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        """`h` is `[batch, users, subcarriers, antennas]`, and `w` the same with layers, or without batch."""
        # The noise is divided out before squaring, because real channels' powers are near underflow.
        scale = self._noise_powers(no, h)[:, :, None, None] ** -0.5
        gain = backend.einsum("...unm,...lnm->...uln", h, w)
        power = (backend.real(gain) * scale) ** 2 + (backend.imag(gain) * scale) ** 2
        signal = backend.einsum("buln,rul->brn", power, self._signal)
        interference = backend.einsum("buln,rul->brn", power, self._noise)
        nats = backend.total(backend.log1p(signal / (1 + interference)), -1)
        return nats / (h.shape[2] * math.log(2))

    def of_streams(self, h: Tensor, w: Tensor, no: Tensor) -> Tensor:
        """The same with `log2 det`, for `h` with an axis of receive antennas and `w` with one of streams.

        It works in double precision, since a determinant loses as many digits as the SNR has.
        """
        scale, signal, noise = (
            backend.as_real(x, "double", self._device)
            for x in (
                self._noise_powers(no, h)[:, :, None, None, None, None] ** -0.5,
                self._signal,
                self._noise,
            )
        )
        h, w = (backend.as_complex(x, "double", self._device) for x in (h, w))
        gain = backend.einsum("bunim,blnms->bulnis" if len(w.shape) == 5 else "bunim,lnms->bulnis", h, w)
        re, im = backend.real(gain) * scale, backend.imag(gain) * scale
        heard = _outer(re, re) + _outer(im, im), _outer(im, re) - _outer(re, im)
        with_signal, without = (
            _log_det(*(backend.einsum("bulnij,rul->brnij", part, layers) for part in heard))
            for layers in (signal + noise, noise)
        )
        nats = backend.at_least(backend.total(with_signal - without, -1), 0.0)
        return backend.as_real(nats / (h.shape[2] * math.log(2)), self._precision, self._device)

    def _noise_powers(self, no: Tensor, h: Tensor) -> Tensor:
        """`no` with two axes that broadcast to `[batch, users]`, by the rule of `noise_per_item`."""
        no, batch_size, num_users = backend.as_real(no, self._precision, self._device), h.shape[0], h.shape[1]
        if not backend.is_traced(no) and not backend.is_traced(h):
            noise_per_item(backend.to_numpy(no), batch_size, num_users)
        elif len(no.shape) == 1 and no.shape[0] == batch_size == num_users > 1:
            raise ValueError(
                f"no has {num_users} values, which could be for the batch or for the users: "
                "pass no[:, None] for the batch, or no[None] for the users"
            )
        given = list(no.shape)
        if len(given) == 0:
            no = no[None, None]
        elif len(given) == 1:
            no = no[None] if given[0] == num_users and num_users > 1 else no[:, None]
        fits_batch = batch_size is None or no.shape[0] in (None, 1, batch_size)
        if len(no.shape) != 2 or not fits_batch or no.shape[1] not in (None, 1, num_users):
            raise ValueError(
                f"no must be one number or broadcast to [batch, {num_users} users], got shape {given}"
            )
        return no


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return backend.einsum("...is,...js->...ij", a, b)


def _log_det(re: Tensor, im: Tensor) -> Tensor:
    """`log det(I + re + j im)` of positive semidefinite matrices, by Gaussian elimination."""
    pivot = backend.at_least(re[..., :1, :1], 0.0)
    nats = backend.log1p(pivot[..., 0, 0])
    if re.shape[-1] == 1:
        return nats
    a, b = re[..., 1:, :1], im[..., 1:, :1]
    rest_re = re[..., 1:, 1:] - (_outer(a, a) + _outer(b, b)) / (1 + pivot)
    return nats + _log_det(rest_re, im[..., 1:, 1:] - (_outer(b, a) - _outer(a, b)) / (1 + pivot))
