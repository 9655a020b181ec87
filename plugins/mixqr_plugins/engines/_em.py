"""The loop that Monte Carlo EM and stochastic approximation EM share. They differ in their schedules."""

from dataclasses import replace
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
)
from mixqr.numerics import FloatArray
from mixqr_plugins.engines._em_path import Iteration, Path
from mixqr_plugins.engines._em_step import Maximizer, Quadratic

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
    """Why EM cannot solve a problem that has bar terms."""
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
