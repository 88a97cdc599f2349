"""SINRs for `sionna.sys`, and noise that differs between subcarriers."""

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.ofdm import ResourceGrid
from sionna.sys import PHYAbstraction

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.coding.transport_block import TransportBlock
from grs_sionna.link.frame.mcs_tables import mcs_entry
from grs_sionna.phy import _backend as backend
from tests.phy.common import TWO_USERS, gaussian, one_layer, ring, three_layers


def sinr_of(*arguments, **options):
    return backend.to_numpy(phy.layer_sinr(*arguments, precision="double", **options))


def test_sinrs_are_those_of_a_plain_loop():
    loading, _ = three_layers(num_symbols=15)
    rng = np.random.default_rng(0)
    h, no = gaussian(rng, 3, 2, 12, 2), rng.uniform(0.01, 1, (3, 2, 12))
    expected = np.zeros((3, 15, 12, 2, 3))
    for item, k, n in np.ndindex(3, 2, 12):
        left = {g: abs(h[item, k, n] @ loading.w[g, n]) ** 2 * loading.active[g, n] for g in range(3)}
        for g in (2, k):
            expected[item, :, n, k, g] = left.pop(g) / (no[item, k, n] + sum(left.values()))
    np.testing.assert_allclose(sinr_of(loading, h, no), expected)
    np.testing.assert_allclose(sinr_of(loading, h[1], no[1:2]), expected[1])


def test_a_designs_layer_rates_are_what_its_weakest_users_sinrs_allow():
    h, no = ring(num_subcarriers=4), [0.01, 0.03]
    design = grs.optimize(TWO_USERS, h, power=4.0, no=no, decoding="sic", objective="max-min")
    sinr = sinr_of(design, h, no)
    rates = np.log2(1 + sinr).mean(axis=(0, 1))
    least = np.where(TWO_USERS.membership(design.layers), rates, np.inf).min(axis=0)
    assert len(sinr) == 14
    np.testing.assert_allclose(least, design.layer_rates, atol=0.01)


def test_a_grid_picks_the_data_elements_of_a_moving_channel():
    loading, _ = three_layers()
    grid = phy.resource_grid(loading, pilots=True, num_guard_carriers=(1, 2), dc_null=True)
    h_freq = gaussian(np.random.default_rng(0), 2, 2, 1, 1, 2, grid.num_ofdm_symbols, 16)
    found = sinr_of(loading, h_freq, 0.1, resource_grid=grid)
    for symbol in range(14):
        h = phy.from_h_freq(h_freq, grid, symbol + grid.num_ofdm_symbols - 14)
        np.testing.assert_allclose(found[:, symbol], sinr_of(loading, h, 0.1)[:, 0])
    with pytest.raises(ValueError, match="add axes of length 1 in front"):
        phy.layer_sinr(loading, h_freq, np.ones((2, 12)), resource_grid=grid)
    with pytest.raises(ValueError, match="pass resource_grid"):
        phy.layer_sinr(loading, h_freq, 0.1)
    with pytest.raises(ValueError, match=r"\[batch, users, subcarriers\] = \[2, 2, 12\]"):
        phy.layer_sinr(loading, h_freq, np.ones((1, 1, 16)), resource_grid=grid)


@pytest.fixture(scope="module")
def abstraction():
    return PHYAbstraction()


def crossing(snrs_db, error_rates):
    """Where a waterfall passes one half."""
    assert error_rates[0] > 0.9 > 0.1 > error_rates[-1]
    return np.interp(-0.5, -np.minimum.accumulate(error_rates), snrs_db)


