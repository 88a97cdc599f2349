"""Going on from earlier work, and never harming it."""

import json

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.optimizer.designer import Designer
from grs_sionna.study.results.claim import claim_folder
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table, write

pytestmark = pytest.mark.usefixtures("no_plots")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_raising_slots_does_only_the_new_ones(scenario, tmp_path, calls):
    grs.run_study(scenario, tmp_path / "a")
    grs.run_study(scenario, tmp_path / "a", overrides={"slots": 5})
    assert len(calls) == 2 * 5
    grs.run_study(scenario, tmp_path / "b", overrides={"slots": 5})
    assert table(tmp_path / "a" / "results.csv") == table(tmp_path / "b" / "results.csv")


def test_lowering_slots_loses_nothing(scenario, tmp_path, calls):
    full = grs.run_study(scenario, tmp_path / "a")
    assert grs.run_study(scenario, tmp_path / "a", overrides={"slots": 2})[0]["slots"] == 2
    assert grs.run_study(scenario, tmp_path / "a") == full
    assert len(calls) == 2 * 3


@pytest.mark.slow
def test_files_to_keep_can_be_asked_for_afterwards(scenario, tmp_path):
    rows = grs.run_study(scenario, tmp_path / "a")
    assert grs.run_study(scenario, tmp_path / "a", overrides={"keep": "designs"}) == rows
    assert len(list((tmp_path / "a" / "designs").rglob("*.npz"))) == 2 * 3


@pytest.mark.slow
def test_a_slot_that_failed_is_tried_again(scenario, tmp_path, monkeypatch):
    def out_of_memory(*arguments, **keywords):
        raise MemoryError("none left")

    with monkeypatch.context() as patch:
        patch.setattr(Designer, "design", out_of_memory)
        rows = grs.run_study(scenario, tmp_path / "a")
    assert [(row["objective"], row["failed"]) for row in rows] == [(None, 3)] * 2
    assert grs.run_study(scenario, tmp_path / "a") == grs.run_study(scenario, tmp_path / "b")
    assert not (tmp_path / "a" / "failures.csv").exists()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"seed": 4}, "seed is 3 there and 4 here"),
        ({"weights.2": 3}, "weights.2 is not set there"),
        ({"schemes": ["noma"]}, "schemes is"),
        ({"link": True}, r"link\.\w+ is not set there"),
        ({"sweep.system.snr_db": [0, 20]}, "its sweep differs"),
        ({"requests": {2: [2, 3], 1: [1, 3]}}, "its users differ"),
    ],
)
@pytest.mark.slow
def test_another_scenarios_folder_is_refused_and_left_alone(scenario, tmp_path, overrides, message):
    grs.run_study(scenario, tmp_path / "a")
    before = contents(tmp_path / "a")
    with pytest.raises(ValueError, match=f"results of another scenario .*{message}"):
        grs.run_study(scenario, tmp_path / "a", overrides=overrides)
    assert contents(tmp_path / "a") == before


def test_a_channel_file_may_move_but_not_change(scenario, tmp_path):
    def run(name, h):
        np.save(tmp_path / name, h)
        return grs.run_study(scenario, tmp_path / "a", overrides={"channel": {"model": "file", "path": name}})

    h = np.random.default_rng(0).standard_normal((3, 2, 4, 2))
    assert run("h.npy", h) == run("moved.npy", h)
    with pytest.raises(ValueError, match="the channel file has changed"):
        run("h.npy", 2 * h)


def test_somebody_elses_results_are_not_overwritten(scenario, tmp_path):
    write(tmp_path, "mine", "results.csv")
    with pytest.raises(ValueError, match=r"holds other results, such as results\.csv"):
        grs.run_study(scenario, tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_second_run_in_a_folder_is_refused(scenario, tmp_path):
    with claim_folder(tmp_path / "a", load_study(scenario)), pytest.raises(ValueError, match="another run"):
        grs.run_study(scenario, tmp_path / "a")


@pytest.mark.parametrize("name", ["study.json", "progress.sqlite"])
@pytest.mark.slow
def test_a_damaged_file_is_named(scenario, tmp_path, name):
    grs.run_study(scenario, tmp_path / "a")
    write(tmp_path / "a", "scribble " * 100, name)
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        grs.run_study(scenario, tmp_path / "a")


def test_a_folder_from_a_later_release_is_refused(scenario, tmp_path):
    grs.run_study(scenario, tmp_path / "a")
    write(tmp_path / "a", json.dumps({"format": 99}), "study.json")
    with pytest.raises(ValueError, match=r"format 99.*upgrade"), read_folder(tmp_path / "a"):
        pass
