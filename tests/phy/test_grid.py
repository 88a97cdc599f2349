"""Guard carriers, pilots and the time domain."""

from dataclasses import replace

import numpy as np
import pytest
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

from grs_sionna import phy
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from grs_sionna.phy.channels.propagation import realize
from tests.phy.common import gaussian, one_layer, three_layers

FRAME = {"num_guard_carriers": (2, 1), "dc_null": True, "cyclic_prefix_length": 4}


@pytest.mark.parametrize("time_domain", [False, True])
def test_a_full_frame_delivers_everything(time_domain):
    loading, h = three_layers()
    grid = phy.resource_grid(loading, pilots=True, **FRAME)
    assert (grid.fft_size, grid.num_ofdm_symbols) == (16, 17)
    assert phy.Link(loading, h, grid, time_domain=time_domain).run(0.002, 3).rates == loading.rates


def test_empty_carriers_stay_empty_and_pilots_have_the_power_of_data():
    loading, h = three_layers()
    link = phy.Link(loading, h, phy.resource_grid(loading, pilots=True, **FRAME))
    b = np.random.default_rng(0).integers(0, 2, (50, loading.num_bits))
    power = (np.abs(to_numpy(link.precoder(link.transmitter(b)))) ** 2).sum(axis=(1, 2)).mean(axis=0)
    assert not power[:, [0, 1, 8, 15]].any()
    budget = (np.abs(loading.w[loading.num_bits_per_symbol > 0]) ** 2).sum()
    assert power[:3].sum() / 3 == pytest.approx(budget, rel=1e-5)
    assert power[3:].sum() / 14 == pytest.approx(budget, rel=0.02)


def test_layers_on_disjoint_subcarriers_share_a_pilot_symbol_and_sionna_estimates_their_gains():
    loading, _ = three_layers()
    bits = np.array([[8, 0] * 6, [0, 8] * 6, [2] * 12])
    loading, h = replace(loading, num_bits_per_symbol=bits), gaussian(np.random.default_rng(0), 2, 12, 2)
    grid = phy.resource_grid(loading, pilots=True, **FRAME)
    assert grid.num_ofdm_symbols == 16
    link = phy.Link(loading, h, grid)
    x = link.precoder(link.transmitter(np.ones((1, loading.num_bits))))
    y = as_complex(realize(h, grid, 1, False, "single").apply(x), "single")
    h_hat, _ = LSChannelEstimator(grid)(y, as_real(1e-9, "single"))
    expected = np.einsum("unm,lnm->uln", h, loading.w)
    np.testing.assert_allclose(
        to_numpy(h_hat)[0, :, 0, 0, :, -1][:, bits > 0], expected[:, bits > 0], atol=1e-5
    )


def test_estimating_costs_little_on_a_flat_channel_and_much_on_independent_subcarriers():
    loading, flat = one_layer(2, 152), np.ones((1, 12, 1))
    rough = flat * np.exp(2j * np.pi * np.random.default_rng(0).random((12, 1)))
    grid = phy.resource_grid(loading, pilots=True)
    assert phy.Link(loading, rough).run(0.45, 40).bler <= 0.05
    assert phy.Link(loading, flat, grid).run(0.45, 40).bler <= 0.15
    assert phy.Link(loading, rough, grid).run(0.45, 40).bler >= 0.3


def mismatch_db(channel, grid, h_freq=None):
    """The power of the difference between the time domain and a product in frequency, over the signal's."""
    x = np.zeros((2, 1, 2, grid.num_ofdm_symbols, grid.fft_size), complex)
    used = np.array(grid.effective_subcarrier_ind)
    x[..., used] = gaussian(np.random.default_rng(0), *x.shape[:-1], len(used))
    through_taps = realize(channel, grid, 2, True, "single")
    h_freq = through_taps.h_freq if h_freq is None else h_freq
    expected = (h_freq * x[:, None, None]).sum(axis=(3, 4))
    difference = (through_taps.apply(as_complex(x, "single")) - expected)[..., used]
    return 10 * np.log10((np.abs(difference) ** 2).sum() / (np.abs(expected) ** 2).sum())


