"""The one-step jackknife: `(G - 1) / G sum d_i d_i'`, with `d_i = (H - H_i)^-1 s_i`.

The step is taken in coordinates in which H is the identity, so that the parameters beyond beta are orthogonal to it.
There `H_i`'s block between the two is left out. That block is of the size of the group's own score, and a real refit
cancels it by the change in H along the step; keeping it makes the errors a fifth to a half too large with 20 groups.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixqr.model._integrator import Clusters
from mixqr.model._row_curvatures import RowClusters, RowCurvatures
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._chunks import MOST_FLOATS, map_threads
from mixqr.numerics._jit import kernel

# A group's share of the information in some direction:
LONE = 0.99  # above this the others say next to nothing there
LONE_IF_CROSSED = 0.75  # the other factor's effects pass a part of a lone group's share on to the others
_LIGHT = 0.01  # below this it is one of so many that their differences do not matter
_TRUSTED = 0.5  # a step in a parameter beyond beta, over which the likelihood is nearly quadratic


class Leverages(NamedTuple):
    """Unit `directions` (m, p), in coordinates in which H is the identity, and the share that one group has in each."""

    groups: IntArray
    shares: FloatArray
    directions: FloatArray

    @staticmethod
    def of(parts: "list[Leverages]") -> "Leverages":
        return Leverages(*map(np.concatenate, zip(*parts, strict=True)))

    def some(self, which: IntArray) -> "Leverages":
        return Leverages._make(values[which] for values in self)


@dataclass(frozen=True, eq=False)
class Jackknife:
    """`steps` has a row for each group: its step in theta, scaled so that their products add up to the covariance.

    A group stands for `counts` equal ones. It takes no step in a `lone` direction, which rests on it alone.
    `heavy` has the other directions in which single groups count for much. Both are in the order of the groups.
    """

    steps: FloatArray
    counts: FloatArray
    lone: Leverages
    heavy: Leverages

    @property
    def groups(self) -> float:
        return float(self.counts.sum())


def inverse_root(H: FloatArray, p: int) -> FloatArray:
    """T with `T T' = H^-1`, whose first p columns do the same for the block of beta alone.

    A parameter beyond beta is held fixed along any direction in which H does not curve downward.
    """
    values, vectors = np.linalg.eigh(H[:p, :p])
    root = vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1e-100)))
    cross = root.T @ H[:p, p:]
    values, vectors = np.linalg.eigh(H[p:, p:] - cross.T @ cross)
    rest = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    return np.block([[root, -root @ (cross @ rest)], [np.zeros((len(H) - p, p)), rest]])


def jackknife(
    clusters: Sequence[Clusters],
    T: FloatArray,
    p: int,
    threads: int,
    counts: FloatArray | None = None,
    lone: float = LONE,
) -> Jackknife:
    """T is the curvature's `inverse_root`. With `counts`, one copy of a group is left out at a time."""
    left = counts

    def taken(n: int) -> FloatArray:
        nonlocal left
        assert left is not None
        own, left = np.split(left, [n])
        return own

    def of_matrices(part: Clusters) -> tuple[FloatArray, Leverages]:
        scores, curvatures = part()
        if counts is not None:
            own = taken(len(scores))[:, None]
            scores, curvatures = scores / own, curvatures / own[:, None]
        return _steps(scores, curvatures, T, p, lone)

    def of_rows(part: Callable[[], RowCurvatures]) -> tuple[FloatArray, Leverages]:
        rows = part()
        if counts is not None:
            own = taken(len(rows.scores))[:, None]
            R = rows.R / np.repeat(own, np.diff(rows.starts), axis=0)
            rows = replace(rows, R=R, scores=rows.scores / own, columns=rows.columns / own[:, None])
        return _row_steps(rows, T, p, lone)

    threads = threads if counts is None else 1  # the parts take their counts in turn
    if isinstance(clusters, RowClusters):
        found = map_threads(of_rows, clusters.parts, threads)
    else:
        found = map_threads(of_matrices, clusters, threads)
    firsts = np.cumsum([0, *(len(steps) for steps, _ in found)])
    copies = 1.0 if counts is None else counts[:, None]
    counts = np.ones(firsts[-1]) if counts is None else counts
    steps = np.vstack([steps for steps, _ in found])
    steps *= np.sqrt(copies * (1 - 1 / counts.sum()))
    leverages = Leverages.of(
        [each._replace(groups=each.groups + first) for (_, each), first in zip(found, firsts, strict=False)]
    )
    del found  # the directions of a wide design are as large as X
    order = np.argsort(leverages.groups, kind="stable")
    is_lone = leverages.shares[order] >= lone
    return Jackknife(steps, counts, leverages.some(order[is_lone]), leverages.some(order[~is_lone]))


