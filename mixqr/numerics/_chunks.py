"""Work cut into chunks, and run on threads or on joblib's workers."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

from mixqr.numerics._arrays import IntArray, serial_blas

Item = TypeVar("Item")
Output = TypeVar("Output")

# A thread is worth starting for the smaller number; the larger keeps a chunk in the processor's cache.
_FEWEST_ROWS, _MOST_ROWS = 10_000, 20_000
MOST_FLOATS = 2_000_000


def group_chunks(
    starts: IntArray, floats_per_group: int, cuts: Iterable[int] = (), fewest: int = _FEWEST_ROWS
) -> list[slice]:
    """Slices of whole groups with about equally many rows, which also end at `cuts`.

    Group i has the rows `starts[i]:starts[i + 1]`.
    """
    groups, rows = starts.size - 1, int(starts[-1])
    pieces = max(1, min(rows // fewest, 4), rows // _MOST_ROWS // 2 * 2)
    by_rows = np.searchsorted(starts, np.arange(1, pieces) * (rows / pieces))
    by_memory = range(0, groups, max(1, MOST_FLOATS // floats_per_group))
    return [
        slice(*pair) for pair in pairwise(sorted({*by_rows.tolist(), *by_memory, *map(int, cuts), groups}))
    ]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    """Kept for the process, since a new thread takes milliseconds to reach an idle core."""
    return ThreadPoolExecutor(os.cpu_count(), "mixqr")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_threads(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """`map`, in order. The caller works too, so a busy pool only slows it."""
    results: dict[int, Output] = {}
    pending = enumerate(items)

    def work() -> None:
        for at, item in pending:
            results[at] = function(item)

    helpers = [_pool().submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        deque(pending, 0)  # after an error or an interrupt, nothing new is begun
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[at] for at in range(len(items))]


def map_jobs(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    workers: int,
    done: Callable[[int], None] | None = None,
) -> list[Output]:
    """`map`, in order, on threads unless the caller has chosen a backend. `done` is told how many have finished.

    The function and the items must survive pickling, and a job's result must not depend on where it runs.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # The `multiprocessing` backend gives its results only when it has them all.
    return_as = "generator" if get_active_backend(prefer="threads")[0].supports_return_generator else "list"
    parallel = Parallel(n_jobs=min(workers, len(items)) or 1, prefer="threads", return_as=return_as)
    results = []
    for result in parallel(delayed(_run)(function, item) for item in items):
        results.append(result)
        if done is not None:
            done(len(results))
    return results


def _run(function: Callable[[Item], Output], item: Item) -> Output:
    with serial_blas():
        return function(item)
