"""Pilots like the demodulation reference signals (DMRS) of 5G NR: where they lie, and what they send."""

from functools import cached_property

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.pilots import count_pilot_symbols, pilot_symbols, zadoff_chu
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_COMBS = (1, 2, 3, 4, 6)
"""The numbers of ports in a symbol that give each port the same pilots in every resource block."""
_BLOCKS_IN_WINDOW = 4
_SAME_BEAM = 1e-5
"""Beams are the same if they differ by less than this share of the layer's largest weight."""


def count_dmrs_symbols(active: Mask, positions: int) -> int:
    """The OFDM symbols of a slot that pilots take. `active` is `[layers, subcarriers]`."""
    return positions * _depth(count_pilot_symbols(active))


def count_pilots(config: LinkConfig, active: Mask) -> int:
    """The OFDM symbols with pilots of either kind, for layers that are sent on `[layers, subcarriers]`."""
    if not config.pilots:
        return 0
    sent = active[active.any(axis=1)]
    return count_dmrs_symbols(sent, config.dmrs_positions) if config.is_nr else count_pilot_symbols(sent)


def count_data_symbols(config: LinkConfig, active: Mask) -> int:
    """Under NR the pilots lie inside the slot. Otherwise they come on top."""
    return config.symbols - (count_pilots(config, active) if config.is_nr else 0)


def _depth(num_ports: int) -> int:
    """The neighbouring symbols that each position needs."""
    return -(-num_ports // _COMBS[-1])


class Dmrs:
    """The pilots of one slot. Each layer has a port: every `comb`-th subcarrier of a symbol at each position.

    Args:
        active: where each layer is sent, `[layers, subcarriers]`. Layers that never meet share a port.
        num_data_symbols: the other symbols of the slot.
        positions: the number of places in the slot that have pilots.
        bins: the FFT bin of each subcarrier, if they are not all neighbours.

    Attributes:
        symbols, data_symbols: the OFDM symbols with pilots, and those with data.
        rows: which of `symbols` hold each layer's pilots, `[layers, positions]`.
        teeth: each layer's first subcarrier with a pilot in a resource block, `[layers]`.
        boost: the power of a pilot. Over the pilot symbols, a layer has the mean power of its data.
    """

    def __init__(
        self, active: Mask, num_data_symbols: int, positions: int, bins: Index | None = None
    ) -> None:
        if active.shape[1] % RESOURCE_BLOCK:
            raise ValueError(
                f"DMRS need whole resource blocks of {RESOURCE_BLOCK} subcarriers, got {active.shape[1]}"
            )
        self.active, self.positions = active, positions
        self.bins = np.arange(active.shape[1]) if bins is None else bins
        ports = pilot_symbols(active)
        num_ports = int(ports.max()) + 1
        depth = _depth(num_ports)
        self.comb = min(comb for comb in _COMBS if comb * depth >= num_ports)
        self.boost = self.comb * depth
        self.teeth = ports % self.comb
        self.rows = (ports // self.comb)[:, None] + depth * np.arange(positions)

        # In a slot of 14 symbols this gives mapping type A of TS 38.211, tables 7.4.1.1.2-3 and -4.
        outside = min(2, num_data_symbols // 4)
        data_before = np.ceil(np.linspace(outside, num_data_symbols - outside, positions)).astype(np.int64)
        self.symbols = np.repeat(data_before, depth) + np.arange(positions * depth)
        self.num_symbols = num_data_symbols + len(self.symbols)
        self.data_symbols = np.setdiff1d(np.arange(self.num_symbols), self.symbols)

    @cached_property
    def values(self) -> Complex:
        """`[layers, pilot symbols, subcarriers]`."""
        num_layers, num_subcarriers = self.active.shape
        values = np.zeros((num_layers, len(self.symbols), num_subcarriers), dtype=np.complex128)
        sequence = np.sqrt(self.boost) * zadoff_chu(num_subcarriers // self.comb)
        for g, tooth in enumerate(self.teeth):
            values[g, self.rows[g], tooth :: self.comb] = sequence
        return np.asarray(values * self.active[:, None])


def windows(active: Mask, w: Complex) -> list[list[tuple[int, int]]]:
    """For each layer, the first subcarrier and the width of each stretch that may be smoothed as one.

    A window lies inside one bundle: a run of resource blocks on which the layer is sent with one beam.

    Raises:
        ValueError: if a beam of `w`, `[layers, subcarriers, antennas]`, changes inside a resource block.
    """
    found = []
    for sent, beams in zip(active, w, strict=True):
        changes = _changes(sent, beams)
        if (inside := changes[changes % RESOURCE_BLOCK != 0]).size:
            raise ValueError(
                f"a layer's beam changes at subcarrier {inside[0]}, inside a resource block, so DMRS cannot "
                f"give its gain between the pilots. Design with a multiple of {RESOURCE_BLOCK} as the bundle"
            )
        edges = np.array([0, *changes, len(sent)])
        is_sent = sent[edges[:-1]] & beams[edges[:-1]].any(axis=1)
        bundles = zip(edges[:-1][is_sent].tolist(), np.diff(edges)[is_sent].tolist(), strict=True)
        found.append([window for start, width in bundles for window in _divide(start, width)])
    return found


def _changes(sent: Mask, beams: Complex) -> Index:
    """The subcarriers on which a layer starts, stops, or has another beam than on the one before."""
    # Most neighbours are equal to the last bit, and that test is the quickest.
    unequal = np.flatnonzero((beams[1:] != beams[:-1]).any(axis=1) & sent[1:]) + 1
    steps = np.abs(beams[unequal] - beams[unequal - 1]).max(axis=1)
    largest = np.abs(beams[::RESOURCE_BLOCK]).max()
    return np.union1d(unequal[steps > _SAME_BEAM * largest], np.flatnonzero(sent[1:] != sent[:-1]) + 1)


def _divide(start: int, width: int) -> list[tuple[int, int]]:
    """A bundle as windows of nearly equal width."""
    num_blocks = width // RESOURCE_BLOCK
    if num_blocks <= _BLOCKS_IN_WINDOW:
        return [(start, width)]
    parts = np.array_split(
        np.arange(start, start + width, RESOURCE_BLOCK), -(-num_blocks // _BLOCKS_IN_WINDOW)
    )
    return [(int(part[0]), len(part) * RESOURCE_BLOCK) for part in parts]
