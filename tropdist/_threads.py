"""The threads that one process computes on. Results never depend on how many there are."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_limit = 0
_local = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit(threads: int) -> int:
    """Compute on this many threads (0: one per core). Returns the previous limit."""
    global _limit
    previous, _limit = _limit, threads
    return previous


def count() -> int:
    """The threads open to the caller. Work that is already on the pool stays on its thread."""
    return 1 if getattr(_local, "pooled", False) else _limit or cores()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits none of its threads."""
    return ThreadPoolExecutor(threads, "tropdist", lambda: setattr(_local, "pooled", True))


def ordered_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on the pool, with few results waiting at any time."""
    threads = count() if len(items) > 1 else 1
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(_pool(threads, os.getpid()).submit(function, item))
        if len(pending) > 2 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
