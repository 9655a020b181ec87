"""Working weights: taken at the fixed effects' predictor and held during a fit, until they stand still."""

from dataclasses import replace

import numpy as np

from mixqr.model._capabilities import offered
from mixqr.model._engine import Brief, Engine, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import reweighting

_MOST_ROUNDS = 30
_STEADY = 1e-4  # the relative change in working weights


def with_working_weights(problem: Problem, at: Parameters) -> Problem:
    """The problem with each row's weight times its working weight, if the family has any."""
    if (family := reweighting(problem.family)) is None:
        return problem
    design = problem.design
    weights = family.working_weights(design.y, design.X @ at.beta + design.offset, at.family)
    return replace(problem, design=replace(design, weights=design.weights * weights))


def fit_reweighted(
    engine: Engine, problem: Problem, start: Parameters, seed: int, progress: Progress
) -> tuple[Problem, Estimate]:
    """The engine's estimate, and the problem that it solves. Without effects, working weights do not matter."""
    if not (problem.design.terms and reweighting(problem.family)):
        return problem, engine.fit(problem, start, np.random.default_rng(seed), progress)

    def fitted(engine: Engine, start: Parameters) -> tuple[Problem, Estimate]:
        weighted = with_working_weights(problem, start)
        return weighted, engine.fit(weighted, start, np.random.default_rng(seed), progress)

    if random := offered(engine, Brief):  # its weights would move by its Monte Carlo error for ever
        for _ in range(2):
            start = fitted(random.brief, start)[1].parameters
        return fitted(engine, start)
    for _ in range(_MOST_ROUNDS):
        weighted, estimate = fitted(engine, start)
        start = estimate.parameters
        change = with_working_weights(problem, start).design.weights / weighted.design.weights - 1
        if np.abs(change).max() < _STEADY or not estimate.converged:
            return weighted, estimate
    return weighted, replace(estimate, converged=False)
