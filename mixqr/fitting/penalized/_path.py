"""One problem at several values of `lam`, each fit starting from the one before."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixqr.fitting._run import Solution, solve, solve_from
from mixqr.fitting.search._starts import default_start
from mixqr.fitting.smoothing._solve import tuned, tuner_for
from mixqr.integrate._choose import best_integrator
from mixqr.model._capabilities import MaximizesLikelihood, stated
from mixqr.model._engine import Engine, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._shrinkage import Shrinkage
from mixqr.numerics._arrays import FloatArray, IntArray

_SCREEN_FROM = 30  # columns


@dataclass(frozen=True, eq=False)
class Fitter:
    """An engine with what it needs to run."""

    engine: Engine
    seed: int
    progress: Progress

    def unpenalized(self, problem: Problem, columns: IntArray) -> tuple[Solution, FloatArray]:
        """The plain fit on those of the columns that are independent, and the map from its beta to the problem's."""
        narrow, embedding = _orthonormal(problem, columns)
        return solve(self.engine, narrow, None, self.seed, self.progress), embedding

    def smoothed(self, problem: Problem, columns: IntArray) -> Problem:
        """The problem with the smooths' weights of a plain fit on these columns."""
        narrow = _orthonormal(problem, columns)[0]
        found = tuned(tuner_for(self.engine, narrow), narrow, None, self.seed, self.progress)
        design = replace(problem.design, smooths=found.problem.design.smooths)
        return replace(problem, design=design).with_scale_smooths(found.problem.design.scale_smooths)

    def along(self, problem: Problem, lams: Sequence[float], start: Parameters) -> Iterator[Solution]:
        assert problem.shrinkage is not None
        score = None
        for lam in lams:
            solution, score = self._at(replace(problem, shrinkage=problem.shrinkage.at(lam)), start, score)
            start = solution.estimate.parameters
            yield solution

    def _at(
        self, problem: Problem, start: Parameters, score: FloatArray | None
    ) -> tuple[Solution, FloatArray | None]:
        """Of many columns, only those near entering are handed to the engine, until no other one wants in."""
        shrinkage, p = problem.shrinkage, start.beta.size
        assert shrinkage is not None
        if p < _SCREEN_FROM or not stated(self.engine, MaximizesLikelihood, False):
            return solve_from(start, self.engine, problem, self.seed, self.progress), None
        score = loss_score(problem, start) if score is None else score
        chosen = ~shrinkage.penalized | (start.beta != 0) | shrinkage.would_enter(start.beta, 1.1 * score)
        while True:
            columns = np.flatnonzero(chosen)
            narrow = replace(
                problem, design=problem.design.with_columns(columns), shrinkage=shrinkage.on(columns)
            )
            found = solve_from(
                replace(start, beta=start.beta[columns]), self.engine, narrow, self.seed, self.progress
            )
            solution = widened(found, problem, np.eye(p)[:, columns])
            start = solution.estimate.parameters
            score = solution.integrator.score(start) * problem.rows.dispersion(start.family)
            # With no variance, the rows on a kink leave the score in doubt.
            margin = 1.02 if any(Psi.any() for Psi in start.Psi) else 2.0
            if not (shrinkage.would_enter(start.beta, margin * score) & ~chosen).any():
                return solution, score
            chosen |= shrinkage.would_enter(start.beta, 1.1 * margin * score)


def widened(solution: Solution, problem: Problem, embedding: FloatArray) -> Solution:
    """A solution on fewer or other columns, as one of the whole problem."""

    def wide(parameters: Parameters) -> Parameters:
        return replace(parameters, beta=embedding @ parameters.beta)

    whole = replace(problem, design=replace(problem.design, weights=solution.problem.design.weights))
    estimate = replace(solution.estimate, parameters=wide(solution.estimate.parameters), integrator=None)
    return Solution(whole, estimate, best_integrator(whole, estimate.parameters))


def null_start(problem: Problem) -> Parameters:
    """The default start with every penalised coefficient at zero."""
    assert problem.shrinkage is not None
    narrow, embedding = _orthonormal(problem, np.flatnonzero(~problem.shrinkage.penalized))
    start = default_start(narrow)
    return replace(start, beta=embedding @ start.beta)


def loss_score(problem: Problem, parameters: Parameters) -> FloatArray:
    """Minus the summed loss's gradient in beta."""
    return best_integrator(problem, parameters).score(parameters) * problem.rows.dispersion(parameters.family)


def largest_lam(shrinkage: Shrinkage, score: FloatArray) -> float:
    """The least `lam` that keeps every penalised coefficient at zero, by bisection."""

    def enters(lam: float) -> bool:
        return bool(shrinkage.at(lam).would_enter(np.zeros(score.size), score)[shrinkage.penalized].any())

    lasso = float(np.abs(score / shrinkage.factors)[shrinkage.penalized].max()) * shrinkage.loss_unit or 1.0
    low, high = 1e-20 * lasso, 1e20 * lasso
    if enters(high):  # a ridge makes nothing zero
        return 100 * lasso
    for _ in range(30):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if enters(middle) else (low, middle)
    return float(high)


def _orthonormal(problem: Problem, columns: IntArray) -> tuple[Problem, FloatArray]:
    """With all the columns of any smooths."""
    columns = np.union1d(columns, np.flatnonzero(problem.design.in_smooth))
    columns = columns[problem.design.with_columns(columns).determined_columns()]
    design = problem.design.with_columns(columns)
    A = design.whitening()
    units = design.units and replace(design.units, X_map=design.units.X_map @ A)
    design = replace(design, X=design.X @ A, units=units)
    embedding = np.eye(len(problem.design.columns))[:, columns] @ A
    return replace(problem, design=design, penalty=None, shrinkage=None).with_smooths(), embedding
