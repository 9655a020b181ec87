"""The weight of the effects in a joint mode: the covariances that it stands for, and its choice by cross-validation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixqr.effects import joint_predictor
from mixqr.model import Design, Parameters, Problem, Progress, linear_form
from mixqr.numerics import FloatArray, IntArray

_FOLDS = 5
_RATIOS = 2.0 ** np.arange(5, -6, -1)  # to the marginal fit's weight
_HELD_OUT = 1e-9  # the weight of a row that is left out. It keeps its group, and so gets a prediction


def weighed(problem: Problem, start: Parameters, effects_lam: float) -> Parameters:
    """`start` with the covariances under which the law gives each effect that weight, in the caller's units."""
    restored = problem.units.restore(start)
    ratio, form = problem.rows.dispersion(restored.family) / effects_lam, linear_form(problem.law)
    variance = ratio if form is None else (ratio * form.kink / 2) ** 2
    return problem.units.standardize(
        replace(restored, Psi=tuple(variance * np.eye(len(Psi)) for Psi in restored.Psi))
    )


def weights_around(problem: Problem, marginal: Parameters) -> FloatArray:
    """Values on both sides of the one that a marginal fit implies, even if its variances are zero."""
    here, at_one = (
        max(sum(map(np.trace, each.Psi)), least)
        for each, least in ((marginal, 1e-2), (weighed(problem, marginal, 1.0), 0))
    )
    return (at_one / here) ** (0.5 if linear_form(problem.law) else 1) * _RATIOS


def held_out_deviances(
    problem: Problem, start: Parameters, values: Sequence[float], rng: np.random.Generator, progress: Progress
) -> list[float]:
    """For each weight, minus twice the log density of all rows, each predicted from the rest of its group."""
    design, folds, deviances = problem.design, _folds(problem.design, rng), list[float]()
    for value in values:
        eta, parameters = np.zeros(folds.size), weighed(problem, start, value)
        progress("cross-validating effects_lam", len(deviances), len(values))
        for fold in np.unique(folds):
            rest = replace(design, weights=design.weights * np.where(held := folds == fold, _HELD_OUT, 1))
            eta[held] = joint_predictor(replace(problem, design=rest), parameters, max_iter=100, tol=1e-7)[
                held
            ]
        loglik = design.total_weights @ problem.rows.log_density(eta, start.family)
        deviances.append(-2 * float(loglik - problem.log_jacobian))
    return deviances


def _folds(design: Design, rng: np.random.Generator) -> IntArray:
    """Each innermost group's rows are spread among the folds, whatever the order of the table."""
    codes = max(design.terms, key=lambda term: term.n_groups).codes
    keys = np.round([*design.X.T[:8], *design.y.reshape(codes.size, -1).T], 6)
    shuffled = rng.permutation(codes.size)[np.lexsort([*keys, codes]).argsort()]
    return np.lexsort([shuffled, codes]).argsort() % _FOLDS
