"""The exact integral's derivatives for a wide X, at a cost that does not grow with `groups * p^2`.

A group's likelihood depends on beta only through its rows' knots. So where it has fewer rows than X has columns, the
kernel differentiates in those knots, and X carries the result to beta.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mixqr.model._row_curvatures import RowCurvatures
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import MOST_FLOATS

Differentiate = Callable[[IntArray, IntArray, FloatArray], tuple[FloatArray, FloatArray]]
"""Some groups' scores and curvatures, given those groups, their rows, and the columns by which the knots move."""


def by_row(starts: IntArray, X: FloatArray, differentiate: Differentiate) -> RowCurvatures:
    """Group i has the rows `starts[i]:starts[i + 1]` of X. Two parameters follow beta."""
    p, sizes = X.shape[1], np.diff(starts)
    kept = np.append(0, np.cumsum(np.minimum(sizes, p)))
    left, right = np.empty((2, kept[-1], p))
    scores, columns = np.empty((sizes.size, p + 2)), np.empty((sizes.size, p + 2, 2))
    for groups in _alike(sizes, p):
        width = int(min(sizes[groups].max(), p))
        is_there = np.arange(sizes[groups].max()) < sizes[groups, None]
        rows = (starts[groups, None] + np.arange(is_there.shape[1]))[is_there]
        if width == p:
            basis, moves = np.broadcast_to(np.eye(p), (groups.size, p, p)), X[rows]
        else:
            basis, moves = np.zeros((groups.size, width, p)), np.eye(width)[np.nonzero(is_there)[1]]
            basis[is_there] = X[rows]
        score, curvature = differentiate(groups, rows, moves)
        used = is_there[:, :width]
        places = (kept[groups, None] + np.arange(width))[used]
        left[places], right[places] = basis[used], (curvature[:, :width, :width] @ basis)[used]
        scores[groups] = np.hstack([(score[:, None, :width] @ basis)[:, 0], score[:, width:]])
        columns[groups, :p] = (curvature[:, width:, :width] @ basis).swapaxes(1, 2)
        columns[groups, p:] = curvature[:, width:, width:]
    return RowCurvatures(kept, left, right, scores, columns)


def _alike(sizes: IntArray, p: int) -> Iterator[IntArray]:
    """Batches of groups whose sizes are within a factor of two, and all on one side of p."""
    classes = 2 * np.ceil(np.log2(np.maximum(sizes, 1))) + (sizes >= p)
    for each in np.unique(classes):
        groups = np.flatnonzero(classes == each)
        most = max(1, MOST_FLOATS // 8 // (p * max(sizes[groups].max(), 1)))
        yield from np.split(groups, range(most, groups.size, most))
