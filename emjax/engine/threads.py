"""Runs tasks side by side.

XLA spreads one small operation over a CPU's cores poorly, so whole blocks are spread instead.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from emjax.core.runtime import device, settings

T = TypeVar("T")

_MOST_THREADS = 8


def n_threads() -> int:
    """How many blocks may run at once."""
    if not device.is_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def start(task: Callable[[], T], *, role: str = "work") -> "concurrent.futures.Future[T]":
    """Begin ``task`` on another thread. Tasks of one ``role`` never wait for those of another."""
    return _executor(role, os.getpid()).submit(settings.for_another_thread(task))


def perform(
    tasks: Sequence[Callable[[], T]], together: bool, on_failure: Callable[[], Any] = lambda: None
) -> list[T]:
    """The results of ``tasks``, run side by side if ``together``. None is left running."""
    if not together or len(tasks) < 2:
        return [task() for task in tasks]
    futures = [start(task) for task in tasks]
    try:
        return [future.result() for future in futures]
    except BaseException:
        on_failure()
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise


@functools.cache
def _executor(role: str, process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(n_threads(), thread_name_prefix=f"emjax-{role}")
