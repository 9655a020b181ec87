"""The Cholesky factor of `P + Z' W Z`, the precision of a mixed model's effects.

Nested factors are eliminated from the inside out with no fill, in time linear in their groups. Of crossed
factors only the first is; the others form a dense Schur complement. P is block diagonal, or for the first
factor tridiagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from mixqr.errors import IncompatibleError
from mixqr.linalg import _block_kernels as kernels
from mixqr.linalg._block_steps import PatternArrays
from mixqr.linalg._series import Series
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._deferred import Deferred
from mixqr.numerics._groups import group_parents

MOST_DENSE_EFFECTS = 8000
"""The largest dense block. It takes 0.5 GB, a fit holds a few, and its time grows with the cube."""


@dataclass(frozen=True, eq=False)
class Factor:
    """A grouping factor: row j is in group `codes[j]` of `groups`, and each group has `size` effects.

    With several `times`, every run of that many groups is one series, in which each is tied to the next. Only the first
    factor can have those, with a `size` of 1. It `is_flat` if its prior is so wide that it says nothing.
    """

    codes: IntArray
    groups: int
    size: int
    times: int = 1
    is_flat: bool = False

    @property
    def series(self) -> "Factor":
        """The factor whose groups are the whole series."""
        return self if self.times == 1 else Factor(self.codes // self.times, self.groups // self.times, 1)


def is_chain(factors: Sequence[Factor]) -> bool:
    """Whether each factor is nested in the next."""
    pairs = pairwise(factor.series for factor in factors)
    return all(group_parents(a.codes, a.groups, b.codes) is not None for a, b in pairs)


class Numbering:
    """Effects are numbered by factor, then by group. Z has a row for each effect that a data row meets: (Q, n)."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)
        bounds = [0, *accumulate(factor.groups * factor.size for factor in factors)]
        self.size, self._slices = bounds[-1], [slice(*pair) for pair in pairwise(bounds)]
        self.index = np.array(
            [
                low + f.codes * f.size + a
                for f, low in zip(factors, bounds, strict=False)
                for a in range(f.size)
            ]
        )

    def by_factor(self, effects: np.ndarray) -> list[np.ndarray]:
        """Views of a vector of all effects, as (groups, size) for each factor."""
        return [
            effects[entries].reshape(f.groups, f.size)
            for entries, f in zip(self._slices, self.factors, strict=True)
        ]

    def to_effects(self, Z: FloatArray, by_row: FloatArray) -> FloatArray:
        """Z' v."""
        return kernels.to_effects(self.index, Z, by_row, self.size)

    def to_rows(self, Z: FloatArray, effects: FloatArray) -> FloatArray:
        """Z u."""
        return kernels.to_rows(self.index, Z, effects)


class BlockPattern(Numbering):
    """Where the precision has entries. List factors from the inside out or, if they cross, the largest first."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        super().__init__(factors)
        chain = is_chain(factors)
        self._dense = 0 if chain else self.size - self._slices[0].stop
        if self._dense > MOST_DENSE_EFFECTS:
            raise IncompatibleError(
                f"the crossed factors need a dense block of {self._dense:,} effects; "
                f"the limit is {MOST_DENSE_EFFECTS:,}"
            )
        slots = self._lay_out(factors if chain else factors[:1], chain)
        first, second = np.tril_indices(len(self.index))
        lower, higher = self.index[second], self.index[first]
        steps = np.where(lower < self._heads.size, slots[first] - slots[second], higher - lower)
        if (times := factors[0].times) > 1:  # the next time comes before the other effects
            steps[(second == 0) & (first > 0)] += self.index[0] % times < times - 1
        self._addresses = self._diagonal[lower] + steps
        self._blocks = []
        for effects in self.by_factor(np.arange(self.size)):
            a, b = effects[:, :, None], effects[:, None, :]
            self._blocks.append(self._diagonal[np.minimum(a, b)] + np.abs(a - b))

    def _lay_out(self, sparse: Sequence[Factor], chain: bool) -> IntArray:
        """List the effects that each sparse group meets; return where a data row's effects are in its list."""
        rows, heads, lengths, first, listed = [], [], [], 0, 0
        slots = np.arange(len(self.index))[:, None]
        for each in sparse:
            factor, index = each.series, self.index[first:]
            if each.times > 1:
                index = np.vstack([factor.codes, index[1:]])
            if chain:
                met = np.empty((factor.groups, len(index)), np.intp)
                met[factor.codes] = index.T
                starts = np.arange(factor.groups + 1) * met.shape[1]
            else:
                pairs, places = np.unique((factor.codes * self.size + index).ravel(), return_inverse=True)
                starts = np.searchsorted(pairs, np.arange(factor.groups + 1) * self.size)
                met, slots = pairs % self.size, places.reshape(self.index.shape)
            if each.times > 1:
                met, starts = _by_time(met.ravel(), starts, each.times)
            diagonal = starts[:-1, None] + np.arange(factor.size)
            rows.append(met.ravel())
            heads.append(listed + diagonal.ravel())
            lengths.append((starts[1:, None] - diagonal).ravel())
            first, listed = first + factor.size, listed + met.size
        self._rows, self._heads = np.concatenate(rows), np.concatenate(heads)
        self._diagonal = np.cumsum(np.concatenate([[0], *lengths, np.full(self._dense, self._dense + 1)]))
        return slots

    @property
    def arrays(self) -> PatternArrays:
        """The pattern for `factor_blocks` and the other steps of a compiled loop."""
        entries = int(self._diagonal[self._heads.size]) + self._dense**2
        indices = self._diagonal, self._heads, self._rows, self._addresses, self.index
        diagonal, heads, rows, addresses, effects = (np.ascontiguousarray(each) for each in indices)
        return PatternArrays(diagonal, heads, rows, addresses, effects, int(self._dense), entries)

    def cholesky(
        self,
        Z: FloatArray,
        weights: FloatArray,
        priors: Sequence[FloatArray] | None = None,
        series: Series | None = None,
    ) -> "BlockCholesky":
        """Factor `P + Z' W Z`. P is the identity, or has the blocks `priors`, (groups, size, size) by factor.

        Times have the precision of `series`. The factor holds NaN if the matrix is not positive definite.
        """
        values = np.zeros(self._diagonal[self._heads.size] + self._dense**2)
        if priors is None:
            values[self._diagonal[:-1]] = 1
        else:
            for addresses, prior in zip(self._blocks, priors, strict=True):
                values[addresses] = prior
        if series is not None:
            values[self._times] = series.diagonal
            values[self._times[:, :-1] + 1] = series.below
        kernels.add_products(self._addresses, Z, weights, values)
        kernels.eliminate(self._diagonal, self._heads, self._rows, values)
        if self._dense and lapack.dpotrf(self._square(values), lower=1, clean=0, overwrite_a=1)[1]:
            values[:] = np.nan
        return BlockCholesky(self, Z, values, series)

    @property
    def _times(self) -> IntArray:
        """Where the first factor's diagonal is, as (series, times)."""
        return self._diagonal[: self.factors[0].groups].reshape(-1, self.factors[0].times)

    def _square(self, values: FloatArray) -> FloatArray:
        return values[values.size - self._dense**2 :].reshape(self._dense, self._dense).T


