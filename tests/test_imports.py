"""The order of the package's layers, and what stays unloaded."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import grs_sionna

ROOT = Path(grs_sionna.__file__).parent
ORDER = [
    *("splitting", "files", "fading", "coding"),
    *("optimizer.design", "optimizer.axes", "optimizer.models", "optimizer.solver", "optimizer.schemes"),
    *("optimizer.request", "optimizer.formulation", "optimizer.paper", "optimizer"),
    *("link.config", "link.frame", "link.reports", "link.receiving", "link.adaptation", "link"),
    *("phy._backend", "phy.grid", "phy.channels", "phy.beamforming", "phy"),
    "plotting",
    *("study.errors", "study.scenario.tables", "study.scenario", "study.running", "study.results"),
    *("study.results.figures", "study.results.plots", "study"),
    *("cli", "__main__"),
]
"""A module takes the place of its longest match. The package's private helpers come before all."""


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
    inside = name.removeprefix("grs_sionna.")
    matches = [entry for entry in ORDER if f"{inside}.".startswith(f"{entry}.")]
    return -1 if inside.startswith("_") and not matches else ORDER.index(max(matches, key=len))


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


def test_every_package_has_its_place_and_its_description():
    for init in ROOT.rglob("__init__.py"):
        if init.parent != ROOT:
            assert module_name(init).removeprefix("grs_sionna.") in ORDER
            assert ast.get_docstring(ast.parse(init.read_text(encoding="utf-8")))


def test_no_two_files_share_a_name():
    names = Counter(path.stem for path in MODULES.values() if path.stem != "__init__")
    assert [name for name, times in names.items() if times > 1] == []


def test_no_import_cycles():
    ordered = TopologicalSorter(
        {name: used & IMPORTS.keys() for name, used in IMPORTS.items()}
    ).static_order()
    assert set(ordered) == set(IMPORTS)


def test_frameworks_have_one_home():
    assert importers("tensorflow", "torch") == {"grs_sionna.phy._backend"}
    outside = {name for name in importers("sionna") if not name.startswith("grs_sionna.phy")}
    assert outside == {"grs_sionna.link.frame.mcs_tables"}  # It reads NR's tables on first use.
    assert {name.rpartition(".")[0] for name in importers("cvxpy")} == {"grs_sionna.optimizer.paper"}


@pytest.mark.parametrize(
    ("code", "also_unloaded"),
    [
        ("import grs_sionna", {"numba", "scipy"}),
        ("import grs_sionna as g; g.optimize(g.Demand({1: [1]}), [[[1]]], power=1, no=1)", {"matplotlib"}),
    ],
)
@pytest.mark.slow
def test_heavy_packages_load_only_when_needed(code, also_unloaded):
    listing = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not set(listing.split()) & {"sionna", "tensorflow", "torch", "cvxpy", *also_unloaded}
