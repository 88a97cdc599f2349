import importlib.util
import sys

import numba
import pytest

KERNEL = "from grs_sionna._compiled import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it: with nothing but the disk's cache."""
    (tmp_path / "tiny.py").write_text(KERNEL)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def load():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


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
