import numpy as np
import pytest
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from grs_sionna.phy._backend import as_real, to_numpy
from grs_sionna.phy.frame import codes
from grs_sionna.phy.frame.codes import CRC_BITS, BlockCode


def payloads(code, num_blocks, seed=0):
    return np.random.default_rng(seed).integers(0, 2, (num_blocks, code.payload), dtype=np.uint8)


def through_bpsk(coded, snr_db):
    """LLRs, at an SNR per real dimension."""
    snr = 10 ** (snr_db / 10)
    noise = np.random.default_rng(1).standard_normal(coded.shape)
    return (2 * snr * (2.0 * coded - 1) + 2 * np.sqrt(snr) * noise).astype(np.float32)


@pytest.mark.parametrize(("k", "n"), [(91, 300), (640, 1280), (613, 1000), (2112, 2600)])
def test_blocks_are_those_of_sionnas_crc_and_encoder_where_the_lifting_is_the_same(k, n):
    code = BlockCode(k - CRC_BITS, n)
    b = payloads(code, 3)
    expected = LDPC5GEncoder(k, n)(CRCEncoder("CRC16")(as_real(b, "single")))
    np.testing.assert_array_equal(codes.encode([(code, b)], "single")[0], to_numpy(expected))


def test_decoding_in_steps_gives_the_soft_values_of_sionnas_decoder_in_one_go():
    code = BlockCode(640 - CRC_BITS, 1280)
    llr = through_bpsk(codes.encode([(code, payloads(code, 4))], "single")[0], -1)
    (decoded,) = codes.decode([(code, llr)], "single")
    decoder = LDPC5GDecoder(
        LDPC5GEncoder(640, 1280),
        cn_update="boxplus",
        hard_out=False,
        return_infobits=False,
        num_iter=codes.NUM_ITERATIONS,
    )
    assert not decoded.ok.any()
    np.testing.assert_allclose(decoded.extrinsic + llr, to_numpy(decoder(as_real(llr, "single"))), atol=0.01)


def test_blocks_of_all_kinds_decode_side_by_side():
    cases = [  # With an SNR about 3 dB above the Shannon limit of the rate, and more for the shortest.
        (BlockCode(24, 45), 13),
        (BlockCode(24, 4000), -12),  # Repeated 16 times.
        (BlockCode(70, 200), 4),
        (BlockCode(75, 210), 4),
        (BlockCode(3824, 19200), -2),  # At their lowest rates, which crash the decoder of Sionna 1.
        (BlockCode(8432, 25344), 0),
        (BlockCode(8432, 9400), 8),
    ]
    sent = [(code, payloads(code, 2, seed)) for seed, (code, _) in enumerate(cases)]
    coded = codes.encode(sent, "single")
    jobs = [(code, through_bpsk(c, snr_db)) for (code, snr_db), c in zip(cases, coded, strict=True)]
    for (_, b), decoded in zip(sent, codes.decode(jobs, "single"), strict=True):
        assert decoded.ok.all()
        np.testing.assert_array_equal(decoded.payload, b)


def test_silence_does_not_pass_the_crc():
    (decoded,) = codes.decode([(BlockCode(70, 200), np.zeros((1, 200), np.float32))], "single")
    assert not decoded.ok.any()


def test_every_payload_is_cut_into_blocks_that_a_mother_code_holds():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        payload = int(np.exp(rng.uniform(np.log(24), np.log(1e5))))
        num_coded_bits = int((payload + 16) / rng.uniform(0.05, 0.85))
        code, num_blocks = BlockCode.split(payload, num_coded_bits)
        assert payload <= num_blocks * code.payload < payload + num_blocks
        assert num_blocks * code.n <= num_coded_bits
        assert code.k <= code.mother.k
        assert code.positions.max() < code.mother.k + code.rows * code.mother.z
