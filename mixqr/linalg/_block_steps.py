"""The block Cholesky factor from inside a compiled loop.

A dense matrix of order d is a flat array whose entry (a, b), with a <= b, is at `a * d + b`.
"""

import math
from typing import NamedTuple

from mixqr.linalg._block_kernels import add_products, backward, eliminate, forward
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import loop_step


class PatternArrays(NamedTuple):
    """A `BlockPattern` as compiled code sees it. A matrix of this pattern is an array of `entries` values.

    Effects a <= b of one group meet at `diagonal[a] + b - a`. The last `dense` effects form a dense matrix.
    """

    diagonal: IntArray
    heads: IntArray
    rows: IntArray
    addresses: IntArray
    effects: IntArray
    dense: int
    entries: int


@loop_step
def factor_dense(values: FloatArray, d: int) -> None:
    """Cholesky's factor, in place."""
    for a in range(d):
        pivot_row = values[a * d + a : (a + 1) * d]
        for k in range(a):
            earlier = values[k * d + a : (k + 1) * d]
            entry = earlier[0]
            for b in range(pivot_row.size):
                pivot_row[b] -= entry * earlier[b]
        reciprocal = 1 / math.sqrt(pivot_row[0])
        for b in range(pivot_row.size):
            pivot_row[b] *= reciprocal


@loop_step
def forward_dense(values: FloatArray, x: FloatArray) -> None:
    """Solve with the lower factor, in place."""
    d = x.size
    for a in range(d):
        x[a] /= values[a * d + a]
        for b in range(a + 1, d):
            x[b] -= values[a * d + b] * x[a]


@loop_step
def backward_dense(values: FloatArray, x: FloatArray) -> None:
    """Solve with the lower factor's transpose, in place."""
    d = x.size
    for a in range(d - 1, -1, -1):
        total = x[a]
        for b in range(a + 1, d):
            total -= values[a * d + b] * x[b]
        x[a] = total / values[a * d + a]


@loop_step
def fill_blocks(pattern: PatternArrays, Z: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """Set `values` to Z' W Z."""
    for at in range(values.size):
        values[at] = 0.0
    add_products(pattern.addresses, Z, weights, values)


@loop_step
def factor_blocks(pattern: PatternArrays, values: FloatArray) -> None:
    """Cholesky's factor, in place."""
    eliminate(pattern.diagonal, pattern.heads, pattern.rows, values)
    factor_dense(values[values.size - pattern.dense**2 :], pattern.dense)


@loop_step
def forward_blocks(pattern: PatternArrays, values: FloatArray, x: FloatArray) -> None:
    """Solve with the lower factor, in place."""
    forward(pattern.diagonal, pattern.heads, pattern.rows, values, x)
    forward_dense(values[values.size - pattern.dense**2 :], x[pattern.heads.size :])


@loop_step
def backward_blocks(pattern: PatternArrays, values: FloatArray, x: FloatArray) -> None:
    """Solve with the lower factor's transpose, in place."""
    backward_dense(values[values.size - pattern.dense**2 :], x[pattern.heads.size :])
    backward(pattern.diagonal, pattern.heads, pattern.rows, values, x)


@loop_step
def expand_blocks(pattern: PatternArrays, values: FloatArray, out: FloatArray, d: int) -> None:
    """Copy the entries to the leading corner of a dense matrix of order d."""
    sparse = pattern.heads.size
    for a in range(sparse):
        for k in range(pattern.diagonal[a + 1] - pattern.diagonal[a]):
            out[a * d + pattern.rows[pattern.heads[a] + k]] = values[pattern.diagonal[a] + k]
    for a in range(sparse, sparse + pattern.dense):
        for b in range(a, sparse + pattern.dense):
            out[a * d + b] = values[pattern.diagonal[a] + b - a]
