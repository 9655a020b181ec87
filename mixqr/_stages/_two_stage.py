"""The stages of quantiles that share a working model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixqr._stages._diagnosis import without_errors
from mixqr._stages._records import Job, count_parameters, new_record, smooth_details, term_records
from mixqr.fitting._run import Solution
from mixqr.fitting.assemble._checks import check_estimate
from mixqr.fitting.diagnose._identification import check_identification
from mixqr.fitting.diagnose._working_model import describe_errors, error_shape, judge_working_model
from mixqr.fitting.quantiles._second_stage import Expansion, solve_quantiles
from mixqr.fitting.quantiles._two_stages import TwoStages
from mixqr.inference._history import trace_details
from mixqr.inference._posterior import working_draws
from mixqr.inference._two_stage import quantile_uncertainties
from mixqr.model._engine import Progress
from mixqr.model._note import Note
from mixqr.model._record import FittedModel, Record
from mixqr.model._traits import quantile_of
from mixqr.model._variance_components import variance_components


def fit_in_two_stages(jobs: Sequence[Job], progress: Progress) -> list[Record]:
    """The jobs differ in tau alone."""
    job = jobs[0]
    for each in jobs:
        each.check_start()
    stages = TwoStages(job.engine.component, job.problem, job.design, job.seed, progress)
    taus = [quantile_of(each.problem.family) or 0.5 for each in jobs]
    solutions = stages.solve(taus, progress)
    records, unidentified = _recorded(jobs, stages, solutions), check_identification(job.problem)
    if job.method is not None and job.problem.penalty is None:
        progress("standard errors")
        first = stages.first
        if (maximum := first.maximum) is not None:  # the expansion is about it, wherever the engine ended
            first, solutions = maximum, solve_quantiles(maximum, taus, progress)
        expansion, is_checked = Expansion(first, solutions), job.method == "auto"
        found = quantile_uncertainties(expansion, job.problem, job.labels.groups, is_checked, progress)
        records = [
            replace(record, uncertainty=known.padded(job.estimable), notes=(*record.notes, *doubts))
            for record, (known, doubts) in zip(records, found, strict=True)
        ]
    return [
        replace(without_errors(record, unidentified.names), notes=(*unidentified.notes, *record.notes))
        for record in records
    ]


def _recorded(jobs: Sequence[Job], stages: TwoStages, solutions: Sequence[Solution]) -> list[Record]:
    first, shared, records = stages.first, stages.shared, []
    standard, units = first.estimate.parameters, first.problem.units
    terms = term_records(replace(jobs[0], units=units), shared, first.integrator.effects(standard))
    loglik = first.integrator.loglik(standard) - first.problem.log_jacobian
    is_sound, details, notes = _of_first_stage(jobs[0], stages)
    for job, solution in zip(jobs, solutions, strict=True):
        problem, found = job.problem, solution.estimate
        converged = bool(first.estimate.converged and found.converged)
        estimate = replace(found, parameters=replace(standard, family=np.ones(1)), converged=converged)
        checks = check_estimate(estimate, problem, quantile_of(problem.family), job.engine.name)
        record = new_record(
            job,
            FittedModel(problem.family, problem.law, shared.family, shared.law, job.given, shared.working),
            stages.parameters(solution).beta,
            terms,
            variance_components=variance_components(problem, shared),
            loglik=float(loglik),
            approximation=first.integrator.approximation,
            objective=_objective(solution),
            n_parameters=count_parameters(first.problem, standard),
            converged=converged and is_sound,
            details={
                **details,
                **found.details,
                **smooth_details(solution.problem.design.smooths, first.problem.design.scale_smooths),
            },
            spread=stages.spread,
        )
        records.append(replace(record, notes=(*checks, *notes, *found.notes)))
    return records


def _of_first_stage(job: Job, stages: TwoStages) -> tuple[bool, dict[str, object], list[Note]]:
    """Whether any chains have mixed, and the details and the notes that every tau has."""
    first, estimate = stages.first, stages.first.estimate
    design = job.design if job.problem.penalty is None else job.design.with_columns(stages.columns)
    notes, is_sound = [*judge_working_model(first, design), *estimate.notes], True
    details = {"errors": describe_errors(error_shape(first)), **estimate.details}
    if first.maximum is not None:
        text = (
            f"The engine '{job.engine.name}' estimated the working model's coefficients and variances, with the "
            "errors' shape held at its maximum-likelihood estimate."
        )
        notes.append(Note(text))
    if estimate.trace is not None:
        details |= trace_details(estimate.trace, first.solved, first.problem.units)
    if estimate.draws is not None:
        is_sound, sampled, doubts = working_draws(first.solved, estimate.draws)
        details, notes = details | sampled, notes + doubts
    return is_sound, details, notes


def _objective(solution: Solution) -> float:
    """The expected check loss and any penalty, in the caller's units."""
    problem, parameters = solution.problem, solution.estimate.parameters
    loss = -solution.integrator.loglik(parameters) * problem.family.dispersion(parameters.family)
    return float(loss + (problem.shrinkage.value(parameters.beta) if problem.shrinkage else 0.0))
