from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0
from sionna.phy import ofdm

from grs_sionna import phy
from grs_sionna._arrays import power
from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.receiving.decoding import copies_of
from grs_sionna.phy import _backend as backend
from tests.link.frame.test_dmrs import SPACING, SYMBOL, fading
from tests.phy.common import TWO_USERS, A, B, gaussian, three_layers


def nr_layers(num_subcarriers=48, jumps=True, skipped=12):
    """Like `three_layers`. The beams turn from one bundle of 24 to the next, and `A` leaves out a block."""
    free, h = three_layers(num_subcarriers)
    turns = 1j ** (np.arange(num_subcarriers) // 24 * jumps)
    bits = np.full((3, num_subcarriers), 2)
    bits[0, :skipped] = 0
    w = free.w * (turns * (bits > 0))[..., None]
    changes = {"w": w, "num_bits_per_symbol": bits, "num_symbols": 12, "standard": "nr", "mcs": (3, 3, 3)}
    return replace(free, **changes), h


def received(rng, dmrs, gain, no):
    """`y` in Sionna's layout, with pilots only, from gains `[slots, users, symbols, layers, subcarriers]`."""
    y = np.sqrt(no) * gaussian(rng, *gain[:, :, :, 0].shape)
    y[:, :, dmrs.symbols] += np.einsum("busln,lsn->busn", gain[:, :, dmrs.symbols], dmrs.values)
    return backend.as_complex(y[:, :, None], "double")


@pytest.mark.slow
def test_the_error_is_under_that_of_sionnas_linear_interpolation_and_near_its_lmmse():
    rng, no, spread_s, speed_kmh = np.random.default_rng(0), 0.02, 200e-9, 60
    loading, _ = nr_layers(jumps=False, skipped=0)
    grid, dmrs = phy.resource_grid(loading, pilots=True, precision="double"), Dmrs(loading.active, 12, 2)
    gain = fading(rng, dmrs, spread_s, speed_kmh, num_users=24).reshape(12, 2, 14, 3, 48)
    y = received(rng, dmrs, gain, no)
    lags = np.subtract.outer(np.arange(48), np.arange(48))
    in_frequency = 1 / (1 + 2j * np.pi * spread_s * SPACING * lags)
    in_time = j0(2 * np.pi * speed_kmh / 3.6 * 3.5e9 / 3e8 * SYMBOL * lags[:14, :14])
    covariances = (backend.as_complex(x, "double") for x in (in_time, in_frequency))
    if hasattr(ofdm, "LMMSEChannelEstimator"):  # It replaces the interpolator in newer versions.
        lmmse = ofdm.LMMSEChannelEstimator(grid, *covariances, order="f-t", precision="double")
    else:
        interpolator = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order="f-t")
        lmmse = ofdm.LSChannelEstimator(grid, interpolator=interpolator, precision="double")

    def error(estimator):
        h_hat, _ = estimator(y, backend.as_real(no, "double"))
        return power(backend.to_numpy(h_hat)[:, :, 0, 0].swapaxes(2, 3) - gain).mean()

    ours = error(phy.DMRSEstimator(loading, grid, precision="double"))
    linear = error(ofdm.LSChannelEstimator(grid, "lin", precision="double"))
    assert ours < 0.6 * linear
    assert ours < 1.2 * error(lmmse)


def test_without_noise_the_pilots_have_sionnas_least_squares_values():
    rng, (loading, _) = np.random.default_rng(1), nr_layers(skipped=0)
    grid, dmrs = phy.resource_grid(loading, pilots=True, precision="double"), Dmrs(loading.active, 12, 2)
    y, no = received(rng, dmrs, gaussian(rng, 1, 2, 14, 3, 48), 0.0), backend.as_real(1e-10, "double")
    ours, _ = phy.DMRSEstimator(loading, grid, precision="double")(y, no)
    theirs, _ = ofdm.LSChannelEstimator(grid, precision="double")(y, no)
    ours, theirs = (backend.to_numpy(x)[0, :, 0, 0][:, :, dmrs.symbols] for x in (ours, theirs))
    np.testing.assert_allclose(ours[:, dmrs.values != 0], theirs[:, dmrs.values != 0], atol=1e-4)


@pytest.mark.parametrize("receiver", [phy.SICReceiver, phy.JointReceiver])
def test_the_block_feeds_the_receivers(receiver):
    rng, (loading, h) = np.random.default_rng(2), nr_layers()
    grid = phy.resource_grid(loading, pilots=True, dmrs_positions=3, num_guard_carriers=(5, 2), dc_null=True)
    bits = rng.integers(0, 2, (2, loading.num_bits))
    x = phy.LayerPrecoder(grid, loading.w)(phy.Transmitter(loading, grid)(backend.as_real(bits, "single")))
    y = np.einsum("umn,bmsn->busn", phy.to_h_freq(h, grid)[0, :, 0, 0, :, 0], backend.to_numpy(x)[:, 0])
    y = (y + 0.1 * gaussian(rng, *y.shape))[:, :, None]
    h_hat, err_var = phy.DMRSEstimator(loading, grid)(y, 0.01)
    assert tuple(h_hat.shape) == tuple(err_var.shape) == (2, 2, 1, 1, 3, 15, 48)
    b_hat, _ = receiver(loading, grid)(y, h_hat, err_var, 0.01)
    np.testing.assert_array_equal(backend.to_numpy(b_hat), bits[:, None] * loading.wanted)


