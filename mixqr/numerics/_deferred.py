"""Arrays that are too large to keep, and that most fits never need whole.

An autoregression over T times has T columns of Z and a T x T covariance for each group. A fit uses one entry of each
row of Z, and none of those covariances. Whatever reads more gets an ordinary array.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mixqr.numerics._arrays import FloatArray, IntArray


class Deferred(NDArrayOperatorsMixin):
    """Stands in for `compute()`, which is called when an entry is first read."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[], FloatArray]) -> None:
        self.shape = shape
        self._compute = compute

    @cached_property
    def _whole(self) -> FloatArray:
        return self._compute()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return np.array(self._whole, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (each._whole if isinstance(each, Deferred) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __getitem__(self, index: Any) -> Any:
        return self._whole[index]

    def __len__(self) -> int:
        return self.shape[0]

    def __mul__(self, factor: Any) -> Any:
        if np.ndim(factor):
            return self._whole * factor
        return Deferred(self.shape, partial(np.multiply, self, factor))


class Indicators(Deferred):
    """A matrix whose row j is zero but for `values[j]` in the column `columns[j]`."""

    def __init__(self, columns: IntArray, values: FloatArray, width: int) -> None:
        super().__init__((columns.size, width), partial(_spread_out, columns, values, width))
        self.columns = columns
        self.values = values

    @staticmethod
    def of(Z: Any) -> "Indicators":
        """For a matrix with at most one entry in each row."""
        if isinstance(Z, Indicators):
            return Z
        return Indicators(np.abs(Z).argmax(axis=1), Z.sum(axis=1), Z.shape[1])

    def take(self, rows: IntArray, axis: int) -> Any:
        if axis:
            return self._whole.take(rows, axis)
        return Indicators(self.columns[rows], self.values[rows], self.shape[1])

    def __matmul__(self, A: Any) -> Any:
        if is_diagonal(A):
            return Indicators(self.columns, self.values * np.diag(A)[self.columns], self.shape[1])
        return self._whole @ A


def is_diagonal(A: FloatArray) -> bool:
    return A.ndim == 2 and len(A) == A.shape[1] and np.count_nonzero(A) == np.count_nonzero(np.diag(A))


def _spread_out(columns: IntArray, values: FloatArray, width: int) -> FloatArray:
    Z = np.zeros((columns.size, width))
    Z[np.arange(columns.size), columns] = values
    return Z
