import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from grs_sionna.fading import ChannelFile, variables

H = np.random.default_rng(0).standard_normal((5, 3, 6, 4, 2)) @ [1, 1j]


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["run/H"] = array


def save_matlab_73(path, array):
    """As MATLAB does: HDF5 behind a text header, with reversed axes and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.array([[104], [105]], dtype=np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "big-endian.npy": lambda path, array: np.save(path, array.astype(">c16")),
    "stored.npz": lambda path, array: np.savez(path, note="text", H=array),
    "packed.npz": lambda path, array: np.savez_compressed(path, H=array),
    "v5.mat": lambda path, array: savemat(path, {"H": array, "note": "text"}),
    "v7.mat": lambda path, array: savemat(path, {"H": array}, do_compression=True),
    "v73.mat": save_matlab_73,
    "plain.h5": save_hdf5,
}


def written(folder, name, array):
    WRITERS[name](folder / name, array)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_saved_slots(tmp_path, name):
    file = ChannelFile(written(tmp_path, name, H))
    assert file.shape == H.shape
    np.testing.assert_array_equal(file.read(1, 4), H[1:4])


@pytest.mark.parametrize("name", WRITERS)
def test_named_axes_and_the_papers_convention(tmp_path, name):
    path = written(tmp_path, name, H.transpose(3, 1, 2, 0).conj())
    file = ChannelFile(path, axes=["antennas", "users", "subcarriers", "slots"], conjugate=True)
    np.testing.assert_array_equal(file.read(2, 5), H[2:])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused(tmp_path, name):
    path = written(tmp_path, name, H)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        ChannelFile(path).read()


def test_missing_axes_have_length_one(tmp_path):
    np.testing.assert_array_equal(ChannelFile(written(tmp_path, "c.npy", H[0])).read(), H[:1])
    flat = ChannelFile(written(tmp_path, "c.npy", H[:, :, 0]), axes=["slots", "users", "antennas"])
    np.testing.assert_array_equal(flat.read(), H[:, :, :1])


def test_matlab_may_drop_a_trailing_axis(tmp_path):
    file = ChannelFile(written(tmp_path, "v5.mat", H[0]), axes=["users", "subcarriers", "antennas", "slots"])
    np.testing.assert_array_equal(file.read(), H[:1])


def test_sionnas_layout_is_recognised(tmp_path):
    h_freq = H.transpose(0, 1, 3, 2)[:, :, None, None, :, None, :] * np.array([[1], [2]])
    np.testing.assert_array_equal(ChannelFile(written(tmp_path, "c.npy", h_freq)).read(), H)
    with pytest.raises(ValueError, match="one antenna at each receiver"):
        ChannelFile(written(tmp_path, "c.npy", h_freq.repeat(2, axis=2)))


def test_several_arrays_are_listed_and_never_guessed(tmp_path):
    np.savez(tmp_path / "two.npz", up=H[0], down=H)
    for variable in (None, "H"):
        with pytest.raises(ValueError, match=r"holds 'up' \[3, 6, 4\], 'down' \[5, 3, 6, 4\]"):
            ChannelFile(tmp_path / "two.npz", variable)
    np.testing.assert_array_equal(ChannelFile(tmp_path / "two.npz", "down").read(), H)


@pytest.mark.parametrize(
    ("axes", "message"), [(["users", "users"], "distinct names"), (["users", "antennas"], "names 2 axes")]
)
def test_bad_axes_are_refused(tmp_path, axes, message):
    with pytest.raises(ValueError, match=message):
        ChannelFile(written(tmp_path, "c.npy", H), axes=axes)


def test_pickles_are_never_loaded(tmp_path):
    class Tripwire:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    np.save(tmp_path / "a.npy", np.array([Tripwire()]))
    np.savez(tmp_path / "b.npz", H=np.array([Tripwire()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Tripwire()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match=r"no plain numeric array|not a \.npy"):
            ChannelFile(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("name", ["c.npy", "stored.npz", "v73.mat", "plain.h5"])
def test_large_files_are_read_in_pieces(tmp_path, name):
    array = np.tile(H, (1000, 1, 1, 1))
    path = written(tmp_path, name, array)
    tracemalloc.start()
    piece = ChannelFile(path).read(4000, 4005)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(piece, H)
    assert peak < array.nbytes / 10


@pytest.mark.parametrize(("name", "remedy"), [("packed.npz", "np.savez"), ("v7.mat", "-v7.3")])
def test_a_large_file_that_must_be_read_whole_is_refused(tmp_path, monkeypatch, name, remedy):
    monkeypatch.setattr(variables, "MAX_BYTES_AT_ONCE", 1000)
    with pytest.raises(ValueError, match=remedy):
        ChannelFile(written(tmp_path, name, H)).read(0, 1)
