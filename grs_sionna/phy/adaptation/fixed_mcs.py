"""A design's layers as they are, with one given MCS, for error-rate curves under NR."""

import numpy as np

from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.optimizer.design import Design
from grs_sionna.phy.adaptation.loading_settings import LoadingSettings
from grs_sionna.phy.frame.loading import Loading, divided, in_use, with_payloads
from grs_sionna.phy.frame.mcs_tables import mcs_entry
from grs_sionna.splitting.hardware import RESOURCE_BLOCK


def load_with_mcs(design: Design, settings: LoadingSettings, mcs: int) -> Loading:
    """Full transport blocks, on the resource blocks in which `Loading.fixed` would use any subcarrier."""
    entry = mcs_entry(settings.mcs_table, mcs)
    used = in_use(design, settings.num_symbols)
    blocks = np.asarray(used.reshape(len(used), -1, RESOURCE_BLOCK).any(axis=2))
    active = blocks.repeat(RESOURCE_BLOCK, axis=1)
    num_symbols = settings.count_data_symbols(active)
    if num_symbols < 1:
        raise ValueError(
            f"the pilots of {blocks.any(axis=1).sum()} layers fill the slot of {settings.num_symbols} symbols"
        )
    payloads = np.zeros((len(design.layers), len(design.demand.units)), dtype=np.int64)
    for g in np.flatnonzero(blocks.any(axis=1)).tolist():
        payloads[g] = divided(TransportBlock.of(entry, int(blocks[g].sum()), num_symbols).size, design, g)
    w, bits = design.w * active[..., None], entry.num_bits_per_symbol * active
    return with_payloads(
        design, w, bits, payloads, num_symbols, 1, (settings.mcs_table, np.full(len(design.layers), mcs))
    )
