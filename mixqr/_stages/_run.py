"""Jobs to records: the estimate, its description, and any bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mixqr._stages._direct import fit_directly
from mixqr._stages._job import Job
from mixqr._stages._records import fitted_rows
from mixqr.errors import MixqrError
from mixqr.fitting._jobs import map_fits
from mixqr.fitting.assemble._standardize import standardize
from mixqr.inference._bootstrap import Bootstrap, bootstrap_of, resample
from mixqr.model._engine import Progress
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import quantile_of
from mixqr.numerics._arrays import padded
from mixqr.numerics._columns import independent_columns
from mixqr.prediction._measures import require_source
from mixqr.registry._resolve import choose_engine
from mixqr.report._progress import Display


def run_jobs(jobs: Sequence[Job], display: Display) -> list[Record]:
    """One record for each job. Quantiles run side by side, unless each has replicates to keep the workers busy."""
    if len(jobs) == 1:
        return [_run(jobs[0], display)]
    if bootstrap_of(jobs[0].se) is not None:
        return [_run_at_tau(display, job.problem.threads, job) for job in jobs]
    records = map_fits(
        partial(_run_at_tau, display),
        jobs,
        jobs[0].problem,
        lambda done: display("quantiles", done, len(jobs)),
    )
    return [replace(record, labels=jobs[0].labels) for record in records]  # not a worker's copy each


def _run_at_tau(display: Display, threads: int, job: Job) -> Record:
    display.stage(f"tau = {quantile_of(job.problem.family):g}")
    record = _run(replace(job, problem=replace(job.problem, threads=threads)), display)
    return replace(record, source=job.source)


def _run(job: Job, progress: Progress) -> Record:
    record = fit_directly(job, progress)
    return record if (plan := bootstrap_of(job.se)) is None else _bootstrapped(record, plan, progress)


def _bootstrapped(record: Record, plan: Bootstrap, progress: Progress) -> Record:
    assert record.source is not None
    problem, estimable = record.source.problem, ~np.isnan(record.beta)
    found = resample(plan, record.source.engine, problem, record.parameters, record.seed, progress)
    record = replace(
        record,
        uncertainty=found.uncertainty and found.uncertainty.padded(estimable),
        notes=(*record.notes, *found.notes),
        details={**record.details, **found.details},
    )
    if found.bias is None:
        return record
    bias = padded(found.bias, estimable)
    fitted, residuals = fitted_rows(
        problem.design, record.model, (record.beta - bias)[estimable], record.terms
    )
    return replace(
        record,
        beta=record.beta - bias,
        fitted=fitted,
        residuals=residuals,
        details={**record.details, "bias": pd.Series(bias, list(record.labels.columns), name="bias")},
    )


def refit(record: Record, display: Display) -> Record:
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
    written = {
        kind: record.components[kind] for kind in ("family", "law", "weights") if kind in record.components
    }
    written["refit"] = f"after {record.components['penalty']}"
    problem, engine = replace(problem, design=standard), choose_engine(source.asked, problem)
    job = Job(
        problem, engine, design, units, labels, written, record.model.given, source.se, None, record.seed
    )
    return run_jobs([job], display)[0]
