"""Studies whose requests come from a head trace."""

import pickle

import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.study import runner
from grs_sionna.study.errors import InputError
from grs_sionna.study.running import tasks
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import write

SCENARIO = """
slots = 6
schemes = ["noma", "bound"]
viewports = { users = 2, trace = "heads.csv" }
system = { antennas = 2, subcarriers = 1, snr_db = 10 }
channel = { model = "iid" }
"""
# The two viewers look the same way at first, and then away from each other.
TRACE = "viewer,time,yaw,pitch\na,0,20,10\nb,0,20,10\na,1,-90,0\nb,1,90,0\n"


@pytest.fixture
def scenario(tmp_path):
    write(tmp_path, TRACE, "heads.csv")
    return write(tmp_path, SCENARIO)


def tiles(*directions):
    return frozenset(map(tuple, grs.viewport_requests(dict(enumerate(directions))).values()))


@pytest.mark.parametrize("drops", [{}, {"mobility": {"speed_m_s": 1, "slots_per_drop": 4}}])
def test_each_slot_or_drop_has_the_tiles_of_one_moment(scenario, drops):
    first = load_study(scenario, drops | {"schemes": ["noma"]}).first
    seen = [frozenset(map(tuple, first.demand_in(slot).requests.values())) for slot in range(48)]
    assert set(seen) == {tiles((20, 10)), tiles((-90, 0), (90, 0))}
    assert all(seen[slot] == seen[slot - slot % 4] for slot in range(48)) == bool(drops)


@pytest.mark.usefixtures("no_plots")
def test_results_need_neither_one_run_nor_a_worker_with_the_file(scenario, tmp_path, monkeypatch):
    whole = grs.run_study(scenario, tmp_path / "whole")

    def elsewhere(task):
        hidden = (tmp_path / "heads.csv").rename(tmp_path / "hidden")
        outcomes = tasks.perform(pickle.loads(pickle.dumps(task)))
        hidden.rename(tmp_path / "heads.csv")
        return outcomes

    monkeypatch.setattr(runner, "perform", elsewhere)
    grs.run_study(scenario, tmp_path / "parts", overrides={"slots": 1})
    assert repr(grs.run_study(scenario, tmp_path / "parts")) == repr(whole)
    assert [row["failed"] for row in whole] == [0, 0]


@pytest.mark.slow
def test_a_folder_knows_a_trace_by_its_content_and_opens_without_it(scenario, tmp_path, computed):
    out = tmp_path / "out"
    grs.run_study(scenario, out)
    computed.clear()
    (tmp_path / "heads.csv").rename(tmp_path / "moved.csv")
    assert CliRunner().invoke(main, ["plot", str(out)]).exit_code == 0
    grs.run_study(scenario, out, overrides={"viewports.trace": "moved.csv"})
    assert computed == []
    write(tmp_path, TRACE.replace("-90", "-80"), "heads.csv")
    with pytest.raises(InputError, match="the trace has changed"):
        grs.run_study(scenario, out)


@pytest.mark.parametrize(
    ("overrides", "trace", "message"),
    [
        ({"viewports.users": 3}, TRACE, "viewports.users: is 3, but heads.csv has 2 viewers"),
        ({"viewports.users": 3}, TRACE + "c,5,0,0\nc,6,0,0", "at most 2 viewers of heads.csv watch at once"),
        ({"viewports.users": None}, TRACE, "viewports.users: is missing"),
        ({"viewports.yaw_deg": 0}, TRACE, "yaw_deg: cannot go with trace"),
        ({"viewports.trace": "other.csv"}, TRACE, "viewports.trace: there is no file"),
        ({"viewports.trace": None, "viewports.trace_angles": "radians"}, TRACE, "needs a trace"),
        ({}, TRACE + "a,2,x,0", r"s.toml:4: viewports.trace: heads.csv, line 6"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused_before_the_run(scenario, tmp_path, overrides, trace, message):
    write(tmp_path, trace, "heads.csv")
    with pytest.raises(InputError, match=message):
        load_study(scenario, overrides)


def test_check_shows_the_traces_own_draw_and_its_cautions(scenario, tmp_path):
    write(tmp_path, "viewer,time,yaw,pitch\na,0,0.1,0\nb,0,0.2,0\n", "heads.csv")
    shown = CliRunner().invoke(main, ["check", str(scenario)]).output
    assert "look like radians" in shown
    assert ("{1,2}" in shown, "{1}" in shown) == (True, False)


def test_a_copy_of_the_shipped_scenario_finds_the_shipped_trace_unless_it_has_its_own(tmp_path):
    copy = tmp_path / "mine.toml"
    CliRunner().invoke(main, ["init", str(copy), "--from", "viewers"])
    assert load_study(copy).first.trace_file.read_text().startswith("# Synthetic")
    own = write(tmp_path, TRACE + "c,0,0,0\nc,1,0,0", "synthetic-heads.csv")
    assert load_study(copy).first.trace_file == own
