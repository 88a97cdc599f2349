"""Letting several calls of the optimiser reuse each other's work. No result depends on it."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Shared = TypeVar("Shared")

_memory: ContextVar[dict[Hashable, Any] | None] = ContextVar("memory", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Within this block, calls on the same channel solve each nested scheme once."""
    outer = _memory.get()
    token = _memory.set({} if outer is None else outer)
    try:
        yield
    finally:
        _memory.reset(token)


def shared(make: Callable[[], Shared], *depends_on: Hashable | NDArray[Any]) -> Shared:
    """`make()`, or within `sharing` what it gave before for equal values of all that it depends on."""
    memory = _memory.get()
    if memory is None:
        return make()
    key = (make.__qualname__, *map(_fingerprint, depends_on))
    if key not in memory:
        memory[key] = make()
    return cast(Shared, memory[key])


def _fingerprint(value: Hashable | NDArray[Any]) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    return value
