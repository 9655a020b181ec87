"""A first guess at a working model's curvature, and the floor that it sets."""

import numpy as np

from mixqr.integrate.mixture._groups import (
    Integral,
    error_widths,
)
from mixqr.model._coordinates import Coordinates
from mixqr.numerics._arrays import FloatArray

_LEAST_CURVATURE = 0.05  # in any direction, over the search's first guess


def at_least(H: FloatArray, guess: FloatArray) -> FloatArray:
    sizes = np.sqrt(np.diag(guess))
    values, vectors = np.linalg.eigh(guess / np.outer(sizes, sizes))
    root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, H).T))
    return (root @ vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ (root @ vectors).T


def rows_curvature(found: Integral, where: Coordinates, theta: FloatArray) -> FloatArray:
    """A rough curvature that does not need many groups.

    In beta it is a linear mixed model's, in the shape the rows' squared scores, and elsewhere a count of the groups.
    """
    part, design, p = found.partition, found.partition.design, where.beta.stop
    scores = found.row_scores(found.expected, np.arange(len(design.y) + 1))[0][:, p:]
    groups = [part.unit_weights.sum() * term.n_groups / part.unit_weights.size for term in design.terms]
    diagonal = np.full(theta.size, min(groups, default=0.0) / 2)
    stretches = np.exp(found.scales.log_scales(found.point.omega).mean[part.codes, 0])
    precisions = 1.2 * part.weights / (error_widths(found.point, found.slopes) * stretches) ** 2
    left, weights = design.X, part.unit_weights[part.codes]
    taken = np.zeros((p, p))
    for term, L, entries, count in zip(design.terms, where.roots(theta), where.terms, groups, strict=True):
        diagonal[entries] = count
        group_weights = np.zeros(term.n_groups)
        group_weights[term.codes] = weights
        for z in (term.Z @ L).T:
            sums = np.reshape(
                [np.bincount(term.codes, precisions * z * x) for x in left.T], (p, term.n_groups)
            )
            u = sums / (1 + np.bincount(term.codes, precisions * z * z))
            left, taken = left - z[:, None] * u.T[term.codes], taken + (u * group_weights) @ u.T
    curvature, own = np.diag(diagonal), slice(p, p + scores.shape[1])
    curvature[:p, :p] = taken + (left.T * (weights * precisions)) @ left
    curvature[own, own] = (scores.T * (weights / part.weights)) @ scores
    return curvature
