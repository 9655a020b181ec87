"""Working weights: taken at the fixed effects' predictor and held during a fit, until they stand still."""

from dataclasses import replace

import numpy as np

from mixqr.model._capabilities import offered
from mixqr.model._engine import Brief, Engine, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import reweighting
from mixqr.numerics._tolerances import TOLERANCES

_PATIENCE, _MOST_ROUNDS = 8, 30
_LONGEST = 0.5  # a step in the log of a working weight


def with_working_weights(problem: Problem, at: Parameters) -> Problem:
    """The problem with each row's weight times its working weight, if the family has any."""
    design = problem.design
    if (weights := problem.rows.working_weights(design.X @ at.beta + design.offset, at.family)) is None:
        return problem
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
    weighted, share, before = with_working_weights(problem, start), 1.0, None
    for done in range(_MOST_ROUNDS):
        estimate = engine.fit(solved := weighted, start, np.random.default_rng(seed), progress)
        start, weights = estimate.parameters, solved.design.weights
        change = np.log(with_working_weights(problem, start).design.weights / weights)
        largest = np.abs(change).max()
        enough = TOLERANCES.working_weights if done < _PATIENCE else TOLERANCES.working_weights_rough
        if largest < enough or not estimate.converged:
            return solved, estimate
        # Heavier rows make for a smaller scale, and that for lighter rows, so whole steps can swing for ever.
        if before is not None:
            share = float(np.clip(share / max(1 - change @ before / (before @ before), 0.5), 0.05, 1.0))
        share = min(share, _LONGEST / largest)
        weighted = replace(solved, design=replace(solved.design, weights=weights * np.exp(share * change)))
        before = change
    return solved, replace(estimate, converged=False)
