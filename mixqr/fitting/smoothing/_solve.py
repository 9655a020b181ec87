"""A problem with smooths: fits at given weights, in turn with the weights that each fit suggests."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixqr.errors import MixqrWarning
from mixqr.fitting._run import Solution, solve, solve_from
from mixqr.fitting.smoothing._bends import Bends, Settling
from mixqr.integrate._choose import steady_information
from mixqr.model._capabilities import stated
from mixqr.model._design import Design
from mixqr.model._engine import Engine, MaximizesLikelihood, Progress
from mixqr.model._extended import plain_family
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._smooth import wall_forces
from mixqr.model._traits import has_likelihood, has_location_scale, linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._resolve import choose_engine

_FIRST = 0.1  # a weight, for rows of weight 1, that leaves most curves too rough
_TOLERANCE, _MOST_ROUNDS = 0.01, 20  # the first is in degrees of freedom
_MOST_USED = 0.75  # degrees of freedom for each row
_FIRM = 1e7  # a wall's curvature over the likelihood's
_MANY_UNITS = 20  # for each column, past which no unit has leverage to speak of


class Curvature(NamedTuple):
    """The log-likelihood's in beta; and unless that is also the score's variance, this and what H would make it."""

    H: FloatArray
    variances: tuple[FloatArray, FloatArray] | None = None


def solve_smoothed(
    engine: Engine,
    problem: Problem,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
) -> Solution:
    """An engine that is random, or has an aim of its own, runs once, at the weights that the default engine finds."""
    tuner = tuner_for(engine, problem)
    found = tuned(tuner, problem, given, seed, progress)
    if tuner != engine:
        problem, first = problem.with_smooths(found.problem.design.smooths), found.estimate
        found = solve_from(off_the_boundary(first.parameters), engine, problem, seed, progress)
        notes = (*found.estimate.notes, *(note for note in first.notes if note is _UNSETTLED))
        found = replace(found, estimate=replace(found.estimate, notes=notes))
    return within_walls(found)


def tuner_for(engine: Engine, problem: Problem) -> Engine:
    return engine if stated(engine, MaximizesLikelihood, False) else choose_engine("auto", problem).component


def tuned(
    engine: Engine,
    problem: Problem,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
) -> Solution:
    def fit(problem: Problem, start: Parameters | None) -> Solution:
        if start is None:
            return solve(engine, problem, given, seed, progress)
        return solve_from(start, engine, problem, seed, progress)

    return settle(problem, fit, curvature_of, progress)


def off_the_boundary(parameters: Parameters) -> Parameters:
    """A start from an estimate."""
    Psi = tuple(Psi + (np.linalg.eigvalsh(Psi)[0] < 1e-3) * 0.01 * np.eye(len(Psi)) for Psi in parameters.Psi)
    return replace(parameters, Psi=Psi)


_UNSETTLED = Note(
    "The smoothness did not settle, so the curves may be too rough or too smooth. Lower k, or use ns(x, df=).",
    MixqrWarning,
)


def settle(
    problem: Problem,
    fit: Callable[[Problem, Parameters | None], Solution],
    measure: Callable[[Solution], Curvature],
    progress: Progress,
    lams: FloatArray | None = None,
) -> Solution:
    """A solution whose smooths have their weights and degrees of freedom. `lams` are where to begin."""
    design, settling, start = problem.design, Settling(_TOLERANCE), None
    smooths, firmness = design.smooths, 0.0
    lams = np.full(len(smooths), _FIRST * design.total_weights.mean()) if lams is None else lams
    most = np.full(lams.size, _MOST_USED * len(design.y) / lams.size)
    for done in range(_MOST_ROUNDS):
        progress("estimating the smoothness", done + 1)
        smooths = tuple(
            replace(each, lam=lam, firmness=firmness) for each, lam in zip(smooths, lams, strict=True)
        )
        found = fit(problem.with_smooths(smooths), start)
        start, (H, variances) = found.estimate.parameters, measure(found)
        if not np.isfinite(H).all():
            break
        dispersion = problem.family.dispersion(start.family)
        bends = _bends(found, H * dispersion)
        if variances is None:
            ratios = np.full(lams.size, _scale_shortfall(problem, bends.freedom(lams).sum()))
        else:
            ratios = bends.ratios(lams, *variances)
            bends = bends.steadied(variances[0] * dispersion, ratios)
        edf = _freedom(found, H * dispersion)
        smooths = tuple(
            replace(each, ratio=r, edf=e) for each, r, e in zip(smooths, ratios, edf, strict=True)
        )
        moved = settling.step(bends, lams, bends.best(lams, ratios * dispersion, most))
        is_unwalled = not firmness and any(each.rises is not None for each in smooths)
        if moved is None and not is_unwalled:
            return replace(found, problem=found.problem.with_smooths(smooths))
        lams, firmness = (
            lams if moved is None else moved,
            firmness or _FIRM * dispersion * float(np.abs(H).max()),
        )
        start = off_the_boundary(start)
    estimate = replace(found.estimate, notes=(*found.estimate.notes, _UNSETTLED))
    return replace(found, problem=found.problem.with_smooths(smooths), estimate=estimate)


def _bends(found: Solution, H: FloatArray) -> Bends:
    """In units of the loss. At an estimate the score balances the penalty, even where the loss has kinks."""
    problem, beta = found.problem, found.estimate.parameters.beta
    assert problem.roughness is not None
    maps = [problem.coefficient_map(each.bent) for each in problem.design.smooths]
    return Bends.of(H, problem.roughness.gradient(beta), beta, maps)


def _freedom(found: Solution, H: FloatArray) -> FloatArray:
    """Each smooth's effective degrees of freedom, with a monotone one held at the walls that it touches."""
    problem, beta = found.problem, found.estimate.parameters.beta
    roughness, design = problem.roughness, problem.design
    assert roughness is not None
    rows = roughness.rows(beta)[:, :-1]
    lost = np.einsum(
        "ip,pi->i",
        rows,
        np.linalg.solve(H + rows.T @ rows + 1e-12 * np.abs(H).max() * np.eye(len(H)), rows.T),
    )
    owners = [at for at, each in enumerate(design.smooths) for _ in each.bent]
    walled = [
        at
        for at, each in enumerate(design.smooths)
        if each.rises is not None and design.has_walls(each)
        for _ in each.rises
    ]
    owners += np.array(walled, int)[roughness.walls @ np.append(beta, 1) < 0].tolist()
    sizes = np.array([np.isin(each.columns, design.columns).sum() for each in design.smooths])
    return np.maximum(sizes - np.bincount(owners, lost), 0)


