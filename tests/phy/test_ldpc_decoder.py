import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from grs_sionna import phy
from grs_sionna.phy._backend import ON_TORCH, as_real, to_numpy
from tests.phy.common import in_graph


def through_bpsk(encoder, snr, *batch):
    rng = np.random.default_rng(0)
    u = rng.integers(0, 2, (*batch, encoder.k))
    coded = to_numpy(encoder(as_real(u, "single")))
    return u, coded, as_real(rng.normal(2 * snr * (2 * coded - 1), 2 * snr**0.5), "single")


@pytest.mark.slow
def test_it_makes_no_more_block_errors_than_sionnas_decoder():
    encoder = LDPC5GEncoder(400, 800)
    u, _, llr = through_bpsk(encoder, 10**0.1, 200)
    decoders = (phy.LayeredLDPC5GDecoder(encoder), LDPC5GDecoder(encoder, num_iter=40, cn_update="boxplus"))
    ours, theirs = ((to_numpy(decoder(llr)) != u).any(axis=1).sum() for decoder in decoders)
    assert 10 < ours <= theirs


@pytest.mark.parametrize("wrap", [lambda block: block, in_graph], ids=["eager", "graph"])
@pytest.mark.parametrize("options", [{"bg": "bg1"}, {"num_bits_per_symbol": 4}])
def test_every_kind_of_output_with_any_batch_axes(options, wrap):
    encoder = LDPC5GEncoder(100, 240, **options)
    u, coded, llr = through_bpsk(encoder, 3.0, 2, 3)
    np.testing.assert_array_equal(to_numpy(wrap(phy.LayeredLDPC5GDecoder(encoder))(llr)), u)
    soft = wrap(phy.LayeredLDPC5GDecoder(encoder, hard_out=False, return_infobits=False, precision="double"))(
        llr
    )
    assert to_numpy(soft).dtype == np.float64
    np.testing.assert_array_equal(to_numpy(soft) > 0, coded)


@pytest.mark.skipif(ON_TORCH, reason="only TensorFlow has XLA")
def test_an_unknown_batch_size_works_and_xla_is_refused_with_the_reason():
    import tensorflow as tf

    encoder = LDPC5GEncoder(100, 240)
    (u, _, llr), decoder = through_bpsk(encoder, 3.0, 4), phy.LayeredLDPC5GDecoder(encoder)
    traced = tf.function(decoder).get_concrete_function(tf.TensorSpec([None, 240]))
    assert traced.output_shapes.as_list() == [None, 100]
    np.testing.assert_array_equal(traced(llr), u)
    with pytest.raises(ValueError, match="XLA cannot take"):
        tf.function(decoder, jit_compile=True)(llr)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="must be a Sionna LDPC5GEncoder"):
        phy.LayeredLDPC5GDecoder((100, 240))
    with pytest.raises(ValueError, match=r"\[\.\.\., 240\]"):
        phy.LayeredLDPC5GDecoder(LDPC5GEncoder(100, 240))(np.zeros((2, 100)))


@pytest.mark.parametrize("wrap", [lambda block: block, in_graph], ids=["eager", "graph"])
def test_a_call_may_set_the_iterations(wrap):
    encoder = LDPC5GEncoder(100, 240)
    llr = through_bpsk(encoder, 1.0, 4)[2]
    usual, short = (phy.LayeredLDPC5GDecoder(encoder, hard_out=False, num_iter=n) for n in (20, 1))
    np.testing.assert_array_equal(to_numpy(wrap(usual)(llr, num_iter=1)), to_numpy(short(llr)))
    assert (to_numpy(usual(llr)) != to_numpy(short(llr))).any()


def test_it_says_what_it_does_in_place_of_another_rule():
    encoder = LDPC5GEncoder(100, 240)
    with pytest.warns(UserWarning, match="box-plus in place of 'minsum'"):
        phy.LayeredLDPC5GDecoder(encoder, cn_update="minsum")
    with pytest.raises(ValueError, match="cn_update must be one of 'boxplus'"):
        phy.LayeredLDPC5GDecoder(encoder, cn_update=print)


def test_two_copies_decode_where_one_does_not():
    encoder = LDPC5GEncoder(100, 240)
    u, _, llr = through_bpsk(encoder, 10.0, 3)
    halves = to_numpy(llr)[:, None] * (np.arange(240) // 80 == np.arange(3)[:, None])
    decoder = phy.LayeredLDPC5GDecoder(encoder)
    np.testing.assert_array_equal(to_numpy(decoder(halves, rv=[0, 0, 0])), u)
    assert (to_numpy(decoder(halves[:, :1], rv=[0])) != u).any()


@pytest.mark.skipif(not ON_TORCH, reason="only Sionna 2 encodes redundancy versions")
@pytest.mark.parametrize("rv", [[3], [0, 2], [1, 2, 3]])
@pytest.mark.parametrize("options", [{"bg": "bg1"}, {"num_bits_per_symbol": 4}])
def test_it_decodes_the_redundancy_versions_of_sionnas_encoder(options, rv):
    encoder, u = LDPC5GEncoder(100, 240, **options), np.random.default_rng(0).integers(0, 2, (3, 100))
    llr = 8 * (2 * encoder(as_real(u, "single"), rv=rv) - 1)
    np.testing.assert_array_equal(to_numpy(phy.LayeredLDPC5GDecoder(encoder, harq_mode=True)(llr, rv=rv)), u)
