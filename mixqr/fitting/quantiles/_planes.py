"""The second stage: the plane of least expected check loss, and how its equation varies with the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixqr.fitting._run import Solution, solve_from
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.search._proximal import climb
from mixqr.fitting.smoothing._curvature import Curvature, counted_squares
from mixqr.fitting.smoothing._solve import settle, within_walls
from mixqr.integrate.mixture._expected_loss import ExpectedLoss, ExpectedLossIntegrator
from mixqr.integrate.mixture._integrator import Block, Plane
from mixqr.model._engine import Progress
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed
from mixqr.model._problem import Estimate, Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._groups import group_sums

_WIDEST = 0.6  # of a blur, in widths of the errors
_PILOT = 0.003  # the most weight, for each row, that a smooth has in a pilot; it leaves about five bends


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
    blur = 0.5 * (max(design.effective_columns, 1) / rows) ** 0.4
    loss = ExpectedLoss(first.blocks, tau, blur, np.sqrt(tau * (1 - tau)), first.problem.units.spread)
    return replace(first.problem, design=design, family=loss)


def solve_planes(first: FirstStage, taus: Sequence[float], progress: Progress) -> list[Solution]:
    """With smooths, these are pilots. Their equations' variances then say how far to trust each curve."""
    solutions: list[Solution] = []
    for tau in taus:
        progress("quantiles", len(solutions), len(taus))
        solutions.append(_from_working_quantiles(first, tau, progress))
    if not first.design.smooths:
        return solutions
    pairs = zip(solutions, Equations(first, solutions), strict=True)
    return [_smoothed(first, pilot, equation.parts, progress) for pilot, equation in pairs]


