"""The one-step jackknife: `(G - 1) / G sum d_i d_i'`, with `d_i = (H - H_i)^-1 s_i`.

The step is taken in coordinates in which H is the identity, so that the parameters beyond beta are orthogonal to it.
There `H_i`'s block between the two is left out. That block is of the size of the group's own score, and a real refit
cancels it by the change in H along the step; keeping it makes the errors a fifth to a half too large with 20 groups.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixqr.model._integrator import Clusters, Information
from mixqr.model._row_curvatures import RowClusters, RowCurvatures
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import MOST_FLOATS, map_threads

_SINGULAR = 1e-7  # the share of the information in some direction that is left without a group
_HEAVY = 0.2  # a group's share of it
_TRUSTED = 0.5  # a step in a parameter beyond beta, over which the likelihood is nearly quadratic


class Leverages(NamedTuple):
    """Directions of beta, each a standard error long, in which a group holds a large share of the information."""

    groups: IntArray
    shares: FloatArray
    directions: FloatArray

    @staticmethod
    def of(parts: "list[Leverages]") -> "Leverages":
        return Leverages(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The covariance over `groups` groups. Each row of `lone` is a direction of beta that rests on one group.

    `steps` has a row for each group: its step in theta, scaled so that their products add up to the covariance.
    `heavy` has the other directions in which single groups count for much.
    """

    cov: FloatArray
    groups: int
    lone: FloatArray
    steps: FloatArray
    heavy: Leverages

    @property
    def influence(self) -> FloatArray:
        """The steps in beta."""
        return self.steps[:, : self.lone.shape[1]]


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


def jackknife(information: Information, p: int, threads: int) -> Jackknife:
    T, clusters = inverse_root(information.curvature, p), information.clusters

    def of_matrices(part: Clusters) -> tuple[FloatArray, Leverages]:
        return _steps(*part(), T, p)

    def of_rows(part: Callable[[], RowCurvatures]) -> tuple[FloatArray, Leverages]:
        return _row_steps(part(), T, p)

    if isinstance(clusters, RowClusters):
        found = map_threads(of_rows, clusters.parts, threads)
    else:
        found = map_threads(of_matrices, clusters, threads)
    firsts = np.cumsum([0, *(len(steps) for steps, _ in found)])
    groups = int(firsts[-1])
    steps = np.vstack([steps for steps, _ in found]) * np.sqrt((groups - 1) / groups)
    leverages = Leverages.of(
        [each._replace(groups=each.groups + first) for (_, each), first in zip(found, firsts, strict=False)]
    )
    is_lone = leverages.shares >= 1 - _SINGULAR
    heavy = Leverages._make(values[~is_lone] for values in leverages)
    return Jackknife(steps.T @ steps, groups, leverages.directions[is_lone], steps, heavy)


def _steps(scores: FloatArray, curvatures: FloatArray, T: FloatArray, p: int) -> tuple[FloatArray, Leverages]:
    """Each group's d_i, from its curvature (k, k)."""
    root, rest = T[:, :p], T[:, p:]
    steps, left = _by_series(scores, curvatures, root)
    along, leverages = _beta_steps(scores[left] @ root, root.T @ curvatures[left] @ root)
    steps[left] = along @ root.T
    leverages = leverages._replace(
        groups=left[leverages.groups], directions=leverages.directions @ T[:p, :p].T
    )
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
    return steps, np.flatnonzero(moving | (curvatures.reshape(len(scores), -1) @ inverse.ravel() > _HEAVY))


def _row_steps(rows: RowCurvatures, T: FloatArray, p: int) -> tuple[FloatArray, Leverages]:
    """Each group's d_i. It differs from `H^-1 s_i` only in as many directions as the group has rows."""
    root, rest = np.ascontiguousarray(T[:p, :p]), T[:, p:]
    scores = rows.scores[:, :p] @ root
    steps, found = scores.copy(), [Leverages(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, p)))]
    for groups, index in _equally_large(rows.starts, p):
        X, R = (
            (each[index.ravel()] @ root).reshape(*index.shape, p).swapaxes(1, 2) for each in (rows.X, rows.R)
        )
        basis, triangle = np.linalg.qr(X)
        inside = np.einsum("gpr,gp->gr", basis, scores[groups])
        along, leverages = _beta_steps(inside, triangle @ (R.swapaxes(1, 2) @ basis))
        steps[groups] += np.einsum("gpr,gr->gp", basis, along - inside)
        directions = np.empty((leverages.groups.size, p))
        for at in np.unique(leverages.groups):
            directions[leverages.groups == at] = leverages.directions[leverages.groups == at] @ basis[at].T
        found.append(Leverages(groups[leverages.groups], leverages.shares, directions @ root.T))
    others = _other_steps(rows.scores @ rest, rows.along(rest), rest, p)
    return steps @ T[:, :p].T + _within_trust(others, p), Leverages.of(found)


def _equally_large(starts: IntArray, p: int) -> Iterator[tuple[IntArray, IntArray]]:
    """Batches of groups of one size, each with its rows as (groups, size)."""
    sizes = np.diff(starts)
    for size in np.unique(sizes[sizes > 0]):
        groups, most = np.flatnonzero(sizes == size), max(1, MOST_FLOATS // (size * p))
        for some in np.split(groups, range(most, groups.size, most)):
            yield some, starts[some, None] + np.arange(size)


def _beta_steps(scores: FloatArray, curvatures: FloatArray) -> tuple[FloatArray, Leverages]:
    """Steps by a pseudo-inverse, in coordinates in which H is the identity."""
    steps, shares, vectors = _solve_without(curvatures, scores)
    groups, which = np.nonzero(shares > _HEAVY)
    return steps, Leverages(groups, shares[groups, which], vectors[groups, :, which])


def _other_steps(scores: FloatArray, curvatures: FloatArray, rest: FloatArray, p: int) -> FloatArray:
    """Steps in theta, from scores and curvatures along the columns `rest` of T.

    Where leaving a group out leaves no maximum, or one too far away to trust, its curvature stays in H.
    """
    steps, shares, _ = _solve_without(curvatures, scores)
    steps = steps @ rest.T
    is_lost = (shares >= 1 - _SINGULAR).any(axis=1) | (np.abs(steps[:, p:]) > _TRUSTED).any(axis=1)
    steps[is_lost] = scores[is_lost] @ rest.T
    return steps


def _within_trust(steps: FloatArray, p: int) -> FloatArray:
    """beta follows the other parameters only as far as the likelihood is nearly quadratic in them."""
    if (lengths := np.abs(steps[:, p:])).max(initial=0) > _TRUSTED:
        steps[:, :p] *= _TRUSTED / np.maximum(lengths.max(axis=1, keepdims=True), _TRUSTED)
    return steps


def _solve_without(curvatures: FloatArray, right: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`(I - A)^+ right` for each curvature A, with its eigenvalues and eigenvectors."""
    shares, vectors = np.linalg.eigh(curvatures)
    along = np.einsum("gij,gi->gj", vectors, right) / np.where(shares < 1 - _SINGULAR, 1 - shares, np.inf)
    return np.einsum("gij,gj->gi", vectors, along), shares, vectors
