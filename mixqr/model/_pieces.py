"""A score dealt out among single rows and single effects, from which that of any cluster can be summed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixqr.model._row_curvatures import RowCurvatures
from mixqr.numerics._arrays import FloatArray, IntArray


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
