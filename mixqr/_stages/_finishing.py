"""A record brought back to the family and the response as the caller wrote them."""

from dataclasses import replace

import numpy as np

from mixqr._stages._job import Job
from mixqr._stages._records import linear_predictor
from mixqr.fitting.diagnose._censoring import check_hidden_quantile
from mixqr.fitting.diagnose._row_scales import check_row_scales
from mixqr.model._bounds import whole_counts
from mixqr.model._extended import plain_design, plain_family, scaled_part
from mixqr.model._record import Record
from mixqr.model._row_scales import prediction_follows_scale
from mixqr.model._scaled import SCALE_PREFIX


def finished(record: Record, job: Job) -> Record:
    design, family = job.design, record.model.family
    if design.bounds is None and design.scale is None:
        return record
    scaled, model = scaled_part(family), record.model
    record = replace(record, model=replace(model, family=plain_family(family)))
    if scaled is not None:
        reported, rows = record.variance_components, scaled.rows(design.y, model.family_params)
        model = replace(
            record.model,
            family_params=np.array([reported[each.name] for each in scaled.base.parameters]),
            scale_coef=np.array([reported[SCALE_PREFIX + name] for name in scaled.basis.columns]),
            extended_params=model.family_params,
        )
        record = replace(record, model=model)
        if prediction_follows_scale(model.family, model.family_params):
            fitted = rows.predict(linear_predictor(design, record.parameters.beta, record.terms))
            record = replace(record, fitted=fitted, residuals=record.fitted + record.residuals - fitted)
        notes = check_row_scales(record, plain_design(job.source.problem), rows.factors)
        record = replace(record, notes=(*notes, *record.notes))
    if design.bounds is not None:
        record = replace(record, notes=(*record.notes, *check_hidden_quantile(record, design)))
        if design.bounds.form == "counts":
            fitted = whole_counts(record.fitted)
            record = replace(record, fitted=fitted, residuals=whole_counts(design.bounds.stand_ins) - fitted)
    return record
