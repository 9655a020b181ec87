"""How well a model fits its own rows, and others."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.formula._table import Table
from mixqr.inference._simulation import draw_effects
from mixqr.model._bounds import Bounds, whole_counts
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import FittedModel, Record, Source
from mixqr.model._response import Response
from mixqr.model._traits import has_two_levels, likelihood_of, linear_form, normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._quantile_lp import check_loss
from mixqr.predict._grid import weights_in
from mixqr.predict._marginal import predicts_quantile
from mixqr.predict._responses import check_observed, fitted_family


def require_source(record: Record, purpose: str) -> Source:
    if record.source is None:
        raise MixqrError(
            f"{purpose} fits the model again, which a loaded fit cannot do; call mixqr.fit on the data"
        )
    return record.source


def measures(record: Record) -> dict[str, float]:
    """Of the fitted rows, with their groups' effects taken as known."""
    if record.source is None:
        return dict(record.measures or {})
    design, model = record.source.problem.design, record.model
    y, weights = _reported(record, record.source.problem.response.numbers), design.total_weights
    found = _scored(record, y, design.bounds, weights, record.fitted)
    fixed, share = (
        design.X @ record.beta[~np.isnan(record.beta)] + design.offset,
        found.pop("share_below", None),
    )
    if record.terms:
        population = _reported(record, _predicted(model, fixed, design))
        found["pseudo_r2_population"] = _scored(record, y, design.bounds, weights, population)["pseudo_r2"]
    found |= {} if share is None else {"share_below": share}
    if has_two_levels(model.family):
        pairs = zip(design.terms, record.terms, strict=True)
        eta = fixed + sum(np.einsum("ja,ja->j", term.Z, fit.means[term.codes]) for term, fit in pairs)
        found |= _classified(design.y, weights, eta)
    if record.terms:
        found["icc"] = _intraclass(record, design, fixed)
    return found


def measures_of_rows(
    record: Record, data: Any, predicted: FloatArray, eta: FloatArray | None
) -> tuple[dict[str, float], list[Note]]:
    """Of a table's rows, given their predictions, and for a response with two levels their predictors."""
    rows = code_rows(record.labels, data, slopes=False, groups=False, widths=(), response="observed")
    weights = weights_in(Table(data), record.labels.coding)
    is_scored = rows.used & np.isfinite(predicted) & (weights > 0)
    if not is_scored.any():
        raise DataError(
            "no row of the data has a response, a prediction and a weight, so there is nothing to score"
        )
    rows, weights = rows.take(np.flatnonzero(is_scored[rows.used])), weights[is_scored]
    check_observed(record, rows)
    assert rows.y is not None
    found = _scored(record, _observed(record, rows), rows.bounds, weights, predicted[is_scored])
    found |= {} if eta is None else _classified(rows.y, weights, eta[is_scored])
    text = (
        f"The measures leave out {count(int(np.sum(~is_scored)), 'row')} with a missing value or no weight."
    )
    return found, [] if is_scored.all() else [Note(text, MixqrWarning)]


def losses_of(record: Record, rows: NewRows, predicted: FloatArray) -> FloatArray:
    return _losses(record, _observed(record, rows), rows.bounds, predicted)


def loss_name(record: Record) -> str:
    return "check_loss" if predicts_quantile(record) else "squared_error"


def _scored(
    record: Record, y: FloatArray, bounds: Bounds | None, weights: FloatArray, predicted: FloatArray
) -> dict[str, float]:
    """The mean loss, its gain over that of the best constant, and the share of rows below a quantile."""
    if is_quantile := predicts_quantile(record):
        constant = np.quantile(y, record.tau or 0.5, weights=weights, method="inverted_cdf")
    else:
        constant = np.average(y, weights=weights)
    loss, null = (
        float(np.average(_losses(record, y, bounds, each), weights=weights))
        for each in (predicted, float(constant))
    )
    found = {loss_name(record): loss, "pseudo_r2": 1 - loss / (null or np.nan)}
    if is_quantile and (bounds is None or bounds.is_exact.all()):
        # A linear program passes through some rows, to rounding; each of those counts as half.
        sides = np.sign(y - predicted) * (np.abs(y - predicted) > 1e-8 * loss)
        found["share_below"] = float(np.average((1 - sides) / 2, weights=weights))
    return found


