import pickle
import re
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from grs_sionna.fading import ChannelFile
from grs_sionna.files import variables
from tests.matlab_files import save_73

H = np.random.default_rng(0).standard_normal((5, 3, 6, 4, 2)) @ [1, 1j]


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["run/H"] = array


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "big-endian.npy": lambda path, array: np.save(path, array.astype(array.dtype.newbyteorder(">"))),
    "stored.npz": lambda path, array: np.savez(path, note="text", H=array),
    "packed.npz": lambda path, array: np.savez_compressed(path, H=array),
    "v5.mat": lambda path, array: savemat(path, {"H": array, "note": "text"}),
    "v7.mat": lambda path, array: savemat(path, {"H": array}, do_compression=True),
    "v73.mat": lambda path, array: save_73(path, {"H": array, "note": "hi"}),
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
    two = ChannelFile(written(tmp_path, "c.npy", np.concatenate([h_freq, 3j * h_freq], axis=2)))
    np.testing.assert_array_equal(two.read(), np.stack([H, 3j * H], axis=3))
    with pytest.raises(ValueError, match="has 2 transmitters"):
        ChannelFile(written(tmp_path, "c.npy", h_freq.repeat(2, axis=3)))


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


@pytest.mark.parametrize("name", ["c.npy", "stored.npz", "v5.mat", "v73.mat", "plain.h5"])
def test_large_files_are_read_in_pieces(tmp_path, name):
    array = np.tile(H, (1000, 1, 1, 1))
    path = written(tmp_path, name, array)
    tracemalloc.start()
    piece = ChannelFile(path).read(4000, 4005)
    far_apart = ChannelFile(path, select={"slots": [4999, 0], "users": [2, 0]}).read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(piece, H)
    np.testing.assert_array_equal(far_apart, H[[4, 0]][:, [2, 0]])
    assert peak < array.nbytes / 10


@pytest.mark.parametrize(("name", "remedy"), [("packed.npz", "np.savez"), ("v7.mat", "-v7.3")])
def test_a_large_file_that_must_be_read_whole_is_refused(tmp_path, monkeypatch, name, remedy):
    monkeypatch.setattr(variables, "MAX_BYTES_AT_ONCE", 1000)
    with pytest.raises(ValueError, match=remedy):
        ChannelFile(written(tmp_path, name, H)).read(0, 1)


@pytest.mark.parametrize("name", WRITERS)
def test_parts_on_an_axis_with_a_selection_and_conjugation(tmp_path, name):
    stored = np.stack([H.real, -H.imag]).transpose(4, 0, 2, 1, 3)
    axes = ["antennas", "parts", "users", "slots", "subcarriers"]
    select = {
        "slots": slice(1, None, 2),
        "users": [2, 0],
        "subcarriers": {"start": 2, "stop": 5},
        "antennas": 3,
    }
    file = ChannelFile(written(tmp_path, name, stored), axes=axes, conjugate=True, select=select)
    wanted = H[1::2, [2, 0], 2:5, 3:]
    assert file.shape == wanted.shape
    np.testing.assert_array_equal(file.read(), wanted)
    np.testing.assert_array_equal(file.read(1, 2), wanted[1:])


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"users": [0, 3]}, "users takes indices from 0 to 2"),
        ({"users": [-1]}, "from 0 to 2"),
        ({"users": [1, 1]}, "twice"),
        ({"subcarriers": {"stop": 7}}, "stop <= 6"),
        ({"subcarriers": {"end": 3}}, "takes start and stop"),
        ({"user": 0}, "select must map names"),
    ],
)
def test_a_selection_outside_the_array_is_refused(tmp_path, select, message):
    with pytest.raises(ValueError, match=message):
        ChannelFile(written(tmp_path, "c.npy", H), select=select)


def test_two_arrays_are_joined_and_one_alone_is_warned_of(tmp_path):
    np.savez(path := tmp_path / "h.npz", re=H.real, im=H.imag, other=H.imag[0])
    np.testing.assert_array_equal(ChannelFile(path, ["re", "im"]).read(1, 3), H[1:3])
    with pytest.warns(UserWarning, match="imaginary part is taken as 0.*'im'"):
        ChannelFile(path, "re")
    with pytest.raises(ValueError, match="real arrays of one shape"):
        ChannelFile(path, ["re", "other"])


def test_the_ray_tracers_array_is_one_slot(tmp_path):
    cfr = H[0].transpose(0, 2, 1)[:, None, None, :, None, :] * np.reshape([1, 2], (2, 1, 1, 1, 1))
    file = ChannelFile(written(tmp_path, "c.npy", cfr), select={"rx_antennas": 1})
    np.testing.assert_array_equal(file.read(), 2 * H[:1])
    # By default it gives (real, imaginary), which must not pass for two real slots.
    path = written(tmp_path, "c.npy", (cfr.real[:, :1], cfr.imag[:, :1]))
    with pytest.raises(ValueError, match="set axes = ") as caught:
        ChannelFile(path)
    axes = re.findall(r"'(\w+)'", str(caught.value).split("set axes")[1])[:7]
    np.testing.assert_array_equal(ChannelFile(path, axes=axes).read(), H[:1])


@pytest.mark.parametrize("element", ["pair", "pairs", "records"])
def test_hdf5_elements_that_are_arrays(tmp_path, element):
    pairs = np.stack([H.real, H.imag], axis=-1)
    records = np.rec.fromarrays([H.real, H.imag], names="re,im")
    values, num_outer = {"pair": (pairs, 4), "pairs": (pairs, 3), "records": (records, 3)}[element]
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", H.shape[:num_outer], (values.dtype, values.shape[num_outer:]))[...] = values
    file = ChannelFile(tmp_path / "h.h5", select={"antennas": [3, 1]})
    np.testing.assert_array_equal(file.read(1, 3), H[1:3, :, :, [3, 1]])


@pytest.mark.parametrize(
    ("mode", "options"), [("r", {}), ("a", {}), ("r", {"locking": True}), ("r", {"locking": False})]
)
def test_an_hdf5_file_that_is_open_is_read_and_stays_open(tmp_path, mode, options):
    with h5py.File(path := written(tmp_path, "plain.h5", H), mode, **options) as own:
        np.testing.assert_array_equal(ChannelFile(path, "run.H").read(), H)
        np.testing.assert_array_equal(own["run/H"], H)
