"""Paths in a file give the response that Sionna computes from them."""

import numpy as np
import pytest
from scipy.io import savemat

import grs_sionna as grs
from grs_sionna.fading import ChannelFile
from tests.matlab_files import save_73

RNG = np.random.default_rng(0)
A = RNG.standard_normal((3, 2, 2, 2, 4, 5, 6, 2)) @ [1, 1j]
TAUS = {"shared": RNG.uniform(0, 1e-5, (3, 2, 2, 5)), "each antenna": RNG.uniform(0, 1e-5, A.shape[:-1])}
each_tau = pytest.mark.parametrize("tau", TAUS.values(), ids=TAUS)
LAST = {"rx_antennas": 1, "transmitters": 1}
SCENARIO = """
slots = 3
schemes = ["noma"]
keep = ["channels"]
unicast = { users = 2 }
system = { antennas = 4, subcarriers = 6, snr_db = 10 }
[channel]
model = "file"
path = "paths.npz"
delays = "tau"
select = { rx_antennas = 1, transmitters = 1 }
"""


def by_sionna(a, tau, num_subcarriers=7, spacing=30e3):
    """The frequencies, and `[slots, users, subcarriers, antennas, times]` of the last link of each user."""
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    tensor = pytest.importorskip(type(subcarrier_frequencies(1, 1.0)).__module__.partition(".")[0])
    convert = getattr(tensor, "as_tensor", None) or tensor.constant
    frequencies = subcarrier_frequencies(num_subcarriers, spacing, precision="double")
    h = np.asarray(cir_to_ofdm_channel(frequencies, convert(a), convert(tau)))
    return np.asarray(frequencies), np.moveaxis(h[:, :, -1, -1], -1, 2)


@each_tau
def test_a_channel_models_paths(tmp_path, tau):
    frequencies, h = by_sionna(A, tau)
    np.savez(path := tmp_path / "paths.npz", a=A, tau=tau)
    select = LAST | {"symbols": 2, "antennas": [3, 1], "subcarriers": slice(1, None, 2)}
    file = ChannelFile(path, select=select, delays=("tau", frequencies))
    np.testing.assert_allclose(file.read(1, 3), h[1:, :, 1::2, [3, 1], 2], atol=1e-5)


@each_tau
@pytest.mark.parametrize("variable", ["a", "pair", ["re", "im"]])
def test_the_ray_tracers_paths_with_times_as_slots(tmp_path, tau, variable):
    frequencies, h = by_sionna(A[:1], tau[:1])
    parts = {"re": A[0].real, "im": A[0].imag}
    np.savez(path := tmp_path / "paths.npz", a=A[0], pair=list(parts.values()), tau=tau[0], **parts)
    axes = ["users", "rx_antennas", "transmitters", "antennas", "slots", "subcarriers"]
    file = ChannelFile(path, variable, axes, select=LAST, delays=("tau", frequencies))
    np.testing.assert_allclose(file.read(), np.moveaxis(h[0], -1, 0), atol=1e-5)


@each_tau
@pytest.mark.parametrize("save", [savemat, save_73])
def test_matlab_drops_the_axis_of_a_single_time(tmp_path, tau, save):
    frequencies, h = by_sionna(A, tau)
    save(path := tmp_path / "paths.mat", {"a": A[..., 0], "tau": tau})
    file = ChannelFile(path, "a", select=LAST, delays=("tau", frequencies))
    np.testing.assert_allclose(file.read(), h[..., 0], atol=1e-5)


@each_tau
def test_paths_without_delays_are_read_as_a_response_with_a_warning(tmp_path, tau):
    np.savez(path := tmp_path / "paths.npz", a=A, tau=tau)
    with pytest.warns(UserWarning, match='delays = "tau"'):
        file = ChannelFile(path, "a", select=LAST)
    np.testing.assert_array_equal(file.read(), A[:, :, 1, 1, :, 0].swapaxes(2, 3))


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        ("tau", "frequencies in Hz"),
        (("tau", [np.nan]), "finite"),
        (("few", [0.0]), r"but these are .* and \[3, 2, 2, 4\]"),
        (("a", [0.0]), "real delays"),
        (("t", [0.0]), "no numeric variable 't'"),
    ],
)
def test_delays_that_do_not_fit_are_refused(tmp_path, delays, message):
    np.savez(path := tmp_path / "paths.npz", a=A, tau=TAUS["shared"], few=TAUS["shared"][..., 1:])
    with pytest.raises(ValueError, match=message):
        ChannelFile(path, "a", select=LAST, delays=delays)


@pytest.mark.slow
def test_workers_compute_each_points_own_subcarriers_and_the_folder_goes_on(tmp_path):
    np.savez(tmp_path / "paths.npz", a=A, tau=TAUS["shared"])
    (scenario := tmp_path / "s.toml").write_text(SCENARIO)
    sweep = {"sweep.system.subcarrier_spacing_hz": [15e3, 60e3]}
    rows = grs.run_study(scenario, tmp_path / "out", overrides=sweep, jobs=2)
    for point, spacing in enumerate([15e3, 60e3]):
        kept = np.load(tmp_path / f"out/channels/point-{point}/slot-2.npy")
        np.testing.assert_allclose(kept, by_sionna(A, TAUS["shared"], 6, spacing)[1][2:, ..., 0], atol=1e-5)
    again = grs.run_study(scenario, tmp_path / "out", overrides=sweep)
    assert [row["objective"] for row in again] == [row["objective"] for row in rows]
