"""Independent jobs, such as replicates, folds and chains, on whatever joblib backend is active."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mixqr.numerics._blas import serial_blas

Item = TypeVar("Item")
Output = TypeVar("Output")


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
