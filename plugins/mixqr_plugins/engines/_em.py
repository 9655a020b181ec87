"""What mcem and saem share: the M-step, the path of the iterations and the run."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Protocol

import numpy as np

from mixqr import MixqrError
from mixqr.effects import EffectSampler, ExpandedLikelihood, PropagationIntegrator, fit_without_effects
from mixqr.model import (
    Coordinates,
    Estimate,
    Note,
    Parameters,
    Problem,
    Progress,
    Trace,
)
from mixqr.numerics import Evaluation, FloatArray


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`score' d - d' curvature d / 2` for a step d from `theta`: the sufficient statistics of an M-step."""

    theta: FloatArray
    score: FloatArray
    curvature: FloatArray

    def toward(self, other: "Quadratic", gamma: float) -> "Quadratic":
        """The weighted mean with another at the same theta."""
        return Quadratic(
            self.theta,
            self.score + gamma * (other.score - self.score),
            self.curvature + gamma * (other.curvature - self.curvature),
        )

    def stiffened(self, factor: float) -> "Quadratic":
        return Quadratic(self.theta, self.score, factor * self.curvature)


class Maximizer:
    """Solves the M-steps of one problem. A skewed law is mirrored by a negative L, so there L stays positive."""

    def __init__(self, problem: Problem, where: Coordinates, is_skewed: bool) -> None:
        self._problem, self._where = problem, where
        self._lower = where.lower_bounds()
        for entries, structure in zip(where.terms, where.structures, strict=True):
            if is_skewed and not structure.correlated:
                self._lower[entries] = 0

    def step(self, model: Quadratic, zeros: np.ndarray | None = None) -> FloatArray:
        """The step to the maximum, among those that take the entries `zeros` of theta to zero."""
        less = self._problem.less_scale_penalty(model.theta, Evaluation(0.0, model.score, model.curvature))
        model = Quadratic(model.theta, less.score, less.curvature)
        held = np.zeros(model.theta.size, bool) if zeros is None else zeros.copy()
        step = np.where(held, -model.theta, 0.0)
        while True:
            step[~held] = self._free_step(model, step, held)
            if not (beyond := ~held & (model.theta + step < self._lower)).any():
                return step
            step[beyond], held = (self._lower - model.theta)[beyond], held | beyond

    def _free_step(self, model: Quadratic, step: FloatArray, held: np.ndarray) -> FloatArray:
        H = model.curvature[np.ix_(~held, ~held)]
        H = H + np.diag(1e-9 * np.diag(H) + 1e-100)
        score = (model.score - model.curvature[:, held] @ step[held])[~held]
        if (shrinkage := self._problem.shrinkage) is None:
            return np.linalg.solve(H, score)
        # The penalty is on beta alone, so the other parameters are maximised out first.
        p, here = self._where.beta.stop, self._where.unpack(model.theta)
        rest, response = np.linalg.solve(H[p:, p:], score[p:]), np.linalg.solve(H[p:, p:], H[p:, :p])
        profiled = H[:p, :p] - H[:p, p:] @ response + np.diag(1e-4 * np.diag(H)[:p])
        weight = 1 / self._problem.rows.dispersion(here.family)
        change = shrinkage.solve(profiled, score[:p] - H[:p, p:] @ rest, here.beta, weight) - here.beta
        return np.concatenate([change, rest - response @ change])


_SHORTEST_WINDOW = 12
_NEGLIGIBLE, _SMALL = 0.02, 0.25  # in complete-data log-likelihood, which overstates a loss


@dataclass(frozen=True, eq=False)
class Iteration:
    """What the draws said, and the `step` taken, which was `gamma / stiffness` times as long as Newton's."""

    found: Quadratic
    step: FloatArray
    gamma: float
    stiffness: float
    draws: int


