"""The one place that says how kernels are compiled and cached."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import overload_method, register_jitable

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_PACKAGE = __name__.partition(".")[0]
# Without `forceinline`, a kernel that calls another rounds differently when fresh than when cached.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    return _compile(function)


def in_place(function: Kernel) -> Kernel:
    """`compiled`, for a kernel that makes no array. It counts no references, which would slow its loops."""
    return _compile(function, _nrt=False)


def outermost(function: Kernel) -> Kernel:
    """`in_place`, for a large kernel that no other calls. It compiles in half the time."""
    return _compile(function, _nrt=False, forceinline=False)


def also_in_kernels(function: Kernel) -> Kernel:
    """Leave a function as it is for Python, and let kernels call it by copying its text into theirs.

    Numba optimises a kernel again with each caller, which would take a minute for the solver's nested loops.
    """
    vars(function).update(py_func=function, targetoptions={"inline": "always"})
    return cast(Kernel, register_jitable(function))


def kernel_method(method: Kernel) -> Kernel:
    """Let kernels call a method of a `NamedTuple`. No two such methods may share a name."""

    @wraps(method)
    def implementation(*arguments: Any) -> Kernel:
        return method

    overload_method(numba.types.BaseNamedTuple, method.__name__, jit_options={"_nrt": False, **_OPTIONS})(
        implementation
    )
    return method


def _compile(function: Kernel, **options: bool) -> Kernel:
    kernel = numba.njit(nogil=True, **_OPTIONS | options)(function)
    with suppress(RuntimeError, OSError):  # With no folder to write to, each process compiles for itself.
        kernel._cache = _Cache(function)
    return cast(Kernel, kernel)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, which also notices changes to the files that a kernel calls, and survives damage."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _digest(function.__module__)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a cut file can raise almost anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk or a damaged index only costs the next process its time.
            super().save_overload(sig, data)


@cache
def _digest(name: str) -> str:
    """A hash of a module's source, and of the package's modules that it has taken kernels from."""
    module = sys.modules[name]
    digest = hashlib.sha256(inspect.getsource(module).encode())
    homes = {
        x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", "") for x in vars(module).values()
    }
    for home in sorted(home for home in homes - {name} if str(home).startswith(f"{_PACKAGE}.")):
        if "numba" in vars(sys.modules[home]) or {compiled, in_place} & _functions(home):
            digest.update(_digest(home).encode())
    return digest.hexdigest()


def _functions(name: str) -> set[Callable[..., Any]]:
    return set(filter(inspect.isfunction, vars(sys.modules[name]).values()))
