"""The second stage: each quantile's coefficients, and how its equation varies with the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from mixqr.fitting._jobs import silent
from mixqr.fitting._run import Solution, solve_from
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.search._proximal import climb
from mixqr.fitting.smoothing._solve import Curvature, settle, within_walls
from mixqr.integrate.mixture._contributions import score_contributions
from mixqr.integrate.mixture._expected_loss import (
    Block,
    Equation,
    ExpectedLoss,
    ExpectedLossIntegrator,
    chances_below,
)
from mixqr.model._contributions import score_variance
from mixqr.model._engine import Progress
from mixqr.model._integrator import Information
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._row_curvatures import Pieces, RowClusters, RowCurvatures, is_wide
from mixqr.model._smooth import Smooth
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._groups import group_products, group_sums

_PILOT = 0.003  # the most weight, for each row, that a smooth has in a pilot; it leaves about five bends


class QuantileSearch:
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


def solve_quantiles(first: FirstStage, taus: Sequence[float], progress: Progress) -> list[Solution]:
    """With smooths, these are pilots. Their equations' variances then say how far to trust each curve."""
    solutions: list[Solution] = []
    for tau in taus:
        progress("quantiles", len(solutions), len(taus))
        solutions.append(_from_working_quantiles(first, tau, progress))
    if not first.design.smooths:
        return solutions
    pairs = zip(solutions, Expansion(first, solutions), strict=True)
    return [_smoothed(first, pilot, equation, progress) for pilot, equation in pairs]


def solve_again(first: FirstStage, solution: Solution) -> FloatArray:
    """The coefficients of that solution's quantile after another first stage, with its smooths' weights."""
    found = _from_working_quantiles(first, equation_of(solution).tau, silent, solution.problem.design.smooths)
    return found.estimate.parameters.beta


def _from_working_quantiles(
    first: FirstStage, tau: float, progress: Progress, smooths: Sequence[Smooth] = ()
) -> Solution:
    """From the coefficients that come closest to the working model's own quantiles."""
    design, (targets, quantiles) = first.design, first.integrator.targets(first.posterior.theta, tau)
    weighted = design.X.T * design.weights
    shift = np.linalg.lstsq(weighted @ design.X, weighted @ quantiles, rcond=1e-3)[0]
    loss = ExpectedLoss(first.blocks, tau, targets, np.sqrt(tau * (1 - tau)), first.problem.units.spread)
    problem = replace(first.problem, design=design, family=loss)
    start = Parameters(first.estimate.parameters.beta + shift, np.zeros(0))
    most, dispersion = _PILOT * first.design.weights.sum(), problem.family.dispersion(start.family)
    smooths = smooths or [
        replace(each, lam=min(each.lam / 3, most) * dispersion) for each in problem.design.smooths
    ]
    return solve_from(start, QuantileSearch(), problem.with_smooths(smooths), 0, progress)


def _smoothed(first: FirstStage, pilot: Solution, equation: Information, progress: Progress) -> Solution:
    loss, lams = pilot.problem.family, np.array([each.lam for each in pilot.problem.design.smooths])
    assert isinstance(loss, ExpectedLoss)
    rows = first.design
    observed, _, units = score_variance(equation, first.problem.design, slice(len(equation.curvature)))
    left = max(1 - rows.effective_columns / len(rows.y), 0.25) * max(1 - 1 / units, 0.5)
    variance = observed / left / loss.temper**2

    def fit(problem: Problem, start: Parameters | None) -> Solution:
        return solve_from(start or pilot.estimate.parameters, QuantileSearch(), problem, 0, progress)

    def measure(solution: Solution) -> tuple[Curvature, None]:
        H = _own_equation(first, solution)[0] / loss.temper
        return Curvature(H, (variance, H)), None

    return within_walls(settle(pilot.problem, fit, measure, progress, lams))


