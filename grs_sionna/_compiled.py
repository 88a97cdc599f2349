"""The one place that says how kernels are compiled and cached."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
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
_methods: dict[str, dict[str, Callable[..., Any]]] = {}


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
    """Let kernels call a method of a `NamedTuple`. Methods of one name must have the same parameters."""
    name = method.__name__

    @wraps(method)
    def implementation(owner: Any, *arguments: Any) -> Callable[..., Any]:
        return _methods[name][f"{owner.instance_class.__qualname__}.{name}"]

    if name not in _methods:  # Numba takes the first of a name, whatever the tuple's class.
        overload_method(numba.types.BaseNamedTuple, name, jit_options={"_nrt": False, **_OPTIONS})(
            implementation
        )
    _methods.setdefault(name, {})[method.__qualname__] = method
    return method


def _compile(function: Kernel, **options: bool) -> Kernel:
    jit = partial(numba.njit, nogil=True, **_OPTIONS | options)
    name, digest = function.__qualname__, _digest(function.__module__)
    # Numba names the cache's files after the function. Under a name that outlives the source or Numba's
    # version, a write that stops between the index and the code would leave the old code in use.
    function.__qualname__ = f"{name}.{digest}.{numba.__version__}"
    try:
        kernel = jit(cache=True)(function)
    except (RuntimeError, OSError):  # With no folder to write to, each process compiles for itself.
        kernel = jit()(function)
    function.__qualname__ = kernel.__qualname__ = name
    with suppress(AttributeError):  # A Numba with other internals keeps its cache as it is.
        if folder := kernel.stats.cache_path:
            _remove_stale(Path(folder), Path(inspect.getfile(function)).stem, digest)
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
