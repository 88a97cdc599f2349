"""What a release stored still opens. Never write the files here again: users have ones like them."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.running import behaviour, tasks
from tests.optimizer.test_storage import DEMAND, H
from tests.plain import rayleigh, slacks
from tests.released.surface import HERE
from tests.study.samples import table

pytestmark = pytest.mark.slow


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


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A folder of the first release, as a later behaviour finds it."""
    monkeypatch.setitem(behaviour.DIFFERENCES, behaviour.current() + 1, "the sky is green")
    return shutil.copytree(HERE / "results-1", tmp_path / "out")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_a_folder_of_format_1_still_plots(out):
    assert CliRunner().invoke(main, ["plot", str(out)]).exit_code == 0
    assert (out / "goodput.png").stat().st_size


@pytest.mark.parametrize("more", [{"slots": 3}, {"keep": "designs"}])
def test_work_is_not_added_to_results_of_another_behaviour(out, more):
    grs.run_study(HERE / "scenario-1.toml", out)  # Opening it must not pass it off as new.
    before = contents(out)
    with pytest.raises(ValueError, match=r"behaviour 1, .*the sky is green.*--renew"):
        grs.run_study(HERE / "scenario-1.toml", out, overrides=more)
    assert contents(out) == before


def test_renewing_keeps_the_old_results_whole_in_a_subfolder(out):
    before = contents(out)
    for seed in (5, 5, 6):
        overrides = {"link": False, "curves": [], "seed": seed}
        assert len(grs.run_study(HERE / "scenario-1.toml", out, overrides=overrides, renew=True)) == 2
    assert contents(out / "earlier-1") == before
    assert [path.name for path in sorted(out.glob("earlier-*"))] == ["earlier-1", "earlier-2"]
    assert json.loads((out / "study.json").read_text())["behaviour"] == behaviour.current()


def test_a_scenario_and_a_folder_of_format_1_still_open(out, monkeypatch):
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


def test_a_design_of_format_2_still_opens():
    old = grs.load_design(HERE / "design-2.npz")
    assert (old.demand, old.decoding, old.bundle, old.power_per_antenna) == (DEMAND, "sic", 2, 2.2)
    assert old.no == pytest.approx((0.1, 0.2, 0.3))
    assert (old.objective, old.standard_error) == pytest.approx((8.7481312, 0.00266501), rel=1e-5)
    options = {"no": old.no, "layers": old.layers, "decoding": "sic", "error_variance": 0.01}
    assert grs.evaluate(DEMAND, H, old.w, **options).objective == pytest.approx(old.objective, rel=0.01)


def test_a_design_of_format_3_still_opens():
    old = grs.load_design(HERE / "design-3.npz")
    assert (old.demand, old.rx_antennas, old.w.shape[1:]) == (DEMAND, 2, (4, 3, 2))
    assert min(slacks(old, rayleigh(0, 3, 4, 2, 3))) == pytest.approx(0, abs=1e-8)


def test_a_scenario_and_a_folder_of_format_2_still_open_whole(tmp_path, monkeypatch):
    out = shutil.copytree(HERE / "results-2", tmp_path / "out")
    stored = {name: table(out / name) for name in ("results.csv", "slots.csv")}
    for name in stored:
        (out / name).unlink()
    monkeypatch.setattr(tasks.Task, "self_contained", lambda task: pytest.fail("finished work was redone"))
    grs.run_study(HERE / "scenario-d64fbc7.toml", out)
    for name, rows in stored.items():
        for old, new in zip(rows, table(out / name), strict=True):
            assert old.items() <= new.items()
    design = grs.load_design(out / "designs/point-0/curve-0/slot-0.npz")
    assert design.objective == pytest.approx(float(stored["slots.csv"][0]["objective"]))
    assert (out / "goodput.png").stat().st_size