@pytest.mark.parametrize(("prefix", "agree"), [(5, True), (12, True), (2, False)])
def test_time_and_frequency_domain_agree_when_the_prefix_covers_the_delays(prefix, agree):
    grid = ResourceGrid(4, 32, 30e3, cyclic_prefix_length=prefix)
    taps = gaussian(np.random.default_rng(1), 2, 3, 1, 1, 2, 1, 6)
    h_freq = np.fft.fftshift(np.fft.fft(taps, 32), axes=-1)
    mismatch = mismatch_db(h_freq, grid, h_freq)
    assert mismatch < -100 if agree else mismatch > -25


def test_taps_are_found_for_a_channel_that_is_known_only_between_the_guards():
    grid = ResourceGrid(4, 64, 30e3, cyclic_prefix_length=10, num_guard_carriers=(8, 7), dc_null=True)
    h_freq = to_numpy(GenerateOFDMChannel(TDL("A", 100e-9, 3.5e9, num_tx_ant=2), grid)(2))[..., :1, :]
    h = phy.from_h_freq(h_freq, grid)
    assert mismatch_db(h, grid, phy.to_h_freq(h, grid)) < -45


@pytest.mark.parametrize(("prefix", "agree"), [(20, True), (1, False)])
def test_a_sionna_model_gives_the_same_channel_in_both_domains(prefix, agree):
    grid = ResourceGrid(2, 64, 120e3, cyclic_prefix_length=prefix)
    rng, delays = np.random.default_rng(2), np.arange(12) / grid.bandwidth
    gains = gaussian(rng, 2, 1, 1, 1, 2, 12, 1) * np.exp(-np.arange(12) / 3)[:, None]

    def model(batch_size, num_time_steps, sampling_frequency):
        """Paths at whole samples, which leak nothing outside the prefix."""
        a = np.repeat(gains, num_time_steps, axis=-1)
        return as_complex(a, "single"), as_real(np.tile(delays, (2, 1, 1, 1)), "single")

    h_freq = to_numpy(GenerateOFDMChannel(model, grid)(2))
    mismatch = mismatch_db(model, grid, h_freq)
    assert mismatch < -70 if agree else mismatch > -35


def test_moving_users_lose_orthogonality_in_the_time_domain():
    grid = ResourceGrid(2, 32, 15e3, cyclic_prefix_length=14)
    still, moving = (TDL("A", 100e-9, 3.5e9, min_speed=v, max_speed=v, num_tx_ant=2) for v in (0.0, 100.0))
    assert mismatch_db(still, grid) < -80
    assert -30 < mismatch_db(moving, grid) < -12  # (pi f T)^2 / 6 is -20 dB.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_guard_carriers": 3}, "a pair"),
        ({"num_guard_carriers": (-1, 0)}, "at least 0"),
        ({"num_guard_carriers": (20, 0), "dc_null": True}, "cover the DC null"),
        ({"cyclic_prefix_length": 13}, "longer than the FFT"),
        ({"subcarrier_spacing": 0}, "subcarrier_spacing"),
    ],
)
def test_a_frame_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        phy.resource_grid(three_layers()[0], **options)


@pytest.mark.parametrize("pilots", [False, True])
@pytest.mark.slow
def test_the_direct_way_loses_the_blocks_that_sionnas_ofdm_blocks_lose(pilots):
    loading, h = three_layers()
    grid, no = phy.resource_grid(loading, pilots=pilots, **FRAME), 0.045 if pilots else 0.065
    direct, by_blocks = (phy.Link(loading, h, grid, time_domain=x).run(no, 300).bler for x in (False, True))
    assert 0.1 < direct < 0.6
    assert direct == pytest.approx(by_blocks, abs=0.06)


def test_kronecker_pilots_work_with_wideband_beams_and_are_refused_with_others():
    loading, h = three_layers()
    grid = ResourceGrid(
        15, 12, 30e3, num_streams_per_tx=3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2]
    )
    assert phy.Link(loading, h, grid).run(0.002, 3).rates == loading.rates
    turning = replace(loading, w=loading.w * np.exp(1j * np.arange(12))[:, None])
    with pytest.raises(ValueError, match=r"cannot be interpolated.*pilots=True"):
        phy.Link(turning, h, grid).run(0.002)
