import dataclasses
import json

import numpy as np
import pytest
from scipy.io import loadmat

import grs_sionna as grs

H = np.random.default_rng(0).standard_normal((3, 4, 2, 2)) @ [1, 1j]
DEMAND = grs.Demand(
    {"Zoë": ["a", (1, 2)], 2: [(1, 2), frozenset({3})], "2": [None, 0.5]},
    weights={"Zoë": 2.0},
    min_rates={"2": 0.25},
)


@pytest.fixture(scope="module")
def design():
    return grs.optimize(DEMAND, H, power=4, no=0.1, decoding="sic")


@pytest.mark.parametrize("residual", [1e-3, np.nan, np.inf])
def test_every_field_comes_back(design, tmp_path, residual):
    design = dataclasses.replace(design, kkt_residual=residual)
    grs.save_design(design, tmp_path / "d.npz")
    np.testing.assert_equal(vars(grs.load_design(tmp_path / "d.npz")), vars(design))


def test_the_matlab_export_is_consistent_with_indices_from_1(design, tmp_path):
    grs.export_design(design, tmp_path / "d.mat")
    file = loadmat(tmp_path / "d.mat", squeeze_me=True)
    assert file["users"].tolist() == ["Zoë", "2", "2"]
    np.testing.assert_array_equal(file["w"], design.w)
    np.testing.assert_allclose(file["split"].sum(axis=0), file["layer_rates"], atol=1e-12)
    assert file["split"].sum(axis=1) @ file["weights"] == pytest.approx(design.objective)
    for order, member in zip(file["decoding_order"], file["layer_users"].T, strict=True):
        assert sorted(order[order > 0]) == list(np.flatnonzero(member) + 1)


def test_a_failed_save_leaves_the_old_file(design, tmp_path):
    grs.save_design(design, tmp_path / "d.npz")
    odd = grs.optimize(grs.Demand({1: [b"bytes"]}), H[:1], power=1, no=1)
    with pytest.raises(ValueError, match="b'bytes' cannot be saved"):
        grs.save_design(odd, tmp_path / "d.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["d.npz"]
    assert grs.load_design(tmp_path / "d.npz").objective == design.objective


def test_a_file_cut_anywhere_is_refused(design, tmp_path):
    grs.save_design(design, tmp_path / "d.npz")
    whole = (tmp_path / "d.npz").read_bytes()
    for length in range(0, len(whole), 397):
        (tmp_path / "d.npz").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"d\.npz: not a design"):
            grs.load_design(tmp_path / "d.npz")


@pytest.mark.parametrize(
    ("header", "message"),
    [(json.dumps({"format": 99}), "format 99.*upgrade"), (np.array({"format": 1}), "allow_pickle=False")],
)
def test_later_formats_and_pickles_are_refused(tmp_path, header, message):
    np.savez(tmp_path / "d.npz", header=header)
    with pytest.raises(ValueError, match=message):
        grs.load_design(tmp_path / "d.npz")


def test_saving_as_mat_points_to_the_export(design, tmp_path):
    with pytest.raises(ValueError, match="export_design"):
        grs.save_design(design, tmp_path / "d.mat")


def test_standard_errors_come_back(tmp_path):
    design = grs.optimize(DEMAND, H, power=4, no=0.1, scheme="noma", error_variance=0.05, num_starts=1)
    grs.save_design(design, tmp_path / "d.npz")
    grs.export_design(design, tmp_path / "d.mat")
    loaded, exported = grs.load_design(tmp_path / "d.npz"), loadmat(tmp_path / "d.mat", squeeze_me=True)
    assert loaded.standard_error == exported["standard_error"] == design.standard_error > 0
    assert loaded.rate_errors == design.rate_errors
    assert exported["rate_errors"].tolist() == [design.rate_errors[unit] for unit in DEMAND.units]


def test_a_file_without_standard_errors_gives_nan(design, tmp_path):
    grs.save_design(design, tmp_path / "d.npz")
    with np.load(tmp_path / "d.npz") as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("header")))
    del header["standard_error"]
    for unit in header["units"]:
        del unit["rate_error"]
    np.savez(tmp_path / "old.npz", header=json.dumps(header), **arrays)
    old = grs.load_design(tmp_path / "old.npz")
    assert old.rates == design.rates
    assert np.isnan([old.standard_error, *(old.rate_errors[unit] for unit in DEMAND.units)]).all()
