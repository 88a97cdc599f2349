import re
from pathlib import Path

import numpy as np
import pytest

from grs_sionna.study.errors import InputError
from grs_sionna.study.scenario.reader import load_study, parse_value
from grs_sionna.study.scenario.schema import Scenario
from grs_sionna.study.scenario.shipped import shipped_scenarios
from grs_sionna.study.scenario.spelling import FIELDS
from tests.study.samples import SCENARIO, write

SAVED_AS = {
    "byte-order mark": SCENARIO.encode("utf-8-sig"),
    "UTF-16": SCENARIO.encode("utf-16"),
    "UTF-16 without a mark": SCENARIO.encode("utf-16-be"),
    "Windows line ends": SCENARIO.replace("\n", "\r\n").encode(),
    "code page in a comment": ("# 30° für alle\n" + SCENARIO).encode("cp1252"),
    "upper case": SCENARIO.upper().encode(),
    "quoted numbers": re.sub(r"= ([\d.]+)\n", r'= "\1"\n', SCENARIO).replace("[1, 3]", '["1", "3"]').encode(),
    "no-break spaces": SCENARIO.replace(" = ", "\u00a0=\u00a0").encode(),
    "hyphens for underscores": SCENARIO.replace("_", "-").encode(),
    "spaces in a unit": SCENARIO.replace('"1,2"', '"1, 2"').encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(scenario, way):
    clean = load_study(scenario).to_json()
    scenario.write_bytes(SAVED_AS[way])
    assert load_study(scenario).to_json() == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("antennas", "antenas", r":14: system.antenas: unknown key; did you mean antennas\?$"),
        ('"grs"', '"gsr"', r":3: schemes\[1\]: cannot be 'gsr'"),
        ("one-ring", "onering", r":19: channel.model: .* did you mean 'one-ring'\?"),
        ("one-ring", "iid", ":20: channel.azimuth_deg: the model iid has no such key"),
        ("snr_db = 10", "snr_db = 10\nslots = 5", ":17: system.slots: belongs at the top"),
        ("snr_db = 10", "snr_db = nan", ":16: system.snr_db: should be a finite number"),
        ("snr_db = 10", "snr_db = 10,5", ":16: not valid TOML .* decimal point"),
        ("snr_db = 10", "power_w = 1", ":13: system: needs either snr_db, or both power_w and noise_w"),
        ("slots = 3", "slots = true", ":2: slots: is not a switch"),
        ("slots = 3", "slots = 3\nSlots = 4", "given twice"),
        ("slots = 3", "slots = 3\nformat = 2", ":3: format: .* upgrade"),
        ('"one-ring"', "\u201cone-ring\u201d", ":19: .* straight quotes"),
        ("2 = [2, 3]", "2 = []", ":7: requests.2: should have at least 1"),
        ("= 1.5", "= -1.5", ":11: weights.1,2: should be greater than or equal to 0"),
        ('"1,2"', '"1,4"', ":11: weights.1,4: there is no user '4'"),
        ("[10, 30]", "[10, 30, 50]", ":20: channel.azimuth_deg: needs one entry per user, 2, not 3"),
        ("[channel]", '[optimizer]\ncsi = "statistical"\n[channel]', ":19: optimizer.csi: ofdma"),
        ("[channel]", '[sweep]\n"system.snr" = [1]\n[channel]', r":19: system.snr: .* did you mean snr_db\?"),
        ("[channel]", "[sweep]\nsystem.antennas = [2, 0]\n[channel]", ":19: system.antennas: should be"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        load_study(write(tmp_path, SCENARIO.replace(old, new)))
    assert str(caught.value).startswith(str(tmp_path / "s.toml"))


@pytest.mark.parametrize("pasted", ["é\u00a0a", "e\u0301 a", " é  a ", "é a\u200b"])
def test_labels_that_look_alike_are_one_message(scenario, pasted):
    demand = load_study(scenario, {"requests": {1: [1, "é a"], 2: [pasted]}}).first.demand
    assert demand.messages[frozenset({1, 2})] == ("é a",)


def test_a_label_in_an_unknown_code_page_is_not_guessed(scenario):
    scenario.write_bytes(SCENARIO.replace("2 = [2, 3]", '2 = ["Ü", 3]').encode("cp1252"))
    with pytest.raises(InputError, match=":7: unknown code page; save the file as UTF-8"):
        load_study(scenario)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sweep.seed": range(101), "sweep.system.snr_db": range(100)}, "10,100 points; the limit is 10,000"),
        ({"sweep.seed": range(10), "slots": 10**7}, "200,000,000 designs"),
        ({"system.antennas": 1024, "system.subcarriers": 65536}, "GiB"),
        ({"requests": {k: [k] for k in range(12)}, "weights": {}, "channel": {"model": "iid"}}, "max_layers"),
    ],
)
def test_a_study_past_a_limit_is_refused(scenario, overrides, message):
    with pytest.raises(InputError, match=message):
        load_study(scenario, overrides)


