"""What a record gains from the scale's formula and from the response's bounds."""

from dataclasses import replace

from mixqr._stages._job import Job
from mixqr._stages._records import linear_predictor
from mixqr.fitting.diagnose._censoring import check_hidden_quantile
from mixqr.fitting.diagnose._wild import check_row_scales
from mixqr.inference._absorbed import with_errors_of_means
from mixqr.model._bounds import whole_counts
from mixqr.model._record import Record
from mixqr.model._rows import RowLikelihood, prediction_follows_scale


def finished(record: Record, job: Job) -> Record:
    design, model = job.design, record.model
    record = with_errors_of_means(record, job.units)
    if model.extended_params is not None:
        rows = RowLikelihood.of(design, model.family).at(model.extended_params)
        if prediction_follows_scale(model.family, model.family_params):
            fitted = rows.predict(linear_predictor(design, record.parameters.beta, record.terms))
            record = replace(record, fitted=fitted, residuals=record.fitted + record.residuals - fitted)
        notes = check_row_scales(record, design, rows.factors)
        record = replace(record, notes=(*notes, *record.notes))
    if design.bounds is not None:
        record = replace(record, notes=(*record.notes, *check_hidden_quantile(record, design)))
        if design.bounds.form == "counts":
            fitted = whole_counts(record.fitted)
            record = replace(record, fitted=fitted, residuals=whole_counts(design.bounds.stand_ins) - fitted)
    return record
