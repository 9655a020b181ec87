"""How well a model fits its own rows, and groups that it has not seen."""

from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from mixqr.errors import MixqrError
from mixqr.fitting._jobs import map_fits
from mixqr.fitting.penalized import _tuning as tuning
from mixqr.inference._refitting import estimate_again
from mixqr.inference._simulation import draw_effects
from mixqr.model._bounds import whole_counts
from mixqr.model._design import Design
from mixqr.model._engine import Progress
from mixqr.model._record import FittedModel, Record, Source, model_at
from mixqr.model._traits import has_two_levels, likelihood_of, linear_form, normal_form
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._quantile_lp import check_loss
from mixqr.predict._marginal import Marginal, predicts_quantile


def require_source(record: Record, purpose: str) -> Source:
    if record.source is None:
        raise MixqrError(
            f"{purpose} fits the model again, which a loaded fit cannot do; call mixqr.fit on the data"
        )
    return record.source


def measures(record: Record) -> dict[str, float]:
    if record.source is None:
        return dict(record.measures or {})
    design, model = record.source.problem.design, record.model
    y, weights = _observed(record), design.total_weights

    def mean_loss(predicted: FloatArray | float) -> float:
        return float(np.average(_losses(record, _misses(record, predicted, slice(None))), weights=weights))

    is_quantile = predicts_quantile(record)
    if is_quantile:
        constant = np.quantile(y, record.tau or 0.5, weights=weights, method="inverted_cdf")
    else:
        constant = np.average(y, weights=weights)
    loss, null = mean_loss(record.fitted), mean_loss(float(constant)) or np.nan
    found = {_loss_name(record): loss, "pseudo_r2": 1 - loss / null}
    fixed = design.X @ record.beta[~np.isnan(record.beta)] + design.offset
    if record.terms:
        found["pseudo_r2_population"] = (
            1 - mean_loss(_reported(record, _predicted(model, fixed, design))) / null
        )
    if is_quantile and design.bounds is None:
        # A linear program passes through some rows, to rounding; each of those counts as half.
        sides = np.sign(record.residuals) * (np.abs(record.residuals) > 1e-8 * loss)
        found["share_below"] = float(np.average((1 - sides) / 2, weights=weights))
    if has_two_levels(model.family):
        found |= _classified(record, design, fixed)
    if record.terms:
        found["icc"] = _intraclass(record, design, fixed)
    return found


def _classified(record: Record, design: Design, fixed: FloatArray) -> dict[str, float]:
    """How many answers fall on the side of zero that their predictor does, and their share. Each trial counts."""
    pairs = zip(design.terms, record.terms, strict=True)
    eta = fixed + sum(np.einsum("ja,ja->j", term.Z, fit.means[term.codes]) for term, fit in pairs)
    yes, no = design.y.T if design.y.ndim == 2 else (design.y, 1 - design.y)
    right = float(design.total_weights @ np.where(eta > 0, yes, no))
    return {"classified_right": right, "accuracy": right / float(design.total_weights @ (yes + no))}


def _observed(record: Record) -> FloatArray:
    assert record.source is not None
    return _reported(record, record.source.problem.response.numbers)


def _predicted(model: FittedModel, eta: FloatArray, design: Design) -> FloatArray:
    if scales := model.row_scales(design.scale.W if design.scale else None):
        return scales.predict(eta)
    return model.family.predict(eta, model.family_params)


def _reported(record: Record, values: FloatArray) -> FloatArray:
    return whole_counts(values) if record.labels.form == "counts" else values


def _misses(record: Record, predicted: FloatArray | float, rows: BoolArray | slice) -> FloatArray:
    """A censored row misses a prediction only by as much as it is known to."""
    assert record.source is not None
    misses, bounds = _observed(record)[rows] - predicted, record.source.problem.design.bounds
    if bounds is None or bounds.form in ("rounded", "counts"):
        return misses
    return np.clip(predicted, bounds.lower[rows], bounds.upper[rows]) - predicted


def _loss_name(record: Record) -> str:
    return "check_loss" if predicts_quantile(record) else "squared_error"


def _losses(record: Record, residuals: FloatArray) -> FloatArray:
    return check_loss(residuals, record.tau or 0.5) if predicts_quantile(record) else residuals**2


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


def cross_validate(record: Record, folds: int, effects: str, seed: int, progress: Progress) -> pd.Series:
    """The mean loss on whole groups that are left out in turn. With crossed factors, those of the largest."""
    design = require_source(record, "cross-validation").problem.design
    if effects not in ("marginal", "population"):
        raise MixqrError(
            f"a group that is left out has no effects; choose 'marginal' or 'population', not {effects!r}"
        )
    if len(design.clusterings) == 1:
        design = replace(design, clusters=design.clusterings[0])
    codes = tuning.independent_units(design)
    units = int(codes.max()) + 1
    if not isinstance(folds, Integral) or not 2 <= folds <= units:
        raise MixqrError(f"folds must be a whole number from 2 to {units:,}, not {folds!r}")
    fold = tuning.folds(design, seed, folds)
    assert record.source is not None
    parts = map_fits(
        partial(_held_out, record, fold, effects, seed),
        range(folds),
        record.source.problem,
        lambda done: progress("folds", done, folds),
    )
    losses = np.empty(codes.size)
    for number, part in enumerate(parts):
        if isinstance(part, str):
            raise MixqrError(
                f"without fold {number + 1} of {folds}, {part}; use more folds or a simpler model"
            )
        losses[fold == number] = part
    weights = design.total_weights / design.total_weights.sum()
    mean = float(weights @ losses)
    error = np.sqrt(np.sum(np.bincount(codes, weights * (losses - mean)) ** 2) * units / (units - 1))
    return pd.Series({"loss": mean, "std_error": float(error)}, name=_loss_name(record))


def _held_out(
    record: Record, fold: IntArray, effects: str, seed: int, threads: int, number: int
) -> FloatArray | str:
    assert record.source is not None
    problem, model, is_out = record.source.problem, record.model, fold == number
    design = problem.design
    rest = design.with_rows(np.flatnonzero(~is_out))
    (fit,) = estimate_again(
        record.source.engine, [replace(problem, design=rest, threads=threads)], [record.parameters], seed
    )
    if isinstance(fit, str):
        return fit
    held = design.with_rows(np.flatnonzero(is_out))
    eta, model = held.X @ fit.beta + held.offset, model_at(model, problem, fit)
    if effects == "marginal" and design.terms:
        terms = tuple(replace(term, Psi=Psi) for term, Psi in zip(record.terms, fit.Psi, strict=True))
        refitted, W = replace(record, terms=terms, model=model), held.scale.W if held.scale else None
        predicted = Marginal(refitted, held.X, [term.Z for term in held.terms], W)(eta)
    else:
        predicted = _predicted(model, eta, held)
    return _losses(record, _misses(record, _reported(record, predicted), is_out))
