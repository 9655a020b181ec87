"""The first stage: the working model, and what it makes of each row's error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting._jobs import silent
from mixqr.fitting.quantiles._covariates import covariate_map
from mixqr.fitting.quantiles._smoothing import smooth_working_model
from mixqr.fitting.quantiles._spread_line import SpreadLine, scale_covariate_map
from mixqr.fitting.quantiles._start import moment_start
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.fitting.smoothing._solve import off_the_boundary
from mixqr.integrate._choose import mixture_integrator
from mixqr.integrate.mixture._integrator import Block, MixtureIntegrator
from mixqr.model._capabilities import offered
from mixqr.model._design import Design
from mixqr.model._engine import Engine, FitsMixtures, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed, mixture_form, working_family
from mixqr.model._problem import Estimate, Problem
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import FloatArray

_TRIAL_ROWS, _TRIAL_GROUPS = 4000, 200  # at least, in the share of a large table that gives its start


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`problem` is the working model's, standardised. Its covariates are `[1, spread_columns] @ covariate_map`.

    `solved` is what the engine was given: that problem, or else the one with the errors' shape held. The
    `maximum` is then the stage that gave the shape.
    """

    problem: Problem
    covariate_map: FloatArray
    solved: Problem
    estimate: Estimate
    integrator: MixtureIntegrator
    maximum: "FirstStage | None" = None

    @cached_property
    def blocks(self) -> list[Block]:
        return self.integrator.blocks(self.estimate.parameters)

    @cached_property
    def design(self) -> Design:
        """The rows in the order of the blocks, without bar terms. A row's response is its place."""
        design = self.problem.design
        X, weights = (
            np.concatenate([design.X[block.rows] for block in self.blocks]),
            np.concatenate([block.weights for block in self.blocks]),
        )
        places, units = np.arange(len(X), dtype=float), replace(self.problem.units, Z_maps=())
        return replace(
            design,
            y=places,
            X=X,
            weights=weights,
            terms=(),
            group_weights=None,
            clusters=None,
            scale=None,
            clusterings=(),
            bounds=None,
            units=units,
        )

    @cached_property
    def spread_columns(self) -> FloatArray:
        """The design's, in the order of the blocks."""
        if (scale := self.problem.design.scale) is None:
            return self.design.X
        return np.concatenate([scale.W[block.rows] for block in self.blocks])

    @cached_property
    def spread_line(self) -> SpreadLine:
        return SpreadLine(self.problem, self.covariate_map)

    def standard_fit(self, parameters: Parameters) -> WorkingFit:
        """The working model at these parameters, for the standardised columns and response."""
        family, form = self.problem.family, mixture_form(self.problem.family)
        assert isinstance(family, Regressed) and form is not None
        table = family.coefficients(parameters.family)
        moved = table[:, 1:] @ self.covariate_map.T
        moved[:, 0] += table[:, 0]
        return WorkingFit(form, parameters.beta, 1.0, moved)


def fit_first_stage(engine: Engine, asked: Problem, step: float, seed: int, progress: Progress) -> FirstStage:
    """`asked` is standardised and has no penalty. An engine that cannot estimate the errors' shape is given it.

    `step` is the response's grain, in the caller's units. No component is so narrow that it could fit the grains.
    """
    design = asked.design
    to_covariates, bends = covariate_map(
        design.X, design.total_weights, asked.units.X_map, design.columns, design.smooths
    )
    if design.scale is not None:
        to_covariates, bends = scale_covariate_map(design.scale, design.total_weights)
    y, width = (
        np.column_stack([design.y, to_covariates[0] + design.spread_columns @ to_covariates[1:]]),
        to_covariates.shape[1],
    )
    family = working_family(asked.family, width - sum(ridge.entries.size for ridge in bends))
    family = replace(family, width=width, bends=bends, blur=0.4 * step / asked.units.spread)
    problem = replace(asked, design=replace(design, y=y), family=family).with_smooths()
    is_able = (able := offered(engine, FitsMixtures)) is not None and able.fits_mixture(problem)
    _check_own_spread(design, is_able)
    start, rng = _start(problem), np.random.default_rng(seed)
    if design.smooths or bends:
        problem, start = smooth_working_model(problem, start, progress)
    estimate = (
        engine.fit(problem, start, rng, progress) if is_able else _climb(problem, start, 300, 1e-5, progress)
    )
    integrator = estimate.integrator
    if not isinstance(integrator, MixtureIntegrator):
        integrator = mixture_integrator(problem, estimate.parameters)
    maximum = FirstStage(problem, to_covariates, problem, estimate, integrator)
    if is_able:
        return maximum
    solved = replace(
        problem, family=cast(Regressed, problem.family).holding(shape := estimate.parameters.family)
    )
    held = engine.fit(
        solved, replace(off_the_boundary(estimate.parameters), family=np.zeros(0)), rng, progress
    )
    held = replace(
        held,
        parameters=replace(held.parameters, family=shape),
        converged=held.converged and estimate.converged,
    )
    return FirstStage(problem, to_covariates, solved, held, integrator, maximum)


def _check_own_spread(design: Design, is_able: bool) -> None:
    if design.has_own_spread and not is_able:
        raise IncompatibleError(
            "this engine is given the errors' shape, so it cannot estimate a group's own spread; use engine='auto'"
        )


def _start(problem: Problem) -> Parameters:
    """Moment estimates; but for a large table, the estimate from some of its groups."""
    design, clustering = problem.design, problem.design.clustering
    units = len(design.y) if clustering is None else clustering.n_groups
    wanted = max(_TRIAL_ROWS, 100 * (design.X.shape[1] + len(problem.family.parameters)))
    step = min(len(design.y) // wanted, units // _TRIAL_GROUPS)
    if step >= 3 and (clustering or not design.terms):
        rows = np.flatnonzero((np.arange(units) if clustering is None else clustering.codes) % step == 0)
        some = replace(problem, design=design.with_rows(rows))
        integrator = mixture_integrator(some, start := moment_start(some), coarsely=True)
        trial = maximize_likelihood(integrator, start, max_iter=15, tol=3.0, progress=silent).parameters
        return off_the_boundary(trial)
    return moment_start(problem)


def _climb(problem: Problem, start: Parameters, max_iter: int, tol: float, progress: Progress) -> Estimate:
    integrator = mixture_integrator(problem, start)
    return maximize_likelihood(integrator, start, max_iter=max_iter, tol=tol, progress=progress)
