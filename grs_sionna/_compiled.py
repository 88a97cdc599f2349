"""The one place that says how the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and infinity keep their meaning.

    Numba's cache notices changes to a kernel's own file only, so a kernel calls no kernel of another file.
    Without `forceinline`, a kernel that calls another rounds differently when fresh than when cached.
    """
    flags = {"reassoc", "contract", "arcp", "nsz"}
    jit = numba.njit(cache=True, fastmath=flags, error_model="numpy", nogil=True, forceinline=True)
    return cast(Kernel, jit(function))
