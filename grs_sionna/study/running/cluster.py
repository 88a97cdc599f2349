"""Running tasks on a Dask cluster, and saying in one line what is wrong with it."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.running.workers import Runner, unordered

_CLOSING_S = 2
_INSTALL = "install the same release on every machine of the cluster"


@contextmanager
def dask_workers(address: str) -> Iterator[Runner]:
    """The workers of a running Dask scheduler. They may come and go during the study."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask: install the extra, as in pip install ".[dask]"') from None
    with _without_dasks_log():
        try:
            client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        try:
            cluster = _Cluster(client, address)
            cluster.check()
            yield partial(unordered, client.get_executor(pure=False), cluster.num_workers)
        except distributed.KilledWorker:
            raise StudyStoppedError(
                "one task killed several Dask workers; they may lack memory, or grs-sionna"
            ) from None
        except Exception as error:
            lost = CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError
            # Dask raises errors of many types once it has lost the scheduler.
            if isinstance(error, lost) or client.status != "running":
                raise StudyStoppedError(f"the Dask scheduler at {address} is gone") from None
            raise
        finally:
            with suppress(OSError, CancelledError):
                client.close(timeout=_CLOSING_S)


class _Cluster:
    """Looks at a cluster for the faults that would otherwise show as a traceback, or as a silent wait."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked: set[str] = set()
        self._had_workers = True

        def has_package() -> bool:  # A local function travels by value, so it runs without the package.
            from importlib.util import find_spec

            return find_spec("grs_sionna") is not None

        self._has_package = has_package

    def check(self) -> None:
        """Refuse a scheduler, or a worker that has joined, without this package."""
        if not self._client.run_on_scheduler(self._has_package):
            raise InputError(f"the Dask scheduler at {self._address} lacks grs-sionna; {_INSTALL}")
        self._workers()

    def num_workers(self) -> int:
        count = len(self._workers())
        if self._had_workers and not count:
            logging.getLogger(__name__).warning(
                "The Dask scheduler at %s has no worker. Waiting for one to join.", self._address
            )
        self._had_workers = count > 0
        return count

    def _workers(self) -> set[str]:
        workers = set(self._ask(self._client.nthreads))
        if new := sorted(workers - self._checked):
            answers = self._ask(self._client.run, self._has_package, workers=new, on_error="ignore")
            if lacking := [worker for worker, found in answers.items() if not found]:
                raise InputError(f"the Dask worker at {lacking[0]} lacks grs-sionna; {_INSTALL}")
            self._checked.update(new)
        return workers

    def _ask(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a method of the client. Dask itself would keep calling a lost scheduler for half a minute."""

        async def call() -> Any:
            return await method(*arguments, **keywords)  # On the client's own loop it does not block.

        answer = asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)
        while not wait([answer], timeout=0.1).done:
            if self._client.status != "running":
                answer.cancel()
                raise CancelledError
        return answer.result()


@contextmanager
def _without_dasks_log() -> Iterator[None]:
    """Dask logs a traceback for each connection that it loses. The error that follows says it once."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
