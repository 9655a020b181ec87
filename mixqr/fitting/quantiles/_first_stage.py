"""The first stage: the working model, and what it makes of each row's error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting.assemble._resistant import typical_size, upper_quantiles, within_groups
from mixqr.fitting.quantiles._covariates import SpreadLine, with_covariates
from mixqr.fitting.quantiles._smoothing import smooth_working_model
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.fitting.smoothing._solve import off_the_boundary
from mixqr.integrate._samples import thinned
from mixqr.integrate.mixture._expected_loss import Block
from mixqr.integrate.mixture._given import HeldErrors
from mixqr.integrate.mixture._integrator import WorkingIntegrator, WorkingPosterior, best_kind
from mixqr.integrate.mixture._rule import NodeRule
from mixqr.model._capabilities import Components, offered, stated
from mixqr.model._design import Design
from mixqr.model._engine import Engine, FitsMixtures, Progress
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Estimate, Problem
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import FloatArray, IntArray

_SCALE_GROUPS = 8  # the fewest that may get a random scale unasked
_SCALE_GAIN = 3.0  # the evidence for one, in log-likelihood
_SCALE_DEVIATE = 3.0  # or by a large table's score test
_TRIED_ROWS = 1500  # up to which it is tried whatever that test says
_SPIKED = 40.0  # as it is past this ratio of the errors' slopes: narrow groups lie on the floor, and the test is blind
# The least sd of the log scales that can matter. Long tails that the components fall short of can pass for more.
_LEAST_SCALE, _LEAST_WITH_TAILS = 0.12, 0.22
_STRETCH, _CAPPED = (
    0.05,
    0.03,
)  # the test's step in the log scale, and the share of groups whose scores it caps
_ROUGH = 0.2  # the gain that a preliminary search may leave
_FINE = 13  # components
# The rows from which a slope that far below or above the errors' mean one calls for so many.
_SHARP_ROWS, _SHARP = 3000, 0.5
_HEAVY_ROWS, _HEAVY = 200_000, 2.5


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The `integrator` has the working model's problem, which is standardised.

    `solved` is what the engine was given: that problem, or else the one with the errors' shape held. The
    `maximum` is then the stage that gave the shape.
    """

    integrator: WorkingIntegrator
    estimate: Estimate
    solved: Problem
    maximum: "FirstStage | None" = None

    @property
    def problem(self) -> Problem:
        return self.integrator.problem

    @cached_property
    def posterior(self) -> WorkingPosterior:
        return self.integrator.posterior(self.estimate.parameters)

    @property
    def blocks(self) -> list[Block]:
        return self.posterior.blocks

    @cached_property
    def order(self) -> IntArray:
        """The design's rows, block after block."""
        return np.concatenate([block.rows for block in self.blocks])

    @cached_property
    def design(self) -> Design:
        """The rows in that order, without random effects. A row's response is its place."""
        return replace(
            self.problem.design,
            y=np.arange(self.order.size, dtype=float),
            X=self.problem.design.X.take(self.order, axis=0),
            weights=np.concatenate([block.weights for block in self.blocks]),
            terms=(),
            group_weights=None,
            clusters=None,
            scale=None,
            clusterings=(),
            bounds=None,
            units=replace(self.problem.units, Z_maps=()),
        )

    @cached_property
    def spread_line(self) -> SpreadLine:
        return SpreadLine(self.problem)

    def standard_fit(self, parameters: Parameters) -> WorkingFit:
        """The working model at these parameters, for the standardised columns and response."""
        family = self.integrator.family
        form, table = family.components(parameters.family)
        slopes = (
            family.to_covariates @ family.effect_slopes(parameters.family)
            if family.effect_axes.size
            else None
        )
        return WorkingFit(form, parameters.beta, 1.0, table @ family.to_covariates.T, effect_slopes=slopes)


