"""A robust fit's resistant starts and its working weights."""

from dataclasses import replace

import numpy as np

from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.model._capabilities import offered
from mixqr.model._design import Design
from mixqr.model._engine import Brief, Engine, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import has_collapsed, has_location_scale, likelihood_of, reweighting, with_scale
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._newton import Maximum
from mixqr.numerics._quantile_lp import solve_quantile_lp
from mixqr.numerics._tolerances import TOLERANCES

_SUBSETS, _CLIMBS, _MOST_ROWS = 1500, 25, 1000


def median_fit(design: Design, target: FloatArray) -> FloatArray:
    return solve_quantile_lp(design.X, target, design.total_weights, 0.5, tol=1e-6).beta


def trimmed_fit(design: Design, start: FloatArray, target: FloatArray) -> FloatArray:
    """Least squares on the better half of the rows, which rows that are far out in X cannot pull."""
    rng = np.random.default_rng(0)
    rows = _some_rows(design, target, rng)
    X, y, half = design.X[rows], target[rows], (rows.size + start.size + 1) // 2
    betas = _planes(X, y, start, min(_SUBSETS // 3, 300_000 // rows.size), rng)
    for most in (_CLIMBS, _CLIMBS, 5, 5, 1, 1, 1):
        squares = (y - betas @ X.T) ** 2
        subsets = np.argpartition(squares, min(half, rows.size - 1), axis=1)[:, :half]
        best = np.argsort(np.take_along_axis(squares, subsets, axis=1).sum(axis=1))[:most]
        betas = _least_squares(X, y, start, subsets[best])
    return betas[0]


def best_of_many(problem: Problem, start: Parameters, target: FloatArray) -> Parameters:
    """The best end of climbs from `start`, from least squares, from the likelihood's maximum, and from subsets.

    `target` is each row's rough eta. Any effects are left out.
    """
    design, rng = problem.design, np.random.default_rng(0)
    rows = _some_rows(design, target, rng)
    sample = replace(problem, design=replace(design, terms=(), group_weights=None).with_rows(rows))

    plain = replace(start, beta=design.X.T @ target / target.size)
    likelihood = FixedIntegrator(replace(sample, family=likelihood_of(problem.family)))
    starts = [start, plain, likelihood.unpack(likelihood.climb(plain, 30, 1e-3).theta)]
    integrator = FixedIntegrator(sample)
    ends: list[Maximum] = []

    def climb_from(starts: list[Parameters]) -> None:
        for each in starts:
            ends.append(integrator.climb(each, 40, 1e-6, known=[end.theta for end in ends if end.converged]))

    climb_from(starts)
    shape = integrator.unpack(ends[0].theta).family if ends[0].converged else start.family
    climb_from(_through_subsets(sample, replace(start, family=shape), target[rows], rng))
    # A scale that shrinks onto a few rows sends the objective to minus infinity, and is no estimate.
    sound = [
        end
        for end in ends
        if end.converged and not has_collapsed(problem.family, integrator.unpack(end.theta).family)
    ]
    found, whole = [integrator.unpack(end.theta) for end in sound or ends[:1]], FixedIntegrator(problem)
    return replace(max(found, key=whole.loglik), law=start.law)


def _through_subsets(
    problem: Problem, start: Parameters, target: FloatArray, rng: np.random.Generator
) -> list[Parameters]:
    """The most promising of many planes, each through a few rows."""
    design, family, (n, p) = problem.design, problem.family, problem.design.X.shape
    if p == 0:
        return []
    count = min(_SUBSETS, 300_000 // (n * (21 if problem.response.has_columns else 1)))
    betas = _planes(design.X, target, start.beta, count, rng)
    etas = betas @ design.X.T
    if has_location_scale(family):
        scales = np.maximum(1.48 * np.median(np.abs(target - etas), axis=1), 1e-4)
        best = np.argsort(scales)[:_CLIMBS]
        return [
            replace(start, beta=betas[at], family=with_scale(family, start.family, scales[at])) for at in best
        ]
    with np.errstate(all="ignore"):
        values = problem.rows.log_density(etas + design.offset, start.family) @ design.weights
    return [
        replace(start, beta=betas[at]) for at in np.argsort(-np.nan_to_num(values, nan=-np.inf))[:_CLIMBS]
    ]


def _some_rows(design: Design, target: FloatArray, rng: np.random.Generator) -> IntArray:
    """Rows enough to search on. They depend neither on the order of the rows nor on the caller's seed."""
    rows = np.lexsort(np.round([*design.X.T, design.weights, target], 6))
    most = max(_MOST_ROWS, 20 * design.X.shape[1])
    return rng.choice(rows, most, replace=False) if rows.size > most else rows


def _planes(
    X: FloatArray, y: FloatArray, start: FloatArray, most: int, rng: np.random.Generator
) -> FloatArray:
    """The coefficients of fits to a few rows each."""
    n, p = X.shape
    subsets = rng.random((max(50, min(most, 2_000_000 // p**3)), n)).argsort(axis=1)[:, : min(p + 1, n)]
    return _least_squares(X, y, start, subsets)


def _least_squares(X: FloatArray, y: FloatArray, start: FloatArray, subsets: IntArray) -> FloatArray:
    """One fit for each row of `subsets`. A ridge keeps whatever a subset does not determine at the start's value."""
    X, ridge = X[subsets], 1e-4 * np.eye(start.size)
    right = X.swapaxes(1, 2) @ (y[subsets] - X @ start)[..., None]
    return start + np.linalg.solve(X.swapaxes(1, 2) @ X + ridge, right)[..., 0]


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
