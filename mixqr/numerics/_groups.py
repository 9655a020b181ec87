"""Rows gathered by group."""

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import kernel


def group_starts(codes: IntArray, n_groups: int) -> IntArray:
    """Where each group begins once rows are sorted by group, with the number of rows at the end."""
    return np.concatenate([[0], np.cumsum(np.bincount(codes, minlength=n_groups))])


def group_order(codes: IntArray, starts: IntArray) -> IntArray | slice:
    """An index that sorts rows by group, keeping their order within it; a slice if they are sorted."""
    return slice(None) if np.all(codes[1:] >= codes[:-1]) else _counting_order(codes, starts[:-1].copy())


def group_parents(codes: IntArray, n_groups: int, outer: IntArray) -> IntArray | None:
    """For each group, the `outer` code that all its rows share; None if the groups are not nested in those."""
    parents = np.empty(n_groups, dtype=np.intp)
    parents[codes] = outer
    return parents if np.array_equal(parents[codes], outer) else None


def take_rows(array: FloatArray, rows: IntArray | slice) -> FloatArray:
    """`array[rows]`, C-contiguous and writable, so that every kernel needs only one compiled version."""
    taken = array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)
    return np.require(taken, np.float64, ["C", "W"])


@kernel
def _counting_order(codes: IntArray, free: IntArray) -> IntArray:
    order = np.empty(codes.size, np.intp)
    for row in range(codes.size):
        order[free[codes[row]]] = row
        free[codes[row]] += 1
    return order


@kernel
def group_products(starts: IntArray, X: FloatArray, R: FloatArray, factors: FloatArray) -> FloatArray:
    """sum_j factors_j x_j r_j' for each group. Group i has the rows `starts[i]:starts[i + 1]`."""
    out = np.zeros((starts.size - 1, X.shape[1], R.shape[1]))
    for group in range(starts.size - 1):
        for row in range(starts[group], starts[group + 1]):
            for a in range(X.shape[1]):
                scaled = factors[row] * X[row, a]
                for b in range(R.shape[1]):
                    out[group, a, b] += scaled * R[row, b]
    return out


@kernel
def group_sums(starts: IntArray, X: FloatArray, factors: FloatArray) -> FloatArray:
    """sum_j factors_j x_j for each group, as (groups, p)."""
    out = np.zeros((starts.size - 1, X.shape[1]))
    for group in range(starts.size - 1):
        for row in range(starts[group], starts[group + 1]):
            for a in range(X.shape[1]):
                out[group, a] += factors[row] * X[row, a]
    return out


def weighted_means(X: FloatArray, codes: IntArray, weights: FloatArray) -> FloatArray:
    """Each group's means, as (groups, p). That of a column which is constant in the group has no rounding error."""
    totals = np.bincount(codes, weights)
    means = np.empty((totals.size, X.shape[1]))
    means[codes] = X
    for mean, column in zip(means.T, X.T, strict=True):
        mean += np.bincount(codes, weights * (column - mean[codes])) / totals
    return means
