"""Smooths in the first stage: the location and the spread follow each, with a weight of their own."""

from dataclasses import replace

import numpy as np

from mixqr.fitting._jobs import silent
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.fitting.smoothing._bends import Bends, Settling
from mixqr.fitting.smoothing._solve import off_the_boundary
from mixqr.integrate.mixture._integrator import WorkingIntegrator, best_kind
from mixqr.model._engine import Progress
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray

_TOLERANCE, _MOST_ROUNDS = 0.25, 12  # the first is in degrees of freedom
# Degrees of freedom for each row, in the location and the spread. With more, a narrow component joins up the rows.
_MOST_USED = 0.2, 0.04
_STEPS, _GAIN = 6, 0.5  # of the search in one round


def smooth_working_model(
    problem: Problem, start: Parameters, progress: Progress
) -> tuple[Problem, Parameters]:
    """The problem with its weights, and a start near its maximum.

    The weights need not wait for the search to converge, so it takes a few steps a round.
    """
    assert isinstance(problem.family, WorkingFamily)
    lams = np.array(
        [each.lam for each in problem.design.smooths] + [each.lam for each in problem.family.bends]
    )
    integrator, settling = WorkingIntegrator(problem, start, best_kind(problem)), Settling(_TOLERANCE)
    design, counts = problem.design, [len(problem.design.smooths), len(problem.family.bends)]
    most = np.repeat(len(design.y) * np.array(_MOST_USED) / np.maximum(counts, 1), counts)
    rows, free = max(design.total_weights.sum(), len(design.y)), np.sum(~design.is_bent)
    for done in range(_MOST_ROUNDS):
        progress("estimating the smoothness", done + 1)
        found = maximize_likelihood(integrator, start, max_iter=_STEPS, tol=_GAIN, progress=silent)
        start = off_the_boundary(found.parameters)
        if (bends := _bends(integrator, found.parameters)) is None:
            break
        shortfall = rows / max(rows - bends.freedom(lams).sum() - free, rows / 4)  # of the variance
        moved = settling.step(bends, lams, bends.best(lams, np.full(lams.size, shortfall), most))
        lams = lams if moved is None else moved
        integrator.reweigh(problem := _weighed(problem, lams, bends.freedom(lams)))
        if moved is None and (found.converged or done > 2):
            break
    return problem, start


def _bends(integrator: WorkingIntegrator, parameters: Parameters) -> Bends | None:
    """With the errors' shape and the effects' variances held."""
    problem, family, p = integrator.problem, integrator.problem.family, parameters.beta.size
    assert isinstance(family, WorkingFamily)
    theta = integrator.coordinates.pack(parameters)
    found = integrator.without_prior(theta)
    if not np.isfinite(found.score.sum() + found.curvature.sum()):
        return None
    rows, columns = family.places
    spread = np.flatnonzero(rows == 0)
    moving, identity = np.append(np.arange(p), p + spread), np.eye(p + spread.size + 1)
    maps = [
        np.insert(problem.coefficient_map(each.bent), [p] * spread.size, 0, axis=1)
        for each in problem.design.smooths
    ]
    for ridge in family.bends:
        entries = p + np.searchsorted(columns[spread], 1 + ridge.entries)
        maps.append(identity[entries] * np.reshape(np.sqrt(ridge.strengths), (-1, 1)))
    square = np.ix_(moving, moving)
    return Bends.of(found.curvature[square], found.score[moving], theta[moving], maps)


def _weighed(problem: Problem, lams: FloatArray, freedom: FloatArray) -> Problem:
    family, design = problem.family, problem.design
    assert isinstance(family, WorkingFamily)
    smooths = [
        replace(each, lam=lam, edf=bends + np.isin(each.straight, design.columns).sum())
        for each, lam, bends in zip(design.smooths, lams, freedom, strict=False)
    ]
    rest = zip(family.bends, lams[len(smooths) :], freedom[len(smooths) :], strict=True)
    bends = tuple(replace(each, lam=lam, edf=edf) for each, lam, edf in rest)
    of_scale = [
        replace(each, edf=ridge.edf + np.isin(each.straight, design.scale.columns).sum())
        for each, ridge in zip(design.scale_smooths, bends, strict=False)
        if design.scale
    ]
    return (
        replace(problem, family=replace(family, bends=bends))
        .with_smooths(smooths)
        .with_scale_smooths(of_scale)
    )
