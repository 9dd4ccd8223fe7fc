"""Spread a kernel over the cores."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")

# Handing work to a thread costs about as much as this many searches, or rows of plain arithmetic.
_MIN_SEARCHES = 1000
MIN_ROWS = 4000
# More threads than this wait on the serial stages.
_MAX_DEFAULT_WORKERS = 8

_thread_ids: list[int] = []


class Workers:
    """Threads, which run side by side since kernels and HiGHS release the GIL."""

    def __init__(self, count: int = 1) -> None:
        """A count of 0 means one for each core."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.count = count or min(cores, _MAX_DEFAULT_WORKERS)

    def over_range(self, task: Callable[[int, int], T], end: int, first: int = 0, least: int = 0) -> list[T]:
        """`task(first, end)` for consecutive parts of a range. Its effect must not depend on the cuts.

        A part has at least `least` items, by default enough searches to be worth a thread.
        """
        items = end - first
        parts = 1 if self.count == 1 else max(1, min(4 * self.count, items // (least or _MIN_SEARCHES)))
        bounds = list(pairwise(first + items * part // parts for part in range(parts + 1)))
        return self.each(lambda part: task(*bounds[part]), parts)

    def each(self, task: Callable[[int], T], count: int) -> list[T]:
        """`task(k)` for each k below `count`, in any order, on this thread and the pool's."""
        results: dict[int, T] = {}
        queue = reversed(range(count))  # The tracker's heaviest items come last.

        def drain() -> None:
            for k in queue:
                results[k] = task(k)

        if min(self.count, count) > 1:
            _keep_pool_off_this_core()
        helpers = [_pool(self.count - 1).submit(drain) for _ in range(min(self.count, count) - 1)]
        try:
            drain()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return [results[k] for k in range(count)]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Shared by all trackers, so that threads do not grow with feeds."""
    return ThreadPoolExecutor(threads, "spaam-worker", lambda: _thread_ids.append(threading.get_native_id()))


def _keep_pool_off_this_core() -> None:
    """Linux tends to wake a thread on its waker's core, above all in a virtual machine.

    Tasks of a few milliseconds end before it spreads them out, and two threads are then no faster than one.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            others = os.sched_getaffinity(0) - {_libc().sched_getcpu()}
            for thread_id in _thread_ids if others else ():
                os.sched_setaffinity(thread_id, others)


def _forget_pools() -> None:
    _pool.cache_clear()
    _thread_ids.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_pools)  # A child has none of its parent's threads.


@cache
def _libc() -> ctypes.PyDLL:
    return ctypes.PyDLL(None)
