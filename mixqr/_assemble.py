"""From an engine's estimate to the record of a fit: what is done alike for every engine."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixqr.fitting._checks import check_estimate
from mixqr.fitting._given_start import overlay_start
from mixqr.fitting._penalized import solve_penalized
from mixqr.fitting._run import Solution, solve
from mixqr.fitting._separation import check_separation
from mixqr.fitting._standardize import Units
from mixqr.inference._covariance import uncertainty
from mixqr.inference._history import trace_details
from mixqr.inference._posterior import with_posterior
from mixqr.inference._robust import least_squared_error, robustness
from mixqr.model._capabilities import is_robust, observed, quantile_of
from mixqr.model._components import Progress
from mixqr.model._design import Design
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Labels, Record, TermRecord
from mixqr.model._spreads import spreads
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._resolve import Named


@dataclass(frozen=True, eq=False)
class Job:
    """One fit to make. `problem` is standardised; `design` is in the caller's units."""

    problem: Problem
    engine: Named
    design: Design
    units: Units
    labels: Labels
    components: Mapping[str, str]
    se: str | None
    start: Mapping[str, Any] | None
    seed: int


def run_job(job: Job, progress: Progress) -> Record:
    solution, design, units = _solve(job, progress), job.design, job.units
    problem, estimate, integrator = solution.problem, solution.estimate, solution.integrator
    family, standard, tau = problem.family, estimate.parameters, quantile_of(problem.family)
    parameters = units.restore(standard)

    eta, terms = design.X @ parameters.beta + design.offset, []
    for term, Psi, A, effects in zip(
        design.terms, parameters.Psi, units.Z_maps, integrator.effects(standard), strict=True
    ):
        effects = effects.mapped(units.spread * A)
        eta += np.einsum("jk,jk->j", term.Z, effects.mean.take(term.codes, axis=0))
        terms.append(TermRecord(term.group, term.names, Psi, effects.mean, effects.cov))
    fitted = family.predict(eta, parameters.family)
    loglik, objective = _measures(job, solution, parameters, eta)

    notes = [*check_estimate(estimate, problem, tau, job.engine.name), *estimate.notes]
    notes += check_separation(design, family, parameters, eta)
    details = {**getattr(family, "details", {}), **estimate.details}
    if estimate.trace is not None:
        details |= trace_details(estimate.trace, problem, units)
    if hasattr(family, "robust_weights"):
        robust_details, robust_notes = robustness(family, design, eta, parameters.family, job.labels)
        details, notes = details | robust_details, notes + robust_notes

    estimable = np.isin(job.labels.columns, design.columns)
    known = None
    if job.se is not None and estimate.draws is None and problem.penalty is None:
        progress("standard errors")
        known, doubts = uncertainty(job.se, solution.information(), problem, units)
        known = replace(known, cov=_padded(known.cov, estimable))
        notes += doubts

    record = Record(
        labels=job.labels,
        components={**job.components, "engine": job.engine.label},
        engine=job.engine.name,
        tau=tau,
        beta=_padded(parameters.beta, estimable),
        uncertainty=known,
        spreads=spreads(problem, parameters),
        terms=tuple(terms),
        loglik=loglik,
        approximation=integrator.approximation,
        objective=objective if solution.objective is None else solution.objective,
        n_parameters=_count_parameters(problem, parameters),
        converged=bool(estimate.converged),
        seed=job.seed,
        fitted=fitted,
        residuals=observed(family, design.y) - fitted,
        notes=tuple(notes),
        details=details,
    )
    return record if estimate.draws is None else with_posterior(record, solution, units, job.se)


def _solve(job: Job, progress: Progress) -> Solution:
    """The solution, for the best of the family's `candidates` if it has several."""

    def given(default: Parameters) -> Parameters:
        return job.units.standardize(overlay_start(job.start or {}, job.units.restore(default), job.problem))

    family, engine, start = job.problem.family, job.engine.component, None if job.start is None else given
    solutions = []
    for candidate in family.candidates() if hasattr(family, "candidates") else [family]:
        if (problem := replace(job.problem, family=candidate)).penalty is None:
            solutions.append(solve(engine, problem, start, job.seed, progress))
        else:
            solutions.append(solve_penalized(engine, problem, job.units, start, job.seed, progress))
    return solutions[0] if len(solutions) == 1 else least_squared_error(solutions)


def _measures(
    job: Job, solution: Solution, parameters: Parameters, eta: FloatArray
) -> tuple[float | None, float]:
    """The log-likelihood, if there is one, and the objective, in the caller's units."""
    design, estimate, standard = job.design, solution.estimate, solution.estimate.parameters
    family: Any = solution.problem.family
    value = solution.integrator.loglik(standard)
    if is_robust(family):
        if design.terms:  # with its working weights, q has no units
            return None, float(-value - solution.problem.design.total_weights.sum() * family.constant)
        q = family.log_density(design.y, eta, parameters.family) + family.constant
        return None, float(-(1 + family.alpha) * design.total_weights @ q)
    jacobian = design.total_weights.sum() * np.log(job.units.spread)
    if estimate.loss is not None:
        objective = estimate.loss * family.dispersion(parameters.family) / family.dispersion(standard.family)
    else:
        objective = jacobian - (value if estimate.maximised is None else estimate.maximised)
    return float(value - jacobian), float(objective)


def _count_parameters(problem: Problem, parameters: Parameters) -> int:
    variances = sum(len(term.structure(problem.covariance).basis) for term in problem.design.terms)
    coefficients = parameters.beta.size if problem.penalty is None else int(np.count_nonzero(parameters.beta))
    return coefficients + parameters.family.size + variances + (parameters.law.size if variances else 0)


def _padded(values: FloatArray, known: np.ndarray) -> FloatArray:
    """A vector or square matrix with NaN put in for the entries that are not `known`."""
    padded = np.full((known.size,) * values.ndim, np.nan)
    padded[np.ix_(*[known] * values.ndim)] = values
    return padded