def _steps(
    scores: FloatArray, curvatures: FloatArray, T: FloatArray, p: int, lone: float
) -> tuple[FloatArray, Leverages]:
    """Each group's d_i, from its curvature (k, k)."""
    root, rest = T[:, :p], T[:, p:]
    steps, left = _by_series(scores, curvatures, root)
    large = np.flatnonzero(curvatures.reshape(len(scores), -1) @ (root @ root.T).ravel() > _LIGHT)
    sizes = np.linalg.norm(root.T @ curvatures[large] @ root, axis=(1, 2))
    left = np.union1d(left, large[sizes > _LIGHT])
    along, leverages = _beta_steps(scores[left] @ root, root.T @ curvatures[left] @ root, lone)
    steps[left] = along @ root.T
    leverages = leverages._replace(groups=left[leverages.groups])
    if not rest.size:
        return steps, leverages
    others, left = _by_series(scores, curvatures, rest)
    others[left] = _other_steps(scores[left] @ rest, rest.T @ curvatures[left] @ rest, rest, p)
    return steps + _within_trust(others, p), leverages


def _by_series(scores: FloatArray, curvatures: FloatArray, root: FloatArray) -> tuple[FloatArray, IntArray]:
    """Steps among the columns of `root`, and the groups for which they are still to be solved.

    Most groups hold a small part of H, and for them a short series gives the step.
    """
    inverse = root @ root.T
    steps = term = scores @ inverse
    if len(scores) < 50:
        return steps, np.arange(len(scores))
    enough = 1e-14 * np.abs(np.einsum("gi,gi->g", scores, steps)).mean()
    for _ in range(10):
        pushed = np.einsum("gij,gj->gi", curvatures, term)
        term = pushed @ inverse
        steps = steps + term
        moving = np.einsum("gi,gi->g", pushed, term) > enough
        if np.count_nonzero(moving) <= len(scores) // 200:
            break
    return steps, np.flatnonzero(moving)


def _row_steps(rows: RowCurvatures, T: FloatArray, p: int, lone: float) -> tuple[FloatArray, Leverages]:
    """Each group's d_i. It differs from `H^-1 s_i` only in as many directions as the group has rows."""
    root, rest = np.ascontiguousarray(T[:p, :p]), T[:, p:]
    inverse = root @ root.T
    steps = rows.scores[:, :p] @ inverse
    traces = _add_own_pull(rows.starts, rows.X @ inverse, np.ascontiguousarray(rows.R), steps)
    found = [Leverages(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, p)))]
    for groups, index in _equally_large(rows.starts, np.abs(traces) > _LIGHT, p):
        X, R = ((each[index.ravel()] @ root).reshape(*index.shape, p) for each in (rows.X, rows.R))
        basis, triangle = np.linalg.qr(X.swapaxes(1, 2))
        scores = rows.scores[groups, :p] @ root
        inside = np.einsum("gpr,gp->gr", basis, scores)
        along, leverages = _beta_steps(inside, triangle @ (R @ basis), lone)
        steps[groups] = (scores + np.einsum("gpr,gr->gp", basis, along - inside)) @ root.T
        directions = np.zeros((leverages.groups.size, p))
        for column, weights in zip(basis.transpose(2, 0, 1), leverages.directions.T, strict=True):
            directions += column[leverages.groups] * weights[:, None]
        found.append(Leverages(groups[leverages.groups], leverages.shares, directions))
    if not rest.size:
        return np.pad(steps, ((0, 0), (0, len(T) - p))) if len(T) > p else steps, Leverages.of(found)
    scores, curvatures = rows.scores @ rest, rows.along(rest)
    others, left = _by_series(scores, curvatures, np.eye(rest.shape[1]))
    others = np.dot(others, rest.T)
    others[left] = _other_steps(scores[left], curvatures[left], rest, p)
    _within_trust(others, p)[:, :p] += steps
    return others, Leverages.of(found)


