"""The pilots, or demodulation reference signals (DMRS): where they lie, and what they send.

Each stream has its own pilots, so a layer with several counts here as so many layers.
"""

from functools import cached_property

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_COMBS = (1, 2, 3, 4, 6)
"""The numbers of ports in a symbol that give each port the same pilots in every resource block."""
_WIDEST_WINDOW = 48
_SAME_BEAM = 1e-5
"""Beams are the same if they differ by less than this share of the layer's largest weight."""


def count_dmrs_symbols(active: Mask, positions: int | None, is_nr: bool = True) -> int:
    """The OFDM symbols of a slot that pilots take. The arguments are those of `Dmrs`."""
    return (positions or 1) * _depth(int(_ports(active).max()) + 1, is_nr) if active.any() else 0


def _ports(active: Mask) -> Index:
    """The first port that is free on all of each layer's subcarriers."""
    taken = np.zeros_like(active)
    ports = np.zeros(len(active), dtype=np.int64)
    for g, subcarriers in enumerate(active):
        ports[g] = np.argmin((taken & subcarriers).any(axis=1))
        taken[ports[g]] |= subcarriers
    return ports


def _depth(num_ports: int, is_nr: bool) -> int:
    """The neighbouring symbols that each position needs."""
    return -(-num_ports // _COMBS[-1]) if is_nr else num_ports


class Dmrs:
    """The pilots of one slot. Each layer has a port: every `comb`-th subcarrier of a symbol at each position.

    Outside NR a beam may change from one subcarrier to the next, so a port is a whole symbol.

    Args:
        active: where each layer is sent, `[layers, subcarriers]`. Layers that never meet share a port.
        num_data_symbols: the other symbols of the slot.
        positions: the number of places among the data that have pilots, or None for one before all of it.
        bins: the FFT bin of each subcarrier, if they are not all neighbours.

    Attributes:
        symbols, data_symbols: the OFDM symbols with pilots, and those with data.
        rows: which of `symbols` hold each layer's pilots, `[layers, positions]`.
        teeth: each layer's first subcarrier with a pilot in a resource block, `[layers]`.
        boost: the power of a pilot. Over the pilot symbols, a layer has the mean power of its data.
    """

    def __init__(
        self,
        active: Mask,
        num_data_symbols: int,
        positions: int | None,
        bins: Index | None = None,
        is_nr: bool = True,
    ) -> None:
        if is_nr and active.shape[1] % RESOURCE_BLOCK:
            raise ValueError(
                f"DMRS need whole resource blocks of {RESOURCE_BLOCK} subcarriers, got {active.shape[1]}"
            )
        self.active, self.positions, self.is_nr = active, positions or 1, is_nr
        self.bins = np.arange(active.shape[1]) if bins is None else bins
        ports = _ports(active)
        num_ports = int(ports.max()) + 1
        depth = _depth(num_ports, is_nr)
        self.comb = min(comb for comb in _COMBS if comb * depth >= num_ports)
        self.boost = self.comb * depth
        self.teeth = ports % self.comb
        self.rows = (ports // self.comb)[:, None] + depth * np.arange(self.positions)

        if is_nr:  # In 14 symbols this gives mapping type A of TS 38.211, tables 7.4.1.1.2-3 and -4.
            outside = min(2, num_data_symbols // 4)
        else:  # A single position ages least in the middle.
            outside = {None: 0, 1: num_data_symbols // 2}.get(positions, num_data_symbols // 7)
        data_before = np.ceil(np.linspace(outside, num_data_symbols - outside, self.positions)).astype(
            np.int64
        )
        self.symbols = np.repeat(data_before, depth) + np.arange(self.positions * depth)
        self.num_symbols = num_data_symbols + len(self.symbols)
        self.data_symbols = np.setdiff1d(np.arange(self.num_symbols), self.symbols)

    @cached_property
    def values(self) -> Complex:
        """`[layers, pilot symbols, subcarriers]`."""
        num_layers, num_subcarriers = self.active.shape
        values = np.zeros((num_layers, len(self.symbols), num_subcarriers), dtype=np.complex128)
        sequence = np.sqrt(self.boost) * _zadoff_chu(num_subcarriers // self.comb)
        for g, tooth in enumerate(self.teeth):
            values[g, self.rows[g], tooth :: self.comb] = sequence
        return np.asarray(values * self.active[:, None])

    def is_least_squares(self, w: Complex) -> bool:
        """Whether there is nothing to smooth with the beams `w`: one position, and no neighbours alike."""
        if self.is_nr or self.positions > 1:
            return False
        is_sent = self.active & w.any(axis=2)
        steps = np.abs(np.diff(w, axis=1)).max(axis=2)
        are_alike = steps <= _SAME_BEAM * np.abs(w).max(axis=(1, 2))[:, None]
        return not (are_alike & is_sent[:, 1:] & is_sent[:, :-1]).any()


def _zadoff_chu(length: int) -> Complex:
    """A sequence of unit power that keeps the peak power of the time signal low."""
    n = np.arange(length)
    return np.asarray(np.exp(-1j * np.pi * n * (n + length % 2) / length))


def windows(active: Mask, w: Complex, is_nr: bool = True) -> list[list[tuple[int, int]]]:
    """For each layer, the first subcarrier and the width of each stretch that may be smoothed as one.

    A window lies inside one bundle: a run of subcarriers on which the layer is sent with one beam.

    Raises:
        ValueError: if under NR a beam of `w`, `[layers, subcarriers, antennas]`, changes in a resource block.
    """
    found, step = [], RESOURCE_BLOCK if is_nr else 1
    for sent, beams in zip(active, w, strict=True):
        changes = _changes(sent, beams)
        if (inside := changes[changes % step != 0]).size:
            raise ValueError(
                f"a layer's beam changes at subcarrier {inside[0]}, inside a resource block, so DMRS cannot "
                f"give its gain between the pilots. Design with a multiple of {RESOURCE_BLOCK} as the bundle"
            )
        edges = np.array([0, *changes, len(sent)])
        is_sent = sent[edges[:-1]] & beams[edges[:-1]].any(axis=1)
        bundles = zip(edges[:-1][is_sent].tolist(), np.diff(edges)[is_sent].tolist(), strict=True)
        found.append([window for start, width in bundles for window in _divide(start, width, step)])
    return found


def _changes(sent: Mask, beams: Complex) -> Index:
    """The subcarriers on which a layer starts, stops, or has another beam than on the one before."""
    # Most neighbours are equal to the last bit, and that test is the quickest.
    unequal = np.flatnonzero((beams[1:] != beams[:-1]).any(axis=1) & sent[1:]) + 1
    steps = np.abs(beams[unequal] - beams[unequal - 1]).max(axis=1)
    largest = np.abs(beams).max()
    return np.union1d(unequal[steps > _SAME_BEAM * largest], np.flatnonzero(sent[1:] != sent[:-1]) + 1)


def _divide(start: int, width: int, step: int) -> list[tuple[int, int]]:
    """A bundle as windows of nearly equal width, in multiples of `step` subcarriers."""
    if width <= _WIDEST_WINDOW:
        return [(start, width)]
    parts = np.array_split(np.arange(start, start + width, step), -(-width // _WIDEST_WINDOW))
    return [(int(part[0]), len(part) * step) for part in parts]
