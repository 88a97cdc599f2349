"""A study grows in place: only what is missing is computed, and the tables are those of a fresh run."""

import json
import shutil
import sqlite3
from contextlib import closing
from itertools import count, product

import numpy as np
import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.study import runner
from grs_sionna.study.results.folder import read_folder
from grs_sionna.study.results.manifest import Manifest
from grs_sionna.study.results.summary import summarise
from grs_sionna.study.running import behaviour
from grs_sionna.study.scenario.reader import load_study
from tests.released.surface import HERE
from tests.study.samples import SCENARIO, table, write

pytestmark = pytest.mark.usefixtures("no_plots")

SNR = "sweep.system.snr_db"
QUICK = {"keep": ["slots"], "optimizer.num_starts": 1, "optimizer.tolerance": 0.05}
OLD = HERE / "scenario-1.toml"


def each(snrs, labels, slots=range(3)):
    return sorted(product(snrs, labels, slots))


def contents(folder, pattern="*"):
    files = (path for path in folder.rglob(pattern) if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture
def scenario(tmp_path):
    """Without ofdma, whose integer programs take most of the time."""
    return write(tmp_path, SCENARIO.replace("ofdma", "1l-rs"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def grow(scenario, tmp_path, out, computed):
    """Runs in one folder, checks its tables against a fresh one, and returns what it had to compute."""
    numbers = count()

    def run(overrides, **options):
        overrides, fresh = QUICK | overrides, tmp_path / f"fresh-{next(numbers)}"
        grs.run_study(scenario, fresh, overrides=overrides, **options)
        computed.clear()
        rows = grs.run_study(scenario, out, overrides=overrides, **options)
        assert not any(row["failed"] for row in rows)
        assert contents(out, "*.csv") == contents(fresh, "*.csv")
        return sorted(computed)

    return run


@pytest.mark.slow
def test_adding_a_scheme_and_an_snr_runs_only_those(grow):
    assert grow({SNR: [10, 20]}) == each([10, 20], ["grs", "1l-rs"])
    added = grow({SNR: [0, 10, 20], "schemes": ["noma", "grs", "1l-rs"]})
    assert added == sorted(each([0], ["noma", "grs", "1l-rs"]) + each([10, 20], ["noma"]))


@pytest.mark.slow
def test_labels_titles_order_and_spelled_out_defaults_compute_nothing(grow):
    grow({SNR: [10, 20], "curves": [{"scheme": "noma", "csi": "statistical"}]})
    curves = [
        {"scheme": "noma", "csi": "statistical", "label": "grs"},
        {"scheme": "grs", "label": "ours", "decoding": "joint"},
    ]
    again = {SNR: [20, 10], "title": "New", "schemes": ["1l-rs"], "curves": curves, "channel.gain_db": 0}
    assert grow(again | {"weights": {"1,2": 1.5, "1": 2}}) == []


@pytest.mark.slow
def test_a_key_may_become_swept_and_cease_to_be(grow):
    grow({})
    assert grow({SNR: [0, 10]}) == each([0], ["grs", "1l-rs"])
    assert grow({"system.snr_db": 0, "slots": 4}) == each([0], ["grs", "1l-rs"], [3])
    assert grow({"sweep.slots": [2, 4], "system.snr_db": 0}) == []
    assert grow({"sweep.slots": [4, 2], "system.snr_db": 0}) == []


@pytest.mark.slow
def test_only_the_curves_that_a_setting_reaches_are_computed_again(grow):
    schemes = {"schemes": ["grs", "bound"]}
    grow(schemes)
    assert grow(schemes | {"sweep.optimizer.decoding": ["sic", "joint"]}) == each([10], ["grs"])
    assert grow({"schemes": [], "curves": [{"scheme": "grs", "decoding": "sic"}]}) == []


@pytest.mark.slow
def test_what_a_scenario_leaves_out_comes_back(grow):
    grow({SNR: [0, 10]})
    assert grow({"schemes": ["1l-rs", "noma"], "slots": 2}) == each([10], ["noma"], [0, 1])
    assert grow({SNR: [0, 10]}) == []


def test_the_terminal_says_how_much_is_reused(scenario, out):
    grs.run_study(scenario, out)
    line = ["run", str(scenario), "--out", str(out), "--jobs", "1", "--set", "schemes=[noma,grs]"]
    assert "3 of 6 designs are done" in CliRunner().invoke(main, line).output


@pytest.mark.slow
def test_a_changed_file_is_computed_again_and_the_others_are_not(grow, tmp_path):
    a, b, c = np.random.default_rng(0).standard_normal((3, 3, 2, 4, 2))
    files = {"channel": {"model": "file", "path": "a.npy"}, "sweep.channel.path": ["a.npy", "b.npy"]}
    for second, num_new in ((b, 12), (c, 6), (b, 0)):
        np.save(tmp_path / "a.npy", a)
        np.save(tmp_path / "b.npy", second)
        assert len(grow(files)) == num_new


@pytest.mark.slow
def test_kept_files_stay_and_the_index_finds_each_curves_own(grow, out):
    keep = {"keep": ["designs", "channels", "slots"], "sweep.channel.gain_db": [0]}
    grow(keep)
    before = contents(out, "*.np?")
    assert len(grow(keep | {"sweep.channel.gain_db": [-20, 0], "schemes": ["noma", "1l-rs", "grs"]})) == 12
    assert before.items() <= contents(out, "*.np?").items()
    index = json.loads((out / "kept.json").read_text())
    for entry, row in zip(index, table(out / "results.csv"), strict=True):
        designs = [grs.load_design(out / entry["designs"] / f"slot-{slot}.npz") for slot in range(3)]
        assert (entry["curve"], designs[0].scheme) == (row["curve"], row["scheme"])
        assert np.mean([one.objective for one in designs]) == pytest.approx(float(row["objective"]))
        gain = 10 ** (entry["values"]["channel.gain_db"] / 20)
        h = np.load(out / entry["channels"] / "slot-1.npy")
        np.testing.assert_allclose(h, gain * np.load(out / "channels/point-0/slot-1.npy"))


@pytest.mark.slow
def test_a_link_grows_with_drops_statistics_and_an_early_end(grow):
    link = {"standard": "nr", "mcs": 20, "max_transmissions": 2, "symbols": 4}
    moving = {"speed_m_s": 3, "carrier_frequency_hz": 3.5e9, "slots_per_drop": 2}
    base = {"system.subcarriers": 12, "link": link, "mobility": moving, "optimizer.num_samples": 8}
    base |= {"schemes": ["noma"]}
    assert grow(base | {"link.stop_after_errors": 1}) == each([10], ["noma"], [0, 1])
    assert grow(base) == each([10], ["noma"], [2])
    curves = [{"scheme": "noma", "csi": "statistical", "label": "stat"}]
    added = grow(base | {"slots": 4, "schemes": ["1l-rs", "noma"], "curves": curves})
    cut_drop, design = each([10], ["noma"], [2, 3]), [(10, "stat", -1)]
    assert added == sorted(each([10], ["1l-rs", "stat"], range(4)) + cut_drop + design)
    early = base | {"slots": 6, "link.stop_after_errors": 1, "schemes": [], "curves": curves}
    assert grow(early) == []


def matched(h, power):
    w = np.concatenate([h, h[:1] + h[1:]]).conj()
    return w * np.sqrt(power) / np.linalg.norm(w)


@pytest.mark.slow
def test_a_function_is_known_by_its_beams_and_not_by_its_label(grow):
    def weaker(h, power):
        return matched(h, power / 2)

    grow({}, beams={"a": matched})
    assert grow({}, beams={"b": weaker, "renamed": matched}) == each([10], ["b"])
    assert grow({}, beams={"b": matched, "renamed": weaker}) == []
    assert grow({"slots": 4}, beams={"b": weaker}) == each([10], ["b", "grs", "1l-rs"], [3])


@pytest.mark.slow
def test_functions_that_agree_in_the_first_slot_are_not_mistaken(grow):
    seen = []

    def alike_at_first(h, power):
        seen.append(h)
        return matched(h, power if np.array_equal(h, seen[0]) else power / 2)

    grow({}, beams={"a": matched})
    assert grow({}, beams={"b": alike_at_first}) == each([10], ["b"])
    assert grow({}, beams={"c": alike_at_first, "d": matched}) == []


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.slow
def test_an_interrupted_study_has_its_tables(scenario, out, error):
    def stop(done, total):
        if done:
            raise error

    with pytest.raises(error):
        runner.run(load_study(scenario, {SNR: [0, 10]}), out, 1, progress=stop)
    assert [row["slots"] for row in table(out / "results.csv")] == ["3", "3", "0", "0"]


@pytest.mark.slow
def test_a_run_goes_on_while_another_program_holds_a_cursor(grow, out):
    grow({})
    with closing(sqlite3.connect(out / "progress.sqlite")) as other:
        cursor = other.execute("SELECT * FROM outcomes")
        cursor.fetchone()
        assert len(grow({SNR: [0, 10], "slots": 4})) == 10
        assert len(grow({SNR: [0, 10], "slots": 5})) == 4
        assert list(out.glob("*.waiting"))
        with read_folder(out) as folder:
            assert [one.row["slots"] for one in summarise(folder)] == [5] * 4
        cursor.close()
        assert grow({SNR: [0, 10], "slots": 5}) == []
        assert not list(out.glob("*.waiting"))
        assert other.execute("SELECT count(*) FROM outcomes").fetchone() == (20,)


@pytest.mark.slow
def test_a_key_that_a_later_release_adds_changes_no_identity(grow, out):
    grow({})
    stored = json.loads((out / "study.json").read_text())
    [point] = stored["stored"]
    del point["scenario"]["mobility"], point["scenario"]["system"]["subcarrier_spacing_hz"]
    del point["series"][0]["curve"]["bundle"]
    (out / "study.json").write_text(json.dumps(stored))
    assert grow({}) == []


@pytest.fixture
def old(out):
    return shutil.copytree(HERE / "results-1", out)


def test_reading_a_folder_of_format_1_writes_nothing(old):
    with read_folder(old) as folder:
        assert [one.row["slots"] for one in summarise(folder)] == [2, 2, 2]
    assert contents(old) == contents(HERE / "results-1")


def assert_kept(stored, row):
    """The last digits of Student's quantile, and so of an interval, differ between releases of SciPy."""
    for column, cell in stored.items():
        if column.endswith("_ci95") and cell:
            assert float(row[column]) == pytest.approx(float(cell), rel=1e-9)
        else:
            assert row[column] == cell


def test_a_folder_of_another_behaviour_takes_new_labels_but_no_new_curve(old, computed):
    grs.run_study(OLD, old, overrides={"schemes": [], "curves": [{"scheme": "ofdma", "label": "Mine"}]})
    [row] = table(old / "results.csv")
    assert_kept(table(HERE / "results-1" / "results.csv")[1] | {"curve": "Mine"}, row)
    before = contents(old)
    with pytest.raises(ValueError, match=r"behaviour 1, .*--renew"):
        grs.run_study(OLD, old, overrides={"schemes": ["grs", "bound"]})
    assert (contents(old), computed) == (before, [])


@pytest.mark.parametrize("written", [False, True])
def test_a_folder_of_format_1_grows_even_if_its_migration_is_cut(old, computed, monkeypatch, written):
    monkeypatch.setattr(behaviour, "DIFFERENCES", {})  # As if no release since had changed a result.
    write, more = Manifest.write, {"schemes": ["bound", "ofdma", "grs"]}

    def cut(manifest, path):
        if written:
            write(manifest, path)
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(Manifest, "write", cut)
        with pytest.raises(SystemExit):
            grs.run_study(OLD, old, overrides=more)
    grs.run_study(OLD, old, overrides=more)
    assert sorted(computed) == each([10], ["capacity bound"], [0, 1])
    now = {row["curve"]: row for row in table(old / "results.csv")}
    for row in table(HERE / "results-1" / "results.csv"):
        assert_kept(row, now[row["curve"]])
