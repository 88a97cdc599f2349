"""The chances of a loading: what it is expected to deliver, and by how much its layers clear their codes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from grs_sionna._arrays import Real
from grs_sionna.coding import qam
from grs_sionna.coding.block_code import CRC_BITS, count_blocks
from grs_sionna.link.adaptation.calibration import Unevenness, coefficients, threshold
from grs_sionna.link.frame.loading import Loading, transport_block

_USUAL = Unevenness(0.2, 0.2)
"""The chances only rank candidates, so one figure serves all."""
_SURE = 5.0
"""The spreads above its threshold from which a block all but never fails."""


class _Outlook(NamedTuple):
    """A layer's information per coded bit, `[its users, draws]`, and that at which half its blocks fail."""

    per_bit: Real
    needed: float
    spread: float
    num_blocks: int


class Expectation:
    """From each layer's information per Gaussian symbol, `[its users, draws, columns]`.

    A user who misses a layer is taken to lose its later ones too.
    """

    def __init__(self, loading: Loading, information: list[Real]) -> None:
        self._loading = loading
        self._layers = [_outlook(loading, g, heard) for g, heard in enumerate(information)]

    @property
    def rates(self) -> Real:
        """Each unit's mean bits per data element."""
        loading = self._loading
        arrives = self._arrives(whole_layers=loading.standard == "nr").mean(axis=2)
        return np.asarray((arrives * loading.payloads.T).sum(axis=1) / loading.num_data_elements)

    @property
    def losses(self) -> Real:
        """The probability that some of a unit's bits do not reach all its users, `[units]`."""
        carries = self._loading.payloads.T[..., None] > 0
        return np.asarray(
            1 - np.where(carries, self._arrives(whole_layers=True), 1.0).min(axis=1).mean(axis=1)
        )

    @property
    def margins_db(self) -> Real:
        """By how much each layer's effective SINR could fall, at its worst, before its blocks may fail."""
        margins = []
        for layer, bits in zip(self._layers, map(np.max, self._loading.num_bits_per_symbol), strict=True):
            sure = min(layer.needed + _SURE * layer.spread, 0.995)
            margins.append(_sinr_db(layer.per_bit.min(), bits) - _sinr_db(sure, bits))
        return np.array(margins)

    def _arrives(self, whole_layers: bool) -> Real:
        """That a block of a layer, or all of them, reach all users of a unit: `[units, layers, draws]`."""
        loading, demand = self._loading, self._loading.demand
        chances = [
            ndtr((one.per_bit - one.needed) / one.spread) ** (one.num_blocks if whole_layers else 1)
            for one in self._layers
        ]
        decodes = np.zeros((len(demand.users), len(chances), chances[0].shape[1]))
        for k, order in enumerate(loading.orders):
            if own := [chances[g][demand.positions(loading.layers[g]).index(k)] for g in order]:
                decodes[k, order] = np.cumprod(own, axis=0)
        return np.array([decodes[demand.positions(unit)].prod(axis=0) for unit in demand.units])


def _outlook(loading: Loading, g: int, gaussian: Real) -> _Outlook:
    """A wide band gives `gaussian` for only some of its subcarriers."""
    bits = loading.num_bits_per_symbol[g, :: loading.active[g].size // gaussian.shape[2]].ravel()
    gaussian, bits = gaussian[:, :, bits > 0], bits[bits > 0]
    coded = int(loading.num_bits_per_symbol[g].sum()) * loading.num_symbols * loading.num_slots
    size = transport_block(loading, g).size if loading.standard == "nr" else int(loading.payloads[g].sum())
    num_blocks = count_blocks(float(size), coded)

    table = qam.information_table()
    steps = np.clip(gaussian / qam.TABLE_STEP + 0.5, 0, len(table) - 1).astype(np.int64)
    # NR's code blocks follow each other, so that each of very many has only a part of the band.
    num_parts = math.ceil(num_blocks / loading.num_symbols) if loading.standard == "nr" else 1
    parts = np.array_split(table[steps, bits // 2] / bits.mean(), min(num_parts, len(bits)), axis=2)
    per_bit = np.min([part.mean(axis=2) for part in parts], axis=0)
    if loading.num_slots > 1:  # The draws are then slots, whose mean a block meets.
        mean = per_bit.mean(axis=1, keepdims=True)
        per_bit = mean + (per_bit - mean) / math.sqrt(loading.num_slots)

    rate = (size + CRC_BITS * num_blocks) / coded
    near_threshold = min(rate + 0.05, 0.98)
    limit, spread = threshold(coefficients(), near_threshold, coded / num_blocks, bits.mean(), _USUAL)
    return _Outlook(per_bit, rate + near_threshold - limit, spread, num_blocks)


def _sinr_db(per_bit: float, bits: int) -> float:
    """At which symbols of so many bits have this information in each."""
    per_symbol = qam.information_table()[:, bits // 2]
    step = min(int(np.searchsorted(per_symbol, min(per_bit, 0.9999) * bits)), len(per_symbol) - 1)
    return 10 * math.log10(2 ** (max(step, 0.5) * qam.TABLE_STEP) - 1)
