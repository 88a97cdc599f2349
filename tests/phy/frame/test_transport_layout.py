"""Transport blocks against Sionna's, and retransmissions under both standards."""

from dataclasses import replace

import numpy as np
import pytest

from grs_sionna.coding.block_code import BlockCode
from grs_sionna.coding.demapping import demap
from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.phy.frame.mcs_tables import mcs_entry
from tests.phy.common import A, gaussian, one_layer


def transport(mcs_table, mcs, width, num_symbols=12):
    """A full transport block on `width` resource blocks."""
    entry = mcs_entry(mcs_table, mcs)
    free = one_layer(entry.num_bits_per_symbol, 24, 12 * width)
    size = TransportBlock.of(entry, width, num_symbols).size
    return replace(
        free, payloads=[[size]], num_symbols=num_symbols, standard="nr", mcs_table=mcs_table, mcs=[mcs]
    )


def heard(layer, frame, snr_db, rng):
    """The LLRs `[blocks, n]` of a layer on AWGN."""
    x, no = layer.modulate(layer.code.encode(layer.segment(frame))), 10 ** (-snr_db / 10)
    y = x + np.sqrt(no) * gaussian(rng, len(x))
    gain = np.ones((1, len(x)), complex)
    return layer.to_blocks(demap(y, gain, np.full(len(x), no), layer.num_bits_per_symbol[None], None, 1))


def random_frame(loading, rng):
    return rng.integers(0, 2, loading.num_bits, dtype=np.uint8)


def again(loading, other):
    """The blocks of `loading` on the resources of `other`."""
    return replace(other, payloads=loading.payloads, earlier={A: loading.layout.layers[0]})


@pytest.mark.parametrize("standard", ["free", "nr"])
def test_transmissions_that_fail_alone_decode_together(standard):
    rng = np.random.default_rng(0)
    if standard == "nr":
        first, others = transport(2, 22, 23), [transport(2, 3, 5), transport(2, 12, 41), transport(1, 12, 30)]
    else:
        first, others = (
            one_layer(8, 19000, 240),
            [one_layer(b, 24, n) for b, n in [(2, 50), (6, 400), (4, 300)]],
        )
    frame, loading, earlier, passed = random_frame(first, rng), first, [], []
    for other in [None, *others]:
        loading = again(loading, other) if other else loading
        [layer] = loading.layout.layers
        llr = heard(layer, frame, 5, rng)
        assert not layer.passes(layer.code.decode(llr))
        decoded = layer.code.decode(llr, earlier)
        earlier.append((layer.code, llr))
        passed.append(layer.passes(decoded))
    assert layer.num_blocks == 3
    assert passed[:2] == [False, False]
    assert passed[-1]
    assert np.array_equal(layer.join(decoded.payload), frame)
    assert ((decoded.extrinsic > 0) == layer.code.encode(decoded.payload)).mean() > 0.9


def test_free_transmissions_are_pieces_of_one_long_codeword():
    first = one_layer(2, 150)
    second = again(first, one_layer(6, 24))
    third = again(second, one_layer(2, 24, 5))
    payloads = first.layout.layers[0].segment(random_frame(first, np.random.default_rng(0)))
    pieces = np.hstack([one.layout.layers[0].code.encode(payloads) for one in (first, second, third)])
    assert np.array_equal(pieces, BlockCode(150, pieces.shape[1]).encode(payloads))