def _scale_shortfall(problem: Problem, bends: float) -> float:
    """A variance by maximum likelihood is too small by this much, and would make the curves too rough."""
    if problem.is_restricted or not has_location_scale(problem.family):
        return 1.0
    rows = max(float(problem.design.total_weights.sum()), len(problem.design.y))
    return rows / max(rows - bends - np.sum(~problem.design.is_bent), 0.01 * rows)


def curvature_of(found: Solution) -> Curvature:
    """A likelihood is taken at its word. A check loss, a divergence and a survey's weighted sum are not."""
    problem, parameters = found.problem, found.estimate.parameters
    information, p = steady_information(problem, found.integrator, parameters), parameters.beta.size
    H, is_check_loss = information.curvature[:p, :p], linear_form(plain_family(problem.family)) is not None
    if has_likelihood(problem.family) and not is_check_loss and not problem.design.is_sampled:
        return Curvature(H)
    if not (problem.design.terms or problem.design.is_sampled):
        known = information.expected if is_check_loss else information.expected_variance
        if known is not None:
            H = H if is_check_loss or information.expected is None else information.expected[:p, :p]
            return Curvature(H, (known[:p, :p], H))
    assert problem.roughness is not None
    penalty = problem.roughness.curvature / problem.family.dispersion(parameters.family)
    return Curvature(H, _score_variances(information, penalty, problem.design))


def counted_squares(scores: FloatArray, design: Design) -> FloatArray:
    """The sum of the squares of the groups' weighted scores, where a group's weight may count its copies."""
    counts = design.group_weights
    return (scores if counts is None or design.is_sampled else scores / counts[:, None]).T @ scores


def _score_variances(
    information: Information, penalty: FloatArray, design: Design
) -> tuple[FloatArray, FloatArray]:
    """The units' summed squared scores, and what those would be if H were their variance: less, by their leverage."""
    p = len(penalty)
    H = information.curvature[:p, :p]
    if information.score_variance is not None:
        return information.score_variance[:p, :p], H
    inverse, taken, scores = np.linalg.pinv(H + penalty, hermitian=True), 0 * H, []
    counts, first = None if design.is_sampled else design.group_weights, 0
    for clusters in information.clusters:
        some, curvatures = clusters()
        scores.append(some[:, :p])
        if design.clustering is not None and design.clustering.n_groups <= _MANY_UNITS * p:
            own = curvatures[:, :p, :p]
            copies = 1 if counts is None else np.maximum(counts[first : first + len(own), None, None], 1)
            taken += np.sum(own @ inverse @ own / copies, axis=0)
        first += len(some)
    return counted_squares(np.vstack(scores), design), H - taken


def within_walls(found: Solution) -> Solution:
    """The estimate, and any draws, at the nearest curves that are monotone where they should be.

    A search ends a hair's breadth outside the walls. A sampler knows of none (Lin and Dunson, 2014).
    """
    problem, estimate = found.problem, found.estimate
    if problem.roughness is None or not len(walls := problem.roughness.walls):
        return found
    cov = np.eye(walls.shape[1] - 1)
    if (draws := estimate.draws) is not None:
        cov = np.cov(np.concatenate(draws.beta), rowvar=False) + 1e-12 * cov

    def nearest(beta: FloatArray) -> FloatArray:
        if (walls @ np.append(beta, 1) >= 0).all():
            return beta
        return beta + cov @ (wall_forces(walls, cov, beta, softness=0.0) @ walls[:, :-1])

    if draws is None:
        return replace(found, estimate=_at(estimate, nearest(estimate.parameters.beta)))
    draws = replace(draws, beta=np.apply_along_axis(nearest, 2, draws.beta))
    return replace(found, estimate=replace(_at(estimate, draws.beta.mean(axis=(0, 1))), draws=draws))


def _at(estimate: Estimate, beta: FloatArray) -> Estimate:
    return replace(estimate, parameters=replace(estimate.parameters, beta=beta))
