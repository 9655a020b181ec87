"""The stages of a fit whose coefficients come straight from the engine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from mixqr._stages._diagnosis import with_diagnosis
from mixqr._stages._records import (
    Job,
    count_parameters,
    linear_predictor,
    new_record,
    smooth_details,
    term_records,
)
from mixqr.errors import MixqrWarning
from mixqr.fitting._run import Solution
from mixqr.inference._covariance import uncertainty
from mixqr.inference._history import trace_details
from mixqr.inference._joint import joint_loglik
from mixqr.inference._posterior import with_posterior
from mixqr.inference._refitting import solve_tuned
from mixqr.integrate._choose import closer_integrator
from mixqr.integrate._restricted import restriction_term
from mixqr.model._capabilities import Details, PowerDivergence, offered, stated
from mixqr.model._engine import Progress
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._integrator import Effects
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import FittedModel, Record, TermRecord, model_at
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import has_likelihood, has_location_scale, has_thresholds, linear_form, scale_index
from mixqr.model._variance_components import variance_components
from mixqr.registry._resolve import is_auto_engine


class _RandomScales(Protocol):
    def log_spreads(self, parameters: Parameters) -> Effects: ...


def fit_directly(job: Job, progress: Progress) -> Record:
    solution = solve_tuned(job.engine.component, job.problem, job.given_start(), job.seed, progress)
    record = _recorded(job, solution)
    if solution.estimate.draws is not None:
        record = with_posterior(record, solution, job.units, job.method)
    else:
        record = _with_standard_errors(record, job, solution, progress)
    return with_diagnosis(record, job, solution)


def _recorded(job: Job, solution: Solution) -> Record:
    """The estimate in the caller's units, with its effects and its fitted values."""
    problem, estimate = solution.problem, solution.estimate
    parameters = job.units.restore(estimate.parameters)
    effects = solution.integrator.effects(estimate.parameters)
    terms = term_records(job, parameters, effects)
    measured = solution
    if is_auto_engine(job.given["engine"]) and problem.shrinkage is None:
        measured = replace(
            solution, integrator=closer_integrator(problem, solution.integrator, estimate.parameters)
        )
    loglik, objective = _measures(job, measured, parameters, terms)
    details = {
        **_shape_parameters(problem, parameters),
        **stated(problem.family, Details),
        **estimate.details,
        **smooth_details(problem.design.smooths, problem.design.scale_smooths),
        **_effect_weights(problem, parameters),
    }
    if terms and loglik is not None and parameters.spread is None and not problem.design.absorbed:
        predicted = effects if estimate.draws is None else estimate.draws.effects
        details["joint_loglik"] = joint_loglik(problem, estimate.parameters, predicted)
    if _reports_restricted(problem):
        details["criterion"] = "REML"
    if estimate.trace is not None:
        details |= trace_details(estimate.trace, problem, job.units)
    model = FittedModel(problem.family, problem.law, parameters.family, parameters.law, job.given)
    return new_record(
        job,
        model_at(model, problem, parameters),
        parameters.beta,
        terms,
        variance_components=variance_components(problem, parameters),
        loglik=loglik,
        approximation=measured.integrator.approximation,
        objective=objective,
        n_parameters=count_parameters(problem, parameters),
        converged=bool(estimate.converged),
        details=details,
        spread=_own_spread(solution, parameters),
    )


def _own_spread(solution: Solution, parameters: Parameters) -> SpreadRecord | None:
    integrator, outer = offered(solution.integrator, _RandomScales), solution.problem.design.outermost
    if not (integrator and parameters.spread and outer):
        return None
    logs = integrator.log_spreads(solution.estimate.parameters)
    return SpreadRecord(outer.group, parameters.spread.positive, logs.mean[:, 0], logs.cov[:, 0, 0])


def _with_standard_errors(record: Record, job: Job, solution: Solution, progress: Progress) -> Record:
    if (method := job.method) is None or solution.problem.penalty is not None:
        return record
    progress("standard errors")
    information = solution.information() if method == "model" else solution.sandwich_information()
    if not np.isfinite(information.curvature).all():
        text = "The curvature at this estimate is not finite, so there are no standard errors."
        return replace(record, notes=(*record.notes, Note(text, MixqrWarning)))
    known, doubts = uncertainty(method, information, solution.problem, job.units, job.labels.groups)
    return replace(record, uncertainty=known.padded(job.estimable), notes=(*record.notes, *doubts))


def _measures(
    job: Job, solution: Solution, parameters: Parameters, terms: Sequence[TermRecord]
) -> tuple[float | None, float]:
    """The log-likelihood, if there is one, and the objective, in the caller's units."""
    design, estimate, standard = job.design, solution.estimate, solution.estimate.parameters
    family, shrinkage = solution.problem.family, solution.problem.shrinkage
    rows = solution.problem.rows
    value, dispersion = solution.integrator.loglik(standard), rows.dispersion(standard.family)
    penalty = shrinkage.value(standard.beta) if shrinkage else 0.0
    if not has_likelihood(family):
        divergence = offered(family, PowerDivergence)
        if divergence is None or design.terms or shrinkage:  # with its working weights, q has no units
            constant = (
                divergence.constant * solution.problem.design.total_weights.sum() if divergence else 0.0
            )
            return None, float(penalty / dispersion - value - constant)
        eta = linear_predictor(design, parameters.beta, terms)
        q = RowLikelihood.of(design, family).log_density(eta, parameters.family)
        return None, float(-(1 + divergence.alpha) * design.total_weights @ (q + divergence.constant))
    jacobian = solution.problem.log_jacobian
    if _reports_restricted(solution.problem):
        value += restriction_term(solution.problem, standard)
    if estimate.loss is not None:
        objective = (estimate.loss + penalty) * rows.dispersion(parameters.family) / dispersion
    else:
        objective = (
            jacobian - (value if estimate.maximised is None else estimate.maximised) + penalty / dispersion
        )
    return float(value - jacobian), float(objective)


def _reports_restricted(problem: Problem) -> bool:
    """Under a penalty, the log-likelihood and the criteria are the full ones at the estimate."""
    return problem.is_restricted and problem.shrinkage is None


def _shape_parameters(problem: Problem, parameters: Parameters) -> dict[str, object]:
    """The family's parameters other than a scale, such as a negative binomial's size or a t's df."""
    family = problem.family
    if has_thresholds(family):
        names = [parameter.name for parameter in family.parameters]
        return {"thresholds": pd.Series(parameters.family, names, name="threshold")}
    scale = family.parameters[scale_index(family)].name if has_location_scale(family) else "scale"
    pairs = zip(family.parameters, parameters.family, strict=False)
    return {parameter.name: float(value) for parameter, value in pairs if parameter.name != scale}


def _effect_weights(problem: Problem, parameters: Parameters) -> dict[str, float]:
    """`lambda_1`, the effects' weight in the loss, if the law is a lasso on them. All is in the caller's units."""
    if (form := linear_form(problem.law)) is None:
        return {}
    rate = problem.rows.dispersion(parameters.family) * form.kink / 2
    weights = {
        f"lambda_1({term.group}:{name})": float(rate / np.sqrt(variance)) if variance else np.inf
        for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True)
        if not term.structure(problem.covariance).correlated
        for name, variance in zip(term.names, np.diag(Psi), strict=True)
    }
    values = list(weights.values())
    return {"lambda_1": values[0]} if values and np.allclose(values, values[0], atol=0) else weights
