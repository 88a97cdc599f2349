"""Link adaptation: modulation and code rates for a design."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from grs_sionna._arrays import Complex, Index, Mask, Real, complex_array, count, number
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.schemes.ofdma import water_filling
from grs_sionna.phy.adaptation.modulation import load_layer
from grs_sionna.phy.adaptation.prediction import predict
from grs_sionna.phy.frame.estimation import count_pilot_symbols, power
from grs_sionna.phy.frame.loading import Loading, with_payloads
from grs_sionna.splitting.allocation import share_layers

_LEAST_BLER = 0.001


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
            Its rates play no part, so its beams may be replaced by any others.
        h: what the transmitter knows: the channel `[users, subcarriers, antennas]`, or equally likely draws
            of it, `[samples, users, subcarriers, antennas]`. Draws are an estimate plus samples of its error,
            or samples from the statistics; 100 or more serve.
        target_bler: the share of code blocks, from 0.001 to 0.3, that one of their users may miss.
        pilots: whether the users estimate their channel from the pilots of `resource_grid`.
        num_symbols: the OFDM symbols with data in a slot.
        num_slots: the slots that a code block spans. With draws in `h`, each slot has an independent one.
    """
    adapter = Adapter(h, target_bler=target_bler, pilots=pilots, num_symbols=num_symbols, num_slots=num_slots)
    return adapter.load(design)


class Adapter:
    """`adapt` for several designs on the same knowledge."""

    def __init__(
        self, h: ArrayLike, *, target_bler: float, pilots: bool, num_symbols: int, num_slots: int
    ) -> None:
        self._h = complex_array(
            "h", h, "users, subcarriers, antennas", "samples, users, subcarriers, antennas"
        )
        self._target_bler, self._pilots = number("target_bler", target_bler), bool(pilots)
        if not _LEAST_BLER <= self._target_bler <= 0.3:
            raise ValueError(
                f"target_bler must be from 0.001 to 0.3, where the calibration holds, got {target_bler}"
            )
        self._size = (count("num_symbols", num_symbols), count("num_slots", num_slots))

    @property
    def knowledge(self) -> tuple[Complex, float, bool, tuple[int, int]]:
        """All that a loading depends on, apart from its design."""
        return self._h, self._target_bler, self._pilots, self._size

    def one_user_capacity(self, design: Design) -> float:
        """A bound on the sum rate where, on each subcarrier, one user decodes all that is sent."""
        gains = power(self._h).sum(axis=-1).reshape(-1, *self._h.shape[-3:-1]).mean(axis=0)
        snr = gains * design.power / gains.shape[1] / np.reshape(design.no, (-1, 1))
        return water_filling(snr.max(axis=0))

    def data_share(self, loading: Loading) -> float:
        """The share of a slot's symbols that are not pilots."""
        return loading.num_symbols / (loading.num_symbols + self._count_pilots(loading.active))

    def load(self, design: Design, kept: Mask | None = None) -> Loading:
        """Load the design's beams, or put all their power on the `kept` ones of its layers."""
        expected = (len(design.demand.users), *design.w.shape[1:])
        if self._h.shape[-3:] != expected:
            raise ValueError(f"h must end in the design's shape {list(expected)}, got {list(self._h.shape)}")
        powers = power(design.w).sum(axis=2)
        active = (powers > 0) if kept is None else (powers > 0) & kept[:, None]
        lit = np.flatnonzero(active.any(axis=1))
        h = self._h.reshape(-1, *expected).transpose(1, 2, 0, 3) / np.sqrt(
            np.reshape(design.no, (-1, 1, 1, 1))
        )
        gain = np.ascontiguousarray((h @ design.w[lit].transpose(1, 2, 0)).transpose(0, 2, 3, 1))

        # Emptying a subcarrier frees its power, and may free a pilot symbol, which changes every estimate.
        # The last pass may empty more, but keeps the power and the pilots that it was made for.
        is_first = True
        while True:
            scale = np.sqrt(powers.sum() / powers[active].sum()) if active.any() else 0.0
            bits, payloads = self._pass(design, lit, gain * scale, active)
            assumed, active = active, (bits > 0) & payloads.any(axis=1, keepdims=True)
            settled = not is_first and self._count_pilots(active) == self._count_pilots(assumed)
            if settled or not active.any() or np.array_equal(active, assumed):
                return with_payloads(
                    design, design.w * (scale * active)[..., None], bits, payloads, *self._size
                )
            is_first = False

    def _count_pilots(self, active: Mask) -> int:
        return count_pilot_symbols(active[active.any(axis=1)]) if self._pilots else 0

    def _pass(self, design: Design, lit: Index, gain: Complex, active: Mask) -> tuple[Index, Index]:
        """The bits per symbol `[layers, subcarriers]` and the payloads `[layers, units]`.

        `gain` is `[users, samples, layers, subcarriers]`, for the layers whose indices are in `lit`.
        """
        in_use = active[lit].any(axis=1)
        sent, gain = lit[in_use], gain[:, :, in_use]
        place = {design.layers[g]: i for i, g in enumerate(sent)}
        orders = [
            [place[g] for g in design.decoding_order[user] if g in place] for user in design.demand.users
        ]
        heard: list[list[Real]] = [[] for _ in sent]
        for own_gain, order in zip(gain, orders, strict=True):
            if order:
                for i, information in zip(
                    order, predict(own_gain, active[sent], order, self._pilots), strict=True
                ):
                    heard[i].append(information)
        layers = [np.array(users) for users in heard]

        bits, capacities = np.zeros(active.shape, dtype=np.int64), np.zeros(len(active))
        for g, information, margin in zip(sent, layers, self._margins(layers, orders), strict=True):
            bits[g], capacities[g] = load_layer(information, *self._size, margin)
        num_elements = active.shape[1] * self._size[0] * self._size[1]
        rates = dict(zip(design.layers, capacities / num_elements, strict=True))
        split = share_layers(design.demand, design.split, rates, design.objective_name)
        shares = np.array([[split[unit].get(layer, 0.0) for unit in split] for layer in design.layers])
        return bits, np.floor(shares * num_elements + 1e-6).astype(np.int64)

    def _margins(self, layers: list[Real], orders: list[list[int]]) -> list[float]:
        """Each layer's margin in standard deviations, from its information `[users, draws, subcarriers]`.

        A layer fails if any of its users misses it, and that user then loses its later layers too. So a layer
        gets the part of the target that its own rate has in all that is at stake.
        """
        rates = [max(float(information.sum(axis=(1, 2)).min()), 1e-30) for information in layers]
        at_stake = [0.0] * len(rates)
        for order in orders:
            later = 0.0
            for i in reversed(order):
                later += rates[i]
                at_stake[i] += later
        return list(-ndtri(np.maximum(self._target_bler * np.divide(rates, at_stake), _LEAST_BLER)))
