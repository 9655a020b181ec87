"""What judges the fits along a path: the rescaled BIC, and cross-validation."""

from dataclasses import replace

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.fitting.search._robust import with_working_weights
from mixqr.integrate._choose import best_integrator
from mixqr.model._contributions import counted_ways, score_variance
from mixqr.model._design import Design
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import reweighting
from mixqr.numerics._arrays import FloatArray, IntArray


def independent_units(design: Design) -> IntArray:
    """Each row's cluster or group; of two that cross, the finer; and without any, its rank among the rows."""
    if ways := counted_ways(design):
        return ways[0].codes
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


def variance_ratios(pilot: Solution, embedding: FloatArray) -> tuple[float, FloatArray]:
    """The ratios of the pilot's sandwich variances to its model-based ones: their mean, and each column's.

    A working likelihood's deviance is too large by the mean. The columns are those that `embedding` leads to, and
    one that the pilot lacks gets the mean.
    """
    information, p = pilot.information(), pilot.estimate.parameters.beta.size
    observed, expected, _ = score_variance(information, pilot.problem.design, slice(p))
    inverse = np.linalg.pinv(information.curvature[:p, :p], hermitian=True)
    seen, wanted = np.sum(inverse * observed), np.sum(inverse * expected)
    mean = float(seen / wanted) if min(seen, wanted) > 0 else 1.0
    loadings = embedding @ inverse
    seen, wanted = (np.sum(loadings @ each * loadings, axis=1) for each in (observed, expected))
    return mean, np.divide(
        seen, wanted, out=np.full(len(embedding), mean), where=wanted > 1e-10 * wanted.max()
    )
