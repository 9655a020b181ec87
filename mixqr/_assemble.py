"""From an engine's estimate to the record of a fit: what is done alike for every engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixqr.effects._choose import best_integrator
from mixqr.fitting._checks import check_estimate
from mixqr.fitting._run import run_engine
from mixqr.fitting._standardize import Units
from mixqr.inference._covariance import uncertainty
from mixqr.model._capabilities import quantile_of
from mixqr.model._components import Parameter, Progress
from mixqr.model._design import Design
from mixqr.model._problem import Problem
from mixqr.model._record import Labels, Record, TermRecord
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
    problem, design, units = job.problem, job.design, job.units
    estimate = run_engine(job.engine.component, problem, units, job.start, job.seed, progress)
    standard, tau = estimate.parameters, quantile_of(problem.family)
    parameters = units.restore(standard)
    notes = [*check_estimate(estimate, problem, tau, job.engine.name), *estimate.notes]

    integrator = estimate.integrator or best_integrator(problem, standard)
    loglik = float(integrator.loglik(standard) - design.total_weights.sum() * np.log(units.spread))
    objective = -loglik
    if estimate.loss is not None:
        dispersion = problem.family.dispersion
        objective = float(estimate.loss * dispersion(parameters.family) / dispersion(standard.family))

    eta, terms = design.X @ parameters.beta + design.offset, []
    for term, Psi, A, effects in zip(
        design.terms, parameters.Psi, units.Z_maps, integrator.effects(standard), strict=True
    ):
        means = effects.mean @ (units.spread * A.T)
        eta += np.einsum("jk,jk->j", term.Z, means.take(term.codes, axis=0))
        terms.append(TermRecord(term.group, term.names, Psi, means))
    fitted = problem.family.predict(eta, parameters.family)

    estimable = np.isin(job.labels.columns, design.columns)
    known = None
    if job.se is not None:
        progress("standard errors")
        known, doubts = uncertainty(
            job.se, integrator.information(standard), problem, units.spread * units.X_map
        )
        known = replace(known, cov=_padded(known.cov, estimable))
        notes += doubts

    return Record(
        labels=job.labels,
        components={**job.components, "engine": job.engine.label},
        engine=job.engine.name,
        tau=tau,
        beta=_padded(parameters.beta, estimable),
        uncertainty=known,
        family_parameters=_named(problem.family.parameters, parameters.family),
        law_parameters=_named(problem.law.parameters, parameters.law) if terms else {},
        terms=tuple(terms),
        loglik=loglik,
        objective=objective,
        n_parameters=parameters.beta.size + parameters.family.size + parameters.law.size + len(terms),
        converged=bool(estimate.converged),
        seed=job.seed,
        fitted=fitted,
        residuals=design.y - fitted,
        notes=tuple(notes),
        details=dict(estimate.details),
    )


def _named(parameters: Sequence[Parameter], values: FloatArray) -> dict[str, float]:
    return {parameter.name: float(value) for parameter, value in zip(parameters, values, strict=True)}


def _padded(values: FloatArray, known: np.ndarray) -> FloatArray:
    """A vector or square matrix with NaN put in for the entries that are not `known`."""
    padded = np.full((known.size,) * values.ndim, np.nan)
    padded[np.ix_(*[known] * values.ndim)] = values
    return padded