def fit_first_stage(
    engine: Engine, asked: Problem, grain: float, seed: int, progress: Progress
) -> FirstStage:
    """`asked` is standardised and has no penalty. An engine that cannot estimate the errors' shape is given it.

    `grain` is the step to which the response seems rounded, in the caller's units.
    """
    design, rng = asked.design, np.random.default_rng(seed)
    family = with_covariates(asked, grain, True)
    problem = replace(asked, family=family)
    is_able = (able := offered(engine, FitsMixtures)) is not None and able.fits_mixture(problem)
    if design.has_own_spread and not is_able:
        raise IncompatibleError(
            "this engine is given the errors' shape, so it cannot estimate a random scale; use engine='auto'"
        )

    def fitted(problem: Problem, start: Parameters) -> FirstStage:
        estimate = engine.fit(problem, start, rng, progress) if is_able else _search(problem, start, progress)
        integrator = estimate.integrator
        if not isinstance(integrator, WorkingIntegrator):
            integrator = WorkingIntegrator(problem, estimate.parameters, best_kind(problem))
        elif sample and estimate.converged:
            estimate = replace(estimate, parameters=integrator.one_step_on(estimate.parameters))
        return FirstStage(integrator, estimate, problem)

    family = family if is_able else replace(family, between=family.between[:, :0])
    size = stated(asked.family, Components)
    problem = replace(asked, family=family.refined(size) if size else family).with_smooths()
    may_refine = not size and bool(design.terms) and NodeRule.fits(problem)
    may_scale = is_able and design.outermost is not None and design.outermost.n_groups >= _SCALE_GROUPS
    start, sample = _moment_start(problem), thinned(problem, False)
    if design.smooths or family.bends:
        problem, start = smooth_working_model(problem, start, progress)
        sample = sample and thinned(problem, False)
    if may_scale or may_refine or sample:
        rows = may_refine * float(design.total_weights.sum())
        family, start = _preliminary(sample or problem, start, rows, may_scale, progress)
        problem = replace(problem, family=family)
    maximum = fitted(problem, start)
    found = maximum.estimate.parameters
    if (
        sample
        and may_scale
        and found.spread is None
        and _may_differ(maximum.integrator, found, _SCALE_DEVIATE)
    ):
        maximum = fitted(replace(problem, family=replace(family, has_random_scale=True)), found)
    if is_able:
        return maximum
    estimate, fit = maximum.estimate, maximum.standard_fit(maximum.estimate.parameters)
    solved = HeldErrors.problem(problem, fit.errors(design.spread_columns))
    held = engine.fit(
        solved, replace(off_the_boundary(estimate.parameters), family=np.zeros(0)), rng, progress
    )
    parameters = replace(held.parameters, family=estimate.parameters.family)
    held = replace(held, parameters=parameters, converged=held.converged and estimate.converged)
    return FirstStage(maximum.integrator, held, solved, maximum)


def _preliminary(
    problem: Problem, start: Parameters, rows: float, may_scale: bool, progress: Progress
) -> tuple[WorkingFamily, Parameters]:
    """The working model that rough fits call for, and a start near its maximum.

    It has more components if the errors end sharply or have long tails, and the table has `rows` enough for that to
    show in an estimate. It has a random scale if it `may_scale`, and that gains enough.
    """

    def roughly(family: WorkingFamily, start: Parameters) -> tuple[Parameters, WorkingIntegrator]:
        integrator = WorkingIntegrator(replace(problem, family=family), start, best_kind(problem))
        found = maximize_likelihood(integrator, start, max_iter=40, tol=_ROUGH, progress=progress)
        return found.parameters, integrator

    assert isinstance(problem.family, WorkingFamily)
    found, best = roughly(problem.family, start)
    slopes = _relative_slopes(best.family, found)
    if (rows >= _SHARP_ROWS and slopes.min() < _SHARP) or (rows >= _HEAVY_ROWS and slopes.max() > _HEAVY):
        found, best = roughly(best.family.refined(_FINE), off_the_boundary(found))
    is_tried = problem.design.total_weights.sum() <= _TRIED_ROWS or slopes.max() > _SPIKED * slopes.min()
    if may_scale and found.spread is None and (is_tried or _may_differ(best, found, 1.0)):
        scaled, wider = roughly(replace(best.family, has_random_scale=True), off_the_boundary(found))
        if wider.highest > best.highest + _SCALE_GAIN:
            found, best = scaled, wider
    return best.family, off_the_boundary(found)


