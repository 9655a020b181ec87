"""From an engine's estimate to the record of a fit: what is done alike for every engine."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr.errors import MixqrError, MixqrWarning
from mixqr.fitting._run import Solution
from mixqr.fitting.assemble._checks import check_estimate
from mixqr.fitting.assemble._given_start import overlay_start
from mixqr.fitting.assemble._separation import check_separation
from mixqr.fitting.assemble._standardize import standardize
from mixqr.inference._bootstrap import Bootstrap, bootstrap_of, resample
from mixqr.inference._covariance import uncertainty
from mixqr.inference._history import trace_details
from mixqr.inference._posterior import with_posterior
from mixqr.inference._refitting import solve_tuned
from mixqr.inference._robust import robustness
from mixqr.model._capabilities import is_robust, observed, quantile_of
from mixqr.model._components import Progress
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import FittedModel, Labels, Record, Source, TermRecord
from mixqr.model._units import Units
from mixqr.model._variance_components import variance_components
from mixqr.numerics._arrays import FloatArray, padded
from mixqr.numerics._columns import independent_columns
from mixqr.prediction._measures import require_source
from mixqr.registry._resolve import Named, choose_engine


@dataclass(frozen=True, eq=False)
class Job:
    """One fit to make. `problem` is standardised; `design` is in the caller's units.

    `components` has the family, the law and the penalty as the summary names them; `given` has the family, the law and
    the engine as the caller gave them.
    """

    problem: Problem
    engine: Named
    design: Design
    units: Units
    labels: Labels
    components: Mapping[str, str]
    given: Mapping[str, object]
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
        for z, means in zip(term.Z.T, effects.mean.T, strict=True):
            eta += z * means[term.codes]
        correlated = term.structure(problem.covariance).correlated
        terms.append(TermRecord(term.group, term.names, Psi, effects.mean, effects.cov, correlated))
    fitted = family.predict(eta, parameters.family)
    loglik, objective = _measures(job, solution, parameters, eta)

    notes = [*check_estimate(estimate, problem, tau, job.engine.name), *estimate.notes]
    if estimate.converged and not getattr(integrator, "is_settled", True):
        text = (
            "The integral over the effects did not settle at this estimate, so do not rely on the log-likelihood, "
            "the predicted effects or the standard errors."
        )
        notes.append(Note(text, MixqrWarning))
    if problem.penalty is None:  # a penalty keeps the coefficients finite
        notes += check_separation(design, family, parameters, eta)
    details = {**getattr(family, "details", {}), **estimate.details}
    if estimate.trace is not None:
        details |= trace_details(estimate.trace, problem, units)
    if hasattr(family, "robust_weights"):
        kept = design if problem.penalty is None else design.with_columns(np.flatnonzero(parameters.beta))
        kept = kept.with_columns(np.array(independent_columns(kept.X), np.intp))
        robust_details, robust_notes = robustness(family, kept, eta, parameters.family, job.labels)
        details, notes = details | robust_details, notes + robust_notes

    estimable = np.isin(job.labels.columns, design.columns)
    known, plan = None, bootstrap_of(job.se)
    method = job.se if plan is None else None
    if method is not None and estimate.draws is None and problem.penalty is None:
        progress("standard errors")
        information = solution.information() if method == "model" else solution.sandwich_information()
        known, doubts = uncertainty(method, information, problem, units)
        known = known.padded(estimable)
        notes += doubts

    record = Record(
        labels=job.labels,
        components={**job.components, "engine": job.engine.label},
        engine=job.engine.name,
        tau=tau,
        beta=padded(parameters.beta, estimable),
        uncertainty=known,
        variance_components=variance_components(problem, parameters),
        terms=tuple(terms),
        loglik=loglik,
        approximation=integrator.approximation,
        objective=objective,
        n_parameters=_count_parameters(problem, parameters),
        converged=bool(estimate.converged),
        seed=job.seed,
        fitted=fitted,
        residuals=observed(family, design.y) - fitted,
        notes=tuple(notes),
        details=details,
        model=FittedModel(family, problem.law, parameters.family, parameters.law, job.given),
        source=Source(replace(job.problem, design=design), job.engine.component, job.given["engine"], job.se),
    )
    if estimate.draws is not None:
        record = with_posterior(record, solution, units, method)
    return record if plan is None else _bootstrapped(record, plan, parameters, eta, progress)


def _bootstrapped(
    record: Record, plan: Bootstrap, parameters: Parameters, eta: FloatArray, progress: Progress
) -> Record:
    assert record.source is not None
    problem, estimable = record.source.problem, ~np.isnan(record.beta)
    found = resample(plan, record.source.engine, problem, parameters, record.seed, progress)
    record = replace(
        record,
        uncertainty=found.uncertainty and found.uncertainty.padded(estimable),
        notes=(*record.notes, *found.notes),
        details={**record.details, **found.details},
    )
    if found.bias is None:
        return record
    family, bias = record.model.family, padded(found.bias, estimable)
    fitted = family.predict(eta - problem.design.X @ found.bias, parameters.family)
    return replace(
        record,
        beta=record.beta - bias,
        fitted=fitted,
        residuals=observed(family, problem.design.y) - fitted,
        details={**record.details, "bias": pd.Series(bias, list(record.labels.columns), name="bias")},
    )


def refit(record: Record, progress: Progress) -> Record:
    """The fit without the penalty, on the columns that the penalty kept."""
    if "penalty" not in record.components:
        raise MixqrError("refit() takes the penalty off a penalised fit, and this fit has none")
    source = require_source(record, "refit()")
    design, kept = source.problem.design, np.flatnonzero(record.beta[~np.isnan(record.beta)])
    design = design.with_columns(kept)
    if kept.size >= len(design.y) or len(independent_columns(design.X)) < kept.size:
        raise MixqrError(
            f"the {kept.size:,} columns that were kept cannot all be estimated without a penalty; raise lam"
        )
    problem = replace(source.problem, design=design, penalty=None)
    standard, units = standardize(problem)
    text = (
        f"A refit without the penalty, on the {kept.size:,} of {record.beta.size:,} columns that it kept. "
        "Its intervals and p-values ignore that these were selected on the same data, so they are too optimistic."
    )
    labels = replace(record.labels, columns=design.columns, notes=(*record.labels.notes, Note(text)))
    written = {kind: record.components[kind] for kind in ("family", "law")}
    written["refit"] = f"after {record.components['penalty']}"
    problem, engine = replace(problem, design=standard), choose_engine(source.asked, problem)
    job = Job(
        problem, engine, design, units, labels, written, record.model.given, source.se, None, record.seed
    )
    return run_job(job, progress)


def _solve(job: Job, progress: Progress) -> Solution:
    def given(default: Parameters) -> Parameters:
        return job.units.standardize(overlay_start(job.start or {}, job.units.restore(default), job.problem))

    start = None if job.start is None else given
    return solve_tuned(job.engine.component, job.problem, start, job.seed, progress)


def _measures(
    job: Job, solution: Solution, parameters: Parameters, eta: FloatArray
) -> tuple[float | None, float]:
    """The log-likelihood, if there is one, and the objective, in the caller's units."""
    design, estimate, standard = job.design, solution.estimate, solution.estimate.parameters
    family: Any = solution.problem.family
    value, shrinkage = solution.integrator.loglik(standard), solution.problem.shrinkage
    penalty, dispersion = (
        shrinkage.value(standard.beta) if shrinkage else 0.0,
        family.dispersion(standard.family),
    )
    if is_robust(family):
        if design.terms or shrinkage:  # with its working weights, q has no units
            total = solution.problem.design.total_weights.sum()
            return None, float(penalty / dispersion - value - total * family.constant)
        q = family.log_density(design.y, eta, parameters.family) + family.constant
        return None, float(-(1 + family.alpha) * design.total_weights @ q)
    jacobian = design.total_weights.sum() * np.log(job.units.spread)
    if estimate.loss is not None:
        objective = (estimate.loss + penalty) * family.dispersion(parameters.family) / dispersion
    else:
        objective = (
            jacobian - (value if estimate.maximised is None else estimate.maximised) + penalty / dispersion
        )
    return float(value - jacobian), float(objective)


def _count_parameters(problem: Problem, parameters: Parameters) -> int:
    variances = sum(len(term.structure(problem.covariance).basis) for term in problem.design.terms)
    coefficients = parameters.beta.size if problem.penalty is None else int(np.count_nonzero(parameters.beta))
    return coefficients + parameters.family.size + variances + (parameters.law.size if variances else 0)
