from importlib.util import find_spec

import h5py
import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.fading import ChannelFile

H = np.random.default_rng(0).standard_normal((1, 2, 6, 4, 2)) @ [1, 1j]
SCENARIO = """
slots = 1
schemes = ["noma"]
unicast = { users = 2 }
system = { antennas = 4, subcarriers = 6, snr_db = 10 }
channel = { model = "file", path = "h.h5" }
"""


def written(path, items):
    with h5py.File(path, "w") as file:
        for name, item in items.items():
            file[name] = item
    return path


@pytest.mark.parametrize("names", ["real,imaginary", "Real,Imag", "r,i", "I,Q"])
def test_records_are_read_by_their_fields_names(tmp_path, names):
    records = np.rec.fromarrays([H.imag, H.real], names=names.split(",")[::-1])
    np.testing.assert_array_equal(ChannelFile(written(tmp_path / "h.h5", {"h": records})).read(), H)


@pytest.mark.parametrize(
    "name", [None, "soft", "chain", "runs/near", "latest/h", "hard", "z/7/h", "runs.7.h"]
)
def test_every_name_of_an_array_reads_it_and_it_stays_the_only_one(tmp_path, name):
    targets = {"soft": "/runs/7/h", "chain": "soft", "runs/near": "7/h", "latest": "/runs/7"}
    targets |= {"runs/up": "/", "loop": "/loop", "dangling": "/nothing"}
    links = {own: h5py.SoftLink(target) for own, target in targets.items()}
    with h5py.File(written(tmp_path / "h.h5", {"runs/7/h": H} | links), "a") as file:
        file["hard"], file["z"] = file["runs/7/h"], file["runs"]
    np.testing.assert_array_equal(ChannelFile(tmp_path / "h.h5", name).read(), H)


def test_an_external_link_is_read_only_beside_the_file(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    written(folder / "data.h5", {"run/h": H})
    written(tmp_path / "data.h5", {"run/h": 2 * H})
    files = {"near": "data.h5", "far": "../data.h5", "gone": "gone.h5"}
    links = {name: h5py.ExternalLink(file, "/run") for name, file in files.items()}
    path = written(folder / "h.h5", links | {"by_far": h5py.SoftLink("/far/h")})
    for name in (None, "near/h"):
        np.testing.assert_array_equal(ChannelFile(path, name).read(), H)
    for name, file in [("far/h", "../data.h5"), ("by_far", "../data.h5"), ("gone", "gone.h5")]:
        with pytest.raises(ValueError, match=f"links to '{file}', which is no HDF5 file in the same folder"):
            ChannelFile(path, name)


def test_the_files_own_array_goes_before_a_linked_one(tmp_path):
    written(tmp_path / "data.h5", {"h": 2 * H})
    path = written(tmp_path / "h.h5", {"own": H, "other": h5py.ExternalLink("data.h5", "h")})
    with pytest.warns(UserWarning, match="'own' is read"):
        np.testing.assert_array_equal(ChannelFile(path).read(), H)


@pytest.mark.slow
def test_a_results_folder_notices_a_change_behind_a_link(tmp_path):
    written(tmp_path / "data.h5", {"h": H})
    written(tmp_path / "h.h5", {"h": h5py.ExternalLink("data.h5", "h")})
    (scenario := tmp_path / "s.toml").write_text(SCENARIO)
    grs.run_study(scenario, tmp_path / "out")
    written(tmp_path / "data.h5", {"h": 2 * H})
    with pytest.raises(ValueError, match="channel file has changed"):
        grs.run_study(scenario, tmp_path / "out")


@pytest.mark.parametrize("is_skipped", [False, True])
def test_a_missing_filter_is_named_before_anything_is_read(tmp_path, is_skipped):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        options = {"chunks": H.shape, "compression": 32001, "allow_unknown_filter": True}
        dataset = file.create_dataset("h", H.shape, H.dtype, **options)
        dataset.id.write_direct_chunk((0, 0, 0, 0), H.tobytes(), filter_mask=int(is_skipped))
    if is_skipped:
        np.testing.assert_array_equal(ChannelFile(path).read(), H)
    elif not find_spec("hdf5plugin"):
        with pytest.raises(ValueError, match=r"Blosc \(32001\).*hdf5plugin"):
            ChannelFile(path)
