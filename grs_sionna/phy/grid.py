"""Sionna resource grids whose streams are layers."""

from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from grs_sionna._arrays import Complex, Index, number
from grs_sionna.link.config import MOST_DMRS_POSITIONS, LinkConfig
from grs_sionna.link.frame.dmrs import Dmrs, count_dmrs_symbols, windows
from grs_sionna.link.frame.grid_streams import Loadings, Streams
from grs_sionna.phy import _backend as backend

Grid = Any
"""A `sionna.phy.ofdm.ResourceGrid`."""


def resource_grid(
    loading: Loadings,
    subcarrier_spacing: float = 30e3,
    *,
    pilots: bool = False,
    dmrs_positions: int = 2,
    num_guard_carriers: tuple[int, int] = (0, 0),
    dc_null: bool = False,
    cyclic_prefix_length: int = 0,
    precision: str | None = None,
) -> Grid:
    """A Sionna `ResourceGrid` for one slot of a loading, with one stream for each layer.

    A layer that is sent with several streams has so many in a row, and each counts below as a layer.

    A list with a loading for each batch item gets a stream for each layer that any of them sends.
    Guard carriers, the DC null and pilots come on top of the loading's subcarriers and symbols.

    With `pilots`, each layer gets a whole OFDM symbol, because its beam may change from one subcarrier to the
    next. Layers on disjoint subcarriers share a symbol. Over the pilot symbols the mean power is that of the
    data. They start the slot, unless the loading was made for moving users.

    A loading with `standard="nr"` gets pilot symbols at `dmrs_positions` places inside the slot, from 1 to 4,
    which up to 6 layers share. At the default, a loading that was made for pilots gets its own number. Its
    beams must not change inside a resource block.

    The other arguments are those of `ResourceGrid`.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> grid = grs.phy.resource_grid(loading, pilots=True, num_guard_carriers=(2, 2))
    >>> grid.num_ofdm_symbols, grid.fft_size
    (15, 16)
    """
    streams = Streams(loading)
    _require_layers(streams)
    precision = precision or config.precision
    options = LinkConfig(
        dmrs_positions=dmrs_positions,
        guard_carriers=num_guard_carriers,
        dc_null=dc_null,
        cyclic_prefix=cyclic_prefix_length,
    )
    num_layers, num_subcarriers = streams.active.shape
    options.bins(num_subcarriers)  # Refuses a band that cannot be built.
    pattern = _pilot_pattern(streams, dmrs_positions, precision) if pilots else None
    return ResourceGrid(
        streams.num_symbols if pattern is None else int(pattern.num_ofdm_symbols),
        fft_size=options.fft_size(num_subcarriers),
        subcarrier_spacing=number("subcarrier_spacing", subcarrier_spacing),
        num_streams_per_tx=num_layers,
        cyclic_prefix_length=cyclic_prefix_length,
        num_guard_carriers=options.guard_carriers,
        dc_null=options.dc_null,
        pilot_pattern=pattern,
        precision=precision,
    )


def band_options(grid: Grid) -> dict[str, Any]:
    """The options of `LinkConfig` that a resource grid settles."""
    if not isinstance(grid, ResourceGrid):
        raise ValueError(f"resource_grid must be a Sionna ResourceGrid, got {type(grid).__name__}")
    return {
        "symbols": grid.num_ofdm_symbols,
        "guard_carriers": tuple(map(int, grid.num_guard_carriers)),
        "dc_null": grid.dc_null,
        "cyclic_prefix": grid.cyclic_prefix_length,
    }


def check_grid(grid: Grid, streams: Streams) -> None:
    """Raise a `ValueError` unless a caller's grid has room for exactly these streams."""
    _require_layers(streams)
    num_layers, num_subcarriers = streams.active.shape
    found = [grid.num_tx, grid.num_streams_per_tx, int(grid.num_effective_subcarriers)]
    if found != [1, num_layers, num_subcarriers]:
        each = "stream of a layer" if streams.rx_antennas else "layer"
        raise ValueError(
            f"resource_grid must have 1 transmitter, {num_layers} streams (one for each {each}) and "
            f"{num_subcarriers} effective subcarriers, but has {found[0]}, {found[1]} and {found[2]}"
        )
    mask = backend.to_numpy(grid.pilot_pattern.mask)[0] != 0
    whole = mask.all(axis=(0, 2))
    if (mask.any(axis=(0, 2)) != whole).any() or (~whole).sum() != streams.num_symbols:
        raise ValueError(
            f"resource_grid must have {streams.num_symbols} OFDM symbols of data, and whole pilot symbols"
        )