def zero_bits(loading):
    return loading.layout.modulate(np.zeros(loading.num_bits, dtype=np.uint8))


def errors_of(link, h, no, batch_size):
    """The mean power of what the users' beliefs miss, and of what they take it to be."""
    missed, assumed = [], []
    for loading, heard in link.transmissions(no, batch_size, np.random.default_rng(3), zero_bits):
        for user, reception in zip(h, heard, strict=True):
            gain = np.einsum("...nm,lnm->...ln", user, loading.w)
            missed.append(power(reception.estimate.gain - gain).sum(axis=-2).mean())
            assumed.append(reception.estimate.floor.mean() - no)
    return np.mean(missed) / no, np.mean(assumed) / no


@pytest.mark.parametrize(
    ("time_domain", "as_list"), [(False, False), (True, False), (False, True), (True, True)]
)
@pytest.mark.slow
def test_every_path_of_the_link_estimates_and_delivers(time_domain, as_list):
    loading, h = nr_layers()
    h = h * np.exp(-2j * np.pi * np.arange(48) / 56)[:, None]
    order = {"a": (A,), "b": (B,)}
    arrays = loading.w[:2], loading.num_bits_per_symbol[:2], loading.payloads[:2]
    private = phy.Loading(TWO_USERS, (A, B), order, *arrays, 12, standard="nr", mcs=(3, 3))
    loadings = [loading, private] * 3 if as_list else loading
    grid = phy.resource_grid(loadings, pilots=True, num_guard_carriers=(4, 4), cyclic_prefix_length=4)
    link = phy.Link(loadings, h, grid, time_domain=time_domain)
    missed, assumed = errors_of(link, h, 0.01, 6)
    assert 0.02 < assumed < 0.15
    assert 0.02 < missed < 0.15
    assert link.run(0.01, 6, rng=np.random.default_rng(0)).bler == 0


def test_the_link_follows_a_channel_that_moves_within_the_slot():
    loading, h = nr_layers()
    moving = h[:, None] * np.exp(0.15j * np.arange(14))[:, None, None]
    h_freq = moving.transpose(0, 3, 1, 2)[None, :, None, None]
    link = phy.Link(loading, h_freq, phy.resource_grid(loading, pilots=True))
    assert errors_of(link, np.delete(moving, [2, 11], axis=1), 0.01, 6)[0] < 0.2
    assert link.run(0.01, 3, rng=np.random.default_rng(0)).bler == 0
    # One position cannot show the movement.
    link = phy.Link(loading, h_freq[..., :13, :], phy.resource_grid(loading, pilots=True, dmrs_positions=1))
    assert link.run(0.01, 3, rng=np.random.default_rng(0)).bler > 0.5


def test_a_functions_beams_set_the_bundles_of_each_slot():
    (loading, h), turning = nr_layers(jumps=False), nr_layers()[0]
    grid = phy.resource_grid(loading, pilots=True)
    link = phy.Link(loading, h, grid, beams=lambda _: np.stack([loading.w, turning.w]))
    assert link.run(0.01, 2, rng=np.random.default_rng(0)).bler == 0
    link = phy.Link(loading, h, grid, beams=lambda _: loading.w[None] * 1j ** np.arange(48)[:, None])
    with pytest.raises(ValueError, match="inside a resource block"):
        link.run(0.01)


@pytest.mark.parametrize("time_domain", [False, True])
def test_bits_arrive_and_an_empty_item_is_passed_over(time_domain):
    rng, (loading, h) = np.random.default_rng(4), nr_layers()
    nothing = loading.w[:0], loading.num_bits_per_symbol[:0], loading.payloads[:0]
    loadings = [phy.Loading(TWO_USERS, (), {}, *nothing, 12, standard="nr"), loading]
    link = phy.Link(loadings, h, phy.resource_grid(loadings, pilots=True), time_domain=time_domain)
    (_, empty, _), (_, frame, decoded) = link.frames(0.01, 2, rng)
    assert not empty.size
    np.testing.assert_array_equal(copies_of(loading, decoded), frame * loading.wanted)


def test_what_cannot_work_is_refused():
    loading, _ = nr_layers()
    grid, y = phy.resource_grid(loading, pilots=True), np.zeros((1, 2, 1, 14, 48), dtype=complex)
    with pytest.raises(ValueError, match="multiple of 12 as the bundle"):
        phy.resource_grid(replace(loading, w=loading.w * 1j ** np.arange(48)[:, None]), pilots=True)
    for positions in (0, 5, 1.5):
        with pytest.raises(ValueError, match="dmrs_positions"):
            phy.resource_grid(loading, pilots=True, dmrs_positions=positions)
    with pytest.raises(ValueError, match="no DMRS"):
        phy.DMRSEstimator(loading, phy.resource_grid(loading))
    estimator = phy.DMRSEstimator(loading, grid)
    for inputs, cause in [
        ((y[..., 1:], 1.0), "y must have shape"),
        ((y + np.nan, 1.0), "finite"),
        ((y, 0.0), "above 0"),
        ((y, np.ones(3)), "no must broadcast"),
        ((y, 1.0, loading.w[:2]), "w must have shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            estimator(*inputs)
