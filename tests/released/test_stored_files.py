"""What a release stored still opens. Never write the files here again: users have ones like them."""

import shutil

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.running import tasks
from tests.optimizer.test_storage import DEMAND, H
from tests.released.surface import HERE
from tests.study.samples import table


def test_a_design_of_format_1_still_opens():
    old = grs.load_design(HERE / "design-1.npz")
    assert (old.demand, old.scheme, old.decoding, old.power, old.no) == (DEMAND, "grs", "sic", 4, 0.1)
    assert np.sum(np.abs(old.w) ** 2) == pytest.approx(4, rel=1e-3)
    assert old.objective == pytest.approx(
        sum(DEMAND.weights[unit] * old.rates[unit] for unit in DEMAND.units)
    )
    for user, h in zip(DEMAND.users, H, strict=True):
        heard = dict(zip(old.layers, np.abs(np.sum(old.w * h, axis=-1)) ** 2, strict=True))
        for layer in old.decoding_order[user]:
            capacity = np.log2(1 + heard.pop(layer) / (0.1 + sum(heard.values()))).mean()
            assert old.layer_rates[old.layers.index(layer)] <= capacity + 1e-6


def test_a_scenario_and_a_folder_of_format_1_still_open(tmp_path, monkeypatch):
    out = shutil.copytree(HERE / "results-1", tmp_path / "out")
    stored = table(out / "results.csv")
    (out / "results.csv").unlink()
    monkeypatch.setattr(tasks.Task, "self_contained", lambda task: pytest.fail("finished work was redone"))
    grs.run_study(HERE / "scenario-1.toml", out)
    for old, new in zip(stored, table(out / "results.csv"), strict=True):
        assert old.items() <= new.items()
    with read_folder(out) as folder:
        assert folder.statistical_design(0, 2).objective == pytest.approx(float(stored[2]["objective"]))


def test_a_seed_still_gives_the_channels_of_format_1(tmp_path):
    """Otherwise, raising `slots` in an old folder would mix two sequences of channels."""
    overrides = {"link": False, "curves": [], "keep": ["channels"]}
    grs.run_study(HERE / "scenario-1.toml", tmp_path, overrides=overrides)
    np.testing.assert_allclose(
        np.load(tmp_path / "channels/point-0/slot-1.npy"), np.load(HERE / "scenario-1-slot-1.npy")
    )
