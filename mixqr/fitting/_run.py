"""One engine on one standardised problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mixqr.fitting.search._starts import default_start, with_working_weights
from mixqr.integrate._choose import best_integrator, steady_information
from mixqr.model._capabilities import is_robust, linear_form
from mixqr.model._components import Engine, Progress
from mixqr.model._integrator import Information, Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem

_MOST_ROUNDS = 30
_HEAVY = 3.0  # a mean row weight
_STEADY = 1e-4  # the relative change in working weights


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, the problem that it solves (working weights included), and an integrator for that."""

    problem: Problem
    estimate: Estimate
    integrator: Integrator

    def information(self) -> Information:
        return steady_information(self.problem, self.integrator, self.estimate.parameters)

    def sandwich_information(self) -> Information:
        """Heavy rows pin a check loss's effects to their kinks, where the curvature is erratic.

        A sandwich hardly depends on the weights' common size, so it is then taken with lighter ones.
        """
        design, parameters = self.problem.design, self.estimate.parameters
        if not (design.terms and linear_form(self.problem.family)) or design.weights.mean() <= _HEAVY:
            return self.information()
        lighter = replace(design, weights=design.weights * (_HEAVY / design.weights.mean()))
        problem = replace(self.problem, design=lighter)
        return steady_information(problem, best_integrator(problem, parameters), parameters)


def solve(
    engine: Engine,
    problem: Problem,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
    default: Parameters | None = None,
) -> Solution:
    """Fit from the start that `given` makes of the default one, and from the default too if that end is in doubt.

    A boundary can be a local maximum, and a robust family has many, so then the better of the two is kept.
    """
    default = default_start(problem) if default is None else default
    if given is None:
        return solve_from(default, engine, problem, seed, progress)
    with np.errstate(all="ignore"):  # a wild start may overflow
        solved, estimate = _from(given(default), engine, problem, seed, progress)
    is_inside = estimate.converged and all(
        np.linalg.matrix_rank(Psi) == len(Psi) for Psi in estimate.parameters.Psi
    )
    if is_inside and not is_robust(problem.family):
        return _solution(solved, estimate)
    usual = solve_from(default, engine, problem, seed, progress)
    if not estimate.converged or problem.shrinkage is not None:
        return usual
    given_end = _solution(solved, estimate)
    judge = usual if is_robust(problem.family) else given_end  # the two must share their working weights
    gain = judge.integrator.loglik(estimate.parameters) - usual.integrator.loglik(usual.estimate.parameters)
    return given_end if gain > 1e-6 else usual


def solve_from(
    start: Parameters, engine: Engine, problem: Problem, seed: int, progress: Progress
) -> Solution:
    return _solution(*_from(start, engine, problem, seed, progress))


def _with_effect_weights(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate with `lambda_1`, the effects' weight in the loss, if the law is a lasso on them."""
    if (form := linear_form(problem.law)) is None:
        return estimate
    restored, weights = problem.units.restore(estimate.parameters), {}
    rate = problem.family.dispersion(restored.family) * form.kink / 2
    for term, Psi in zip(problem.design.terms, restored.Psi, strict=True):
        for name, variance in zip(term.names, np.diag(Psi), strict=True):
            if not term.structure(problem.covariance).correlated:
                weights[f"lambda_1({term.group}:{name})"] = (
                    float(rate / np.sqrt(variance)) if variance else np.inf
                )
    if (values := list(weights.values())) and np.allclose(values, values[0], atol=0):
        weights = {"lambda_1": values[0]}
    return replace(estimate, details={**estimate.details, **weights})


def _solution(problem: Problem, estimate: Estimate) -> Solution:
    return Solution(
        problem,
        _with_effect_weights(problem, estimate),
        estimate.integrator or best_integrator(problem, estimate.parameters),
    )


def _from(
    start: Parameters, engine: Engine, problem: Problem, seed: int, progress: Progress
) -> tuple[Problem, Estimate]:
    """Working weights are taken at the fixed effects' predictor and held during a fit, until they stand still."""
    if not (problem.design.terms and is_robust(problem.family)):
        return problem, engine.fit(problem, start, np.random.default_rng(seed), progress)

    def fitted(engine: Engine, start: Parameters) -> tuple[Problem, Estimate]:
        weighted = with_working_weights(problem, start)
        return weighted, engine.fit(weighted, start, np.random.default_rng(seed), progress)

    if hasattr(engine, "brief"):  # its weights would move by its Monte Carlo error for ever
        for _ in range(2):
            start = fitted(engine.brief, start)[1].parameters
        return fitted(engine, start)
    for _ in range(_MOST_ROUNDS):
        weighted, estimate = fitted(engine, start)
        start = estimate.parameters
        change = with_working_weights(problem, start).design.weights / weighted.design.weights - 1
        if np.abs(change).max() < _STEADY or not estimate.converged:
            return weighted, estimate
    return weighted, replace(estimate, converged=False)