def _classified(y: FloatArray, weights: FloatArray, eta: FloatArray) -> dict[str, float]:
    """How many responses fall on the side of zero that their predictor does, and their share. Each trial counts."""
    yes, no = y.T if y.ndim == 2 else (y, 1 - y)
    right = float(weights @ np.where(eta > 0, yes, no))
    return {"classified_right": right, "accuracy": right / float(weights @ (yes + no))}


def _observed(record: Record, rows: NewRows) -> FloatArray:
    assert rows.y is not None
    return _reported(record, Response(fitted_family(record, rows.y.ndim > 1), rows.y).numbers)


def _predicted(model: FittedModel, eta: FloatArray, design: Design) -> FloatArray:
    if scales := model.row_scales(design.scale.W if design.scale else None):
        return scales.predict(eta)
    return model.family.predict(eta, model.family_params)


def _reported(record: Record, values: FloatArray) -> FloatArray:
    return whole_counts(values) if record.labels.form == "counts" else values


def _losses(
    record: Record, y: FloatArray, bounds: Bounds | None, predicted: FloatArray | float
) -> FloatArray:
    """A censored row misses a prediction only by as much as it is known to."""
    if bounds is not None and bounds.form not in ("rounded", "counts"):
        y = np.clip(predicted, bounds.lower, bounds.upper)
    return check_loss(y - predicted, record.tau or 0.5) if predicts_quantile(record) else (y - predicted) ** 2


def _intraclass(record: Record, design: Design, fixed: FloatArray) -> float:
    """The share of the response's variance, given the covariates, that the effects make up."""
    model, weights = record.model, design.total_weights
    pairs = list(zip(design.terms, record.terms, strict=True))
    between = sum(np.average(np.einsum("ja,ab,jb->j", t.Z, r.Psi, t.Z), weights=weights) for t, r in pairs)
    scales = model.row_scales(design.scale.W if design.scale else None)
    if model.working is not None and design.bounds is not None:  # a censored row has no residual
        return float(
            between
            / (between + np.average(model.working.errors(design.spread_columns).variance, weights=weights))
        )
    if scales is not None and record.spread is not None:  # the root mean square of exp(sd c)
        scales = replace(scales, factors=scales.factors * np.exp(record.spread.law.sd**2))
    squares = 1.0 if scales is None else np.average(scales.factors**2, weights=weights)
    if (form := linear_form(model.family)) and design.bounds is not None:
        return float(between / (between + squares * model.scale**2 * (form.right**-2 + form.left**-2)))
    if form:  # an ALD's variance is far from that of other errors, so it is measured
        unsure = sum(np.einsum("ja,jab,jb->j", t.Z, r.covs[t.codes], t.Z) for t, r in pairs)
        centred = record.residuals - np.average(record.residuals, weights=weights)
        return float(between / (between + np.average(centred**2 + unsure, weights=weights)))
    if form := normal_form(likelihood_of(model.family)):
        return float(between / (between + squares * model.scale**2 / form.precision))
    rng = np.random.default_rng(0)
    rows = rng.choice(fixed.size, 500, p=weights / weights.sum())
    eta = np.repeat(fixed[rows, None], 1000, axis=1)
    for term, fit in pairs:
        b = draw_effects(model.law, model.law_params, fit.Psi, fit.correlated, eta.size, rng)
        eta += np.einsum("ja,jda->jd", term.Z[rows], b.reshape(*eta.shape, -1))
    try:
        with np.errstate(over="raise"):
            if scales is None:
                means = model.family.predict(eta, model.family_params)
                drawn = model.family.sample(eta, model.family_params, rng)
            else:
                means, drawn = (
                    scales.with_rows(rows).predict(eta.T).T,
                    scales.with_rows(rows).sample(eta.T, rng).T,
                )
            within = np.mean((drawn - means) ** 2)
            between = means.var(axis=1, ddof=1).mean()
    except (ValueError, FloatingPointError):  # effects so heavy-tailed that the response has no variance
        return np.nan
    return float(between / (between + within))
