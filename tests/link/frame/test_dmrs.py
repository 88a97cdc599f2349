import numpy as np
import pytest

from grs_sionna._arrays import power
from grs_sionna.link.adaptation.prediction import PilotErrors, predict
from grs_sionna.link.frame.dmrs import Dmrs, count_dmrs_symbols, windows
from grs_sionna.link.receiving.dmrs_smoothing import estimate, expected_error
from grs_sionna.link.receiving.estimation import GainEstimate
from tests.phy.common import gaussian

SPACING, SYMBOL = 30e3, 1 / 28e3


def everywhere(num_layers, num_subcarriers=24):
    return np.ones((num_layers, num_subcarriers), dtype=bool)


def fading(rng, dmrs, spread_s, speed_kmh, num_users=1, late_s=0.0):
    """Gains `[users, symbols, layers, subcarriers]` of unit power, as a sum of paths, at 3.5 GHz."""
    shape = (num_users, len(dmrs.active), 30)
    shifts = speed_kmh / 3.6 * 3.5e9 / 3e8 * np.cos(rng.uniform(0, 2 * np.pi, shape))
    in_time = np.exp(2j * np.pi * shifts[..., None] * SYMBOL * np.arange(dmrs.num_symbols))
    delays = late_s + rng.exponential(spread_s, shape)
    in_frequency = np.exp(-2j * np.pi * delays[..., None] * SPACING * dmrs.bins)
    paths = gaussian(rng, *shape, 1) / np.sqrt(shape[-1])
    return ((paths * in_time).swapaxes(2, 3) @ in_frequency).swapaxes(1, 2)