def test_a_huge_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="at most 1 MiB"):
        load_study(write(tmp_path, SCENARIO + "#" * 2**20))


def test_several_swept_keys_make_a_grid(tmp_path):
    sweep = '[sweep]\n"system.snr_db" = [0, "20"]\nweights."1,2" = [1, 4]\n'
    points = load_study(write(tmp_path, SCENARIO + sweep)).points
    found = [(one.scenario.system.no, one.scenario.demand.weights[frozenset({1, 2})]) for one in points]
    assert found == [(1, 1), (1, 4), (0.01, 1), (0.01, 4)]
    assert points[-1].values == {"system.snr_db": 20, "weights.1,2": 4}


def test_setting_a_swept_key_ends_its_sweep():
    [point] = load_study("demo", {"system.snr_db": 7}).points
    assert (point.values, point.scenario.system.snr_db) == ({}, 7)


def test_an_override_can_remove_a_key():
    changes = {"system.snr_db": None, "system.power_w": 2, "system.noise_w": 1e-3, "link": None}
    [point] = load_study("demo", changes).points
    assert (point.scenario.system.power, point.scenario.system.no, point.scenario.link) == (2, 1e-3, None)
    assert len(load_study("paper-power", {"sweep": None, "system.power_w": 1}).points) == 1
    with pytest.raises(InputError, match=r"did you mean link\?"):
        load_study("demo", {"lnk": None})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-9", 1e-9),
        ("max-min", "max-min"),
        ("[grs, 1l-rs]", ["grs", "1l-rs"]),
        ("False", False),
        ("", None),
    ],
)
def test_values_on_the_command_line_need_no_quotes(text, value):
    assert parse_value(text) == value


def test_paths_start_at_the_scenario_or_for_a_shipped_one_at_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "own").mkdir()
    np.save(tmp_path / "own" / "h.npy", np.ones((3, 2, 4, 2)))
    np.save(tmp_path / "h.npy", np.ones((20, 3, 72, 4)))
    monkeypatch.chdir(tmp_path)
    file = {"channel": {"model": "file", "path": "h.npy"}}
    assert load_study(write(tmp_path / "own"), file).first.channel.path == str(tmp_path / "own" / "h.npy")
    assert load_study("starter", file).first.channel.path == str(tmp_path / "h.npy")


def test_a_channel_file_of_another_shape_is_described_and_never_transposed(scenario):
    np.savez(scenario.parent / "h.npz", H=np.ones((2, 4, 2, 3)))
    with pytest.raises(InputError, match=r"channel.axes: .* It holds 'H' \[2, 4, 2, 3\]"):
        load_study(scenario, {"channel": {"model": "file", "path": "h.npz"}})


def test_viewports_give_the_requests(scenario):
    view = {"directions_deg": {1: [0, 0], 2: [45, 0]}, "field_of_view_deg": [80, 80]}
    demand = load_study(scenario, {"requests": None, "viewports": view}).first.demand
    assert demand.messages[frozenset({1, 2})] == (13, 21)


def test_the_demos_units_weigh_as_many_as_their_tiles():
    demand = load_study("demo").first.demand
    assert demand.weights == {unit: len(tiles) for unit, tiles in demand.messages.items()}


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_shipped_scenario_survives_being_stored(name):
    for point in load_study(name).points:
        stored = Scenario.model_validate_json(point.scenario.model_dump_json())
        assert (stored.all_curves, stored.demand) == (point.scenario.all_curves, point.scenario.demand)


@pytest.mark.parametrize("name", [name for name in shipped_scenarios() if name.startswith("paper-")])
def test_the_papers_scenarios_have_its_setting(name):
    for point in load_study(name).points:
        demand, system = point.scenario.demand, point.scenario.system
        assert demand.requests == {1: (1, 4, 5, 7), 2: (2, 4, 6, 7), 3: (3, 5, 6, 7)}
        assert (system.subcarriers, system.subcarrier_spacing_hz, system.no) == (72, 30e3, 1e-9)
        assert point.scenario.slots == 100 or name == "paper-cccp"
        assert list(demand.weights.values()) == pytest.approx([1 / 7] * 7) or name == "paper-weighted"


def test_the_manual_names_every_key():
    manual = (Path(__file__).parents[3] / "docs" / "scenarios.md").read_text(encoding="utf-8")
    assert [key for key, _ in FIELDS if not re.search(rf"`\[*(\w+\.)?{key[-1]}\]*`", manual)] == []
