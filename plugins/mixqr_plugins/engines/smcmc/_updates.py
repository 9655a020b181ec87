"""The four ways to draw `Theta = (beta, b)` given everything else. Each leaves b in `scratch.b`.

`gain` multiplies the regression's weights and target: with normal errors their products are computed once.
"""

import math

import numpy as np

from mixqr.linalg import (
    PatternArrays,
    backward_blocks,
    backward_dense,
    expand_blocks,
    factor_blocks,
    factor_dense,
    fill_blocks,
    forward_blocks,
    forward_dense,
)
from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import Coefficients, Columns, Regression, RowArrays, Scratch, State

_at = np.uintp  # spares numba a test for negative indices


@loop_step
def dot(left: FloatArray, right: FloatArray) -> float:
    total = 0.0
    for at in range(left.size):
        total += left[at] * right[at]
    return total


@loop_step
def transform(columns: Columns, A: FloatArray, effects: FloatArray, out: FloatArray) -> None:
    """A times each group's effects."""
    for a in range(columns.low.size):
        first, stride, low, high = columns.first[a], columns.stride[a], columns.low[a], columns.high[a]
        for group in range(columns.groups[a]):
            at, total = first + group * stride, 0.0
            for b in range(low, high):
                total += A[a, b] * effects[_at(at + b - a)]
            out[_at(at)] = total


@loop_step
def invert_root(L: FloatArray, out: FloatArray) -> None:
    """Gauss-Jordan elimination. L's blocks are triangular or positive definite, so no pivots are needed."""
    Q = len(L)
    for a in range(Q):
        for b in range(Q):
            out[a, b] = L[a, b]
    for k in range(Q):
        pivot, out[k, k] = out[k, k], 1.0
        for b in range(Q):
            out[k, b] /= pivot
        for a in range(Q):
            if a != k:
                entry, out[a, k] = out[a, k], 0.0
                for b in range(Q):
                    out[a, b] -= entry * out[k, b]


@loop_step
def predict(
    rows: RowArrays, pattern: PatternArrays, beta: FloatArray, b: FloatArray, eta: FloatArray
) -> None:
    for row in range(eta.size):
        eta[row] = 0.0
    for a in range(beta.size):
        coefficient = beta[a]
        for row in range(eta.size):
            eta[row] += coefficient * rows.X[a, row]
    for a in range(len(rows.Z)):
        for row in range(eta.size):
            eta[row] += rows.Z[a, row] * b[_at(pattern.effects[a, row])]


@loop_step
def cross_products(rows: RowArrays, pattern: PatternArrays, normal: Regression, by_row: FloatArray) -> None:
    p, n = rows.X.shape
    fill_blocks(pattern, rows.Z, normal.W, normal.ZZ)
    for a in range(p):
        for row in range(n):
            by_row[row] = normal.W[row] * rows.X[a, row]
        for b in range(a, p):
            normal.XX[a, b] = dot(by_row, rows.X[b])
        normal.XX[a, p] = dot(normal.target, rows.X[a])
    for at in range(len(normal.ZX)):
        for a in range(p + 1):
            normal.ZX[at, a] = 0.0
    for column in range(len(rows.Z)):
        for row in range(n):
            effect, z = _at(pattern.effects[column, row]), rows.Z[column, row]
            weighted = z * normal.W[row]
            for a in range(p):
                normal.ZX[effect, a] += weighted * rows.X[a, row]
            normal.ZX[effect, _at(p)] += z * normal.target[row]


@loop_step
def assemble(
    pattern: PatternArrays,
    columns: Columns,
    skew: float,
    prior: Coefficients,
    state: State,
    normal: Regression,
    gain: float,
    scratch: Scratch,
) -> None:
    """The precision and the right side, priors included.

    The effects' block goes to `values`, the cross block and their right side to `solved`, and beta's block
    and right side to `square` and `vector`.
    """
    p, inverse = state.beta.size, normal.inverse
    for at in range(normal.ZZ.size):
        scratch.values[at] = gain * normal.ZZ[at]
    for a in range(p + 1):
        for at in range(state.u.size):
            scratch.solved[a, at] = gain * normal.ZX[at, a]
    for a in range(len(inverse)):
        for b in range(a, columns.high[a]):
            entry = 0.0
            for k in range(columns.low[a], columns.high[a]):
                entry += inverse[k, a] * inverse[k, b]
            for group in range(columns.groups[a]):
                at = columns.first[a] + group * columns.stride[a]
                scratch.values[pattern.diagonal[at] + b - a] += entry * state.mixing[at]
                if a == b:
                    scratch.solved[p, at] += skew * inverse[a, a]
    for a in range(p):
        for b in range(a, p):
            scratch.square[a * p + b] = gain * normal.XX[a, b] + prior.precision[a, b]
        scratch.square[a * p + a] += normal.ridge[a]
        scratch.vector[a] = gain * normal.XX[a, p] + prior.shift[a]


