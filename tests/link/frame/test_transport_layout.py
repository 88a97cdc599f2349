"""Transport blocks against Sionna's, and retransmissions under both standards."""

from dataclasses import replace

import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBDecoder, TBEncoder
from sionna.phy.nr.utils import calculate_tb_size

from grs_sionna.coding import qam
from grs_sionna.coding.block_code import BlockCode
from grs_sionna.coding.demapping import demap
from grs_sionna.coding.transport_block import Mcs, TransportBlock
from grs_sionna.link.frame.mcs_tables import mcs_entries, mcs_entry
from grs_sionna.link.frame.time_sharing import resent
from grs_sionna.phy._backend import ON_TORCH, as_real, to_numpy
from tests.phy.common import gaussian, one_layer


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


def again(layer, other):
    """The blocks of `layer` on the resources of `other`."""
    return resent(layer, other, 0, range(other.num_symbols))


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
    frame, layer, earlier, passed = random_frame(first, rng), first.layout.layers[0], [], []
    for other in [None, *others]:
        layer = again(layer, other) if other else layer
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
    [first] = one_layer(2, 150).layout.layers
    second = again(first, one_layer(6, 24))
    third = again(second, one_layer(2, 24, 5))
    payloads = first.segment(np.random.default_rng(0).integers(0, 2, 150, dtype=np.uint8))
    pieces = np.hstack([one.code.encode(payloads) for one in (first, second, third)])
    assert np.array_equal(pieces, BlockCode(150, pieces.shape[1]).encode(payloads))


def sionna_encoder(loading):
    [layer] = loading.layout.layers
    order, rate = mcs_entry(loading.mcs_table, loading.mcs[0])
    coded = int(layer.num_bits_per_symbol.sum())
    return TBEncoder(loading.num_bits, coded, rate, order, n_rnti=1, n_id=1, channel_type="PDSCH")


@pytest.mark.parametrize(
    ("mcs_table", "mcs", "width", "num_symbols", "block"),
    [
        (1, 2, 5, 12, (272, 2, 1)),
        (2, 23, 1, 3, (224, 2, 1)),  # Graph 2 at any rate, up to 292 bits.
        (3, 8, 6, 11, (304, 2, 1)),
        (1, 3, 50, 13, (3824, 2, 1)),  # The largest with a CRC of 16 bits.
        (3, 28, 7, 10, (3824, 1, 1)),
        (4, 2, 28, 13, (3840, 1, 1)),
        (1, 3, 53, 13, (4040, 2, 2)),  # Graph 2 at any size, up to the rate 1/4.
        (2, 3, 60, 13, (8192, 1, 1)),
        (2, 3, 61, 13, (8456, 1, 2)),
        (4, 26, 2, 14, (2976, 1, 1)),  # Only 156 of 168 elements count.
        (2, 27, 37, 11, (35856, 1, 5)),  # The blocks have two lengths.
    ],
)
@pytest.mark.slow
def test_the_bits_on_the_air_are_those_of_sionna(mcs_table, mcs, width, num_symbols, block):
    loading = transport(mcs_table, mcs, width, num_symbols)
    [layer], frame = loading.layout.layers, random_frame(loading, np.random.default_rng(mcs))
    assert layer.block == block
    bits = to_numpy(sionna_encoder(loading)(as_real(frame[None], "single"))).astype(np.uint8)
    expected = qam.modulate(bits.reshape(-1, layer.most_bits), layer.num_bits_per_symbol)
    assert np.array_equal(loading.layout.modulate(frame)[0], expected)


@pytest.mark.parametrize("mcs_table", [1, 2, 3, 4])
def test_sizes_are_those_of_sionna(mcs_table):
    cases = [(e, w, s) for e in mcs_entries(mcs_table) for w in (*range(1, 30), 51, 273) for s in (7, 12, 14)]
    orders, rates = np.transpose([entry for entry, _, _ in cases])
    coded = orders * [min(12 * symbols, 156) * width for _, width, symbols in cases]
    sizes, _, counts, *_ = calculate_tb_size(
        as_real(orders, "double"),
        as_real(rates, "double"),
        num_coded_bits=as_real(coded, "double"),
        return_cw_length=False,
    )
    ours = np.array([TransportBlock.of(*case) for case in cases])
    # The standard rounds a tie up, and Sionna 1 to the even number.
    above = np.maximum(coded * rates - 24, 3800)
    is_tie = above / 2 ** (np.floor(np.log2(above)) - 5) % 1 == 0.5
    assert is_tie.mean() < 0.01
    assert np.array_equal(ours[~is_tie, 0], to_numpy(sizes)[~is_tie])
    assert np.array_equal(ours[~is_tie, 2], to_numpy(counts)[~is_tie])


