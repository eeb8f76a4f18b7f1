"""Work on a few tasks at once: one compiled program seldom fills a CPU, and the host waits for each.

Tasks that run together must not factorise batches of matrices. jaxlib 0.10 spreads such a batch over the
CPU's thread pool and waits for it there, so two of them can fill the pool with waiting threads, for ever.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_MOST = 4
_own = threading.local()


def cores() -> list[int]:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def spare_threads() -> int:
    """How many are worth starting here: none within another."""
    return 1 if hasattr(_own, "abandoned") else min(len(cores()), _MOST)


def in_order(work: Callable[[int], Result], tasks: Iterable[int], threads: int) -> Generator[Result]:
    """Each task's result. Only `threads` run ahead of the one that is asked for, which bounds the memory."""
    if threads < 2:
        yield from map(work, tasks)
        return
    abandoned, waiting = threading.Event(), deque[Future[Result]]()
    with ThreadPoolExecutor(threads, initializer=lambda: setattr(_own, "abandoned", abandoned)) as pool:
        try:
            for task in tasks:
                waiting.append(pool.submit(work, task))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            abandoned.set()


def stop_if_abandoned() -> None:
    """Long work calls this often, so that Ctrl-C or an error need not wait for it."""
    if hasattr(_own, "abandoned") and _own.abandoned.is_set():
        raise CancelledError
