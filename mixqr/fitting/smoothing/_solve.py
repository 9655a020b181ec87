"""A problem with smooths: fits at given weights, in turn with the weights that each fit suggests."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixqr.errors import MixqrWarning
from mixqr.fitting._run import Solution, solve, solve_from
from mixqr.fitting.smoothing._bends import Bends, Settling
from mixqr.integrate._choose import steady_information
from mixqr.model._capabilities import MaximizesLikelihood, stated
from mixqr.model._contributions import score_variance
from mixqr.model._engine import Engine, Progress
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._smooth import Smooth, wall_forces
from mixqr.model._traits import has_likelihood, has_location_scale, linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._resolve import choose_engine


class Curvature(NamedTuple):
    """The log-likelihood's in some parameters, without the penalties.

    Unless that is also the score's variance, `variances` has this, and what H would make it. A ratio of the two
    that is below 1 + `chance` is put down to chance.
    """

    H: FloatArray
    variances: tuple[FloatArray, FloatArray] | None = None
    chance: float = 0.0


def curvatures(found: Solution) -> tuple[Curvature, Curvature | None]:
    """In beta; and in the family's parameters, if the scale has smooths."""
    problem, parameters = found.problem, found.estimate.parameters
    information, p = steady_information(problem, found.integrator, parameters), parameters.beta.size
    if not problem.design.scale_smooths:
        return _in_beta(found, information), None
    # A scale's score has the variance that the errors' tails give it, whatever the family says.
    entries = slice(p, p + parameters.family.size)
    penalty = np.diag(problem.scale_precisions(entries.stop)[entries])
    variances = score_variance(information, problem.design, entries, penalty)[:2]
    return _in_beta(found, information), Curvature(information.curvature[entries, entries], variances)


def _in_beta(found: Solution, information: Information) -> Curvature:
    """A likelihood is taken at its word until the scores refute it.

    A check loss, a divergence, a survey's weighted sum and a likelihood that ignores clusters never are.
    """
    problem, parameters, p = found.problem, found.estimate.parameters, found.estimate.parameters.beta.size
    design, H = problem.design, information.curvature[:p, :p]
    if problem.roughness is None:
        return Curvature(H)
    if information.is_bridged and not design.clusterings:
        assert information.expected is not None
        return Curvature(H, (information.expected[:p, :p], H))
    penalty = problem.roughness.curvature / problem.rows.dispersion(parameters.family)
    observed, expected, units = score_variance(information, design, slice(p), penalty)
    is_likelihood = has_likelihood(problem.family) and linear_form(problem.family) is None
    if (
        design.is_sampled
        or design.clusterings
        or not (is_likelihood or information.expected_variance is not None)
    ):
        return Curvature(H, (observed, expected))
    if not is_likelihood and information.expected is not None and information.expected_variance is not None:
        # A divergence's own variance is steadier than the scores', which count where they clearly exceed it.
        J, K = information.expected[:p, :p], information.expected_variance[:p, :p]
        inverse = np.linalg.pinv(K + penalty, hermitian=True)
        excess = np.sum(inverse * observed) / np.sum(inverse * K)
        return Curvature(J, (K * beyond_chance(excess, _chance(units)), J))
    return Curvature(H, (observed, expected), _chance(units))


def _chance(units: float) -> float:
    """Two and a half standard errors of a ratio of variances that is a mean over four bends."""
    return max(2.5 * (2 / (4 * units)) ** 0.5, 0.25)


def beyond_chance(ratios: FloatArray, chance: float) -> FloatArray:
    """1 up to `1 + chance`, the ratios themselves from twice as far, and continuous between."""
    return np.clip(2 * (ratios - chance) - 1, 1, np.maximum(ratios, 1))


_FIRST = 0.1  # a weight, for rows of weight 1, that leaves most curves too rough
_FIRST_OF_SCALE = 10  # times that
_TOLERANCE, _MOST_ROUNDS = 0.01, 20  # the first is in degrees of freedom
_MOST_USED, _MOST_USED_BY_SCALE = 0.75, 0.1  # degrees of freedom for each row
_FIRM = 1e7  # a wall's curvature over the likelihood's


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
        design, first = found.problem.design, found.estimate
        problem = problem.with_smooths(design.smooths).with_scale_smooths(design.scale_smooths)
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

    return settle(problem, fit, curvatures, progress)


def off_the_boundary(parameters: Parameters) -> Parameters:
    """A start from an estimate."""
    Psi = tuple(Psi + (np.linalg.eigvalsh(Psi)[0] < 1e-3) * 0.01 * np.eye(len(Psi)) for Psi in parameters.Psi)
    return replace(parameters, Psi=Psi)