class Path(list[Iteration]):
    """The iterations so far. The estimate comes from a window of the later ones."""

    def __init__(self, problem: Problem, where: Coordinates) -> None:
        self._problem, self._where, self._averaged = problem, where, 1

    def relative_error(self, settled: int, curvature: FloatArray) -> float:
        """The root mean square Monte Carlo error, in standard errors, over the later half or the last `settled`.

        Near its fixed point the path is an autoregression. The information then cancels from the log-likelihood that
        its average loses, which leaves `trace(curvature Cov(theta)) / sum(rates)`. A drift counts by what it gains.
        """
        self._averaged = max(1, min(len(self) // 2, settled))
        if len(window := self[-self._averaged :]) < _SHORTEST_WINDOW:
            return np.inf
        thetas = np.array([each.found.theta + each.step for each in window])
        deviations, drift = thetas - thetas.mean(axis=0), thetas[-1] - thetas[0]
        spread = np.sum((deviations @ curvature) * deviations) / (len(window) - 1)
        loss = max(spread, drift @ curvature @ drift / 2) / sum(
            each.gamma / each.stiffness for each in window
        )
        return float(np.sqrt(2 * loss / np.count_nonzero(thetas.any(axis=0))))

    def has_collapsed(self) -> bool:
        """Whether every variance has been negligible for a while."""
        recent = self[-_SHORTEST_WINDOW:]
        return len(recent) == _SHORTEST_WINDOW and all(
            _costs(each.found)[self._where.effects].max() < _NEGLIGIBLE for each in recent
        )

    def conclude(self, maximizer: Maximizer, error: float, tol: float) -> Estimate:
        """One M-step on the window's pooled statistics, so that what is zero is exactly so."""
        window, where, converged = self[-self._averaged :], self._where, error < tol
        thetas = np.array([each.found.theta for each in window])
        pooled = Quadratic(
            thetas.mean(axis=0),
            np.mean([each.found.score for each in window], axis=0),
            np.mean([each.found.curvature for each in window], axis=0),
        )
        zeros = self._vanished(pooled, thetas.std(axis=0)) & converged
        stiffness = sum(each.stiffness for each in window) / len(window)
        parameters = where.unpack(pooled.theta + maximizer.step(pooled.stiffened(stiffness), zeros))
        if zeros[where.effects].all() and self._problem.rows.linear:
            return self.at_edge(fit_without_effects(self._problem, parameters))
        text = (
            f"The Monte Carlo error is still {error:.2g} standard errors, above tol; more draws lower it too."
        )
        notes = (Note(text),) if tol <= error < np.inf else ()
        return Estimate(parameters, converged, len(self), notes=notes, trace=self._trace(len(window)))

    def at_edge(self, edge: Estimate) -> Estimate:
        """The linear program's answer at variance zero, which has no Monte Carlo error."""
        return replace(edge, iterations=len(self), loss=None, trace=self._trace(0))

    def _trace(self, averaged: int) -> Trace:
        steps = [self._where.unpack(each.found.theta + each.step) for each in self]
        return Trace(steps, [each.draws for each in self], averaged, self._problem.design)

    def _vanished(self, pooled: Quadratic, jitter: FloatArray) -> np.ndarray:
        """The entries of L, in whole columns, that cost next to nothing or that the path cannot tell from zero."""
        costs, zeros = _costs(pooled), np.zeros(self._where.size, bool)
        idle = (costs < _NEGLIGIBLE) | ((np.abs(pooled.theta) < 1.5 * jitter) & (costs < _SMALL))
        for entries, structure in zip(self._where.terms, self._where.structures, strict=True):
            columns = np.abs(structure.basis).sum(axis=1) > 0
            in_use = columns[~idle[entries]].any(axis=0)
            is_apart = structure.shares_variance or not structure.is_linear
            zeros[entries] = idle[entries] & (is_apart | ~(columns & in_use).any(axis=1))
        return zeros


def _costs(model: Quadratic) -> FloatArray:
    """What it would lose to set each entry of theta to zero."""
    return np.diag(model.curvature) * model.theta**2 / 2


MOST_DRAWS, _MOST_ROW_DRAWS = 10**7, 10**10
_MOST_STIFFENINGS = 60
_LONG_STEP = 5  # in squared standard errors, beyond what noise explains


class Schedule(Protocol):
    """The next iteration takes `draws` draws, and moves the statistics toward them by `gamma`.

    At most the last `settled` iterations may enter the estimate.
    """

    draws: int
    gamma: float
    settled: int

    def update(self, is_ascending: bool) -> None:
        """End an iteration, whose fresh draws did or did not find the likelihood rising along the last step."""


def check_draws(draws: object) -> None:
    if isinstance(draws, bool) or not isinstance(draws, Integral) or not 1 <= int(draws) <= MOST_DRAWS:
        raise MixqrError(f"draws must be a whole number from 1 to the limit of {MOST_DRAWS:,}, not {draws!r}")


def em_obstacles(problem: Problem, draws: int) -> list[str]:
    """Why EM cannot solve a problem that has random-effects terms."""
    if (work := draws * len(problem.design.y)) > _MOST_ROW_DRAWS:
        return [f"draws times rows would be {work:,} in each iteration, and the limit is {_MOST_ROW_DRAWS:,}"]
    return PropagationIntegrator.obstacles(problem, exactly=True)


def expect_and_maximize(
    problem: Problem,
    start: Parameters,
    schedule: Schedule,
    rng: np.random.Generator,
    progress: Progress,
    *,
    max_iter: int,
    tol: float,
    expand: bool = True,
) -> Estimate:
    """Iterate until the average of the later steps has a Monte Carlo error of `tol` standard errors."""
    sampler = EffectSampler(_with_unit_group_weights(problem), start, rng)
    where = sampler.coordinates
    _leave_boundary(sampler, sampler.theta)
    likelihood = ExpandedLikelihood(sampler, expand)
    maximizer = Maximizer(sampler.problem, where, sampler.is_skewed)
    path = Path(problem, where)
    memory, stiffness, edge, error = None, 1.0, None, np.inf
    while len(path) < max_iter and not error < tol:
        _report(progress, len(path), error / tol, max_iter)
        found = Quadratic(sampler.theta, *likelihood.expect(schedule.draws))
        model = found if memory is None else memory.toward(found, schedule.gamma)
        if (safe := _safe_step(model, stiffness, maximizer, likelihood, where)) is None:
            note = Note("EM could take no step, since the likelihood overflows at the draws.")
            return Estimate(sampler.parameters, False, len(path), notes=(note,))
        step, stiffness = safe
        is_ascending = memory is None or float((found.score - memory.score) @ path[-1].step) > 0
        path.append(Iteration(found, step, schedule.gamma, stiffness, schedule.draws))
        schedule.update(is_ascending)
        likelihood.advance(step)
        memory = Quadratic(sampler.theta, model.score - stiffness * model.curvature @ step, model.curvature)
        if stiffness * step @ model.curvature @ step > _LONG_STEP + 2 * step.size:
            sampler.retune()
        error = path.relative_error(schedule.settled, model.curvature)

        if problem.rows.linear and path.has_collapsed():
            # Nothing smooths the kinks now, so the M-step is a linear program. Its answer stands if EM comes back.
            if edge is not None:
                return path.at_edge(edge)
            edge, memory, stiffness, error = (
                fit_without_effects(problem, sampler.parameters),
                None,
                1.0,
                np.inf,
            )
            _leave_boundary(sampler, where.pack(edge.parameters))
    estimate = path.conclude(maximizer, error, tol)
    return estimate if expand or not estimate.converged else _judged(estimate, sampler, maximizer, tol)


def _judged(estimate: Estimate, sampler: EffectSampler, maximizer: Maximizer, tol: float) -> Estimate:
    """A crawl can look like rest, so an expanded step says how far off the maximum still is."""
    if not any(Psi.any() for Psi in estimate.parameters.Psi):
        return estimate
    sampler.warm_up(sampler.coordinates.pack(estimate.parameters))
    tol = max(tol, 0.01)
    model = Quadratic(sampler.theta, *ExpandedLikelihood(sampler).expect(int(0.4 / tol**2) + 20))
    step = maximizer.step(model)
    if (distance := np.sqrt(step @ model.curvature @ step / step.size)) < 5 * tol:
        return estimate
    text = f"Without expansion, EM has come to a crawl about {distance:.2g} standard errors short of the maximum."
    return replace(estimate, converged=False, notes=(*estimate.notes, Note(text)))


def _report(progress: Progress, done: int, excess: float, max_iter: int) -> None:
    """The Monte Carlo error is `excess` times its aim, and falls with the root of the number of iterations."""
    if np.isinf(excess):
        progress("drawing", done + 1)
    else:
        progress("lowering the Monte Carlo error", done + 1, int(min(done * excess**2 + 1, max_iter)))


def _with_unit_group_weights(problem: Problem) -> Problem:
    """The same maximum, on a scale where the curvature gives standard errors whatever the weights add up to."""
    if (weights := problem.design.group_weights) is None:
        return problem
    unit, shrinkage = float(weights @ weights / weights.sum()), problem.shrinkage
    problem = problem.with_scale_smooths(
        [replace(each, lam=each.lam / unit) for each in problem.design.scale_smooths]
    )
    if shrinkage and shrinkage.roughness:
        shrinkage = replace(shrinkage, roughness=shrinkage.roughness.scaled(1 / unit))
    return replace(
        problem,
        design=replace(problem.design, group_weights=weights / unit),
        shrinkage=shrinkage and replace(shrinkage, loss_unit=shrinkage.loss_unit * unit),
    )


def _leave_boundary(sampler: EffectSampler, theta: FloatArray) -> None:
    """Put the chain at theta, but with no variance so small that EM could not leave it."""
    theta, where = theta.copy(), sampler.coordinates
    for term, entries, basis in zip(sampler.problem.design.terms, where.terms, where.bases, strict=True):
        information = np.sum((term.Z @ basis) ** 2, axis=2) @ sampler.curvatures / term.n_groups
        least = np.minimum(0.5 / np.sqrt(information + 1e-300), 10 * np.abs(theta).max(initial=1))
        is_diagonal = np.trace(basis, axis1=1, axis2=2) > 0
        theta[entries] = np.where(is_diagonal, np.maximum(theta[entries], least), theta[entries])
    if not np.array_equal(theta, sampler.theta):
        sampler.warm_up(theta)


def _safe_step(
    model: Quadratic,
    stiffness: float,
    maximizer: Maximizer,
    likelihood: ExpandedLikelihood,
    where: Coordinates,
) -> tuple[FloatArray, float] | None:
    """The M-step, with the curvature multiplied by as much as it takes not to overshoot on the draws."""
    stiffness = max(1.0, stiffness / 1.5)
    for _ in range(_MOST_STIFFENINGS if np.isfinite(model.score.sum() + model.curvature.sum()) else 0):
        step = maximizer.step(model.stiffened(stiffness))
        reach = np.abs([*step[where.family], *step[where.law], *2 * likelihood.rescaling(step).ravel()]).max()
        if reach <= 1 and likelihood.bend(step) <= 1.5 * stiffness * step @ model.curvature @ step + 0.02:
            return step, stiffness
        stiffness *= max(2, reach)
    return None