@pytest.mark.parametrize(("mcs", "num_symbols", "middle_db"), [(5, 10, -1), (14, 12, 6), (22, 11, 13)])
@pytest.mark.parametrize("ripple", [0.0, 0.5], ids=["flat", "selective"])
@pytest.mark.slow
def test_sionnas_abstraction_puts_the_waterfall_within_1_db(abstraction, mcs, num_symbols, middle_db, ripple):
    bits, coderate = entry = mcs_entry(1, mcs)
    block = TransportBlock.of(entry, 8, num_symbols)
    # Sionna's tables are for the nominal rate, which the rounded size and the CRC meet only at some sizes.
    assert block.code(1).k / (bits * 96 * num_symbols) == pytest.approx(coderate, abs=0.005)
    loading = one_layer(bits, block.size, 96, standard="nr", mcs_table=1, mcs=[mcs], num_symbols=num_symbols)
    h = (1 + ripple * np.exp(2j * np.pi * np.arange(96) / 96)).reshape(1, 96, 1)
    snrs_db, link = middle_db + np.arange(-2, 2.1, 0.25), phy.Link(loading, h)
    no = 10 ** (-snrs_db / 10)
    ours = [link.run(one, 20, rng=np.random.default_rng(0)).bler for one in no]
    sinr = phy.layer_sinr(loading, np.broadcast_to(h, (len(no), *h.shape)), no[:, None])
    indices = np.full((len(no), 1), mcs, np.int32)
    *_, theirs, _ = abstraction(indices, sinr=sinr, mcs_table_index=1, mcs_category=1)
    assert crossing(snrs_db, backend.to_numpy(theirs)[:, 0]) == pytest.approx(crossing(snrs_db, ours), abs=1)


JAMMED = np.where(np.arange(96) < 24, 300.0, 0.1)
"""Another cell drowns a quarter of the band."""
FREE = one_layer(2, 1000, 96)
NR = one_layer(2, 800, 96, standard="nr", mcs_table=1, mcs=[5], num_symbols=12)


def test_noise_on_a_subcarrier_is_a_weaker_channel_there():
    h, no = np.ones((1, 96, 1)), np.geomspace(0.4, 4.5, 96)
    noisy, weak = (
        phy.Link(FREE, channel).run(noise, 60, rng=np.random.default_rng(0)).bler
        for channel, noise in ((h, no[None, None]), (h / np.sqrt(no)[:, None], 1.0))
    )
    assert 0.1 < noisy < 0.9
    assert noisy == pytest.approx(weak, abs=0.02)


GUARDS = {"num_guard_carriers": (3, 4), "dc_null": True}


@pytest.mark.parametrize(
    ("loading", "grid", "options"),
    [
        (FREE, {}, {"receiver": "joint"}),
        (FREE, {"pilots": True}, {}),
        (NR, {"pilots": True}, {}),
        ([NR] * 4, {"pilots": True}, {}),
        (FREE, {"cyclic_prefix_length": 20}, {"time_domain": True}),
        (FREE, None, {}),
    ],
    ids=["joint", "pilots", "dmrs", "a list", "time domain", "kronecker"],
)
@pytest.mark.slow
def test_a_link_decodes_around_a_jammed_part_of_the_band(loading, grid, options):
    if grid is None:
        grid = ResourceGrid(15, 104, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2], **GUARDS)
    else:
        grid = phy.resource_grid(loading, **grid, **GUARDS)
    link, rng = phy.Link(loading, np.ones((1, 96, 1)), grid, **options), np.random.default_rng(0)
    assert link.run(JAMMED[None, None], 4, rng=rng).bler == 0
    assert link.run(np.where(np.arange(96) < 72, 300.0, 0.1)[None, None], 4, rng=rng).bler == 1


def test_the_blocks_take_the_noise_that_sionnas_channel_takes():
    config.seed = 1
    grid = phy.resource_grid(NR, pilots=True, **GUARDS)
    no = np.zeros((1, 1, 1, 1, 104), np.float32)
    no[..., grid.effective_subcarrier_ind] = JAMMED
    b = np.random.default_rng(0).integers(0, 2, (40, NR.num_bits))
    x = phy.LayerPrecoder(grid, NR.w)(phy.Transmitter(NR, grid)(b))
    y = ApplyOFDMChannel()(x, phy.to_h_freq(np.ones((1, 96, 1)), grid), no)
    estimator, receiver = phy.DMRSEstimator(NR, grid), phy.SICReceiver(NR, grid)
    h_hat, err_var = map(backend.to_numpy, estimator(y, no))
    np.testing.assert_array_equal(backend.to_numpy(receiver(y, h_hat, err_var, no)[0])[:, 0], b)
    assert not backend.to_numpy(receiver(y, h_hat, err_var, JAMMED.mean())[1]).any()
    clean = np.s_[..., 48:]
    assert 0.3 < np.mean(np.abs(h_hat[clean] - 1) ** 2) / err_var[clean].mean() < 2
    assert err_var[clean].mean() < 0.02
    with pytest.raises(ValueError, match=r"for each FFT bin to \[40, 1, 1, 1, 104\]"):
        receiver(y, h_hat, err_var, JAMMED[None, None])
