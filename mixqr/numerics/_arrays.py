"""Array types, scratch memory, and the threads of BLAS."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the controller looks for it)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]


def padded(values: FloatArray, known: BoolArray) -> FloatArray:
    """The values, with NaN put in along the last axis for the entries that are not `known`."""
    wide = np.full((*values.shape[:-1], known.size), np.nan)
    wide[..., known] = values
    return wide


def keep_scratch_memory() -> None:
    """Free one large block, which is never touched.

    glibc then keeps freed blocks up to that size for reuse. Until it has seen one, it hands every temporary
    array back to the system, and faulting the pages in again costs as much as the arithmetic.
    """
    np.empty(30_000_000, np.uint8)


# Keeping BLAS to one thread during a fit.
#
# After each product, OpenBLAS's threads spin for tens of milliseconds on the cores that the kernels need.
# Its sums also depend on how many threads it has.


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedLimit:
    """The limit is the process's, so the first of several fits sets it and the last lifts it."""

    def __init__(self) -> None:
        self._limit = ExitStack()
        self.reset()

    def reset(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.close()


serial_blas = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
