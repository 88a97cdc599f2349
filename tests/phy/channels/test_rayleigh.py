import numpy as np
import pytest
from scipy.special import comb
from sionna.phy.channel import GenerateOFDMChannel, OFDMChannel, RayleighBlockFading
from sionna.phy.ofdm import ResourceGrid

from grs_sionna import phy
from grs_sionna.coding import qam
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from grs_sionna.phy.channels import rayleigh
from tests.phy.common import gaussian

GRID = ResourceGrid(2, 16, 30e3, num_guard_carriers=(2, 1), dc_null=True)


def draw(model, batch_size, grid=GRID):
    return phy.from_h_freq(GenerateOFDMChannel(model, grid)(batch_size), grid)


def test_draws_have_the_covariance_and_independent_subcarriers():
    covariance = one_ring(4, [30, -20], 10, gain_db=[0, -10])
    h = draw(phy.CorrelatedRayleigh(covariance, GRID), 2000)
    measured = np.einsum("sunm,sunk->umk", h, h.conj()) / (2000 * 12)
    assert (np.abs(measured - covariance).max(axis=(1, 2)) < [0.03, 0.003]).all()
    assert abs(np.mean(h[:, 0, 1:] * h[:, 0, :-1].conj())) < 0.03


@pytest.mark.slow
def test_a_delay_spread_correlates_the_subcarriers_as_an_exponential_profile_does():
    grid, spread = ResourceGrid(1, 128, 30e3), 2e-6
    h = draw(phy.CorrelatedRayleigh(iid(1, 1), grid, spread), 1000, grid)
    expected = 1 / (1 + 2j * np.pi * 60e3 * spread)
    assert abs(np.mean(h[:, :, 2:] * h[:, :, :-2].conj()) - expected) < 0.07
    flat = draw(phy.CorrelatedRayleigh(iid(1, 1), GRID, 0), 2)
    np.testing.assert_allclose(flat, flat[:, :, :1].repeat(12, axis=2), atol=1e-6)


@pytest.mark.parametrize(("width", "spread"), [(24, 1e-9), (24, 100e-9), (24, 1e-4), (600, 1e-6)])
def test_any_delay_spread_gives_the_closed_form_correlation_across_the_band(width, spread, monkeypatch):
    monkeypatch.setattr(rayleigh, "complex_normal", lambda shape, **like: as_complex(np.ones(shape), **like))
    a, tau = phy.CorrelatedRayleigh(iid(1, 1), ResourceGrid(1, width, 30e3), spread, "double")(1, 1)
    apart = np.arange(width) * 30e3
    correlation = np.exp(-2j * np.pi * np.outer(apart, to_numpy(tau))) @ np.abs(to_numpy(a).ravel()) ** 2
    np.testing.assert_allclose(correlation, 1 / (1 + 2j * np.pi * apart * spread), atol=1e-4)


def test_a_spread_under_one_sample_fades_as_in_draw_channels():
    grid = ResourceGrid(1, 24, 30e3)
    ours = draw(phy.CorrelatedRayleigh(iid(1, 1), grid, 100e-9), 4000, grid)
    theirs = draw_channels(iid(1, 1), 24, rng=0, num_slots=4000, delay_spread=100e-9)
    changes = [np.mean(np.abs(h[:, :, -1] - h[:, :, 0]) ** 2) for h in (ours, theirs)]
    assert changes[0] == pytest.approx(changes[1], rel=0.1)


