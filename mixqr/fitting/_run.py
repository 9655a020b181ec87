"""One engine on one standardised problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mixqr.fitting._jobs import silent
from mixqr.fitting.search._maximum import restricted_maximum
from mixqr.fitting.search._robust import fit_reweighted
from mixqr.fitting.search._starts import default_start
from mixqr.integrate._choose import best_integrator, quick_integrator, steady_information
from mixqr.integrate._samples import thinned
from mixqr.model._capabilities import MaximizesLikelihood, offered, stated
from mixqr.model._engine import Engine, Priority, Progress
from mixqr.model._integrator import Information, Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import has_bounded_loss, has_likelihood, reweighting

_HEAVY = 3.0  # a mean row weight
_LARGEST_SHARE = 0.125  # of a table, beyond which fitting a sample saves nothing


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, the problem that it solves (working weights included), and an integrator for that."""

    problem: Problem
    estimate: Estimate
    integrator: Integrator

    def information(self) -> Information:
        """With the curvature of any smooths' penalty."""
        return self._with_roughness(
            steady_information(self.problem, self.integrator, self.estimate.parameters)
        )

    def sandwich_information(self) -> Information:
        """Heavy rows pin a check loss's effects to their kinks, where the curvature is erratic.

        A sandwich hardly depends on the weights' common size, so it is then taken with lighter ones.
        """
        design, parameters = self.problem.design, self.estimate.parameters
        if not (design.terms and self.problem.rows.linear) or design.weights.mean() <= _HEAVY:
            return self.information()
        lighter = replace(design, weights=design.weights * (_HEAVY / design.weights.mean()))
        problem = replace(self.problem, design=lighter)
        found = steady_information(problem, best_integrator(problem, parameters), parameters)
        return self._with_roughness(found, _HEAVY / design.weights.mean())

    def _with_roughness(self, information: Information, share: float = 1.0) -> Information:
        problem, size = self.problem, information.theta.size
        precisions = share * problem.scale_precisions(size)
        if problem.roughness is None and not precisions.any():
            return information
        added, dispersion = np.diag(precisions), problem.rows.dispersion(self.estimate.parameters.family)
        if precisions.any():
            ratios = [each.ratio for each in problem.design.scale_smooths for _ in each.bent]
            precisions[precisions > 0] *= share * np.array(ratios)
            information = replace(information, scale_smoothing=precisions)
        if problem.roughness is not None:
            p = problem.design.X.shape[1]
            added[:p, :p] = share / dispersion * problem.roughness.curvature
            information = replace(information, smoothing=share * problem.smoothing(dispersion))
        expected = information.curvature if information.expected is None else information.expected
        variance = information.expected_variance
        if variance is None and (has_likelihood(problem.family) or problem.design.terms):
            variance = expected
        return replace(
            information,
            curvature=information.curvature + added,
            expected=expected + added,
            expected_variance=variance,
        )


def solve(
    engine: Engine,
    problem: Problem,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
    default: Parameters | None = None,
) -> Solution:
    """Fit from the start that `given` makes of the default one, and from the default too if that end is in doubt.

    A boundary can be a local maximum, and a bounded loss has many, so then the better of the two is kept.
    """
    if default is None:
        default = _from_a_sample(engine, problem, seed) or default_start(problem)
    if given is None:
        return solve_from(default, engine, problem, seed, progress)
    with np.errstate(all="ignore"):  # an extreme start may overflow
        solved, estimate = fit_reweighted(engine, problem, given(default), seed, progress)
    if _is_inside(estimate) and not has_bounded_loss(problem.family):
        return _solution(solved, estimate)
    usual = solve_from(default, engine, problem, seed, progress)
    if not estimate.converged or problem.shrinkage is not None:
        return usual
    given_end = _solution(solved, estimate)
    judge = usual if reweighting(problem.family) else given_end  # the two must share their working weights
    gain = judge.integrator.loglik(estimate.parameters) - usual.integrator.loglik(usual.estimate.parameters)
    return given_end if gain > 1e-6 else usual


def _from_a_sample(engine: Engine, problem: Problem, seed: int) -> Parameters | None:
    """For a large table, the maximum on some of its groups, from which a few passes over all rows suffice.

    A check loss and least squares do without, since their moments over all rows are as good a start.
    """
    design = problem.design
    is_one_fit = problem.shrinkage is None and has_likelihood(problem.family) and not design.absorbed
    is_steady = offered(engine, Priority) and stated(engine, MaximizesLikelihood)
    if problem.rows.form or problem.response.has_columns or not (design.terms and is_one_fit and is_steady):
        return None
    if (sample := thinned(problem, False)) is None or len(sample.design.y) > _LARGEST_SHARE * len(design.y):
        return None
    X = sample.design.X
    if not np.all(np.linalg.eigvalsh(X.T @ X / len(X)) > 0.5):  # it lacks the rows that inform some column
        return None
    found = engine.fit(sample, default_start(sample), np.random.default_rng(seed), silent)
    return found.parameters if _is_inside(found) else None


def _is_inside(estimate: Estimate) -> bool:
    """Whether it has converged, and is no singular fit."""
    return estimate.converged and all(
        np.linalg.matrix_rank(Psi) == len(Psi) for Psi in estimate.parameters.Psi
    )


def solve_from(
    start: Parameters, engine: Engine, problem: Problem, seed: int, progress: Progress
) -> Solution:
    return _solution(*fit_reweighted(engine, problem, start, seed, progress))


def _solution(problem: Problem, estimate: Estimate) -> Solution:
    estimate = restricted_maximum(problem, estimate)
    choose = best_integrator if estimate.trace is None else quick_integrator
    return Solution(problem, estimate, estimate.integrator or choose(problem, estimate.parameters))
