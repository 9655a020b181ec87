"""Scores and curvatures kept row by row, and their sums over groups."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import MOST_FLOATS, group_chunks
from mixqr.numerics._columns import symmetric_product
from mixqr.numerics._groups import group_products, group_starts

_WIDE = 30


def is_wide(p: int) -> bool:
    """Whether curvatures are better kept by row, with that many columns in X."""
    return p > _WIDE


def row_chunks(starts: IntArray, p: int, cuts: Iterable[int] = ()) -> list[slice]:
    """Slices of whole groups whose curvatures by row are comfortable in memory, and which also end at `cuts`."""
    full = np.flatnonzero(np.diff(starts[:-1] * p // (2 * MOST_FLOATS))) + 1
    return group_chunks(starts, p, [*cuts, *full], fewest=max(500_000 // p, 1))


def joined(beta: FloatArray, columns: FloatArray) -> FloatArray:
    """Symmetric matrices from their block for beta and their other columns."""
    p = beta.shape[-1]
    whole = np.concatenate(
        [np.concatenate([beta, columns[..., :p, :].swapaxes(-1, -2)], axis=-2), columns], -1
    )
    return (whole + whole.swapaxes(-1, -2)) / 2


@dataclass(frozen=True, eq=False)
class RowCurvatures:
    """Group i's curvature in beta is `X_i' R_i`, over the rows `starts[i]:starts[i + 1]`.

    So its rank is at most its number of rows. `scores` are (groups, k), and `columns` (groups, k, k - p) are the
    curvatures' columns beyond beta.
    """

    starts: IntArray
    X: FloatArray
    R: FloatArray
    scores: FloatArray
    columns: FloatArray

    def total(self) -> FloatArray:
        """The sum of the curvatures."""
        return joined(symmetric_product(self.X, self.R), self.columns.sum(axis=0))

    def matrices(self, groups: slice) -> FloatArray:
        """Some groups' curvatures, written out."""
        starts = self.starts[groups.start : groups.stop + 1]
        return joined(group_products(starts, self.X, self.R, np.ones(len(self.X))), self.columns[groups])

    def along(self, directions: FloatArray) -> FloatArray:
        """`D' H_i D` for each group, where D is (k, m)."""
        top, rest = np.split(directions, [self.X.shape[1]])
        beta = group_products(self.starts, self.X @ top, self.R @ top, np.ones(len(self.X)))
        # The block between beta and the rest counts twice, once on each side.
        others = np.tensordot(self.columns, np.vstack([2 * top, rest]), (1, 0)).swapaxes(1, 2)
        others = np.tensordot(others, rest, 1)
        return beta + (others + others.swapaxes(1, 2)) / 2

    @staticmethod
    def stacked(parts: "Sequence[RowCurvatures]") -> "RowCurvatures":
        """The groups of each part in turn."""
        starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
        arrays = zip(*((part.X, part.R, part.scores, part.columns) for part in parts), strict=True)
        return RowCurvatures(starts, *map(np.concatenate, arrays))

    def some(self, groups: slice) -> "RowCurvatures":
        starts = self.starts[groups.start : groups.stop + 1]
        rows = slice(starts[0], starts[-1])
        return RowCurvatures(
            starts - starts[0], self.X[rows], self.R[rows], self.scores[groups], self.columns[groups]
        )

    def gathered(self, codes: IntArray, n: int) -> "RowCurvatures":
        """Summed into n larger groups. A group whose code is n is left out."""
        by_row = np.repeat(codes, np.diff(self.starts))
        order, starts = np.argsort(by_row, kind="stable"), group_starts(by_row, n + 1)
        sums = csr_array((np.ones(codes.size), (codes, np.arange(codes.size))), (n + 1, codes.size))
        columns = (sums @ self.columns.reshape(codes.size, -1)).reshape(n + 1, *self.columns.shape[1:])
        return RowCurvatures(starts, self.X[order], self.R[order], sums @ self.scores, columns).some(
            slice(0, n)
        )

    def plus(self, other: "RowCurvatures") -> "RowCurvatures":
        """With further rows of the same groups."""
        codes = [np.repeat(np.arange(len(each.scores)), np.diff(each.starts)) for each in (self, other)]
        order = np.argsort(np.concatenate(codes), kind="stable")
        return RowCurvatures(
            self.starts + other.starts,
            np.vstack([self.X, other.X])[order],
            np.vstack([self.R, other.R])[order],
            self.scores + other.scores,
            self.columns + other.columns,
        )


class RowClusters(Sequence[Any]):
    """An `Information`'s clusters, from `parts` that each compute some groups' curvatures by row.

    Its items write the matrices out, a few groups at a time. `groups` counts each part's, and theta has `size` entries.
    """

    def __init__(
        self, parts: Sequence[Callable[[], RowCurvatures]], groups: Sequence[int], size: int
    ) -> None:
        self.parts, step = parts, max(1, MOST_FLOATS // max(size, 1) ** 2)
        computed = lru_cache(1)(lambda at: parts[at]())

        def written(at: int, some: slice) -> tuple[FloatArray, FloatArray]:
            return computed(at).scores[some], computed(at).matrices(some)

        self._items = [
            partial(written, at, slice(first, first + step))
            for at, count in enumerate(groups)
            for first in range(0, count, step)
        ]

    @staticmethod
    def of(compute: Callable[[slice], RowCurvatures], chunks: Sequence[slice], size: int) -> "RowClusters":
        """One part for each slice of the groups."""
        return RowClusters(
            [partial(compute, each) for each in chunks], [each.stop - each.start for each in chunks], size
        )

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, at: Any) -> Any:
        return self._items[at]


class Pieces(NamedTuple):
    """Piece i is the row `rows[i]` if `factors[i]` is -1, and else an effect of that row's group in that factor.

    Its curvature in beta is the outer product of `X[i]` and `R[i]`, and `columns` (pieces, k, k - p) has the rest.
    The `scores` may cover beta alone.
    """

    rows: IntArray
    factors: IntArray
    scores: FloatArray
    X: FloatArray
    R: FloatArray
    columns: FloatArray

    @staticmethod
    def of_rows(scores: FloatArray, X: FloatArray, curvatures: FloatArray, columns: FloatArray) -> "Pieces":
        """One for each row, whose `curvatures` are in eta."""
        return Pieces(np.arange(len(X)), np.full(len(X), -1), scores, X, X * curvatures[:, None], columns)

    @staticmethod
    def joined(parts: "Sequence[Pieces]") -> "Pieces":
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))

    def among(self, rows: IntArray) -> "Pieces":
        """For pieces whose rows were counted within these."""
        return self._replace(rows=rows[self.rows])

    def of_beta(self) -> "Pieces":
        p = self.X.shape[1]
        return self._replace(scores=self.scores[:, :p], columns=self.columns[:, :p, :0])

    @property
    def curvatures(self) -> RowCurvatures:
        return RowCurvatures(np.arange(len(self.X) + 1), self.X, self.R, self.scores, self.columns)

    def by_row(self, n: int) -> RowCurvatures:
        """Summed for each of the n rows, in the design's order."""
        is_in_order = np.array_equal(self.rows, np.arange(n))
        return self.curvatures if is_in_order else self.curvatures.gathered(self.rows, n)