@kernel
def _add_own_pull(starts: IntArray, V: FloatArray, R: FloatArray, steps: FloatArray) -> FloatArray:
    """Adds `A d / (1 - tr A)` to each group's step d, where `A = V' R` over its rows, and gives the traces (groups,).

    That is Sherman and Morrison's formula: exact for one row, and right to first order for a light group.
    """
    traces, pull = np.zeros(len(steps)), np.empty(V.shape[1])
    for group in range(len(steps)):
        trace, pull[:] = 0.0, 0.0
        for row in range(starts[group], starts[group + 1]):
            along = 0.0
            for a in range(V.shape[1]):
                trace += V[row, a] * R[row, a]
                along += R[row, a] * steps[group, a]
            for a in range(V.shape[1]):
                pull[a] += along * V[row, a]
        traces[group], factor = trace, 1 / (1 - min(trace, _LIGHT))
        for a in range(V.shape[1]):
            steps[group, a] += factor * pull[a]
    return traces


def _equally_large(starts: IntArray, is_wanted: BoolArray, p: int) -> Iterator[tuple[IntArray, IntArray]]:
    """Batches of groups of one size, each with its rows as (groups, size)."""
    sizes = np.where(is_wanted, np.diff(starts), 0)
    for size in np.unique(sizes[is_wanted]):
        groups, most = np.flatnonzero(sizes == size), max(1, MOST_FLOATS // (10 * size * p))
        for some in np.split(groups, range(most, groups.size, most)):
            yield some, starts[some, None] + np.arange(size)


def _beta_steps(scores: FloatArray, curvatures: FloatArray, lone: float) -> tuple[FloatArray, Leverages]:
    """Steps by a pseudo-inverse, in coordinates in which H is the identity."""
    steps, shares, vectors = _solve_without(curvatures, scores, lone)
    groups, which = np.nonzero(shares > _LIGHT)
    return steps, Leverages(groups, shares[groups, which], vectors[groups, :, which])


def _other_steps(scores: FloatArray, curvatures: FloatArray, rest: FloatArray, p: int) -> FloatArray:
    """Steps in theta, from scores and curvatures along the columns `rest` of T.

    Where leaving a group out leaves no maximum, or one too far away to trust, its curvature stays in H.
    """
    steps, shares, _ = _solve_without(curvatures, scores, LONE)
    steps = steps @ rest.T
    is_lost = (shares >= LONE).any(axis=1) | (np.abs(steps[:, p:]) > _TRUSTED).any(axis=1)
    steps[is_lost] = scores[is_lost] @ rest.T
    return steps


def _within_trust(steps: FloatArray, p: int) -> FloatArray:
    """beta follows the other parameters only as far as the likelihood is nearly quadratic in them."""
    if (lengths := np.abs(steps[:, p:])).max(initial=0) > _TRUSTED:
        steps[:, :p] *= _TRUSTED / np.maximum(lengths.max(axis=1, keepdims=True), _TRUSTED)
    return steps


def _solve_without(
    curvatures: FloatArray, right: FloatArray, lone: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`(I - A)^+ right` for each curvature A, with its eigenvalues and eigenvectors."""
    shares, vectors = np.linalg.eigh(curvatures)
    along = np.einsum("gij,gi->gj", vectors, right) / np.where(shares < lone, 1 - shares, np.inf)
    return np.einsum("gij,gj->gi", vectors, along), shares, vectors
