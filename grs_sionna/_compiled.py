"""The one place that says how kernels are compiled and cached."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from grs_sionna._first_call import in_turn
from grs_sionna._linking import METHODS, Callee, LeanPipeline, Pipeline

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_PACKAGE = __name__.partition(".")[0]
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
_IN_PLACE = _OPTIONS | {"_nrt": False}
_LARGE = _IN_PLACE | {"forceinline": False}


def compiled(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    return _compile(function, _OPTIONS, Pipeline)


def in_place(function: Kernel) -> Kernel:
    """`compiled`, for a kernel that makes no array. It counts no references, which would slow its loops."""
    return _compile(function, _IN_PLACE, Pipeline)


def outermost(function: Kernel) -> Kernel:
    """`in_place`, for a large kernel that no other calls."""
    return _compile(function, _LARGE, Pipeline)


def as_written(function: Kernel) -> Kernel:
    """`in_place`, for loops that are short or work on vectors already.

    They are neither unrolled nor vectorised, and callers need not copy them, so they compile much sooner.
    """
    return _compile(function, _LARGE, LeanPipeline)


def also_in_kernels(function: Kernel) -> Kernel:
    """Leave a function as it is for Python, and let kernels call it. It must make no array."""
    vars(function)["_numba_type_"] = Callee(function, _LARGE)
    return function


def kernel_method(method: Kernel) -> Kernel:
    """`also_in_kernels`, for a method of a `NamedTuple`."""
    METHODS[method.__module__, method.__qualname__] = Callee(method, _IN_PLACE)
    return method


class _Dispatcher(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. While one process compiles it, the others wait for the cache."""

    lock: Path | None = None

    @property
    def _numba_type_(self) -> Any:
        return self.py_func._numba_type_

    def compile(self, signature: Any) -> Any:
        with in_turn(self.lock) if self.lock else nullcontext():
            return super().compile(signature)


def _compile(function: Kernel, options: dict[str, Any], pipeline: type[Pipeline]) -> Kernel:
    if numba.config.DISABLE_JIT:
        return function
    vars(function)["_numba_type_"] = Callee(function, options)
    options = {"nopython": True, "nogil": True, **options}
    kernel = _Dispatcher(function, targetoptions=options, pipeline_class=pipeline)
    name, digest = function.__qualname__, _digest(function.__module__)
    # Numba names the cache's files after the function. Under a name that outlives the source or Numba's
    # version, a write that stops between the index and the code would leave the old code in use.
    function.__qualname__ = f"{name}.{digest}.{numba.__version__}"
    with suppress(RuntimeError, OSError):  # With no folder to write to, each process compiles for itself.
        kernel.enable_caching()
    function.__qualname__ = name
    with suppress(AttributeError):  # A Numba with other internals keeps its cache as it is.
        if folder := kernel.stats.cache_path:
            module = Path(inspect.getfile(function)).stem
            kernel.lock = Path(folder, f"{module}.{name}.{digest}.nbi.lock")
            _remove_stale(Path(folder), module, digest)
            _survive_damage(kernel._cache)
    return cast(Kernel, kernel)


@cache
def _remove_stale(folder: Path, module: str, digest: str) -> None:
    with suppress(OSError):
        for file in folder.glob(f"{module}.*.nb[ic]*"):
            if digest not in file.name:
                file.unlink(missing_ok=True)


def _survive_damage(disk_cache: Any) -> None:
    """Make a cut file or a full disk cost only the time to compile."""
    load, save, flush = disk_cache.load_overload, disk_cache.save_overload, disk_cache.flush

    def load_or_forget(*arguments: Any, **keywords: Any) -> Any:
        try:
            return load(*arguments, **keywords)
        except Exception:  # Unpickling a cut file can raise almost anything.
            with suppress(OSError):
                flush()
            return None

    def save_if_possible(*arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):
            save(*arguments, **keywords)

    disk_cache.load_overload, disk_cache.save_overload = load_or_forget, save_if_possible


@cache
def _digest(name: str) -> str:
    """A hash of a module's source and constants, and of what it has taken from the package's other modules.

    Modules without kernels count only by their constants, so that most edits compile nothing again.
    """
    module = sys.modules[name]
    parts = [inspect.getsource(module), _constants(module)]
    for home in sorted(home for home in _homes(module) - {name} if home.startswith(f"{_PACKAGE}.")):
        other = sys.modules[home]
        if any(one == __name__ or one.startswith("numba") for one in _homes(other)):
            parts.append(_digest(home))
        elif any(value is other for value in vars(module).values()):
            parts.append(_constants(other))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _homes(module: ModuleType) -> set[str]:
    """The modules that this one has imported, or has taken functions or classes from."""
    values = vars(module).values()
    return {x.__name__ if inspect.ismodule(x) else str(getattr(x, "__module__", "")) for x in values}


def _constants(module: ModuleType) -> str:
    """Numba copies the values of these into the code, whichever module they came from."""
    return repr({name: _frozen(value) for name, value in vars(module).items() if name.isupper()})


def _frozen(value: object) -> object:
    """The whole of a value that a kernel can read, in a form that prints alike in every process."""
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple):
        return [_frozen(item) for item in value]
    return value if isinstance(value, int | float | complex | str | bytes) else None
