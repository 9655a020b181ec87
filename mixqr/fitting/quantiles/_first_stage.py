"""The first stage: the working model, and what it makes of each row's error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting.assemble._resistant import typical_size, within_groups
from mixqr.fitting.quantiles._covariates import SpreadLine, with_covariates
from mixqr.fitting.quantiles._smoothing import smooth_working_model
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.fitting.smoothing._solve import off_the_boundary
from mixqr.integrate._samples import thinned
from mixqr.integrate.mixture._expected_loss import Block
from mixqr.integrate.mixture._given import HeldErrors
from mixqr.integrate.mixture._integrator import WorkingIntegrator, WorkingPosterior, best_kind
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
# The evidence for one: in log-likelihood, or by the score test of a large table.
_SCALE_GAIN, _SCALE_DEVIATE = 3.0, 2.5
_ROUGH = 0.2  # the gain that a preliminary search may leave
_MANY_ROWS, _FINE = 10_000, 13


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
    size = stated(asked.family, Components) or (_FINE if len(design.y) >= _MANY_ROWS and design.terms else 7)
    problem = replace(asked, family=family.refined(size)).with_smooths()
    may_scale = is_able and design.outermost is not None and design.outermost.n_groups >= _SCALE_GROUPS
    start, sample = _moment_start(problem), thinned(problem, False)
    if design.smooths or family.bends:
        problem, start = smooth_working_model(problem, start, progress)
        sample = sample and thinned(problem, False)
    if may_scale or sample:
        start = _rough_maximum(sample or problem, start, may_scale, progress)
    if start.spread is not None:
        problem = _with_random_scale(problem)
    maximum = fitted(problem, start)
    found = maximum.estimate.parameters
    if (
        sample
        and may_scale
        and not found.spread
        and maximum.integrator.scale_evidence(found) > _SCALE_DEVIATE
    ):
        maximum = fitted(_with_random_scale(problem), found)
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


def _rough_maximum(problem: Problem, start: Parameters, may_scale: bool, progress: Progress) -> Parameters:
    """With a random scale if it `may_scale`, and that gains enough."""

    def roughly(problem: Problem, start: Parameters) -> tuple[Parameters, float]:
        integrator = WorkingIntegrator(problem, start, best_kind(problem))
        found = maximize_likelihood(integrator, start, max_iter=40, tol=_ROUGH, progress=progress)
        return off_the_boundary(found.parameters), integrator.highest

    plain, height = roughly(problem, start)
    if plain.spread is not None or not may_scale:
        return plain
    scaled, new_height = roughly(_with_random_scale(problem), plain)
    return scaled if new_height > height + _SCALE_GAIN else plain


def _with_random_scale(problem: Problem) -> Problem:
    assert isinstance(problem.family, WorkingFamily)
    return replace(problem, family=replace(problem.family, has_random_scale=True))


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
