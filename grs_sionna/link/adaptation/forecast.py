"""What all users will hear of a design's layers, as far as the transmitter can tell."""

from collections.abc import Sequence

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna.link.adaptation.prediction import dmrs_error, predict
from grs_sionna.link.config import LinkConfig
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_NARROW, _WIDE = 24, 100
"""Up to these numbers of resource blocks, NR looks at every subcarrier, and at every third one."""


class Forecast:
    """The gains of the layers with the indices `lit`, on draws `[samples, users, subcarriers, antennas]`."""

    def __init__(self, h: Complex, design: Design, lit: Index, config: LinkConfig) -> None:
        self._lit, self._config, self._w = lit, config, design.w[lit]
        stride = _stride(h.shape[2] // RESOURCE_BLOCK) if config.is_nr else 1
        self._sampled = slice(stride // 2, None, stride)
        self._gain = _gains(h[:, :, self._sampled], self._w[:, self._sampled], design.no)
        # How well DMRS can be smoothed shows on all subcarriers of one draw.
        self._smoothed = _gains(h[:1], self._w, design.no)[:, 0] if config.is_nr and config.pilots else None

    def information(
        self, scale: float, active: Mask, orders: list[list[int]], backoff_db: Real
    ) -> list[Real]:
        """For each layer that is sent, the bits per Gaussian symbol, `[its users, draws, subcarriers]`.

        Under NR the subcarriers are an even sample, with the same number in each resource block.

        Args:
            scale: a factor on all beams.
            active: where each of the design's layers is sent.
            orders: each user's decoding order, as indices among the layers that are sent.
            backoff_db: by how much each user's SINR is taken to be lower.
        """
        config, in_use = self._config, active[self._lit].any(axis=1)
        active = active[self._lit[in_use]]
        heard: list[list[Real]] = [[] for _ in active]
        errors: Sequence[Real | None] = [None] * len(orders)
        if self._smoothed is not None and active.any():
            whole = scale * self._smoothed[:, in_use]
            errors = list(dmrs_error(whole, active, self._w[in_use], config.dmrs_positions))
        for k, (order, error) in enumerate(zip(orders, errors, strict=True)):
            if not order:
                continue
            gain = scale * self._gain[k][:, in_use]
            information = predict(gain, active[:, self._sampled], order, config.pilots, error)
            for i, layer in zip(order, _backed_off(information, backoff_db[k]), strict=True):
                heard[i].append(layer)
        return [np.array(users) for users in heard]


def _stride(num_resource_blocks: int) -> int:
    return 1 if num_resource_blocks <= _NARROW else 3 if num_resource_blocks <= _WIDE else 6


def _gains(h: Complex, w: Complex, no: float | tuple[float, ...]) -> Complex:
    """`[users, samples, layers, subcarriers]`, in units of each user's noise."""
    whitened = h.transpose(1, 2, 0, 3) / np.sqrt(np.reshape(no, (-1, 1, 1, 1)))
    return np.ascontiguousarray((whitened @ w.transpose(1, 2, 0)).transpose(0, 2, 3, 1))


def _backed_off(information: Real, backoff_db: float) -> Real:
    """At an SINR that is lower by `backoff_db`. What a wrong estimate made negative stays as it is."""
    if not backoff_db:
        return information
    sinr = np.exp2(np.maximum(information, 0.0)) - 1
    return np.asarray(np.log2(1 + sinr * 10 ** (-backoff_db / 10)) + np.minimum(information, 0.0))