def _from_working_quantiles(first: FirstStage, tau: float, progress: Progress) -> Solution:
    """From the plane that comes closest to the working model's own quantiles."""
    fit, X = first.standard_fit(first.estimate.parameters), first.design.X
    some = slice(None, None, max(1, len(X) // (200 + 10 * X.shape[1])))
    shift = np.linalg.lstsq(X[some], fit.errors(first.spread_columns[some]).quantile(tau), rcond=0.1)[0]
    problem, start = plane_problem(first, tau), Parameters(fit.beta + shift, np.zeros(0))
    most, dispersion = _PILOT * first.design.weights.sum(), problem.family.dispersion(start.family)
    smooths = [replace(each, lam=min(each.lam / 3, most) * dispersion) for each in problem.design.smooths]
    return solve_from(start, PlaneSearch(), problem.with_smooths(smooths), 0, progress)


def _smoothed(first: FirstStage, pilot: Solution, parts: FloatArray, progress: Progress) -> Solution:
    loss, lams = pilot.problem.family, np.array([each.lam for each in pilot.problem.design.smooths])
    assert isinstance(loss, ExpectedLoss)
    design, rows = first.problem.design, first.design
    if design.terms or design.is_sampled:
        left = max(1 - rows.effective_columns / len(rows.y), 0.25) * max(1 - 1 / len(parts), 0.5)
        variance = counted_squares(parts, design) / left / loss.temper**2
    else:
        variance = loss.tau * (1 - loss.tau) * (rows.X.T * rows.weights) @ rows.X / loss.temper**2

    def fit(problem: Problem, start: Parameters | None) -> Solution:
        return solve_from(start or pilot.estimate.parameters, PlaneSearch(), problem, 0, progress)

    def measure(solution: Solution) -> tuple[Curvature, None]:
        H = _own_equation(first, plane_of(solution))[0] / loss.temper
        return Curvature(H, (variance, H)), None

    return within_walls(settle(pilot.problem, fit, measure, progress, lams))


@dataclass(frozen=True, eq=False)
class Equation:
    """A plane's equation, with the first stage's estimate free to move.

    `slope` is minus its derivative in beta, and `parts` (units, p) are the independent units' parts in it.
    `densities` has each row's part in the slope, block by block. `smoothing` is that of an `Information`.
    """

    slope: FloatArray
    parts: FloatArray
    densities: list[FloatArray]
    smoothing: FloatArray | None = None


class Equations:
    """The equations of some planes, to first order. `influence` has each unit's on the first stage's theta."""

    def __init__(self, first: FirstStage, solutions: Sequence[Solution]) -> None:
        self._first, self._problems = first, [solution.problem for solution in solutions]
        self._planes = [plane_of(solution) for solution in solutions]
        wide = [replace(plane, blur=_wide_blur(first, plane)) for plane in self._planes]
        linear = first.integrator.linearize(first.estimate.parameters, wide)
        self.curvature, self._parts = linear.curvature, linear.parts
        values, vectors = np.linalg.eigh(self.curvature + self.curvature.T)
        free = vectors[:, values > 1e-8]  # in any other direction, theta is held
        self.inverse = free @ np.linalg.solve(free.T @ self.curvature @ free, free.T)
        self.scores = linear.scores - linear.scores.mean(axis=0)
        self.wide, self.responses = wide, linear.slopes @ self.inverse
        self.columns = _by_block(first)

    def __iter__(self) -> Iterator[Equation]:
        for at, (plane, problem) in enumerate(zip(self._planes, self._problems, strict=True)):
            slope, own, densities = _own_equation(self._first, plane)
            own = own if self._parts is None else self._parts[at]
            equation = Equation(slope, own + self.scores @ self.responses[at].T, densities)
            yield (
                equation
                if problem.roughness is None
                else self._smoothed(equation, problem, self.responses[at])
            )

    def _smoothed(self, equation: Equation, problem: Problem, response: FloatArray) -> Equation:
        """Both stages smooth much the same curve, so their biases add up. The spread's curve has a bias of its own."""
        loss, first, p = problem.family, self._first.problem, len(equation.slope)
        assert isinstance(loss, ExpectedLoss) and isinstance(first.family, Regressed) and problem.roughness
        dispersion = loss.dispersion(np.zeros(0))
        location = loss.temper * problem.smoothing(dispersion) + first.smoothing(1.0) @ response[:, :p].T
        spread = first.family.bend_roots @ response[:, p : p + len(first.family.parameters)].T
        slope = equation.slope + problem.roughness.curvature * loss.temper / dispersion
        return replace(equation, slope=slope, smoothing=np.vstack([location, spread]))


def _wide_blur(first: FirstStage, plane: Plane) -> float:
    """A derivative is a density, which needs a wider kernel than a quantile does."""
    design = first.design
    return max(min((max(design.effective_columns, 1) / len(design.y)) ** (1 / 3), _WIDEST), plane.blur)


def _by_block(first: FirstStage) -> list[FloatArray]:
    return np.split(first.design.X, np.cumsum([block.widths.size for block in first.blocks])[:-1])


def _own_equation(first: FirstStage, plane: Plane) -> tuple[FloatArray, FloatArray, list[FloatArray]]:
    """The slope, the clusters' parts and the rows' densities, with the first stage held."""
    blur = _wide_blur(first, plane)

    def of_block(pair: tuple[Block, FloatArray]) -> tuple[FloatArray, FloatArray, FloatArray]:
        block, X = pair
        q = X @ plane.beta
        below = block.laws.at(q, plane.blur * block.widths).below
        densities = block.weights * block.laws.at(q, blur * block.widths).density
        return (
            (X.T * densities) @ X,
            group_sums(block.starts, X, block.weights * (plane.tau - below)),
            densities,
        )

    pairs = list(zip(first.blocks, _by_block(first), strict=True))
    slopes, parts, densities = zip(*map_threads(of_block, pairs, first.problem.threads), strict=True)
    return np.sum(slopes, axis=0), np.concatenate(parts), list(densities)


def plane_of(solution: Solution) -> Plane:
    loss = solution.problem.family
    assert isinstance(loss, ExpectedLoss)
    return Plane(loss.tau, solution.estimate.parameters.beta, loss.blur)
