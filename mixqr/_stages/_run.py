"""Jobs to records: the estimate, its description, and any bootstrap."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd

from mixqr._stages._direct import fit_directly
from mixqr._stages._records import Job, finished, fitted_rows
from mixqr._stages._two_stage import fit_in_two_stages
from mixqr.errors import MixqrError
from mixqr.fitting._jobs import map_fits
from mixqr.fitting.assemble._standardize import standardize
from mixqr.fitting.diagnose._basis import check_bases
from mixqr.inference._bootstrap import Resampled, bootstrap_of, resample
from mixqr.model._capabilities import Details, FindsKinks, stated
from mixqr.model._design import Design
from mixqr.model._engine import Progress
from mixqr.model._note import Note
from mixqr.model._record import Labels, Record
from mixqr.model._setting import setting_of
from mixqr.model._traits import quantile_of, with_declared_kink, working_model
from mixqr.numerics._arrays import padded
from mixqr.predict._measures import require_source
from mixqr.registry._resolve import choose_engine
from mixqr.report._progress import Display


def run_jobs(jobs: Sequence[Job], display: Display) -> list[Record]:
    """One record for each job. Batches run side by side, unless each has replicates to keep the workers busy."""
    if len(batches := _batches(jobs)) == 1:
        return _run(batches[0], display)
    if bootstrap_of(jobs[0].se) is not None:
        found = [_run_at_tau(display, jobs[0].problem.threads, batch) for batch in batches]
    else:
        found = map_fits(
            partial(_run_at_tau, display),
            batches,
            jobs[0].problem,
            lambda done: display("quantiles", done, len(batches)),
        )
    return [  # with no worker's copy of the labels or the rows
        replace(record, labels=job.labels, source=job.source)
        for job, record in zip(jobs, (record for records in found for record in records), strict=True)
    ]


def _batches(jobs: Sequence[Job]) -> list[list[Job]]:
    """The jobs that share a first stage. A law that follows tau gives each tau its own."""
    if working_model(jobs[0].problem.family):
        return [list(batch) for _, batch in groupby(jobs, lambda job: id(job.problem.law))]
    return [[job] for job in jobs]


def _run_at_tau(display: Display, threads: int, batch: Sequence[Job]) -> list[Record]:
    display.stage(
        str(setting_of(quantile_of(family := batch[0].problem.family), stated(family, Details, {})))
    )
    return _run([replace(job, problem=replace(job.problem, threads=threads)) for job in batch], display)


def _run(batch: Sequence[Job], progress: Progress) -> list[Record]:
    if working_model(family := batch[0].problem.family):
        job, records = batch[0], fit_in_two_stages(batch, progress)
    elif (declared := _with_kink(batch[0])) is None:
        job, records = batch[0], [fit_directly(batch[0], progress)]
    else:  # what is predicted and reported still follows the family as it was written
        job, batch, record = declared, [declared], fit_directly(declared, progress)
        records = [replace(record, model=replace(record.model, family=family))]
    records = [replace(record, notes=(*record.notes, *check_bases(record))) for record in records]
    if (plan := bootstrap_of(job.se)) is not None:
        problems, estimates = (
            [each.source.problem for each in batch],
            [record.parameters for record in records],
        )
        found = resample(plan, job.engine.component, problems, estimates, job.seed, progress)
        records = [_bootstrapped(*pair) for pair in zip(records, found, strict=True)]
    return [finished(*pair) for pair in zip(records, batch, strict=True)]


def _with_kink(job: Job) -> Job | None:
    """The job for a family that is a check loss without saying so. A penalty's units would change with the form."""
    if job.problem.penalty is not None or not stated(job.engine.component, FindsKinks, False):
        return None
    if (family := with_declared_kink(job.problem.family, job.design.y)) is None:
        return None
    standard, units = standardize(problem := replace(job.source.problem, family=family))
    return replace(job, problem=replace(problem, design=standard), units=units)


def _bootstrapped(record: Record, found: Resampled) -> Record:
    assert record.source is not None
    problem, estimable = record.source.problem, ~np.isnan(record.beta)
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
    design = source.problem.design
    kept = np.flatnonzero((record.beta[~np.isnan(record.beta)] != 0) | design.in_smooth)
    design = design.with_columns(kept)
    if np.sum(~design.is_bent) >= len(design.y) or design.determined_columns().size < kept.size:
        raise MixqrError(
            f"the {kept.size:,} columns that were kept cannot all be estimated without a penalty; raise lam"
        )
    text = (
        f"A refit without the penalty, on the {kept.size:,} of {record.beta.size:,} columns that it kept. "
        "Its intervals and p-values ignore that these were selected on the same data, so they are too optimistic."
    )
    labels = replace(record.labels, columns=design.columns, notes=(*record.labels.notes, Note(text)))
    written = {"refit": f"after {record.components['penalty']}"}
    return fit_again([record], design, labels, written, source.se, display)[0]


def fit_again(
    records: Sequence[Record],
    design: Design,
    labels: Labels,
    written: Mapping[str, str],
    se: str | None,
    display: Display,
) -> list[Record]:
    """The records' models on other columns, without any penalty. `written` adds to the summary's components."""
    sources, first = [require_source(record, "this") for record in records], records[0]
    problems = [replace(source.problem, design=design, penalty=None) for source in sources]
    standard, units = standardize(problems[0])
    kept = {kind: text for kind, text in first.components.items() if kind not in ("penalty", "engine")}
    shared = design, units, labels, {**kept, **written}, first.model.given, se, None, first.seed
    jobs = [
        Job(replace(problem, design=standard), choose_engine(sources[0].asked, problem), *shared)
        for problem in problems
    ]
    return run_jobs(jobs, display)
