"""The second stage: the plane of least expected check loss, and how its equation varies with the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from mixqr.fitting._run import Solution, solve_from
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.search._proximal import climb
from mixqr.integrate.mixture._expected_loss import ExpectedLoss, ExpectedLossIntegrator
from mixqr.integrate.mixture._integrator import Block, Plane
from mixqr.model._engine import Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._groups import group_sums

_WIDEST = 0.6  # of a blur, in widths of the errors


class PlaneSearch:
    """Newton's method, as the engine of the second stage."""

    maximizes_likelihood: ClassVar = True

    def check(self, problem: Problem) -> list[str]:
        return []

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        integrator, lower = ExpectedLossIntegrator(problem), np.full(start.beta.size, -np.inf)
        found = climb(problem, integrator.evaluate, start.beta, max_iter=300, tol=1e-9, lower=lower)
        return Estimate(
            replace(start, beta=found.theta),
            found.converged,
            found.iterations,
            loss=None,
            integrator=integrator,
        )


def plane_problem(first: FirstStage, tau: float) -> Problem:
    """A row that is known too sharply is blurred, by an amount that vanishes as the rows grow in number."""
    design = first.design
    rows = max(float(design.weights.sum()), len(design.y))
    blur = 0.5 * (max(design.X.shape[1], 1) / rows) ** 0.4
    loss = ExpectedLoss(first.blocks, tau, blur, np.sqrt(tau * (1 - tau)), first.problem.units.spread)
    return replace(first.problem, design=design, family=loss)


def solve_plane(first: FirstStage, tau: float, progress: Progress) -> Solution:
    """From the plane that comes closest to the working model's own quantiles."""
    fit, X = first.standard_fit(first.estimate.parameters), first.design.X
    some = X[:: max(1, len(X) // (200 + 10 * X.shape[1]))]
    shift = np.linalg.lstsq(some, fit.errors(some).quantile(tau), rcond=0.1)[0]
    return solve_from(
        Parameters(fit.beta + shift, np.zeros(0)), PlaneSearch(), plane_problem(first, tau), 0, progress
    )


@dataclass(frozen=True, eq=False)
class Equation:
    """A plane's equation, with the first stage's estimate free to move.

    `slope` is minus its derivative in beta, and `parts` (units, p) are the independent units' parts in it.
    `densities` has each row's part in the slope, block by block.
    """

    slope: FloatArray
    parts: FloatArray
    densities: list[FloatArray]


class Equations:
    """The equations of some planes, to first order. `influence` has each unit's on the first stage's theta."""

    def __init__(self, first: FirstStage, solutions: Sequence[Solution]) -> None:
        self._first, design = first, first.design
        self._planes = [plane_of(solution) for solution in solutions]
        # A derivative is a density, which needs a wider kernel than a quantile does.
        self._blur = min((max(design.X.shape[1], 1) / len(design.y)) ** (1 / 3), _WIDEST)
        wide = [replace(plane, blur=max(self._blur, plane.blur)) for plane in self._planes]
        self._linear = first.integrator.linearize(first.estimate.parameters, wide)
        self.curvature = self._linear.curvature
        values, vectors = np.linalg.eigh(self.curvature + self.curvature.T)
        free = vectors[:, values > 1e-8]  # in any other direction, theta is held
        self.inverse = free @ np.linalg.solve(free.T @ self.curvature @ free, free.T)
        self.scores = self._linear.scores - self._linear.scores.mean(axis=0)
        self.wide, self.responses = wide, self._linear.slopes @ self.inverse
        ends = np.cumsum([block.widths.size for block in first.blocks])
        self.columns = np.split(design.X, ends[:-1])

    def __iter__(self) -> Iterator[Equation]:
        first, linear = self._first, self._linear
        for at, plane in enumerate(self._planes):
            pairs = list(zip(first.blocks, self.columns, strict=True))
            slopes, parts, densities = zip(
                *map_threads(partial(self._of_block, plane), pairs, first.problem.threads), strict=True
            )
            own = np.concatenate(parts) if linear.parts is None else linear.parts[at]
            yield Equation(
                np.sum(slopes, axis=0),
                own + self.scores @ self.responses[at].T,
                list(densities),
            )

    def _of_block(
        self, plane: Plane, pair: tuple[Block, FloatArray]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        block, X = pair
        q = X @ plane.beta
        below = block.laws.at(q, plane.blur * block.widths).below
        densities = block.weights * block.laws.at(q, max(self._blur, plane.blur) * block.widths).density
        return (
            (X.T * densities) @ X,
            group_sums(block.starts, X, block.weights * (plane.tau - below)),
            densities,
        )


def plane_of(solution: Solution) -> Plane:
    loss = solution.problem.family
    assert isinstance(loss, ExpectedLoss)
    return Plane(loss.tau, solution.estimate.parameters.beta, loss.blur)