def bundled(rng, active, bundle):
    """Beams of one antenna, whose phase jumps between bundles."""
    phases = rng.uniform(size=(len(active), active.shape[1] // bundle, 1))
    return np.exp(2j * np.pi * phases).repeat(bundle, axis=1)


def estimated(rng, dmrs, gain, w, no=1.0):
    y = np.einsum("usln,lsn->usn", gain[:, dmrs.symbols], dmrs.values)
    y = y + np.sqrt(no) * gaussian(rng, *y.shape)
    return estimate(dmrs, y, np.full(len(y), no), w, np.arange(dmrs.num_symbols))


@pytest.mark.parametrize(
    ("num_layers", "positions", "symbols"),
    [(1, 1, [2]), (3, 2, [2, 11]), (6, 3, [2, 7, 11]), (4, 4, [2, 5, 8, 11]), (7, 2, [2, 3, 10, 11])],
)
def test_a_slot_of_14_symbols_has_the_positions_of_mapping_type_a(num_layers, positions, symbols):
    assert count_dmrs_symbols(everywhere(num_layers), positions) == len(symbols)
    dmrs = Dmrs(everywhere(num_layers), 14 - len(symbols), positions)
    assert (dmrs.symbols.tolist(), dmrs.num_symbols) == (symbols, 14)


@pytest.mark.parametrize("num_layers", [1, 2, 3, 4, 5, 6, 7, 9, 15])
@pytest.mark.parametrize("num_data_symbols", [1, 5, 28])
def test_layers_never_share_a_pilot_and_spend_the_power_of_their_data(num_layers, num_data_symbols):
    dmrs = Dmrs(everywhere(num_layers), num_data_symbols, 3)
    assert (dmrs.values != 0).sum(axis=0).max() == 1
    np.testing.assert_allclose(power(dmrs.values).reshape(num_layers, -1, 2, 12).mean(axis=(1, 3)), 1)
    assert sorted([*dmrs.symbols, *dmrs.data_symbols]) == list(range(dmrs.num_symbols))
    assert len(dmrs.data_symbols) == num_data_symbols


def test_layers_on_disjoint_resource_blocks_share_a_port():
    active = np.eye(8, dtype=bool).repeat(12, axis=1)
    assert (count_dmrs_symbols(active, 2), Dmrs(active, 12, 2).comb) == (2, 1)
    assert count_dmrs_symbols(~everywhere(2), 2) == 0


def test_windows_end_where_the_beam_changes_or_the_layer_stops():
    active, w = everywhere(1, 120), np.ones((1, 120, 2))
    w[0, 72:, 1], active[0, 96:108] = -1, False
    assert windows(active, w) == [[(0, 36), (36, 36), (72, 24), (108, 12)]]
    w[0, 5] *= 1.01
    with pytest.raises(ValueError, match="subcarrier 5, inside a resource block"):
        windows(active, w)


@pytest.mark.parametrize(
    ("num_layers", "positions", "bundle", "spread_s", "speed_kmh", "snr", "most"),
    [
        (4, 2, 24, 100e-9, 0, 100, 0.07),
        (4, 2, 24, 100e-9, 0, 1, 0.04),
        (3, 2, 24, 100e-9, 120, 100, 0.25),
        (3, 3, 24, 100e-9, 120, 100, 0.13),
        (7, 2, 12, 300e-9, 30, 100, 0.15),
        (1, 1, 240, 1e-6, 0, 100, 0.45),
    ],
)
@pytest.mark.slow
def test_the_reported_error_is_the_measured_one(
    num_layers, positions, bundle, spread_s, speed_kmh, snr, most
):
    """`most` is in units of the noise, whose power a pilot of the data's power would leave as its error."""
    rng, dmrs, no = np.random.default_rng(0), Dmrs(everywhere(num_layers, 480), 12, positions), 0.01
    w = bundled(rng, dmrs.active, bundle)
    gain = np.sqrt(snr * no) * fading(rng, dmrs, spread_s, speed_kmh, num_users=32) * w[..., 0]
    h_hat, err_var = estimated(rng, dmrs, gain, w, no)
    belief = GainEstimate.of(h_hat, err_var, np.full(1, no), dmrs.active, [0])
    assert power(h_hat - gain).mean() == pytest.approx(err_var.mean(), rel=0.25)
    assert power(belief.gain - gain).sum(axis=2).mean() == pytest.approx(belief.floor.mean() - no, rel=0.25)
    assert power(h_hat - gain).mean() < most * no


def test_a_late_channel_a_shifted_one_and_a_dc_null_cost_nothing():
    bins, errors = np.delete(np.arange(97), 42), []
    for late_s, shift in [(0, 0), (2e-6, 0.2)]:
        rng, dmrs = np.random.default_rng(1), Dmrs(everywhere(3, 96), 12, 2, bins)
        gain = (
            30 * fading(rng, dmrs, 30e-9, 0, 20, late_s) * np.exp(1j * shift * np.arange(14))[:, None, None]
        )
        errors.append(power(estimated(rng, dmrs, gain, np.ones((3, 96, 1)))[0] - gain).mean())
    assert errors[1] < 1.3 * errors[0] < 0.15


@pytest.mark.parametrize("no", [1e-14, 1e8])
def test_extreme_noise_and_silent_layers_give_finite_estimates(no):
    rng, dmrs = np.random.default_rng(2), Dmrs(everywhere(3, 48), 12, 2)
    w = np.array([1, 1, 0])[:, None, None] * np.ones((48, 1))
    gain = fading(rng, dmrs, 100e-9, 0) * np.array([1, 0, 0])[:, None]
    h_hat, err_var = estimated(rng, dmrs, gain, w, no)
    assert np.isfinite(h_hat + err_var).all()
    assert err_var.min() >= 0
    assert not h_hat[:, :, 2].any()
    assert power(h_hat - gain).mean() < max(no, 1e-7)


@pytest.mark.parametrize(("num_layers", "positions", "bundle"), [(3, 2, 24), (7, 1, 12), (1, 4, 96)])
def test_adaptation_expects_the_error_and_the_information_that_the_receiver_gets(
    num_layers, positions, bundle
):
    rng, dmrs = np.random.default_rng(3), Dmrs(everywhere(num_layers, 480), 12, positions)
    w = bundled(rng, dmrs.active, bundle)
    amplitudes = np.array([10, *[0.5] * (num_layers - 1)])[:, None]
    gain = (fading(rng, dmrs, 200e-9, 0) * amplitudes * w[..., 0]).repeat(20, axis=0)
    h_hat, err_var = estimated(rng, dmrs, gain, w)
    [error] = expected_error(dmrs, gain[:1, 0], w)
    np.testing.assert_allclose(error, power(h_hat - gain).mean(axis=(0, 1, 3)), rtol=0.3)

    belief = GainEstimate.of(h_hat, err_var, np.ones(1), dmrs.active, [0])
    rest = 1 + power(gain[:, :, 1:]).sum(axis=2) + power(belief.gain - gain)[:, :, 0].mean()
    predicted = predict(
        gain[:1, 0, :, ::5], dmrs.active[:, ::5], [0], PilotErrors(error, np.ones(num_layers))
    )
    assert predicted.mean() == pytest.approx(np.log2(1 + power(gain[:, :, 0]) / rest).mean(), abs=0.06)