@pytest.mark.parametrize(("antennas", "snr_db"), [(1, 10), (2, 6)])
@pytest.mark.slow
def test_uncoded_qpsk_with_maximum_ratio_beams_has_the_closed_form_error_rate(antennas, snr_db):
    """Proakis, Digital Communications: maximum ratio combining over Rayleigh branches."""
    grid, no = ResourceGrid(1, 64, 30e3), 10 ** (-snr_db / 10)
    rng, precoder = np.random.default_rng(0), phy.LayerPrecoder(grid)
    h_freq = GenerateOFDMChannel(phy.CorrelatedRayleigh(iid(antennas, 1), grid), grid)(1500)
    h = phy.from_h_freq(h_freq, grid)
    w = h.conj() / np.linalg.norm(h, axis=-1, keepdims=True)
    bits = rng.integers(0, 2, (1500, 1, 1, 1, 64, 2), dtype=np.uint8)
    x = to_numpy(precoder(qam.modulate(bits, np.array(2)), w))
    y = (to_numpy(h_freq)[:, 0, 0] * x).sum(axis=(1, 2, 3)) + np.sqrt(no) * gaussian(rng, 1500, 64)
    gain = to_numpy(precoder.effective_channel(h_freq, w)).reshape(1500, 64, 1)
    llr = to_numpy(phy.LayerDemapper(2)(y, gain, no, 2))

    p = (1 - np.sqrt(1 / (1 + 2 * no))) / 2
    expected = p**antennas * sum(comb(antennas - 1 + i, i) * (1 - p) ** i for i in range(antennas))
    assert np.mean((llr > 0) != bits.reshape(llr.shape)) == pytest.approx(expected, rel=0.05)


def test_the_precoder_and_sionnas_channel_follow_the_signal_model_without_a_conjugate():
    rng = np.random.default_rng(0)
    w, x = gaussian(rng, 3, 12, 4), gaussian(rng, 5, 1, 3, 2, 16)
    precoder = phy.LayerPrecoder(GRID, w)
    channel = OFDMChannel(phy.CorrelatedRayleigh(iid(4, 2), GRID), GRID, return_channel=True)
    y, h_freq = channel(precoder(as_complex(x, "single")), as_real(0, "single"))
    used = np.array(GRID.effective_subcarrier_ind)
    gain = np.einsum("bunm,lnm->buln", phy.from_h_freq(h_freq, GRID), w)
    expected = np.zeros((5, 2, 1, 2, 16), complex)
    expected[:, :, 0][..., used] = np.einsum("buln,blsn->busn", gain, x[:, 0][..., used])
    np.testing.assert_allclose(to_numpy(y), expected, atol=1e-4)
    np.testing.assert_allclose(
        to_numpy(precoder.effective_channel(h_freq))[:, :, 0, 0, :, 1], gain, atol=1e-4
    )


def test_the_two_layouts_convert_into_each_other():
    h = gaussian(np.random.default_rng(0), 5, 2, 12, 4)
    h_freq = phy.to_h_freq(h, GRID)
    assert h_freq[3, 1, 0, 0, 2, 0, 2] == h[3, 1, 0, 2]
    assert not h_freq[..., [0, 1, 8, 15]].any()
    np.testing.assert_array_equal(phy.from_h_freq(h_freq, GRID), h)


@pytest.mark.parametrize(
    ("sizes", "message"), [((2, 4, 1, 2), "uplink.*rx_antennas=4"), ((2, 1, 3, 4), "3 transmitters")]
)
def test_an_uplink_or_several_transmitters_are_refused(sizes, message):
    with pytest.raises(ValueError, match=message):
        draw(RayleighBlockFading(*sizes), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: phy.CorrelatedRayleigh([[[1, 2], [2, 1]]], GRID), "positive semidefinite"),
        (lambda: phy.CorrelatedRayleigh(iid(2, 1), GRID, -1e-9), "delay_spread"),
        (lambda: phy.to_h_freq(np.ones((2, 16, 4)), GRID), "uses 12"),
        (lambda: phy.from_h_freq(np.ones((1, 2, 1, 1, 4, 2, 16)), symbol=2), "symbol must be under 2"),
        (lambda: phy.from_h_freq(np.ones((1, 2, 1, 1, 4, 2, 12)), GRID), "16 FFT bins"),
        (lambda: phy.LayerPrecoder(GRID)(np.ones((1, 1, 3, 2, 16), complex)), "no beams"),
        (lambda: phy.LayerPrecoder(GRID, np.ones((3, 16, 4)))(np.ones((1, 1, 3, 2, 16), complex)), "12 sub"),
        (
            lambda: phy.LayerPrecoder(GRID, np.ones((2, 12, 4)))(np.ones((1, 1, 3, 2, 16), complex)),
            "2 layers",
        ),
        (
            lambda: phy.LayerPrecoder(GRID, np.ones((2, 3, 12, 4)))(np.ones((5, 1, 3, 2, 16), complex)),
            "2 slots",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