class Expansion:
    """Both stages to first order. `responses` (quantiles, p, k) say how the equations move with the first's scores."""

    def __init__(self, first: FirstStage, solutions: Sequence[Solution]) -> None:
        self.first, self.solutions = first, solutions
        self.equations = [equation_of(solution) for solution in solutions]
        integrator, posterior = first.integrator, first.posterior
        self.curvature, slopes = integrator.derivatives(posterior.theta, self.equations)
        self.inverse = np.linalg.inv(self.curvature)
        weights = integrator.unit_weights
        self.scores = posterior.scores - np.outer(weights / weights.sum(), posterior.scores.sum(axis=0))
        self.responses = slopes @ self.inverse

    def __iter__(self) -> Iterator[Information]:
        """Each quantile's equation in beta alone, with the first stage's influence in its scores."""
        for at, solution in enumerate(self.solutions):
            found = self._information(at, *_own_equation(self.first, solution))
            yield found if solution.problem.roughness is None else self._smoothed(found, solution.problem, at)

    def _information(self, at: int, slope: FloatArray, own: FloatArray, densities: FloatArray) -> Information:
        """A unit's part in the equation's slope gives its leverage."""
        first, p, scores = self.first, len(slope), own + self.scores @ self.responses[at].T
        X, blocks = first.design.X, first.blocks
        found = Information(
            slope,
            np.zeros(p),
            lambda beta: Parameters(beta, np.zeros(0)),
            is_rough=bool(first.problem.design.terms),
        )
        if not first.problem.design.terms:
            return replace(
                found, pieces=partial(Pieces.of_rows, scores, X, densities, np.zeros((*X.shape, 0)))
            )
        found = replace(found, pieces=partial(self._pieces, at, densities))
        if first.problem.design.outermost is None:
            return found
        sizes = [block.starts.size - 1 for block in blocks]
        ends = np.cumsum([block.rows.size for block in blocks])[:-1]
        by_block = np.split(scores, np.cumsum(sizes)[:-1]), np.split(X, ends), np.split(densities, ends)

        def by_row(number: int) -> RowCurvatures:
            scores, X, densities = (each[number] for each in by_block)
            none = np.zeros((*scores.shape, 0))
            return RowCurvatures(blocks[number].starts, X, X * densities[:, None], scores, none)

        def by_group(number: int) -> tuple[FloatArray, FloatArray]:
            scores, X, densities = (each[number] for each in by_block)
            return scores, group_products(blocks[number].starts, X, X, densities)

        parts: list[Any] = [
            partial(by_row if is_wide(p) else by_group, number) for number in range(len(blocks))
        ]
        return replace(found, clusters=RowClusters(parts, sizes, p) if is_wide(p) else parts)

    def _pieces(self, at: int, densities: FloatArray) -> Pieces:
        """A row has its own part in the slope, and an effect has none."""
        rows, factors, scores = self._contributions
        X, by_row = self.first.problem.design.X[rows], np.empty(densities.size)
        by_row[self.first.order] = densities
        R = X * np.where(factors < 0, by_row[rows], 0)[:, None]
        return Pieces(rows, factors, np.ascontiguousarray(scores[:, at]), X, R, np.zeros((*X.shape, 0)))

    @cached_property
    def _contributions(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The parameters that no single row has a score in count through their regression on the others."""
        first, H = self.first, self.curvature
        own = first.integrator.coordinates.family.start + first.integrator.family.places[0].size
        shear = H[own:, :own] @ np.linalg.pinv(H[:own, :own], hermitian=True)
        responses = self.responses[..., :own] + self.responses[..., own:] @ shear
        return score_contributions(first.integrator, first.posterior, self.equations, responses)

    def _smoothed(self, equation: Information, problem: Problem, at: int) -> Information:
        """Both stages smooth much the same curve, so their biases add up. The scale's curve has a bias of its own."""
        loss, first, p, response = (
            problem.family,
            self.first.problem,
            len(equation.curvature),
            self.responses[at],
        )
        assert isinstance(loss, ExpectedLoss) and problem.roughness
        dispersion, family = loss.dispersion(np.zeros(0)), self.first.integrator.family
        location = loss.temper * problem.smoothing(dispersion) + first.smoothing(1.0) @ response[:, :p].T
        scale = family.bend_roots @ response[:, p : p + len(family.parameters)].T
        slope = equation.curvature + problem.roughness.curvature * loss.temper / dispersion
        return replace(equation, curvature=slope, smoothing=np.vstack([location, scale]))


def equation_of(solution: Solution) -> Equation:
    loss = solution.problem.family
    assert isinstance(loss, ExpectedLoss)
    return Equation(loss.tau, solution.estimate.parameters.beta)


def _own_equation(first: FirstStage, solution: Solution) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The slope, the units' contributions and the rows' densities, with the first stage held."""
    loss, beta = solution.problem.family, solution.estimate.parameters.beta
    assert isinstance(loss, ExpectedLoss)

    def of_block(pair: tuple[Block, int]) -> tuple[FloatArray, FloatArray, FloatArray]:
        block, rows = pair[0], slice(pair[1] - pair[0].rows.size, pair[1])
        X = first.design.X[rows]
        below, density, _ = chances_below(block.errors, X @ beta)
        parts = group_sums(block.starts, X, block.weights * (loss.targets[rows] - below))
        return (X.T * (block.weights * density)) @ X, parts, block.weights * density

    pairs = list(zip(first.blocks, np.cumsum([block.rows.size for block in first.blocks]), strict=True))
    slopes, parts, densities = zip(*map_threads(of_block, pairs, first.problem.threads), strict=True)
    return np.sum(slopes, axis=0), np.concatenate(parts), np.concatenate(densities)
