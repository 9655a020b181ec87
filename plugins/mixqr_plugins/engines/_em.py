"""The loop that Monte Carlo EM and stochastic approximation EM share. They differ in their schedules."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Protocol

import numpy as np

from mixqr import MixqrError
from mixqr.effects import EffectSampler, ExpandedLikelihood, fit_without_effects
from mixqr.model import Coordinates, Estimate, Note, Parameters, Problem, Progress, Trace, linear_form
from mixqr.numerics import FloatArray
from mixqr_plugins.engines._em_step import Maximizer, Quadratic

_SHORTEST_WINDOW = 12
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


@dataclass(frozen=True, eq=False)
class Iteration:
    """What the draws said, and the `step` taken, which was `gamma / stiffness` times as long as Newton's."""

    found: Quadratic
    step: FloatArray
    gamma: float
    stiffness: float
    draws: int


def check_draws(draws: object) -> None:
    if isinstance(draws, bool) or not isinstance(draws, Integral) or int(draws) < 1:
        raise MixqrError(f"draws must be a whole number of at least 1, not {draws!r}")


def expect_and_maximize(
    problem: Problem,
    start: Parameters,
    schedule: Schedule,
    rng: np.random.Generator,
    progress: Progress,
    *,
    max_iter: int,
    tol: float,
) -> Estimate:
    """Iterate until the average of the later steps has a Monte Carlo error of `tol` standard errors."""
    sampler = _start_sampler(problem, start, rng)
    likelihood = ExpandedLikelihood(sampler)
    maximizer = Maximizer(problem, sampler.coordinates, sampler.is_skewed)
    path: list[Iteration] = []
    memory, stiffness, error, activity = None, 1.0, np.inf, "drawing the effects"
    while len(path) < max_iter and not error < tol:
        progress(activity, len(path) + 1)
        draws, gamma = schedule.draws, schedule.gamma
        found = Quadratic(sampler.theta, *likelihood.expect(draws))
        model = found if memory is None else memory.toward(found, gamma)
        if (safe := _safe_step(model, stiffness, maximizer, likelihood, sampler.coordinates)) is None:
            note = Note("EM could take no step, since the likelihood overflows at the draws.")
            return Estimate(sampler.parameters, False, len(path), notes=(note,))
        step, stiffness = safe
        schedule.update(memory is None or float((found.score - memory.score) @ path[-1].step) > 0)
        likelihood.advance(step)
        if stiffness * step @ model.curvature @ step > _LONG_STEP + 2 * step.size:
            sampler.retune()
        memory = Quadratic(sampler.theta, model.score - stiffness * model.curvature @ step, model.curvature)
        path.append(Iteration(found, step, gamma, stiffness, draws))
        window = path[-max(1, min(len(path) // 2, schedule.settled)) :]
        if np.isfinite(error := _relative_error(window, model.curvature)):
            activity = f"Monte Carlo error {error:.2g}, aiming at {tol:g}"
    return _conclude(problem, sampler.coordinates, maximizer, path, window, error, tol)


def _start_sampler(problem: Problem, start: Parameters, rng: np.random.Generator) -> EffectSampler:
    """A chain at the start, with no variance so small that EM could not leave it."""
    sampler = EffectSampler(problem, start, rng)
    theta, where = sampler.theta.copy(), sampler.coordinates
    for term, own, basis in zip(problem.design.terms, where.terms, where.bases, strict=True):
        information = np.sum((term.Z @ basis) ** 2, axis=2) @ sampler.curvatures / term.n_groups
        least = np.minimum(0.5 / np.sqrt(information + 1e-300), 10)
        theta[own] = np.where(
            np.trace(basis, axis1=1, axis2=2) > 0, np.maximum(theta[own], least), theta[own]
        )
    if not np.array_equal(theta, sampler.theta):
        sampler.warm_up(theta)
    return sampler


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


def _relative_error(window: list[Iteration], curvature: FloatArray) -> float:
    """The root mean square Monte Carlo error of the window's average, in standard errors.

    Near its fixed point the path is an autoregression. The information then cancels from the log-likelihood that
    the average loses, which leaves `trace(curvature Cov(theta)) / sum(rates)`. A drift adds what it still gains.
    """
    rates = sum(each.gamma / each.stiffness for each in window)
    if len(window) < _SHORTEST_WINDOW:
        return np.inf
    thetas = np.array([each.found.theta + each.step for each in window])
    deviations, drift = thetas - thetas.mean(axis=0), thetas[-1] - thetas[0]
    spread = np.sum((deviations @ curvature) * deviations) / (len(window) - 1)
    loss = max(spread, drift @ curvature @ drift / 2) / rates
    return float(np.sqrt(2 * loss / np.count_nonzero(thetas.any(axis=0))))


def _conclude(
    problem: Problem,
    where: Coordinates,
    maximizer: Maximizer,
    path: list[Iteration],
    window: list[Iteration],
    error: float,
    tol: float,
) -> Estimate:
    """One M-step on the window's pooled statistics, so that what is zero is exactly so."""
    thetas = np.array([each.found.theta for each in window])
    pooled = Quadratic(
        thetas.mean(axis=0),
        np.mean([each.found.score for each in window], axis=0),
        np.mean([each.found.curvature for each in window], axis=0),
    )
    converged = error < tol
    zeros = _vanished(where, pooled, thetas.std(axis=0)) & converged
    stiffness = sum(each.stiffness for each in window) / len(window)
    parameters = where.unpack(pooled.theta + maximizer.step(pooled.stiffened(stiffness), zeros))
    steps = [where.unpack(each.found.theta + each.step) for each in path]
    trace = Trace(steps, [each.draws for each in path], len(window), problem.design)
    if zeros[where.effects].all() and linear_form(problem.family):
        # With nothing left to draw, the M-step is a linear program, and has no Monte Carlo error.
        edge = fit_without_effects(problem, parameters)
        return replace(edge, iterations=len(path), loss=None, trace=replace(trace, averaged=0))
    text = f"The Monte Carlo error is still {error:.2g} standard errors, where tol is {tol:g}; more draws lower it too."
    notes = (Note(text),) if tol <= error < np.inf else ()
    return Estimate(parameters, converged, len(path), notes=notes, trace=trace)


def _vanished(where: Coordinates, pooled: Quadratic, jitter: FloatArray) -> np.ndarray:
    """The entries of L, in whole columns, that cost next to nothing or that the path cannot tell from zero."""
    costs = np.diag(pooled.curvature) * pooled.theta**2 / 2
    idle = (costs < 0.02) | ((np.abs(pooled.theta) < 1.5 * jitter) & (costs < 0.25))
    zeros = np.zeros(where.size, bool)
    for own, structure in zip(where.terms, where.structures, strict=True):
        columns = np.abs(structure.basis).sum(axis=1) > 0
        in_use = columns[~idle[own]].any(axis=0)
        zeros[own] = idle[own] & (structure.shares_variance | ~(columns & in_use).any(axis=1))
    return zeros
