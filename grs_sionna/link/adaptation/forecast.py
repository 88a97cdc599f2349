"""What all users will hear of a design's layers, as far as the transmitter can tell."""

import math
from collections.abc import Sequence

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real, noise_per_user
from grs_sionna.coding import qam
from grs_sionna.link.adaptation.prediction import PilotErrors, predict, predict_streams
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import Dmrs, count_dmrs_symbols
from grs_sionna.link.frame.sent_streams import SentStreams, lit
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.link.receiving.dmrs_smoothing import expected_error
from grs_sionna.optimizer.axes import antennas_as_users, streams_as_layers
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_NARROW, _WIDE = 24, 100
"""Up to these numbers of resource blocks, NR looks at every subcarrier, and at every third one."""
_BITS_IN_BLOCK = 8448


class Forecast:
    """The gains of the `layers` with these indices, on the draws `h` of an `Adapter`.

    They are held for each receive antenna and stream, as if those were users and layers.

    Args:
        positions: those of the pilots, as for `Dmrs`.
    """

    def __init__(
        self,
        h: Complex,
        design: Design,
        layers: Index,
        config: LinkConfig,
        positions: int | None,
        motion: Motion | None,
    ) -> None:
        self._lit, self._config, self._w = layers, config, streams_as_layers(design.w[layers])
        self._positions, self._motion, self._rx_antennas = positions, motion, design.rx_antennas or 1
        no = noise_per_user(design.no, h.shape[1]).repeat(self._rx_antennas)
        self._no, self._num_columns = no[:, None, None], design.w[0, :, 0].size
        self._stride = _stride(h.shape[2] // RESOURCE_BLOCK) if config.is_nr else 1
        self._sampled = sampled = slice(self._stride // 2, None, self._stride)
        self._gain = _gains(antennas_as_users(h[:, :, sampled], design.rx_antennas), self._w[:, sampled], no)
        if config.pilots:  # How well the pilots can be smoothed shows on all subcarriers of one draw.
            self._whole = _gains(antennas_as_users(h[:1], design.rx_antennas), self._w, no)[:, 0]
        if motion:
            self._changes = _gains(motion.draw()[:, :, sampled], self._w[:, sampled], no)

    def information(
        self, scale: float, active: Mask, orders: list[list[int]], backoff_db: Real
    ) -> list[Real]:
        """For each layer that is sent, the bits per Gaussian symbol, `[its users, draws, columns]`.

        The columns are those of `SentStreams`. Under NR their subcarriers are an even sample, with the
        same number in each resource block.

        Args:
            scale: a factor on all beams.
            active: where each of the design's layers is sent.
            orders: each user's decoding order, as indices among the layers that are sent.
            backoff_db: by how much each user's SINR is taken to be lower.
        """
        active, size = active[self._lit], self._rx_antennas
        in_use = np.asarray(active.any(axis=1)).ravel()
        sent = SentStreams(active[lit(active)])
        heard: list[list[Real]] = [[] for _ in range(lit(active).sum())]
        errors = self._pilot_errors(scale, sent.active, in_use) if self._config.pilots and heard else None
        on_sample = sent.active[:, self._sampled]
        for k, order in enumerate(orders):
            if not order:
                continue
            if size == 1:
                information = predict(
                    scale * self._gain[k][:, in_use], on_sample, order, errors[k] if errors else None
                )
            else:
                antennas, streams = slice(k * size, (k + 1) * size), [sent.of_layer(i) for i in order]
                gain = scale * self._gain[antennas][:, :, in_use]
                information = predict_streams(gain, on_sample, streams, errors and errors[antennas])
            for i, layer in zip(
                order, sent.by_layer(_backed_off(information, backoff_db[k]), order), strict=True
            ):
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
        num_blocks = math.ceil(self._num_columns * num_symbols * qam.MAX_BITS / 2 / _BITS_IN_BLOCK)
        parts = np.array_split(values, min(num_blocks, num_symbols) if self._config.is_nr else 1, axis=1)
        return np.asarray(np.max([part.mean(axis=1) for part in parts], axis=0))


def _stride(num_resource_blocks: int) -> int:
    return 1 if num_resource_blocks <= _NARROW else 3 if num_resource_blocks <= _WIDE else 6


def _gains(h: Complex, w: Complex, no: Real) -> Complex:
    """`[users, samples, layers, subcarriers]`, in units of each user's noise."""
    whitened = h.transpose(1, 2, 0, 3) / np.sqrt(np.reshape(no, (-1, 1, 1, 1)))
    return np.ascontiguousarray((whitened @ w.transpose(1, 2, 0)).transpose(0, 2, 3, 1))


def _backed_off(information: Real, backoff_db: float) -> Real:
    """At an SINR that is lower by `backoff_db`. What a wrong estimate made negative stays as it is."""
    if not backoff_db:
        return information
    sinr = np.exp2(np.maximum(information, 0.0)) - 1
    return np.asarray(np.log2(1 + sinr * 10 ** (-backoff_db / 10)) + np.minimum(information, 0.0))
