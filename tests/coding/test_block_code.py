import numpy as np
import pytest
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder

from grs_sionna.coding.base_graphs import INFO_COLUMNS
from grs_sionna.coding.block_code import CRC_BITS, MAX_CODERATE, BlockCode
from grs_sionna.phy._backend import as_real, to_numpy


def payloads(code, num_blocks, seed=0):
    return np.random.default_rng(seed).integers(0, 2, (num_blocks, code.payload), dtype=np.uint8)


def through_bpsk(coded, snr_db):
    """LLRs, at an SNR per real dimension."""
    snr = 10 ** (snr_db / 10)
    noise = np.random.default_rng(1).standard_normal(coded.shape)
    return (2 * snr * (2.0 * coded - 1) + 2 * np.sqrt(snr) * noise).astype(np.float32)


@pytest.mark.parametrize(("k", "n"), [(91, 300), (640, 1280), (613, 1000), (2112, 2600)])
def test_blocks_are_those_of_sionnas_crc_and_encoder(k, n):
    code = BlockCode(k - CRC_BITS, n)
    b = payloads(code, 3)
    expected = LDPC5GEncoder(k, n)(CRCEncoder("CRC16")(as_real(b, "single")))
    np.testing.assert_array_equal(code.encode(b), to_numpy(expected))


def test_blocks_of_all_kinds_decode():
    cases = [  # With an SNR about 3 dB above the Shannon limit of the rate, and more for the shortest.
        (BlockCode(24, 45), 13),
        (BlockCode(24, 4000), -12),  # Repeated 16 times.
        (BlockCode(70, 200), 4),
        (BlockCode(75, 210), 4),
        (BlockCode(3824, 19200), -2),  # At their lowest rates, which crash the decoder of Sionna 1.
        (BlockCode(8432, 25344), 0),
        (BlockCode(8432, 9400), 8),
    ]
    for code, snr_db in cases:
        b = payloads(code, 2)
        decoded = code.decode(through_bpsk(code.encode(b), snr_db))
        assert decoded.ok.all()
        np.testing.assert_array_equal(decoded.payload, b)


@pytest.mark.slow
def test_every_short_block_of_a_high_rate_decodes_without_noise():
    for k in range(40, 420):
        for n in range(int(np.ceil((k - 1) / MAX_CODERATE)), int(k / 0.66), 1 + k // 100):
            code = BlockCode(k - CRC_BITS, n)
            assert code.decode(40.0 * code.encode(payloads(code, 1)) - 20).ok.all(), (k, n)


def test_silence_does_not_pass_the_crc():
    assert not BlockCode(70, 200).decode(np.zeros((1, 200), np.float32)).ok.any()


def test_every_payload_is_cut_into_blocks_that_a_code_holds():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        payload = int(np.exp(rng.uniform(np.log(24), np.log(1e5))))
        num_coded_bits = int((payload + 16) / rng.uniform(0.05, 0.85))
        code, num_blocks = BlockCode.split(payload, num_coded_bits)
        assert payload <= num_blocks * code.payload < payload + num_blocks
        assert num_blocks * code.n <= num_coded_bits
        assert code.k <= INFO_COLUMNS[code.ldpc.base_graph] * code.ldpc.z
