import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numba
import pytest
from numba.core import caching, dispatcher

import grs_sionna
from grs_sionna import _compiled, _first_call
from grs_sionna._first_call import NOTICE

KERNEL = """
from grs_sionna._compiled import compiled
{imports}

@compiled
def double(x):
    return {factor} * x
"""


def write_kernel(folder, factor=2, imports=""):
    (folder / "tiny.py").write_text(KERNEL.format(factor=factor, imports=imports))


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it: with nothing but the disk's cache."""
    write_kernel(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(grs_sionna, "__path__", [*grs_sionna.__path__, str(tmp_path)])

    def forget():
        for file in tmp_path.glob("*.py"):
            sys.modules.pop(f"grs_sionna.{file.stem}", None)
            vars(grs_sionna).pop(file.stem, None)
        _compiled._digest.cache_clear()
        _compiled._remove_stale.cache_clear()
        importlib.invalidate_caches()

    def load():
        forget()
        return importlib.import_module("grs_sionna.tiny").double

    yield load
    forget()


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_or_cut_cache_file_is_compiled_again_and_mended(tmp_path, fresh_kernel, suffix, share):
    fresh_kernel()(1)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for is_cached in (False, True):
        kernel = fresh_kernel()
        assert kernel(21) == 42
        assert bool(kernel.stats.cache_hits) == is_cached


def test_a_kernel_compiles_with_no_folder_to_write_to(tmp_path, monkeypatch, fresh_kernel):
    # A file in each folder's place stops root too, which permissions do not.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__" / "home"))
    assert fresh_kernel()(21) == 42
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_failed_write_after_an_upgrade_does_not_bring_the_old_kernel_back(
    tmp_path, monkeypatch, fresh_kernel
):
    fresh_kernel()(1)
    write_kernel(tmp_path, factor=30)
    monkeypatch.setattr(Path, "unlink", Mock(side_effect=PermissionError))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", Mock(side_effect=OSError("disk full")))
    assert [fresh_kernel()(1) for _ in range(2)] == [30, 30]


def test_the_files_of_older_sources_are_removed(tmp_path, fresh_kernel):
    fresh_kernel()(1)
    neighbour = tmp_path / "__pycache__" / "other.double-4.py311.nbi"
    old = set(neighbour.parent.iterdir())
    neighbour.touch()
    write_kernel(tmp_path, factor=30)
    fresh_kernel()(1)
    now = set(neighbour.parent.iterdir())
    assert neighbour in now
    assert len(now - old) == len(now) == len(old) + 1


@pytest.mark.parametrize(
    ("imports", "factor", "value"),
    [
        ("from grs_sionna.sizes import SIZE", "SIZE", "{}"),
        ("from grs_sionna import sizes", "sizes.SIZE", "{}"),
        ("from grs_sionna.sizes import SIZE", "SIZE[1][2000]", "(0, np.pad([{}], 2000))"),
        ("from grs_sionna.middle import size", "size()", "{}"),
    ],
)
def test_only_a_change_to_an_imported_constant_compiles_again(tmp_path, fresh_kernel, imports, factor, value):
    write_kernel(tmp_path, factor, imports)
    header = "from grs_sionna._compiled import compiled\nfrom grs_sionna.sizes import SIZE\n"
    (tmp_path / "middle.py").write_text(f"{header}@compiled\ndef size():\n    return SIZE\n")
    for size, remark, is_cached in ((2, "", False), (2, "# An edit.", True), (3, "", False)):
        (tmp_path / "sizes.py").write_text(f"import numpy as np\nSIZE = {value.format(size)}\n{remark}")
        kernel = fresh_kernel()
        assert (kernel(1), bool(kernel.stats.cache_hits)) == (size, is_cached)


@pytest.mark.parametrize("gone", [(caching.Cache, "flush"), (dispatcher.Dispatcher, "stats")])
def test_a_numba_with_other_internals_caches_and_notices_changes(tmp_path, monkeypatch, fresh_kernel, gone):
    monkeypatch.setattr(*gone, property(Mock(side_effect=AttributeError)))
    write_kernel(tmp_path, "SIZE", "from grs_sionna.sizes import SIZE")
    for size, is_cached in ((2, False), (2, True), (3, False)):
        (tmp_path / "sizes.py").write_text(f"SIZE = {size}")
        kernel = fresh_kernel()
        assert (kernel(1), bool(kernel._cache_hits)) == (size, is_cached)


def run_main(folder):
    """In a process of its own, whose cache is in the folder."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, str(folder / "main.py")]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True, timeout=120)


WORKERS = """
import multiprocessing
from grs_sionna._compiled import compiled

@compiled
def double(x):
    return 2 * x

@compiled
def quadruple(x):
    return double(double(x))

def work(barrier):
    barrier.wait()
    assert (quadruple(1), double(1)) == (4, 2)
    print(len(quadruple.stats.cache_misses) + len(double.stats.cache_misses), flush=True)

if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(2)
    for worker in [context.Process(target=work, args=(barrier,)) for _ in range(2)]:
        worker.start()
    for worker in multiprocessing.active_children():
        worker.join()
"""


@pytest.mark.slow
def test_workers_compile_each_kernel_once_and_say_so_once(tmp_path):
    (tmp_path / "main.py").write_text(WORKERS)
    for num_compiled, notice in ((2, f"{NOTICE}\n"), (0, "")):
        done = run_main(tmp_path)
        assert (sum(map(int, done.stdout.split())), done.stderr) == (num_compiled, notice)


def test_a_kernel_that_only_kernels_call_is_not_compiled_by_itself(tmp_path, fresh_kernel):
    write_kernel(tmp_path, "two()", "@compiled\ndef two():\n    return 2")
    assert fresh_kernel()(21) == 42
    assert [file.name.split(".")[1] for file in tmp_path.rglob("*.nbc")] == ["double"]


def test_a_lock_that_is_never_released_only_delays(tmp_path, monkeypatch):
    monkeypatch.setattr(_first_call, "_LONGEST_WAIT_S", 0.05)
    monkeypatch.setattr(_first_call.time, "sleep", sleep := Mock())
    with _first_call.in_turn(tmp_path / "lock"):
        assert not sleep.called
        with _first_call.in_turn(tmp_path / "lock"):
            assert sleep.called