def test_a_tie_in_the_size_is_rounded_up():
    # 4184 bits less the CRC are 32.5 steps of 128.
    assert TransportBlock.of(Mcs(2, 4184 / 9600), 40, 10).size == 33 * 128


@pytest.mark.skipif(not ON_TORCH, reason="Sionna 1 has no redundancy versions")
@pytest.mark.parametrize(("mcs", "width"), [(3, 1), (4, 9), (14, 12), (24, 2)])
def test_redundancy_versions_are_those_of_sionna(mcs, width):
    loading = transport(2, mcs, width)
    frame = random_frame(loading, np.random.default_rng(0))
    [layer] = loading.layout.layers
    for version in (0, 2, 3, 1, 0):
        code, payloads = layer.code, layer.segment(frame)
        encoder = LDPC5GEncoder(code.k, code.n, bg=f"bg{code.base_graph}")
        expected = encoder(as_real(code.crc.attach(payloads), "single"), rv=[version])
        assert np.array_equal(code.encode(payloads), to_numpy(expected)[:, 0])
        layer = again(layer, loading)


@pytest.mark.slow
def test_blocks_decode_where_those_of_sionna_do():
    """At this SNR, Sionna's `TBDecoder` loses about half of the blocks."""
    loading, rng = transport(2, 7, 4), np.random.default_rng(0)
    [layer], frame = loading.layout.layers, random_frame(loading, rng)
    llr = np.concatenate([heard(layer, frame, 6, rng) for _ in range(60)])
    on_air = np.stack([layer.to_symbols(block[None], 0.0).ravel() for block in llr])
    _, theirs = TBDecoder(sionna_encoder(loading))(as_real(on_air, "single"))
    assert 10 < to_numpy(theirs).sum() < 50
    assert layer.code.decode(llr).ok.sum() >= to_numpy(theirs).sum()


def test_the_crc_of_the_transport_block_notices_swapped_code_blocks():
    loading, rng = transport(2, 22, 23), np.random.default_rng(0)
    [layer] = loading.layout.layers
    llr = heard(layer, random_frame(loading, rng), 30, rng)
    assert layer.passes(layer.code.decode(llr))
    swapped = layer.code.decode(llr[[1, 0, 2]])
    assert swapped.ok.all()
    assert not layer.passes(swapped)


def test_blocks_of_unequal_length_go_to_symbols_and_back():
    [first], rng = transport(2, 27, 37, 11).layout.layers, np.random.default_rng(0)
    for one in (first, again(first, transport(2, 22, 1, 1))):
        assert len(one.num_bits_per_symbol) % one.num_blocks
        llr = rng.standard_normal((len(one.num_bits_per_symbol), 8), dtype=np.float32)
        assert np.array_equal(one.to_symbols(one.to_blocks(llr), 0.0), llr)
        assert np.count_nonzero(one.to_blocks(llr)) == llr.size


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_slots": 2}, "takes one slot"),
        ({"w": np.ones((1, 18, 1)), "num_bits_per_symbol": np.full((1, 18), 4)}, "whole resource blocks"),
        ({"num_bits_per_symbol": [[4] * 23 + [0]]}, "must be 4 on whole resource blocks"),
        ({"mcs": [0]}, "must be 2 on whole resource blocks"),
        ({"mcs": [28]}, "from 0 to 27"),
        ({"mcs": []}, "an index for each"),
        ({"mcs_table": 5}, "from 1 to 4"),
        ({"payloads": [[9999]]}, "its transport block holds"),
        ({"standard": "free"}, "mcs needs"),
    ],
)
def test_what_nr_cannot_send_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(transport(2, 7, 2), **changes)
