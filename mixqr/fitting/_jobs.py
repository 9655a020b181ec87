"""Where independent fits run."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from mixqr.model._problem import Problem
from mixqr.numerics._arrays import serial_blas
from mixqr.numerics._chunks import map_jobs

Item = TypeVar("Item")
Output = TypeVar("Output")

# Smaller fits spend their time in Python, where threads only queue; larger ones keep every thread busy themselves.
_FEWEST_ROWS, _MOST_ROWS = 4000, 200_000


def map_fits(
    function: Callable[[int, Item], Output],
    items: Sequence[Item],
    problem: Problem,
    done: Callable[[int], None],
) -> list[Output]:
    """`function(threads, item)` for each item, where each call is a fit about as large as `problem`.

    They go to joblib if the caller has chosen one of its backends, or if threads would pay.
    """
    threads = problem.threads
    if len(items) > 1 and (
        _has_backend() or (threads > 1 and _FEWEST_ROWS <= len(problem.design.y) <= _MOST_ROWS)
    ):
        return map_jobs(partial(function, max(threads // len(items), 1)), items, threads, done)
    results = []
    with serial_blas():
        for item in items:
            results.append(function(threads, item))
            done(len(results))
    return results


def _has_backend() -> bool:
    if "joblib" not in sys.modules:  # importing it would take longer than a small fit
        return False
    from joblib.parallel import ThreadingBackend, get_active_backend

    return type(get_active_backend(prefer="threads")[0]) is not ThreadingBackend


def silent(activity: str, done: int | None = None, total: int | None = None) -> None:
    """The progress of one fit among many is not shown."""
