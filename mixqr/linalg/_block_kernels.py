"""Sparse Cholesky steps for `_blocks`.

The lower triangle is kept column by column in `values`: column c starts at `diagonal[c]`. The first
`heads.size` columns are sparse, with the rows `rows[heads[c]:][:length]`; the rest form a dense square.
A sparse column that another one names ends in exactly that one's later rows, so no entry is ever searched for.
"""

import math

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import kernel

# Unsigned indices spare numba a test for negative ones, which would double the cost of these loops.
_at = np.uintp


@kernel
def add_products(addresses: IntArray, Z: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """Add weights_j z_j z_j'. Z is (Q, n), and `addresses` (Q (Q + 1) / 2, n) follows its lower triangle."""
    pair = 0
    for a in range(Z.shape[0]):
        for b in range(a + 1):
            for row in range(weights.size):
                values[_at(addresses[pair, row])] += weights[row] * Z[a, row] * Z[b, row]
            pair += 1


@kernel
def row_covariances(addresses: IntArray, Z: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sigma z_j as (Q, n), and z_j' Sigma z_j, for the symmetric matrix Sigma in `values`."""
    cross, variances = np.zeros(Z.shape), np.zeros(Z.shape[1])
    pair = 0
    for a in range(Z.shape[0]):
        for b in range(a):
            for row in range(variances.size):
                entry = values[_at(addresses[pair, row])]
                cross[a, row] += entry * Z[b, row]
                cross[b, row] += entry * Z[a, row]
            pair += 1
        for row in range(variances.size):
            cross[a, row] += values[_at(addresses[pair, row])] * Z[a, row]
        pair += 1
    for a in range(Z.shape[0]):
        for row in range(variances.size):
            variances[row] += cross[a, row] * Z[a, row]
    return cross, variances


@kernel
def to_effects(index: IntArray, Z: FloatArray, by_row: FloatArray, size: int) -> FloatArray:
    """Z' v, where entry (a, j) of Z belongs to the effect `index[a, j]`."""
    out = np.zeros(size)
    for a in range(Z.shape[0]):
        for row in range(by_row.size):
            out[_at(index[a, row])] += Z[a, row] * by_row[row]
    return out


@kernel
def to_rows(index: IntArray, Z: FloatArray, effects: FloatArray) -> FloatArray:
    """Z u."""
    out = np.zeros(Z.shape[1])
    for a in range(Z.shape[0]):
        for row in range(out.size):
            out[row] += Z[a, row] * effects[_at(index[a, row])]
    return out


@kernel
def eliminate(diagonal: IntArray, heads: IntArray, rows: IntArray, values: FloatArray) -> None:
    """Factor the sparse columns in place, which leaves their Schur complement in the dense square."""
    for column in range(heads.size):
        first, head = diagonal[column], heads[column]
        length = diagonal[column + 1] - first
        values[first] = math.sqrt(values[first])
        for a in range(1, length):
            values[_at(first + a)] /= values[first]
        for b in range(1, length):
            other, entry = rows[head + b], values[first + b]
            if other < heads.size:
                values[_at(diagonal[other])] -= entry * entry
                base = diagonal[other + 1] - length
                for a in range(b + 1, length):
                    values[_at(base + a)] -= entry * values[_at(first + a)]
            else:
                base = diagonal[other] - other
                for a in range(b, length):
                    values[_at(base + rows[_at(head + a)])] -= entry * values[_at(first + a)]


@kernel
def forward(diagonal: IntArray, heads: IntArray, rows: IntArray, values: FloatArray, x: FloatArray) -> None:
    """The sparse columns' part of solving with the lower factor, in place."""
    for column in range(heads.size):
        first = diagonal[column]
        x[column] /= values[first]
        for a in range(1, diagonal[column + 1] - first):
            x[_at(rows[_at(heads[column] + a)])] -= values[_at(first + a)] * x[column]


@kernel
def backward(diagonal: IntArray, heads: IntArray, rows: IntArray, values: FloatArray, x: FloatArray) -> None:
    """The sparse columns' part of solving with the factor's transpose, in place."""
    for column in range(heads.size - 1, -1, -1):
        first, total = diagonal[column], x[column]
        for a in range(1, diagonal[column + 1] - first):
            total -= values[_at(first + a)] * x[_at(rows[_at(heads[column] + a)])]
        x[column] = total / values[first]


@kernel
def invert(diagonal: IntArray, heads: IntArray, rows: IntArray, values: FloatArray, out: FloatArray) -> None:
    """Takahashi's recursion: the inverse at the sparse columns' entries, given its dense square in `out`."""
    for column in range(heads.size - 1, -1, -1):
        first, head = diagonal[column], heads[column]
        length = diagonal[column + 1] - first
        for a in range(1, length):
            out[_at(first + a)] = 0.0
        for b in range(1, length):
            other, entry = rows[head + b], values[first + b]
            is_sparse = other < heads.size
            base = diagonal[other + 1] - length if is_sparse else diagonal[other] - other
            total = entry * out[diagonal[other]]
            for a in range(b + 1, length):
                known = out[_at(base + (a if is_sparse else rows[_at(head + a)]))]
                out[_at(first + a)] += entry * known
                total += values[_at(first + a)] * known
            out[first + b] += total
        reciprocal, total = 1 / values[first], 1.0
        for a in range(1, length):
            total += values[_at(first + a)] * out[_at(first + a)]
            out[_at(first + a)] *= -reciprocal
        out[first] = total * reciprocal * reciprocal


@kernel
def series_covariances(
    diagonal: IntArray, values: FloatArray, inverse: FloatArray, series: int, times: int
) -> FloatArray:
    """`invert`'s recursion carried on to every pair of times, as (series, times, times).

    The series are the first columns. Each names the next time, and then the other effects that its series meets.
    """
    out = np.empty((series, times, times))
    for one in range(series):
        for t in range(times - 1, -1, -1):
            first, end = diagonal[one * times + t], diagonal[one * times + t + 1]
            out[one, t, t] = inverse[first]
            for later in range(t + 1, times):
                shift = diagonal[one * times + later + 1] - end
                total = values[first + 1] * out[one, t + 1, later]
                for at in range(first + 2, end):
                    total += values[at] * inverse[at + shift]
                out[one, t, later] = out[one, later, t] = -total / values[first]
    return out