def dmrs_of(grid: Grid, streams: Streams) -> Dmrs | None:
    """The pilots of a grid that passed `check_grid`, if it has those that `resource_grid` gives."""
    is_nr, num_pilot_symbols = streams.standard == "nr", grid.num_ofdm_symbols - streams.num_symbols
    number, rest = divmod(num_pilot_symbols, count_dmrs_symbols(streams.active, 1, is_nr))
    if rest or not 1 <= number <= MOST_DMRS_POSITIONS:
        return None
    positions = None if number == 1 and not is_nr and data_symbols(grid)[0] else number
    dmrs = Dmrs(streams.active, streams.num_symbols, positions, used_subcarriers(grid), is_nr)
    in_place = np.array_equal(dmrs.data_symbols, data_symbols(grid))
    return dmrs if in_place and np.abs(dmrs.values - _pilots(grid)).max() < 1e-5 else None


def check_pilots_reach(grid: Grid, streams: Streams, w: Complex) -> None:
    """Raise a `ValueError` if a gain would be interpolated across a change of the beams `[..., layers,
    subcarriers, antennas]`."""
    without_pilot = streams.active & ~_pilots(grid).any(axis=1)
    for g in np.flatnonzero(without_pilot.any(axis=1)):
        beams = w[..., g, :, :]
        if np.abs(beams - beams[..., :1, :]).max() > 1e-5 * np.abs(beams).max():
            raise ValueError(
                f"layer ({streams.demand.name(streams.layers[g])}) has no pilot on some subcarriers, and its "
                "beam changes between subcarriers, so its gain cannot be interpolated. "
                "Use phy.resource_grid(loading, pilots=True), or one bundle for the band"
            )


def _pilots(grid: Grid) -> Complex:
    """`[layers, pilot symbols, subcarriers]`."""
    pilots = backend.to_numpy(grid.pilot_pattern.pilots)[0]
    return np.reshape(pilots, (len(pilots), -1, int(grid.num_effective_subcarriers)))


def data_symbols(grid: Grid) -> Index:
    """The OFDM symbols that carry data."""
    return np.flatnonzero(backend.to_numpy(grid.pilot_pattern.mask)[0, 0, :, 0] == 0)


def used_subcarriers(grid: Grid) -> Index:
    """The FFT bins of the effective subcarriers."""
    return np.array(grid.effective_subcarrier_ind, dtype=np.int64)


def _require_layers(streams: Streams) -> None:
    if not streams.layers:
        raise ValueError(
            "the loading has no layers: the channel is too weak to carry the smallest code block"
        )


def _pilot_pattern(streams: Streams, dmrs_positions: int, precision: str) -> PilotPattern:
    is_nr = streams.standard == "nr"
    positions = max((one.dmrs_positions for one in streams.loadings if one.dmrs_positions), default=None)
    if is_nr and (positions is None or dmrs_positions != LinkConfig.dmrs_positions):
        positions = dmrs_positions
    for loading in streams.loadings if is_nr else ():
        sent = loading.sent_streams
        windows(sent.active, sent.beams(loading.w))  # Refuses beams that these pilots cannot follow.
    dmrs = Dmrs(streams.active, streams.num_symbols, positions, is_nr=is_nr)
    values, symbols = dmrs.values, dmrs.symbols
    num_layers, num_pilots, num_subcarriers = values.shape
    mask = np.zeros((1, num_layers, num_pilots + streams.num_symbols, num_subcarriers), dtype=np.int32)
    mask[:, :, symbols] = 1
    return PilotPattern(mask, values.reshape(1, num_layers, -1), precision=precision)
