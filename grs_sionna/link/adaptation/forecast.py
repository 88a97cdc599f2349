"""What all users will hear of a design's layers, as far as the transmitter can tell."""

import math
from collections.abc import Sequence

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real
from grs_sionna.coding import qam
from grs_sionna.link.adaptation.prediction import PilotErrors, predict
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import Dmrs, count_dmrs_symbols
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.receiving.dmrs_smoothing import expected_error
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_NARROW, _WIDE = 24, 100
"""Up to these numbers of resource blocks, NR looks at every subcarrier, and at every third one."""
_BITS_IN_BLOCK = 8448


class Forecast:
    """The gains of the layers with the indices `lit`, on draws `[samples, users, subcarriers, antennas]`.

    Args:
        positions: those of the pilots, as for `Dmrs`.
    """

    def __init__(
        self,
        h: Complex,
        design: Design,
        lit: Index,
        config: LinkConfig,
        positions: int | None,
        motion: Motion | None,
    ) -> None:
        self._lit, self._config, self._w = lit, config, design.w[lit]
        self._positions, self._motion, self._no = positions, motion, np.reshape(design.no, (-1, 1, 1))
        self._stride = _stride(h.shape[2] // RESOURCE_BLOCK) if config.is_nr else 1
        self._sampled = sampled = slice(self._stride // 2, None, self._stride)
        self._gain = _gains(h[:, :, sampled], self._w[:, sampled], design.no)
        if config.pilots:  # How well the pilots can be smoothed shows on all subcarriers of one draw.
            self._whole = _gains(h[:1], self._w, design.no)[:, 0]
        if motion:
            self._changes = _gains(motion.draw()[:, :, sampled], self._w[:, sampled], design.no)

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
        in_use = np.asarray(active[self._lit].any(axis=1))
        active = active[self._lit[in_use]]
        heard: list[list[Real]] = [[] for _ in active]
        has_pilots = self._config.pilots and active.any()
        errors = self._pilot_errors(scale, active, in_use) if has_pilots else [None] * len(orders)
        for k, (order, error) in enumerate(zip(orders, errors, strict=True)):
            if not order:
                continue
            gain = scale * self._gain[k][:, in_use]
            information = predict(gain, active[:, self._sampled], order, error)
            for i, layer in zip(order, _backed_off(information, backoff_db[k]), strict=True):
                heard[i].append(layer)
        return [np.array(users) for users in heard]

    def _pilot_errors(self, scale: float, active: Mask, in_use: Mask) -> Sequence[PilotErrors]:
        config, w = self._config, scale * self._w[in_use]
        num_data_symbols = config.symbols - config.is_nr * count_dmrs_symbols(active, self._positions)
        dmrs = Dmrs(active, num_data_symbols, self._positions, is_nr=config.is_nr)
        variance = expected_error(dmrs, scale * self._whole[:, in_use], w)
        coherence = dmrs.comb / (dmrs.boost * dmrs.positions * self._stride * np.maximum(variance, 1e-30))
        if self._motion is None:
            return list(map(PilotErrors, variance, coherence))
        powers = self._motion.layer_powers(w) * active / self._no
        drift, fade, noise = (
            self._in_worst_block(part, active) for part in self._motion.ageing(dmrs, powers, variance)
        )
        changes = np.sqrt(drift)[:, None, :, None] * scale * self._changes[:, :, in_use]
        drift_power = drift[..., None] * powers[..., self._sampled]
        return list(map(PilotErrors, variance * noise, coherence, changes, drift_power, fade[..., None]))

    def _in_worst_block(self, values: Real, active: Mask) -> Real:
        """The mean of `[users, data symbols, layers]` over a code block. NR's follow each other in time."""
        num_symbols = values.shape[1]
        num_blocks = math.ceil(active.shape[1] * num_symbols * qam.MAX_BITS / 2 / _BITS_IN_BLOCK)
        parts = np.array_split(values, min(num_blocks, num_symbols) if self._config.is_nr else 1, axis=1)
        return np.asarray(np.max([part.mean(axis=1) for part in parts], axis=0))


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
