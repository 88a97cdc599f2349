"""The order of the package's layers, and what stays unloaded."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import grs_sionna

ROOT = Path(grs_sionna.__file__).parent
ORDER = ["splitting", "fading", "optimizer", "phy", "study", "plotting", "cli"]


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def imports(path):
    """Everything that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield full if full in MODULES else node.module


IMPORTS = {name: set(imports(path)) for name, path in MODULES.items() if name != "grs_sionna"}


def rank(name):
    part = name.split(".")[1]
    if part == "__main__":
        return len(ORDER)
    return -1 if part.startswith("_") else ORDER.index(part)


def importers(*packages):
    return {name for name, used in IMPORTS.items() if any(other.split(".")[0] in packages for other in used)}


def test_imports_point_one_way():
    upward = [
        (name, other)
        for name, used in IMPORTS.items()
        for other in used & IMPORTS.keys()
        if rank(other) > rank(name)
    ]
    assert not upward


def test_no_import_cycles():
    ordered = TopologicalSorter(
        {name: used & IMPORTS.keys() for name, used in IMPORTS.items()}
    ).static_order()
    assert set(ordered) == set(IMPORTS)


def test_frameworks_have_one_home():
    assert importers("tensorflow", "torch") == {"grs_sionna.phy._backend"}
    assert {name.split(".")[1] for name in importers("sionna")} == {"phy"}
    assert {name.rpartition(".")[0] for name in importers("cvxpy")} == {"grs_sionna.optimizer.paper"}


@pytest.mark.parametrize(
    ("code", "also_unloaded"),
    [
        ("import grs_sionna", {"numba", "scipy"}),
        ("import grs_sionna as g; g.optimize(g.Demand({1: [1]}), [[[1]]], power=1, no=1)", {"matplotlib"}),
    ],
)
def test_heavy_packages_load_only_when_needed(code, also_unloaded):
    listing = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not set(listing.split()) & {"sionna", "tensorflow", "torch", "cvxpy", *also_unloaded}
