import struct
import zlib
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from grs_sionna.fading import ChannelFile
from grs_sionna.files.containers import variables
from tests.matlab_files import cell, save_73, struct_array

H = np.random.default_rng(0).standard_normal((5, 3, 6, 4, 2)) @ [1, 1j]
SAVERS = {"v5": scipy.io.savemat, "v7": partial(scipy.io.savemat, do_compression=True), "v7.3": save_73}
FROM_MATLAB = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**values):
        SAVERS[request.param](tmp_path / "h.mat", values)
        return tmp_path / "h.mat"

    return save


def test_the_channel_is_found_in_a_struct_beside_scalars_and_real_vectors(saved):
    path = saved(run={"note": "text", "csi": {"H": H, "hz": np.arange(6.0)}}, fc=3.5e9)
    for variable in (None, "run.csi.H"):
        np.testing.assert_array_equal(ChannelFile(path, variable).read(1, 4), H[1:4])


def test_a_scalar_is_never_the_channel_and_candidates_are_listed(saved):
    with pytest.raises(ValueError, match=r"only single numbers.*'fc' \[1, 1\]"):
        ChannelFile(saved(fc=3.5e9, note="text"))
    with pytest.raises(
        ValueError, match=r"several arrays.*'data.H' \[5, 3, 6, 4\].*'data.G'|'data.G'.*'data.H'"
    ):
        ChannelFile(saved(data={"H": H, "G": H[0]}))


def test_cells_and_struct_arrays_count_the_users(saved):
    per_user = list(H.swapaxes(0, 1))
    path = saved(flat=cell(list(H[0]), (3, 1)), deep=cell(per_user), user=struct_array("h", per_user))
    np.testing.assert_array_equal(ChannelFile(path, "flat").read(), H[:1])
    for variable in ("deep", "user.h"):
        file = ChannelFile(path, variable, select={"users": [2, 1]})
        np.testing.assert_array_equal(file.read(1, 3), H[1:3, [2, 1]])


def test_a_table_of_cells_with_the_parts_in_structs(saved):
    entries = [{"re": h.real.T, "im": h.imag.T} for slot in H for h in slot]
    axes = ["slots", "users", "antennas", "subcarriers"]
    file = ChannelFile(saved(C=cell(entries, (5, 3))), ["C.re", "C.im"], axes)
    np.testing.assert_array_equal(file.read(2, 5), H[2:])


@pytest.mark.parametrize(
    ("last", "message"),
    [(H[0, 0, :2], r"differ in shape, \[6, 4\] and \[2, 4\]"), ("text", "1 of its 2 cells")],
)
def test_unlike_cells_are_refused(saved, last, message):
    with pytest.raises(ValueError, match=message):
        ChannelFile(saved(C=cell([H[0, 0], last])))


def test_a_cell_that_contains_itself_is_refused(tmp_path):
    save_73(tmp_path / "h.mat", {"C": cell([H[0, 0]])})
    with h5py.File(tmp_path / "h.mat", "a") as file:
        file["C"][0, 0] = file["C"].ref
    with pytest.raises(ValueError, match="nested more than 32 deep"):
        ChannelFile(tmp_path / "h.mat")


@pytest.mark.skipif(not FROM_MATLAB.is_dir(), reason="this SciPy comes without its test files")
def test_files_that_matlab_wrote_read_as_in_scipy():
    """They have both byte orders, and doubles that are stored as small integers."""
    compared = 0
    for path in FROM_MATLAB.glob("test*_[567].*.mat"):
        if "hdf5" in path.name:
            continue
        for name, variable in variables(path).items():
            if variable.num_cell_axes or 0 in variable.shape:
                continue
            top, *fields = name.split(".")
            wanted = scipy.io.loadmat(path)[top]
            for field in fields:
                wanted = wanted[field][0, 0]
            np.testing.assert_array_equal(variable.read((slice(None),) * len(variable.shape)), wanted)
            compared += 1
    assert compared > 30


def test_one_of_unlike_cells_is_chosen_as_in_matlab(saved):
    unlike = [H[0, 0, :length] for length in range(1, 7)]
    users = struct_array("h", [cell(unlike[:2]), cell(unlike[2:])])
    path = saved(H=cell(unlike), table=cell(unlike, (2, 3)), user=users, run={"H": cell(["text", unlike[1]])})
    names = {"H{2}": 1, "H{1,3}": 2, "table{2, 1}": 3, "table{3}": 1, "user(2).h{3}": 4, "run.H{2}": 1}
    for name, index in names.items():
        np.testing.assert_array_equal(ChannelFile(path, name).read()[0, 0], unlike[index])
    refusals = {"H": r'"H\{1\}"', "H{0}": "from 1", "table{3,1}": "outside", "user.h{2}": "no numeric"}
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            ChannelFile(path, name)


def test_a_compressed_array_needs_no_end_marker_but_all_its_numbers(tmp_path):
    scipy.io.savemat(path := tmp_path / "h.mat", {"H": H})
    plain = path.read_bytes()

    def pack(content):
        stream = zlib.compressobj()
        packed = stream.compress(content) + stream.flush(zlib.Z_SYNC_FLUSH)
        path.write_bytes(plain[:128] + struct.pack("=II", 15, len(packed)) + packed)

    pack(plain[128:])
    np.testing.assert_array_equal(ChannelFile(path).read(), scipy.io.loadmat(path)["H"])
    for content, message in [(plain[128:-8], "cut short"), (plain[128:] + bytes(8), "damaged")]:
        pack(content)
        with pytest.raises(ValueError, match=message):
            ChannelFile(path).read()
