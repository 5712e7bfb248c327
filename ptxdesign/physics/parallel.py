"""Shares the tiles of a sweep among the cores, so that the sum is the same on any number of them."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba

# The work is always cut into this many lots, and their results are added in order.
LOTS = 8


def thread_count() -> int:
    """Numba's own setting, NUMBA_NUM_THREADS, which is one a core unless it is set."""
    return min(LOTS, int(vars(numba.config)["NUMBA_NUM_THREADS"]))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(LOTS - 1, thread_name_prefix="ptxdesign")


def in_lots(work: Callable[[int, int], None]) -> None:
    """Call `work(first, end)` on ranges that cover the lots. It must release the GIL to gain anything."""
    threads = thread_count()
    edges = [LOTS * number // threads for number in range(threads + 1)]
    others = [_pool(os.getpid()).submit(work, edges[n], edges[n + 1]) for n in range(1, threads)]
    try:
        work(edges[0], edges[1])
    finally:
        for other in others:
            other.result()
