"""A design's layers as they are, with one given MCS, for error-rate curves under NR."""

import numpy as np

from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.frame.dmrs import count_dmrs_symbols
from grs_sionna.link.frame.loading import Loading, divided, in_use, with_payloads
from grs_sionna.link.frame.mcs_tables import mcs_entry
from grs_sionna.optimizer.design import Design
from grs_sionna.splitting.hardware import RESOURCE_BLOCK


def load_with_mcs(design: Design, config: LinkConfig, mcs: int) -> Loading:
    """Full transport blocks, on the resource blocks in which `Loading.fixed` would use any subcarrier."""
    entry = mcs_entry(config.mcs_table, mcs)
    # However weak the channel, the best layer is sent, so that its loss is counted.
    best_rate = max(float(design.layer_rates.max()), 1e-300)
    used = in_use(design, max(config.symbols, 1 / best_rate))
    blocks = np.asarray(used.reshape(len(used), -1, RESOURCE_BLOCK).any(axis=2))
    active = blocks.repeat(RESOURCE_BLOCK, axis=1)
    positions = config.dmrs_positions if config.pilots else None
    num_symbols = config.symbols - (count_dmrs_symbols(active, positions) if positions else 0)
    if num_symbols < 1:
        raise ValueError(
            f"the pilots of {blocks.any(axis=1).sum()} layers fill the slot of {config.symbols} symbols"
        )
    payloads = np.zeros((len(design.layers), len(design.demand.units)), dtype=np.int64)
    for g in np.flatnonzero(blocks.any(axis=1)).tolist():
        payloads[g] = divided(TransportBlock.of(entry, int(blocks[g].sum()), num_symbols).size, design, g)
    w, bits = design.w * active[..., None], entry.num_bits_per_symbol * active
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
