"""Lists of names in `variable`."""

import numpy as np
import pytest
from scipy.io import savemat

from grs_sionna.fading import ChannelFile

H = np.random.default_rng(0).standard_normal((3, 6, 4, 2)) @ [1, 1j]
AXES = ["users", "subcarriers", "antennas"]
SAVERS = {"h.npz": lambda path, arrays: np.savez(path, **arrays), "h.mat": savemat}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=SAVERS)
def path(request, tmp_path):
    arrays = {f"h{user}": h for user, h in enumerate(H)} | {"short": H[0, :2]}
    arrays |= dict.fromkeys(["x", "H_re", "Hr"], H[0].real) | dict.fromkeys(["y", "H_im", "Hi"], H[0].imag)
    SAVERS[request.param](tmp_path / request.param, arrays)
    return tmp_path / request.param


@pytest.mark.parametrize("users", [[1, 0], [2, 0, 1]])
def test_a_list_is_the_first_axis(path, users):
    names = [f"h{user}" for user in users]
    np.testing.assert_array_equal(ChannelFile(path, names, AXES).read()[0], H[users])
    np.testing.assert_array_equal(ChannelFile(path, names, ["slots", *AXES[1:]]).read(1, 2)[0, 0], H[0])


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        (["H_re", "H_im"], None),
        (["Hr", "Hi"], None),
        (["x", "y"], AXES[1:]),
        (["x", "y"], ["parts", *AXES[1:]]),
    ],
)
def test_two_real_arrays_are_the_parts(path, names, axes):
    np.testing.assert_array_equal(ChannelFile(path, names, axes).read()[0], H[:1])


def test_two_real_arrays_in_doubt_are_the_parts_with_a_warning(path):
    with pytest.warns(UserWarning, match="'x' and 'y' are taken for the real and the imaginary part"):
        np.testing.assert_array_equal(ChannelFile(path, ["x", "y"]).read()[0], H[:1])
    with pytest.warns(UserWarning, match="imaginary part"):
        file = ChannelFile(path, ["x", "y"], AXES)
    # Only MATLAB's arrays may have dropped a last axis.
    wanted = H[0, :, :, None] if path.suffix == ".mat" else [H[0].real, H[0].imag]
    np.testing.assert_array_equal(file.read()[0], wanted)


@pytest.mark.parametrize(
    ("names", "axes", "message"),
    [
        (["h0", "h1"], None, "must name 3 axes"),
        (["h0", "h1"], AXES[1:], "must name 3 axes"),
        (["h0", "short"], AXES, "of one shape"),
        (["h0", "x"], AXES, "or complex arrays"),
        (["h0", "h0"], AXES, "distinct"),
    ],
)
def test_a_list_that_is_no_array_is_refused(path, names, axes, message):
    with pytest.raises(ValueError, match=message):
        ChannelFile(path, names, axes)
