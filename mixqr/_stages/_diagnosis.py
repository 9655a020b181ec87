"""Whatever needs care in a fit whose coefficients come straight from the engine."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mixqr._stages._records import Job, linear_predictor
from mixqr.errors import ConvergenceWarning, MixqrWarning
from mixqr.fitting._run import Solution
from mixqr.fitting.assemble._checks import check_estimate
from mixqr.fitting.diagnose._censoring import check_majority
from mixqr.fitting.diagnose._dispersion import check_dispersion
from mixqr.fitting.diagnose._identification import at_bounds, check_identification
from mixqr.fitting.diagnose._outliers import check_wild_groups, check_wild_rows
from mixqr.fitting.diagnose._separation import check_curved_separation, check_runaway, check_separation
from mixqr.fitting.diagnose._spread import check_spread
from mixqr.inference._covariance import trusts_family
from mixqr.inference._robust import robustness
from mixqr.model._capabilities import RobustWeights, offered, stated
from mixqr.model._integrator import Settled
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_collapsed, has_likelihood
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import independent_columns


def with_diagnosis(record: Record, job: Job, solution: Solution) -> Record:
    """The record with its notes, and without the standard errors that they show to mean nothing."""
    problem, estimate, design = solution.problem, solution.estimate, job.design
    parameters = job.units.restore(estimate.parameters)
    eta = linear_predictor(design, parameters.beta, record.terms)
    unidentified = check_identification(problem)
    is_plain = problem.rows.is_plain  # rows with their own scales are judged in those, later
    doubts = check_majority(design, problem.family) if is_plain else []
    if not (doubts or has_collapsed(problem.family, estimate.parameters.family)):
        doubts = (is_plain and check_wild_rows(record, design)) or check_wild_groups(record)
    doubts = unidentified.notes + doubts
    notes = [
        *doubts,
        *check_estimate(estimate, problem, record.tau, job.engine.name, record.residuals, not doubts),
        *estimate.notes,
    ]
    if estimate.converged and not stated(solution.integrator, Settled, True):
        text = (
            "The integral over the effects did not converge at this estimate, so do not rely on the log-likelihood, "
            "the predicted effects or the standard errors."
        )
        notes.append(Note(text, MixqrWarning))
    if problem.penalty is None:  # a penalty keeps the coefficients finite, and leaves the residuals too large
        notes += check_separation(design, problem.family, parameters, eta) or check_curved_separation(
            design, problem.family, parameters.family, eta
        )
        infinite, runaway = check_runaway(design, problem.family, eta, parameters.family, estimate.converged)
        if runaway:
            record = _without_coefficient_errors(record, infinite)
            notes = runaway + [
                note for note in notes if note.warning is not ConvergenceWarning
            ]  # steps cannot help
        else:
            notes += check_dispersion(record, design, eta, _trusts_family(job, solution))
    notes += check_spread(record, problem)
    if estimate.draws is None:  # a posterior has a spread in any case
        bounded, said = at_bounds(problem, estimate.parameters, solution.integrator.loglik)
        record, notes = without_errors(record, unidentified.names | bounded), notes + said
    if offered(problem.family, RobustWeights):
        details, said = _robustness(job, parameters.beta, parameters.family, eta, solution)
        record, notes = replace(record, details={**record.details, **details}), notes + said
    return replace(record, notes=(*notes, *record.notes))


def _trusts_family(job: Job, solution: Solution) -> bool:
    """Whether the standard errors of a family without a quantile are model-based."""
    if job.method == "auto" and solution.estimate.draws is not None:
        return has_likelihood(solution.problem.family)
    return trusts_family(job.method, solution.problem)


def without_errors(record: Record, names: Collection[str]) -> Record:
    if (known := record.uncertainty) is None:
        return record
    errors = {name: np.nan if name in names else error for name, error in known.component_errors.items()}
    return replace(record, uncertainty=replace(known, component_errors=errors))


def _without_coefficient_errors(record: Record, names: list[str]) -> Record:
    if (known := record.uncertainty) is None:
        return record
    is_lost = np.isin(record.labels.columns, names)
    return replace(
        record, uncertainty=replace(known, cov=np.where(is_lost | is_lost[:, None], np.nan, known.cov))
    )


def _robustness(
    job: Job, beta: FloatArray, params: FloatArray, eta: FloatArray, solution: Solution
) -> tuple[dict[str, object], list[Note]]:
    kept = job.design if job.problem.penalty is None else job.design.with_columns(np.flatnonzero(beta))
    kept = kept.with_columns(np.array(independent_columns(kept.X), np.intp))
    return robustness(solution.problem.family, kept, eta, params, job.labels, _trusts_family(job, solution))