def _by_time(met: IntArray, starts: IntArray, times: int) -> tuple[IntArray, IntArray]:
    """From each series' list to each time's: itself, the next time if any, and the rest of the series' list."""
    series, time = np.divmod(np.arange((starts.size - 1) * times), times)
    has_next = time < times - 1
    lengths = np.diff(starts)[series] + has_next
    new_starts = np.append(0, np.cumsum(lengths))
    owner = np.repeat(np.arange(lengths.size), lengths)
    place = np.arange(owner.size) - new_starts[owner]
    in_series = place - has_next[owner]
    return np.where(in_series > 0, met[starts[series[owner]] + in_series], owner + place), new_starts


@dataclass(frozen=True, eq=False)
class Covariances:
    """Parts of the inverse: each group's block, by factor; and for each row `Sigma z` (Q, n) and `z' Sigma z`.

    If the first factor has times, `neighbours` (series, times - 1) is between each and the next, and `of_series` is all
    of (series, times, times).
    """

    blocks: list[FloatArray]
    cross: FloatArray
    variances: FloatArray
    neighbours: FloatArray | None = None
    of_series: Deferred | None = None


class BlockCholesky:
    """A factored precision, made by `BlockPattern.cholesky`."""

    def __init__(
        self, pattern: BlockPattern, Z: FloatArray, values: FloatArray, series: Series | None = None
    ) -> None:
        self._pattern, self._Z, self._values = pattern, Z, values
        self._series = series
        self._sparse = pattern._diagonal, pattern._heads, pattern._rows, values

    @property
    def log_determinants(self) -> FloatArray:
        """Each effect's part in the log determinant, less its part in that of any series."""
        parts = 2 * np.log(self._values[self._pattern._diagonal[:-1]])
        if self._series is not None:
            times = self._pattern._times
            parts[: times.size] -= np.tile(self._series.log_determinants, len(times))
        return parts

    def solve(self, right: FloatArray) -> FloatArray:
        """The inverse times a vector."""
        x = np.array(right, dtype=float)
        kernels.forward(*self._sparse, x)
        self._solve_dense(x, transposed=False)
        return self.correlate(x)

    def correlate(self, noise: FloatArray) -> FloatArray:
        """Turn standard normal draws into draws whose covariance is the inverse."""
        x = np.array(noise, dtype=float)
        self._solve_dense(x, transposed=True)
        kernels.backward(*self._sparse, x)
        return x

    def covariances(self) -> Covariances:
        pattern, inverse = self._pattern, self._values.copy()
        if pattern._dense:
            lapack.dpotri(pattern._square(inverse), lower=1, overwrite_c=1)
        kernels.invert(*self._sparse, inverse)
        blocks = [inverse[addresses] for addresses in pattern._blocks]
        by_row = kernels.row_covariances(pattern._addresses, self._Z, inverse)
        if self._series is None:
            return Covariances(blocks, *by_row)
        series, times = pattern._times.shape
        whole = partial(kernels.series_covariances, pattern._diagonal, self._values, inverse, series, times)
        neighbours = inverse[pattern._times[:, :-1] + 1]
        return Covariances(blocks, *by_row, neighbours, Deferred((series, times, times), whole))

    def _solve_dense(self, x: FloatArray, transposed: bool) -> None:
        if dense := self._pattern._dense:
            x[-dense:] = lapack.dtrtrs(
                self._pattern._square(self._values), x[-dense:], lower=1, trans=transposed
            )[0]


class Solver(Protocol):
    def solve(self, right: FloatArray) -> FloatArray: ...


def regressed(
    pattern: Numbering, cholesky: Solver, Z: FloatArray, W: FloatArray, X: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The effects (N, p) that fit each column of X, and the residuals."""
    B, R = np.empty((pattern.size, X.shape[1])), np.empty(X.shape)
    for at, x in enumerate(X.T):
        B[:, at] = response = cholesky.solve(pattern.to_effects(Z, W * x))
        R[:, at] = x - pattern.to_rows(Z, response)
    return B, R
