"""Link adaptation: modulation and code rates for a design."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from grs_sionna._arrays import Complex, Index, Real, complex_array, count, number
from grs_sionna.coding import qam
from grs_sionna.optimizer.design import Design
from grs_sionna.phy.adaptation import calibration
from grs_sionna.phy.frame import codes
from grs_sionna.phy.frame.grid import pilot_symbols
from grs_sionna.phy.frame.loading import Loading, with_payloads
from grs_sionna.splitting.allocation import share_layers

_PRICES = np.geomspace(0.002, 0.15, 7)
"""What a coded bit may cost, in bits of mutual information. Each price gives one choice of modulations."""
_LEAST_BLER = 0.001
_NUM_ESTIMATES = 32


def adapt(
    design: Design,
    h: ArrayLike,
    *,
    target_bler: float = 0.01,
    pilots: bool = False,
    num_symbols: int = 14,
    num_slots: int = 1,
) -> Loading:
    """Choose the modulation of each layer on each subcarrier, and the payload that its users can decode.

    The payloads are those of successive decoding in the design's order. Subcarriers and layers that are too
    weak stay empty, and their power goes to the others.

    Args:
        design: gives the beams, the noise power, the decoding order and the layers allowed to each unit.
        h: what the transmitter knows: the channel `[users, subcarriers, antennas]`, or equally likely draws
            of it, `[samples, users, subcarriers, antennas]`. Draws are an estimate plus samples of its error,
            or samples from the statistics; 100 or more serve.
        target_bler: the share of code blocks, from 0.001 to 0.3, that one of their users may miss.
        pilots: whether the users estimate their channel from the pilots of `resource_grid`.
        num_symbols: the OFDM symbols with data in a slot.
        num_slots: the slots that a code block spans. With draws in `h`, each slot has an independent one.
    """
    h = complex_array("h", h, "users, subcarriers, antennas", "samples, users, subcarriers, antennas")
    expected = (len(design.demand.users), *design.w.shape[1:])
    if h.shape[-3:] != expected:
        raise ValueError(f"h must end in the design's shape {list(expected)}, got {list(h.shape)}")
    if not _LEAST_BLER <= number("target_bler", target_bler) <= 0.3:
        raise ValueError(
            f"target_bler must be from 0.001 to 0.3, where the calibration holds, got {target_bler}"
        )
    size = (count("num_symbols", num_symbols), count("num_slots", num_slots))
    frames = [_Frame(*size, margin) for margin in _margins(design, target_bler)]
    h = h.reshape(-1, *expected) / np.sqrt(design.no)

    w = design.w * (design.layer_rates > 0)[:, None, None]
    for is_last in (False, True):
        bits, capacities = np.zeros(w.shape[:2], dtype=np.int64), np.zeros(len(w))
        for g, sinr in _sinrs(design, w, h, pilots).items():
            bits[g], capacities[g] = frames[g].load(sinr)
        w = w * (bits > 0)[..., None]
        if w.any() and not is_last:
            w *= np.linalg.norm(design.w) / np.linalg.norm(w)

    num_elements = w.shape[1] * num_symbols * num_slots
    rates = dict(zip(design.layers, capacities / num_elements, strict=True))
    split = share_layers(design.demand, design.split, rates, design.objective_name)
    shares = np.array([[split[unit].get(layer, 0.0) for unit in split] for layer in design.layers])
    payloads = np.floor(shares * num_elements + 1e-6).astype(np.int64)
    return with_payloads(design, w, bits, payloads, num_symbols, num_slots)


def _margins(design: Design, target_bler: float) -> Real:
    """Each layer's margin in standard deviations, `[layers]`.

    A layer fails if any of its users misses it, and that user then loses its later layers too. So a layer
    gets the part of the target that its own rate has in all that is at stake.
    """
    rates = dict(zip(design.layers, design.layer_rates, strict=True))
    at_stake = dict.fromkeys(design.layers, 1e-30)
    for order in design.decoding_order.values():
        for turn, layer in enumerate(order):
            at_stake[layer] += sum(rates[later] for later in order[turn:])
    shares = design.layer_rates / np.array(list(at_stake.values()))
    return np.asarray(-ndtri(np.maximum(target_bler * shares, _LEAST_BLER)))


def _sinrs(design: Design, w: Complex, h: Complex, pilots: bool) -> dict[int, Real]:
    """Index of a layer with beams -> its SINR for unit noise, `[samples, its users, subcarriers]`."""
    sent = np.flatnonzero(w.any(axis=(1, 2)))
    active = np.asarray(w[sent].any(axis=2))
    gain = np.einsum("sunm,lnm->suln", h, w[sent], optimize=True)
    signal = interference = np.abs(gain) ** 2
    residue = np.zeros_like(signal)
    if pilots and sent.size:
        # The estimation error of a layer disturbs that layer, and stays behind when the layer is cancelled.
        variance = active / (pilot_symbols(active).max() + 1)
        draws = (max(len(h), _NUM_ESTIMATES), *gain.shape[1:], 2)
        error = np.random.default_rng(0).standard_normal(draws) @ [1, 1j] * np.sqrt(variance / 2)
        gain = gain[np.arange(len(error)) % len(h)]
        interference, residue = np.abs(gain) ** 2, np.abs(error) ** 2
        signal = np.minimum(interference, np.abs(gain + error) ** 2)

    place = {design.layers[g]: i for i, g in enumerate(sent)}
    sinrs: dict[int, list[Real]] = {g: [] for g in sent.tolist()}
    for k, user in enumerate(design.demand.users):
        pending = np.ones(len(sent), dtype=bool)
        for i in (place[layer] for layer in design.decoding_order[user] if layer in place):
            pending[i] = False
            noise = 1 + interference[:, k, pending].sum(axis=1) + residue[:, k, ~pending].sum(axis=1)
            sinrs[sent[i]].append(signal[:, k, i] / noise)
    return {g: np.stack(users, axis=1) for g, users in sinrs.items()}


@dataclass(frozen=True)
class _Frame:
    """A frame's size, and the margin of its code rates in standard deviations."""

    num_symbols: int
    num_slots: int
    margin: float

    def load(self, sinr: Real) -> tuple[Index, float]:
        """The bits per symbol `[subcarriers]` and the payload, from `[samples, users, subcarriers]`."""
        information = qam.information(sinr)
        # The weakest user sets the rate, but who that is depends on the choice. So each is tried as a guide.
        guides = information.mean(axis=0)
        if len(guides) > 1:
            guides = np.concatenate([guides, guides.mean(axis=0, keepdims=True)])
        choices = np.argmax(guides[:, None] - _PRICES[:, None, None] * qam.ORDERS, axis=-1)
        choices = choices.reshape(-1, sinr.shape[-1])
        chosen = np.tensordot(information, np.eye(len(qam.ORDERS))[choices], axes=([2, 3], [1, 2]))
        payloads = self._payloads(qam.ORDERS[choices], chosen)
        best = np.argmax(payloads)
        return qam.ORDERS[choices[best]] * (payloads[best] > 0), float(payloads[best])

    def _payloads(self, bits: Index, information: Real) -> Real:
        """The payload of each choice `bits` `[choices, subcarriers]`.

        `information` is the sum over the subcarriers, `[samples, users, choices]`.
        """
        per_symbol = np.maximum(bits.sum(axis=1), 1)
        order = per_symbol / np.maximum((bits > 0).sum(axis=1), 1)
        coded = per_symbol * self.num_symbols * self.num_slots
        per_bit = information / per_symbol
        mean = per_bit.mean(axis=0)
        # Only shortfalls cause errors, and in fading they outweigh the surpluses. The mean is uncertain too.
        shortfall = 2 * (np.minimum(per_bit - mean, 0) ** 2).mean(axis=0)
        fading = shortfall * (1 / self.num_slots + 1 / len(per_bit))

        num_blocks = np.ones(len(bits))
        for _ in range(3):  # The rate sets the number of blocks, whose length sets the rate.
            n = np.maximum(coded // num_blocks, 1)
            limit, spread = calibration.threshold(mean, n, order)
            rate = np.minimum(
                (limit - self.margin * np.sqrt(spread**2 + fading)).min(axis=0), codes.MAX_CODERATE
            )
            num_blocks = codes.count_blocks(rate * coded, coded)
        per_block = np.floor(rate * (coded // num_blocks)) - codes.CRC_BITS
        return np.asarray(num_blocks * per_block * (per_block >= codes.MIN_PAYLOAD))
