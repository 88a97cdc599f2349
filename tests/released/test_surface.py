"""A program written against a release keeps working: the public surface may only grow."""

import json

import pytest

from tests.released import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in surface.HERE.glob("surface-*.json")}
each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


def accepts_the_same_calls(old, new):
    """Old parameters keep their kind, default and position, and new ones may be left out."""
    positional = [one for one in old if "POSITIONAL" in one]
    added = [one for one in new if one not in old]
    optional = all(" = " in one or " VAR_" in one for one in added)
    return new[: len(positional)] == positional and set(old) <= set(new) and optional


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, True),
        (lambda a, c=2, b=1, *, d=3: 0, False),
        (lambda a, b=2, *, d=3: 0, False),
        (lambda a, *, b=1, d=3: 0, False),
        (lambda a, b=1, *, d=3, e: 0, False),
        (lambda a, b=1, *, renamed=3: 0, False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(changed, compatible):
    old = surface.parameters(lambda a, b=1, *, d=3: 0)
    assert accepts_the_same_calls(old, surface.parameters(changed)) is compatible


@each_release
def test_python_names_and_signatures_stand(released):
    now = surface.python_names()
    assert released["python"].keys() - now.keys() == set()
    called = {name: old for name, old in released["python"].items() if old is not None}
    assert [name for name, old in called.items() if not accepts_the_same_calls(old, now[name])] == []


@each_release
def test_commands_and_flags_stand(released):
    assert set(released["command line"]) - set(surface.command_line()) == set()


@each_release
def test_scenario_keys_choices_and_defaults_stand(released):
    assert set(released["scenario keys"]) - set(surface.scenario_keys()) == set()


@each_release
@pytest.mark.slow
def test_result_columns_stand_in_their_places(released):
    now = surface.result_columns()
    assert {name: now[name][: len(old)] for name, old in released["columns"].items()} == released["columns"]


def test_every_public_name_is_pinned_or_listed_as_new():
    """So that nothing becomes public by accident. A release moves the list into a file of its own."""
    pinned = set().union(*map(surface.entries, RELEASES.values()))
    lines = (surface.HERE / "new.txt").read_text(encoding="utf-8").splitlines()
    assert surface.entries(surface.names()) - pinned == {line for line in lines if not line.startswith("#")}