_UNSETTLED = Note(
    "The smoothness did not converge, so the curves may be too rough or too smooth. Lower k, or use ns(x, df=).",
    MixqrWarning,
)


def settle(
    problem: Problem,
    fit: Callable[[Problem, Parameters | None], Solution],
    measure: Callable[[Solution], tuple[Curvature, Curvature | None]],
    progress: Progress,
    lams: FloatArray | None = None,
) -> Solution:
    """A solution whose smooths have their weights and degrees of freedom. `lams` are where to begin."""
    design, start, first = problem.design, None, _FIRST * problem.design.total_weights.mean()
    location = _Weights(design.smooths, first if lams is None else lams, _MOST_USED * len(design.y))
    scale = _Weights(design.scale_smooths, _FIRST_OF_SCALE * first, _MOST_USED_BY_SCALE * len(design.y))
    for done in range(_MOST_ROUNDS):
        progress("estimating the smoothness", done + 1)
        found = fit(problem.with_smooths(location.trial).with_scale_smooths(scale.trial), start)
        start, (of_beta, of_scale) = off_the_boundary(found.estimate.parameters), measure(found)
        if not np.isfinite(of_beta.H.sum() + (of_scale.H.sum() if of_scale else 0)):
            break
        is_still = not design.smooths or _follow_location(location, found, of_beta)
        is_still &= of_scale is None or _follow_scale(scale, found, of_scale)
        found = replace(
            found, problem=found.problem.with_smooths(location.fitted).with_scale_smooths(scale.fitted)
        )
        if is_still:
            return found
    return replace(found, estimate=replace(found.estimate, notes=(*found.estimate.notes, _UNSETTLED)))


class _Weights:
    """One predictor's smooths as they were last `fitted`, and with the weights of the next `trial`."""

    def __init__(self, smooths: Sequence[Smooth], lams: FloatArray | float, most: float) -> None:
        self.lams, self._settling = np.ones(len(smooths)) * lams, Settling(_TOLERANCE)
        self.trial = self.fitted = [
            replace(each, lam=lam, firmness=0.0) for each, lam in zip(smooths, self.lams, strict=True)
        ]
        self._most = np.full(len(smooths), most / max(len(smooths), 1))

    def follow(
        self, bends: Bends, at: Curvature, edf: FloatArray, dispersion: float, shortfall: float
    ) -> bool:
        """Whether the weights stand still. The bends are in units of the loss."""
        ratios = np.full(self.lams.size, shortfall)
        if at.variances is not None and at.chance:
            ratios = np.maximum(beyond_chance(bends.ratios(self.lams, *at.variances), at.chance), shortfall)
        elif at.variances is not None:
            ratios = bends.ratios(self.lams, *at.variances)
            bends = bends.steadied(at.variances[0] * dispersion, ratios)
        self.fitted = [
            replace(each, ratio=r, edf=e) for each, r, e in zip(self.trial, ratios, edf, strict=True)
        ]
        moved = self._settling.step(bends, self.lams, bends.best(self.lams, ratios * dispersion, self._most))
        self.lams = self.lams if moved is None else moved
        self.trial = [replace(each, lam=lam) for each, lam in zip(self.fitted, self.lams, strict=True)]
        return moved is None


def _follow_location(weights: _Weights, found: Solution, at: Curvature) -> bool:
    """The first fit has no walls. It tells how firm they must be."""
    dispersion = found.problem.rows.dispersion(found.estimate.parameters.family)
    bends = _bends(found, H := at.H * dispersion)
    shortfall = _scale_shortfall(found.problem, bends.freedom(weights.lams).sum())
    is_still = weights.follow(bends, at, _freedom(found, H), dispersion, shortfall)
    if any(each.rises is not None and not each.firmness for each in weights.trial):
        weights.trial = [replace(each, firmness=_FIRM * float(np.abs(H).max())) for each in weights.trial]
        return False
    return is_still


def _follow_scale(weights: _Weights, found: Solution, at: Curvature) -> bool:
    params, scale = found.estimate.parameters.family, found.problem.design.scale
    assert scale is not None
    precisions = found.problem.scale_precisions(found.estimate.parameters.beta.size + params.size)[
        -params.size :
    ]
    ends = np.cumsum([len(each.bent) for each in scale.smooths])
    maps = np.split(np.eye(params.size, params.size + 1)[precisions > 0], ends[:-1])
    bends = Bends.of(at.H, precisions * params, params, maps)
    straight = [np.isin(each.straight, scale.columns).sum() for each in scale.smooths]
    return weights.follow(bends, at, straight + bends.freedom(weights.lams), 1.0, 1.0)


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
