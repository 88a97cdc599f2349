"""A design's layers with one given MCS, for error-rate curves under NR."""

from dataclasses import replace

import numpy as np

from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import count_dmrs_symbols
from grs_sionna.link.frame.loading import Loading, divided, in_use, unit_rates, with_payloads
from grs_sionna.link.frame.mcs_tables import mcs_entry
from grs_sionna.link.frame.sent_streams import SentStreams, lit, with_one_rank
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.allocation import LayerSharing
from grs_sionna.splitting.hardware import RESOURCE_BLOCK


class PilotsFillSlotError(ValueError):
    """No symbol is left for data."""


def load_with_mcs(design: Design, config: LinkConfig, mcs: int) -> Loading:
    """Full transport blocks, on the resource blocks in which `Loading.fixed` would use any subcarrier.

    A layer has the streams that it uses on more than half of those.
    """
    entry = mcs_entry(config.mcs_table, mcs)
    # However weak the channel, the best layer is sent, so that its loss is counted.
    best_rate = max(float(design.layer_rates.max()), 1e-300)
    used = in_use(design, max(config.symbols, 1 / best_rate))
    by_block = used.reshape(len(used), -1, RESOURCE_BLOCK, *used.shape[2:])
    blocks = with_one_rank(np.asarray(by_block.any(axis=2)), least_share=0.5)
    active = blocks.repeat(RESOURCE_BLOCK, axis=1)
    positions = config.dmrs_positions if config.pilots else None
    num_symbols = config.symbols - (
        count_dmrs_symbols(SentStreams(active).active, positions) if positions else 0
    )
    if num_symbols < 1:
        raise PilotsFillSlotError(
            f"the pilots of {lit(blocks).sum()} layers fill the slot of {config.symbols} symbols"
        )
    payloads = np.zeros((len(design.layers), len(design.demand.units)), dtype=np.int64)
    for g in np.flatnonzero(lit(blocks)).tolist():
        payloads[g] = divided(
            TransportBlock.of(entry, int(blocks[g].sum()), num_symbols).size, unit_rates(design, g)
        )
    w, bits = design.w * active[:, :, None], entry.num_bits_per_symbol * active
    return with_payloads(
        design,
        w,
        bits,
        payloads,
        num_symbols,
        1,
        (config.mcs_table, np.full(len(design.layers), mcs)),
        positions,
    )


def with_best_split(loading: Loading, design: Design) -> Loading:
    """With the transport blocks divided for the design's objective, wherever that gives them a use."""
    sizes, payloads = loading.payloads.sum(axis=1), loading.payloads.copy()
    places, capacities = (
        [design.layers.index(layer) for layer in loading.layers],
        np.zeros(len(design.layers)),
    )
    capacities[places] = sizes / loading.num_data_elements
    sharing = LayerSharing(design.demand, design.split, design.layers, design.objective_name)
    for g, shares in enumerate(sharing.divide(capacities)[places]):
        if shares.any():
            payloads[g] = divided(int(sizes[g]), shares)
    return replace(loading, payloads=payloads)
