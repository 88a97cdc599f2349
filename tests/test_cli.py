import os
import xml.dom.minidom

import numpy as np
import pytest
from click.testing import CliRunner

from grs_sionna.cli import main
from tests.study.samples import SCENARIO, command, table, write

pytestmark = pytest.mark.slow

HEAVY = {"tensorflow", "torch", "sionna", "cvxpy", "distributed"}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    write(tmp_path)


def invoke(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_from_init_to_plots(tmp_path):
    assert "grs-sionna run scenario.toml" in invoke("init")
    assert "{1} {2} {3} {1,2} {1,3} {2,3} {1,2,3}" in invoke("check scenario.toml")
    line = (
        "run scenario.toml --out out --jobs 1 --set slots=2 --set system.subcarriers=2 --set schemes=[noma]"
    )
    shown, rows = invoke(line), table(tmp_path / "out" / "results.csv")
    assert [row["system.snr_db"] for row in rows] == ["0", "10", "20", "30"]
    assert all(f"{float(row['objective']):.3f} ± {float(row['objective_ci95']):.3f}" in shown for row in rows)
    assert (tmp_path / "out" / "objective.png").read_bytes().startswith(b"\x89PNG")
    invoke("plot out --format PDF")
    assert (tmp_path / "out" / "layers.pdf").read_bytes().startswith(b"%PDF")


def test_every_listed_scenario_passes_its_check():
    names = [line.split()[0] for line in invoke("list").splitlines()]
    assert "demo" in names
    for name in names:
        assert "Message unit" in invoke(f"check {name}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check dmeo", "did you mean demo?"),
        ("check s.toml --set slots", "--set takes KEY=VALUE"),
        ("run s.toml --out out --set system.antenas=2", "s.toml (overridden): system.antenas: unknown key"),
        ("run s.toml --out s.toml", "s.toml cannot be a results folder"),
        ("run s.toml --out out --jobs 0", "--jobs"),
        ("run s.toml --out out --jobs 2 --scheduler tcp://127.0.0.1:1", "cannot go with --scheduler"),
        ("init s.toml", "choose another name"),
        ("plot .", "not a results folder"),
    ],
)
def test_bad_input_has_status_2_and_changes_nothing(tmp_path, line, message):
    assert message in invoke(line, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == [SCENARIO]


def test_failed_slots_are_reported_with_status_1(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((3, 2, 4, 2)) * [[[[1]]], [[[np.inf]]], [[[2]]]])
    shown = invoke('run s.toml --out out --jobs 1 --set channel={model="file",path="h.npy"}', status=1)
    assert "2 slots failed" in shown
    assert "NaN or infinity" in shown


def test_labels_stay_text_and_never_become_paths(tmp_path):
    users, curve = ["=1+1", "../[bold]$\\frac$ 用户"], "@SUM(A1)/../[/red]$x^$"
    text = f"title = '{curve}'\nslots = 2\nkeep = ['designs', 'slots']\n[requests]\n"
    text += "".join(f"'{user}' = ['{user}']\n" for user in users) + SCENARIO[SCENARIO.index("[system]") :]
    write(tmp_path, text + f"[[curves]]\nscheme = 'noma'\nlabel = '{curve}'\n")
    assert users[1] in invoke("check s.toml")
    assert curve in invoke("run s.toml --out out --jobs 1")
    assert [row["unit"] for row in table(tmp_path / "out" / "units.csv")] == [f"{{{user}}}" for user in users]
    assert table(tmp_path / "out" / "results.csv")[0]["curve"] == f"'{curve}"
    invoke("plot out --format svg")
    assert xml.dom.minidom.parse("out/units.svg").documentElement.tagName == "svg"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "s.toml"]
    assert [path.name for path in (tmp_path / "out").glob("designs/*/*")] == ["curve-0"]


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", HEAVY | {"numpy", "pydantic"}),
        ("list", HEAVY | {"numpy", "pydantic"}),
        ("check cdl --set link=true", HEAVY | {"scipy", "numba", "matplotlib"}),
        ("run s.toml --out out --jobs 1", HEAVY),
    ],
)
def test_a_command_loads_only_what_it_needs(line, unwanted):
    finished = command(*line.split(), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert finished.returncode == 0
    loaded = {entry.split("|")[-1].strip() for entry in finished.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & unwanted


def test_a_solver_failure_is_reported_with_its_curve(monkeypatch):
    monkeypatch.setattr("grs_sionna.optimizer.paper.convex_steps.Task.maximise", lambda *arguments: False)
    settings = "--set slots=2 --set system.snr_db=10 --set schemes=[noma] --set optimizer.solver=cccp"
    shown = invoke(f"run starter --out out --jobs 1 --set system.subcarriers=2 {settings}")
    assert "noma: a convex subproblem failed. The designs of 2 slots stopped early" in shown


def test_the_time_domain_refuses_independent_subcarriers():
    line = "check demo --set link.time_domain=true --set link.cyclic_prefix=8"
    assert "give the channel a delay_spread_s" in invoke(line, status=2)
    invoke(f"{line} --set channel.delay_spread_s=1e-7")
