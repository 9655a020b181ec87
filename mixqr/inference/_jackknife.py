"""The one-step jackknife: `(G - 1) / G sum d_i d_i'`, with `d_i = (H - H_i)^-1 s_i`."""

from dataclasses import dataclass

import numpy as np

from mixqr.model._integrator import Clusters, Information
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads

_SINGULAR = 1e-7  # the share of the information in some direction that is left without a group


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The covariance over `groups` groups. Each row of `lone` is a direction of beta that rests on one group.

    `influence` has a row for each group: its step in beta, scaled so that their products add up to the covariance.
    """

    cov: FloatArray
    groups: int
    lone: FloatArray
    influence: FloatArray


def inverse_root(H: FloatArray, p: int) -> FloatArray:
    """T with `T T' = H^-1`, whose first p columns do the same for the block of beta alone.

    A parameter beyond beta is held fixed along any direction in which H does not curve downward.
    """
    values, vectors = np.linalg.eigh(H[:p, :p])
    root = vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1e-100)))
    cross = root.T @ H[:p, p:]
    values, vectors = np.linalg.eigh(H[p:, p:] - cross.T @ cross)
    rest = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    return np.block([[root, -root @ cross @ rest], [np.zeros((len(H) - p, p)), rest]])


def jackknife(information: Information, p: int, threads: int) -> Jackknife:
    T = inverse_root(information.curvature, p)

    def part(clusters: Clusters) -> tuple[FloatArray, FloatArray, FloatArray]:
        steps, lone = _steps(*clusters(), T, p)
        return steps.T @ steps, steps[:, :p], lone

    products, steps, lone = zip(*map_threads(part, information.clusters, threads), strict=True)
    groups = sum(map(len, steps))
    shrink = (groups - 1) / groups
    return Jackknife(
        np.sum(products, axis=0) * shrink, groups, np.vstack(lone), np.vstack(steps) * shrink**0.5
    )


def _steps(
    scores: FloatArray, curvatures: FloatArray, T: FloatArray, p: int
) -> tuple[FloatArray, FloatArray]:
    """Each group's d_i. Most groups hold a small part of H, and for them a short series gives it."""
    inverse = T @ T.T
    steps = term = scores @ inverse
    unsettled = curvatures.reshape(len(scores), -1) @ (T[:, :p] @ T[:, :p].T).ravel() > 0.5
    if len(scores) < 50:
        return _solved_steps(scores, curvatures, T, p)
    enough = 1e-18 * np.abs(np.einsum("gi,gi->g", scores, steps)).mean()
    for _ in range(10):
        pushed = np.einsum("gij,gj->gi", curvatures, term)
        term = pushed @ inverse
        steps = steps + term
        moving = np.einsum("gi,gi->g", pushed, term) > enough
        if np.count_nonzero(moving) <= len(scores) // 200:
            break
    unsettled |= moving | (np.abs(steps[:, p:]).max(axis=1, initial=0) > 1)
    steps[unsettled], lone = _solved_steps(scores[unsettled], curvatures[unsettled], T, p)
    return steps, lone


def _solved_steps(
    scores: FloatArray, curvatures: FloatArray, T: FloatArray, p: int
) -> tuple[FloatArray, FloatArray]:
    """d_i by a pseudo-inverse.

    The likelihood is far from quadratic in its scales. Where leaving a group out would move one by more
    than 1 (a factor of e), or leaves no maximum, beta is solved for with the scales where they are.
    """
    scores, left = scores @ T, np.eye(T.shape[1]) - T.T @ curvatures @ T
    steps, values, _ = _pseudo_solve(left, scores)
    steps = steps @ T.T
    held = (values.min(axis=1, initial=1) <= _SINGULAR) | (np.abs(steps[:, p:]).max(axis=1, initial=0) > 1)
    beta_steps, values, vectors = _pseudo_solve(left[held, :p, :p], scores[held, :p])
    steps[held] = np.hstack([beta_steps @ T[:p, :p].T, scores[held] @ T[p:].T])
    return steps, vectors.swapaxes(1, 2)[values <= _SINGULAR] @ T[:p, :p].T


def _pseudo_solve(matrices: FloatArray, right: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    values, vectors = np.linalg.eigh(matrices)
    along = np.einsum("gij,gi->gj", vectors, right) / np.where(values > _SINGULAR, values, np.inf)
    return np.einsum("gij,gj->gi", vectors, along), values, vectors
