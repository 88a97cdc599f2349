"""Everything that a user's program can rely on, as data.

`python -m tests.released.surface FILE` records it for a release. A recorded file is never written again.
"""

import csv
import dataclasses
import inspect
import json
import sys
import tempfile
from enum import Enum
from importlib import import_module
from itertools import chain
from pathlib import Path

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.study.scenario.schema import Scenario

HERE = Path(__file__).parent
MODULES = ("grs_sionna", "grs_sionna.fading", "grs_sionna.phy", "grs_sionna.plotting")
UNSTABLE = {"Link.send", "Loading.layout", "SICReceiver.listen", "JointReceiver.listen"}
"""Members whose docstrings said, when they were released, that they are not a stable interface."""
UNSTABLE |= {"SICReceiver.strategy", "JointReceiver.strategy"}  # Their type was never public.
UNSTABLE |= {"Link.frames", "Loading.orders", "LayerPrecoder.checked_beams"}
UNSTABLE |= {"SICReceiver.hear", "JointReceiver.hear", "Transmitter.send"}


def parameters(function):
    """Each parameter as "name kind" or "name kind = default"."""
    return [
        f"{one.name} {one.kind.name}" + ("" if one.default is one.empty else f" = {one.default!r}")
        for one in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """What a class of ours defines: name -> its parameters, or None for a value."""
    if issubclass(cls, Enum):
        return {f"{one.name}={one.value}": None for one in cls}
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {field.name: None for field in fields if not field.name.startswith("_")}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith("grs_sionna")]):
        for name in vars(base):
            if name in ("__init__", "__call__") or not name.startswith("_"):
                member = getattr(cls, name, None)
                found[name] = (
                    parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
                )
    return {name: found[name] for name in found if f"{cls.__name__}.{name}" not in UNSTABLE}


def python_names():
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": value for member, value in members(thing).items()}
            else:
                found[path] = parameters(thing)
    return found | returned_names()


def returned_names():
    """What programs read of objects whose classes they do not import."""
    from sionna.phy.ofdm import ResourceGrid

    link = grs.phy.AdaptiveLink(grs.Demand({1: [1]}), [[[1.0]]], ResourceGrid(14, 1, 30e3))
    [item], drop = link.run(0.01).items, link.start_drop()
    names = {f"item.{name}" for name in members(type(item)) if name != "__init__"}
    names |= {f"drop.{name}" for name in ("slot", "delivered", "backoff_db") if hasattr(drop, name)}
    return dict.fromkeys(sorted(names))


def command_line():
    flags = [
        " ".join([name, flag, choice]).strip()
        for name, command in main.commands.items()
        for parameter in command.params
        for flag in parameter.opts
        for choice in ["", *getattr(parameter.type, "choices", ())]
    ]
    return sorted([*flags, *(name for name, command in main.commands.items() if not command.params)])


def scenario_keys():
    """Each key, each of its named choices and its default, as lines of text."""
    schema = Scenario.model_json_schema()

    def walk(node, key):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], key)
        for option in [
            *chain(*(node.get(kind, ()) for kind in ("anyOf", "oneOf", "allOf"))),
            *filter(None, [node.get("items")]),
        ]:
            yield from walk(option, key)
        for choice in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"{key} may be {choice}"
        properties = node.get("properties", {})
        model = properties.get("model", {})
        for variant in model.get("enum", [model.get("const")]):
            for name, inner in properties.items():
                path = f"{key}({variant}).{name}" if variant else f"{key}.{name}".lstrip(".")
                yield path
                if not isinstance(inner.get("default", {}), dict):
                    yield f"{path} defaults to {json.dumps(inner['default'])}"
                yield from walk(inner, path)

    return sorted(set(walk(schema, "")))


def result_columns():
    with tempfile.TemporaryDirectory() as out:
        grs.run_study(HERE / "scenario-1.toml", out, overrides={"keep": ["slots"], "curves": []})
        tables = {path.name: path.read_text(encoding="utf-8") for path in sorted(Path(out).glob("*.csv"))}
    return {name: next(csv.reader(text.splitlines())) for name, text in tables.items()}


def entries(surface):
    """Each name, argument, flag, key and choice as a line of text. Defaults are left out."""
    lines = {*surface["python"], *surface["command line"], *surface["scenario keys"]}
    for name, arguments in surface["python"].items():
        lines |= {f"{name}({one.split()[0]})" for one in arguments or ()}
    return {line for line in lines if " defaults to " not in line}


def names():
    return {"python": python_names(), "command line": command_line(), "scenario keys": scenario_keys()}


if __name__ == "__main__":
    with Path(sys.argv[1]).open("x", encoding="utf-8") as file:
        print(json.dumps(names() | {"columns": result_columns()}, indent=1), file=file)
