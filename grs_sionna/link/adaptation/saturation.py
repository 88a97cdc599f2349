"""Whether a higher SINR would have let a loading carry more."""

import numpy as np

from grs_sionna.coding import qam
from grs_sionna.coding.block_code import MAX_CODERATE
from grs_sionna.link.adaptation.mcs_choice import largest_size
from grs_sionna.link.frame.layout import LayerLayout, TransportLayout
from grs_sionna.link.frame.loading import Loading
from grs_sionna.splitting.hardware import RESOURCE_BLOCK


def capped_share(loading: Loading) -> float:
    """The share of the payload on layers at the top code rate and mostly on the largest constellation.

    Under NR these are the layers with the largest transport block that their resources allow.
    """
    layers = enumerate(loading.layout.layers)
    return sum(len(layer.carries) for g, layer in layers if _is_capped(loading, g, layer)) / max(
        loading.num_bits, 1
    )


def _is_capped(loading: Loading, g: int, layer: LayerLayout) -> bool:
    if isinstance(layer, TransportLayout):
        sent = np.atleast_3d(loading.active)[g, ::RESOURCE_BLOCK]
        width, num_streams = int(sent.any(axis=1).sum()), int(sent.any(axis=0).sum())
        return layer.block.size >= largest_size(
            loading.mcs_table, width, len(sent), loading.num_symbols, num_streams
        )
    orders = layer.num_bits_per_symbol
    on_largest = orders[orders == qam.MAX_BITS].sum() > orders.sum() / 2
    return bool(on_largest and layer.code.k > 0.98 * MAX_CODERATE * layer.code.n)