def _may_differ(integrator: WorkingIntegrator, found: Parameters, deviate: float) -> bool:
    """Whether the score test shows that the groups differ in scale, by enough to matter.

    Where they differ grossly, a few wide groups swell the test's variance and hide it. Capping their scores lowers the
    total, so that only gross differences still pass.
    """
    weights, gains = integrator.unit_weights, integrator.stretch_gains(found, _STRETCH)
    bends = np.expm1(np.minimum(gains, 2)).sum(axis=0) / (2 * _STRETCH**2)
    capped = np.minimum(bends, upper_quantiles(bends, weights, 1 - _CAPPED)[0])
    variance, error = _variance_of_log_scales(integrator, found, bends)
    gross, gross_error = _variance_of_log_scales(integrator, found, capped)
    least = _LEAST_WITH_TAILS if _relative_slopes(integrator.family, found).max() > _HEAVY else _LEAST_SCALE
    return variance > max(deviate * error, least**2) or gross > deviate * gross_error


def _variance_of_log_scales(
    integrator: WorkingIntegrator, found: Parameters, bends: FloatArray
) -> tuple[float, float]:
    """By one step from zero, with its standard error. `bends` are the units' scores for it."""
    weights = integrator.unit_weights
    scores = integrator.posterior(found).scores / weights[:, None]
    roots, level = np.sqrt(weights), np.average(bends, weights=weights)
    others = roots[:, None] * (scores - np.average(scores, axis=0, weights=weights))
    centred = roots * (bends - level)
    # The other parameters take up a part of the score.
    squares = others.T @ others + np.diag(integrator.precisions + 1e-3)
    centred -= others @ np.linalg.solve(squares, others.T @ centred)
    information = float(centred @ centred) + 1e-300
    return float(weights.sum() * level / information), information**-0.5


def _relative_slopes(family: WorkingFamily, found: Parameters) -> FloatArray:
    slopes = family.components(found.family)[0].shape
    return slopes / (family.form.shares @ slopes)


def _search(problem: Problem, start: Parameters, progress: Progress) -> Estimate:
    integrator = WorkingIntegrator(problem, start, best_kind(problem))
    return maximize_likelihood(integrator, start, max_iter=300, tol=1e-6, progress=progress)


def _moment_start(problem: Problem) -> Parameters:
    """The response is already a residual in units of a typical error, so beta starts at zero. Outliers are clipped."""
    design, family, weights = problem.design, problem.family, problem.design.total_weights
    assert isinstance(family, WorkingFamily)
    limit = 5 * typical_size(design.y, weights)
    y, params = np.clip(design.y, -limit, limit), starting_values(family.parameters)
    residuals, is_known = within_groups(design, y)
    if (sizes := np.minimum(np.abs(residuals), 4) * is_known).any():
        shares, W = weights * is_known / (weights @ is_known), family.covariates(design.spread_columns)[:, 1:]
        slopes = 0.8 * (shares * (sizes / (shares @ sizes) - 1)) @ W
        slopes /= max(1.0, -np.min(W @ slopes, initial=0) / 0.7)  # no row's scale is near zero
        entries = np.flatnonzero((family.places[0] == 0) & (family.places[1] > 0))
        params[entries] = slopes[family.places[1][entries] - 1]
    return Parameters(
        np.zeros(design.X.shape[1]), params, _variances(design, y), starting_values(problem.law.parameters)
    )


def _variances(design: Design, residuals: FloatArray) -> tuple[FloatArray, ...]:
    """Each effect's in turn, outer groups first, from the groups' weighted sums and an error variance of 1."""
    Psi, weights = {id(term): np.eye(len(term.names)) for term in design.terms}, design.weights
    for term in sorted(design.terms, key=lambda term: term.n_groups):
        for at, z in enumerate(term.Z.T):
            information = np.bincount(term.codes, weights * z * z)
            sums, is_seen = np.bincount(term.codes, weights * z * residuals), information > 1e-12
            excess = np.sum(sums[is_seen] ** 2 / information[is_seen]) - is_seen.sum()
            variance = Psi[id(term)][at, at] = max(excess, 0.2 * is_seen.sum()) / information.sum()
            residuals = residuals - z * (sums / (information + 1 / variance))[term.codes]
    return tuple(Psi[id(term)] for term in design.terms)