@loop_step
def draw_by_blocks(
    pattern: PatternArrays, beta: FloatArray, scratch: Scratch, is_noisy: bool, rng: np.random.Generator
) -> None:
    """Eliminate the effects, draw beta from its margin, and draw the effects given beta. Without noise, solve."""
    p, solved = beta.size, scratch.solved
    factor_blocks(pattern, scratch.values)
    for a in range(p + 1):
        forward_blocks(pattern, scratch.values, solved[a])
    for a in range(p):
        for b in range(a, p):
            scratch.square[a * p + b] -= dot(solved[a], solved[b])
        beta[a] = scratch.vector[a] - dot(solved[a], solved[p])
    factor_dense(scratch.square, p)
    forward_dense(scratch.square, beta)
    for a in range(p if is_noisy else 0):
        beta[a] += rng.standard_normal()
    backward_dense(scratch.square, beta)
    for at in range(scratch.b.size):
        total = solved[p, at] + (rng.standard_normal() if is_noisy else 0.0)
        for a in range(p):
            total -= solved[a, at] * beta[a]
        scratch.b[at] = total
    backward_blocks(pattern, scratch.values, scratch.b)


@loop_step
def add_whitened_noise(
    rows: RowArrays,
    pattern: PatternArrays,
    columns: Columns,
    prior: Coefficients,
    state: State,
    normal: Regression,
    gain: float,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """Add N(0, 1) to the response of every whitened row, the priors' included. Least squares is then a draw."""
    p, noise = state.beta.size, scratch.by_row
    for row in range(noise.size):
        noise[row] = math.sqrt(gain * normal.W[row]) * rng.standard_normal()
    for a in range(p):
        scratch.vector[a] += dot(noise, rows.X[a]) + math.sqrt(normal.ridge[a]) * rng.standard_normal()
        z = rng.standard_normal()
        for b in range(p):
            scratch.vector[b] += prior.root[a, b] * z
    for a in range(len(rows.Z)):
        for row in range(noise.size):
            scratch.solved[p, pattern.effects[a, row]] += rows.Z[a, row] * noise[row]
        for group in range(columns.groups[a]):
            at = columns.first[a] + group * columns.stride[a]
            z = math.sqrt(state.mixing[at]) * rng.standard_normal()
            for b in range(columns.low[a], columns.high[a]):
                scratch.solved[p, at + b - a] += normal.inverse[a, b] * z


@loop_step
def draw_by_inversion(
    pattern: PatternArrays, beta: FloatArray, scratch: Scratch, rng: np.random.Generator
) -> None:
    """Invert the whole precision, and draw with a root of that covariance."""
    p, m = beta.size, scratch.b.size
    d = m + p
    precision, covariance = scratch.square[d * d : 2 * d * d], scratch.square[2 * d * d : 3 * d * d]
    theta = scratch.vector[d : 2 * d]
    for at in range(d * d):
        precision[at] = covariance[at] = 0.0
    expand_blocks(pattern, scratch.values, precision, d)
    for a in range(p):
        for at in range(m):
            precision[at * d + m + a] = scratch.solved[a, at]
        for b in range(a, p):
            precision[(m + a) * d + m + b] = scratch.square[a * p + b]
    factor_dense(precision, d)
    for a in range(d):
        column = covariance[a * d : (a + 1) * d]
        column[a] = 1.0
        forward_dense(precision, column)
        backward_dense(precision, column)
        theta[a] = dot(column[:m], scratch.solved[p]) + dot(column[m:], scratch.vector[:p])
    factor_dense(covariance, d)
    for a in range(d):
        z = rng.standard_normal()
        for b in range(a, d):
            theta[b] += covariance[a * d + b] * z
        if a < m:
            scratch.b[a] = theta[a]
        else:
            beta[a - m] = theta[a]


@loop_step
def _draw_normal(precision: FloatArray, x: FloatArray, rng: np.random.Generator) -> None:
    """Replace the right side x by a draw."""
    factor_dense(precision, x.size)
    forward_dense(precision, x)
    for a in range(x.size):
        x[a] += rng.standard_normal()
    backward_dense(precision, x)


@loop_step
def draw_in_turn(
    rows: RowArrays,
    pattern: PatternArrays,
    columns: Columns,
    state: State,
    W: FloatArray,
    gain: float,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """beta given b, and then each group's effects given the rest."""
    p, b = state.beta.size, scratch.b
    for a in range(p):
        state.beta[a] = scratch.vector[a] - dot(scratch.solved[a], b)
    _draw_normal(scratch.square, state.beta, rng)
    for column in range(len(rows.Z)):
        if columns.place[column] > 0:
            continue
        first, q, groups = columns.first[column], columns.stride[column], columns.groups[column]
        for at in range(first, first + q * groups):
            b[at] = 0.0
        predict(rows, pattern, state.beta, b, state.eta)
        for a in range(column, column + q):
            for row in range(W.size):
                b[pattern.effects[a, row]] -= gain * W[row] * rows.Z[a, row] * state.eta[row]
        for at in range(first, first + q * groups, q):
            for a in range(q):
                b[at + a] += scratch.solved[p, at + a]
                for c in range(a, q):
                    scratch.square[a * q + c] = scratch.values[pattern.diagonal[at + a] + c - a]
            _draw_normal(scratch.square, b[at : at + q], rng)
