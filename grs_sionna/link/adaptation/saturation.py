"""Whether a higher SINR would have let a loading carry more."""

import numpy as np

from grs_sionna.coding import qam
from grs_sionna.coding.block_code import MAX_CODERATE, BlockCode
from grs_sionna.link.adaptation.mcs_choice import largest_size
from grs_sionna.link.frame.loading import Loading, transport_block
from grs_sionna.splitting.hardware import RESOURCE_BLOCK


def capped_share(loading: Loading) -> float:
    """The share of the payload on layers at the top code rate and mostly on the largest constellation.

    Under NR these are the layers with the largest transport block that their resources allow.
    """
    capped = [g for g in range(len(loading.layers)) if _is_capped(loading, g)]
    return int(loading.payloads[capped].sum()) / max(loading.num_bits, 1)


def _is_capped(loading: Loading, g: int) -> bool:
    if loading.standard == "nr":
        sent = np.atleast_3d(loading.active)[g, ::RESOURCE_BLOCK]
        width, num_streams = int(sent.any(axis=1).sum()), int(sent.any(axis=0).sum())
        return transport_block(loading, g).size >= largest_size(
            loading.mcs_table, width, len(sent), loading.num_symbols, num_streams
        )
    orders = loading.num_bits_per_symbol[g]
    per_symbol = int(orders.sum())
    if 2 * qam.MAX_BITS * np.count_nonzero(orders == qam.MAX_BITS) <= per_symbol:
        return False
    code, _ = BlockCode.split(
        int(loading.payloads[g].sum()), per_symbol * loading.num_symbols * loading.num_slots
    )
    return code.k > 0.98 * MAX_CODERATE * code.n
