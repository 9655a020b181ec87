"""What judges the fits along a path: the rescaled BIC, and cross-validation."""

from dataclasses import replace

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.fitting.robust._weights import with_working_weights
from mixqr.integrate._choose import best_integrator
from mixqr.model._design import Design
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import reweighting
from mixqr.numerics._arrays import FloatArray, IntArray


def independent_units(design: Design) -> IntArray:
    """Each row's cluster; if factors cross, that of the largest; and without any, its rank among the rows."""
    if design.clustering is not None:
        return design.clustering.codes
    if design.terms:
        return max(design.terms, key=lambda term: term.n_groups).codes
    keys = np.round([*design.X.T[:8], *design.y.reshape(len(design.y), -1).T], 6)
    return np.lexsort(keys).argsort()


def folds(design: Design, seed: int, count: int = 10) -> IntArray:
    """Each row's fold. Whole groups stay together, and the order of the rows does not matter."""
    units = independent_units(design)
    return (np.random.default_rng(seed).permutation(units.max() + 1) % count)[units]


def with_common_weights(problem: Problem, reference: Parameters) -> Problem:
    """The problem on which fits are compared: a robust family's working weights are those at `reference`."""
    if not reweighting(problem.family):
        return problem
    design, weighted = problem.design, with_working_weights(problem, reference)
    if design.terms:
        return weighted
    return replace(
        problem,
        design=replace(design, weights=design.weights * np.mean(weighted.design.weights / design.weights)),
    )


def deviance(problem: Problem, parameters: Parameters) -> float:
    """Minus twice the log-likelihood."""
    columns = np.flatnonzero(parameters.beta)
    narrow = replace(problem, design=problem.design.with_columns(columns), shrinkage=None)
    parameters = replace(parameters, beta=parameters.beta[columns])
    return -2 * best_integrator(narrow, parameters).loglik(parameters)


def pilot_curvature(pilot: Solution) -> tuple[FloatArray, float]:
    """The pilot's curvature in beta, and the mean ratio of its sandwich variances to its model-based ones.

    A working likelihood's deviance is too large by that ratio. Each group's score is divided by the square root
    of one less its leverage, as the sandwich is too small with few groups.
    """
    information, p = pilot.information(), pilot.estimate.parameters.beta.size
    H, used = information.curvature[:p, :p], pilot.problem.design.effective_columns
    inverse = np.linalg.pinv(H, hermitian=True)
    if information.score_variance is not None:
        return H, float(np.trace(inverse @ information.score_variance[:p, :p]) / max(used, 1)) or 1.0
    total = 0.0
    for clusters in information.clusters:
        scores, curvatures = clusters()
        rest = H - curvatures[:, :p, :p] + 1e-3 * H
        total += float(np.sum(scores[:, :p] * np.linalg.solve(rest, scores[:, :p, None])[..., 0]))
    return H, total / used if total > 0 else 1.0
