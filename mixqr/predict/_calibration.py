"""Corrections from the centiles of rows, and of groups, that are left out in turn."""

from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np

from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.fitting._jobs import map_fits
from mixqr.fitting.penalized._tuning import folds as group_folds
from mixqr.fitting.penalized._tuning import independent_units
from mixqr.formula._new_rows import NewRows
from mixqr.inference._refitting import estimate_again
from mixqr.model._design import Design
from mixqr.model._engine import Progress
from mixqr.model._forecast import Calibration, Correction
from mixqr.model._note import Note
from mixqr.model._record import Record, model_at
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray, padded
from mixqr.numerics._blas import serial_blas
from mixqr.predict._posteriors import fitted_rows, learnt_afresh
from mixqr.predict._predictive import Forecast, within_steps
from mixqr.predict._responses import Responses
from mixqr.predict._scores import FEWEST_ROWS, Scores


def calibrate(record: Record, folds: int, seed: int, progress: Progress) -> tuple[Calibration, list[Note]]:
    """The record has its source."""
    assert record.source is not None
    design, rng = record.source.problem.design, np.random.default_rng(seed)
    units = independent_units(design)
    if not isinstance(folds, Integral) or not 2 <= folds <= units.max() + 1:
        raise MixqrError(f"folds must be a whole number from 2 to {units.max() + 1:,}, not {folds!r}")
    by_group = group_folds(design, seed, folds)
    splits = [(by_group == fold, False) for fold in range(folds)]
    if design.terms:
        by_row = _row_folds(design, folds, rng)
        splits += [(by_row == fold, True) for fold in range(folds) if fold in by_row]
    found = map_fits(
        partial(_left_out, replace(record, calibration=None), rows := fitted_rows(record), seed),
        splits,
        record.source.problem,
        lambda done: progress("folds", done, len(splits)),
    )
    left_out, counts = np.full((2, 3, units.size), np.nan), design.total_weights
    for (is_out, is_known), (each, _) in zip(splits, found, strict=True):
        left_out[int(is_known)][:, is_out] = each
    fixed, shuffled = Responses(record).centres(rows), rng.permutation(units.max() + 1)[units]
    is_plain = np.isin(record.labels.columns, design.without_bends().columns)  # a trend is not to wiggle

    def correction(values: FloatArray, weights: FloatArray) -> Correction | None:
        # A place in its step that is drawn at random makes a count's or a censored row's centile uniform.
        z = within_steps(values[:2], rng.random(units.size))
        if (kept := np.flatnonzero(np.isfinite(z))).size < FEWEST_ROWS:
            return None
        codes, shares = np.unique(shuffled[kept], return_inverse=True)[1], weights[kept] / weights[kept].sum()
        with serial_blas():
            return Scores(
                z[kept], shares, codes, rows.X[kept] * is_plain, fixed[kept], values[2, kept]
            ).correction()

    new = correction(
        left_out[0], counts / np.bincount(units, design.weights)[units] if design.terms else counts
    )
    if new is None:
        raise DataError(f"calibration needs at least {FEWEST_ROWS} rows, and the fit has {units.size}")
    known, notes = correction(left_out[1], counts), []
    if known is None and design.terms:
        text = "Too few rows share their groups with others, so known groups get the correction of new ones."
        notes.append(Note(text, MixqrWarning))
    if reasons := [reason for _, reason in found if reason]:
        text = (
            f"In {len(reasons)} of the calibration's {len(splits)} folds {reasons[0]}, so those kept the whole fit's "
            "parameters; the ranges may be a little narrow."
        )
        notes.append(Note(text, MixqrWarning if 2 * len(reasons) > len(splits) else None))
    return Calibration(known or new, new, int(folds)), notes


def _row_folds(design: Design, folds: int, rng: np.random.Generator) -> IntArray:
    """Each innermost group's rows are dealt out in turn, so that it loses as few as can be to one fold."""
    inner = max(design.terms, key=lambda term: term.n_groups)
    order = np.lexsort([rng.random(inner.codes.size), rng.permutation(inner.n_groups)[inner.codes]])
    return order.argsort() % folds


def _left_out(
    record: Record, rows: NewRows, seed: int, threads: int, split: tuple[BoolArray, bool]
) -> tuple[FloatArray, str | None]:
    """The left-out rows' steps and random parts, under a fit to the rest; and the reason, if that fit failed."""
    assert record.source is not None
    problem, (is_out, keeps_groups) = record.source.problem, split
    inside = np.flatnonzero(~is_out)
    (fit,) = estimate_again(
        record.source.engine,
        [replace(problem, design=problem.design.with_rows(inside), threads=threads)],
        [record.parameters],
        seed,
    )
    if not isinstance(fit, str):
        record = replace(
            record,
            beta=padded(fit.beta, ~np.isnan(record.beta)),
            terms=tuple(replace(term, Psi=Psi) for term, Psi in zip(record.terms, fit.Psi, strict=True)),
            model=model_at(record.model, problem, fit),
            spread=replace(record.spread, law=fit.spread.positive) if record.spread and fit.spread else None,
        )
    is_known, codes = np.ones(is_out.size, bool), []
    for each in rows.codes if keeps_groups else ():
        is_seen = np.bincount(each[inside], minlength=each.max() + 1) > 0
        codes.append(np.where(is_seen, np.cumsum(is_seen) - 1, -1)[each])
        is_known &= is_seen[each]
    rows = replace(rows, codes=tuple(codes))
    if keeps_groups:
        record = learnt_afresh(record, rows.take(inside))
    forecast = Forecast(record, rows.take(np.flatnonzero(is_out & is_known)))
    return padded(np.vstack([forecast.steps(), forecast.random]), is_known[is_out]), fit if isinstance(
        fit, str
    ) else None
