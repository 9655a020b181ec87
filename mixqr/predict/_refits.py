"""Fits to some of the rows, and what the others then show: a calibration of the ranges, or a cross-validated loss."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.fitting._jobs import map_fits
from mixqr.fitting.penalized._tuning import folds as group_folds
from mixqr.fitting.penalized._tuning import independent_units
from mixqr.formula._new_rows import NewRows
from mixqr.inference._refitting import estimate_again
from mixqr.model._design import Design
from mixqr.model._engine import Progress
from mixqr.model._forecast import Calibration, Correction
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._note import Note
from mixqr.model._record import Memo, Record, model_at
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray, padded, serial_blas
from mixqr.predict._measures import loss_name, losses_of, require_source
from mixqr.predict._posteriors import fitted_rows, learnt_afresh
from mixqr.predict._predict import Target, predict, quantiles_given, reported_quantiles
from mixqr.predict._predictive import Predictive, within_steps
from mixqr.predict._responses import Responses
from mixqr.predict._scores import FEWEST_ROWS, Scores


@runtime_checkable
class Splitter(Protocol):
    """As scikit-learn's are."""

    def split(
        self, X: FloatArray, y: FloatArray, groups: IntArray, /
    ) -> Iterable[tuple[IntArray, IntArray]]: ...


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
                z[kept], shares, codes, rows.X[kept] * is_plain, fixed[kept], values[2, kept], kept.size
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
    """Each innermost group's rows go to the folds in turn, so that it loses as few as can be to one fold."""
    inner = max(design.terms, key=lambda term: term.n_groups)
    order = np.lexsort([rng.random(inner.codes.size), rng.permutation(inner.n_groups)[inner.codes]])
    return order.argsort() % folds


def _left_out(
    record: Record, rows: NewRows, seed: int, threads: int, split: tuple[BoolArray, bool]
) -> tuple[FloatArray, str | None]:
    """The left-out rows' steps and random parts, under a fit to the rest; and the reason, if that fit failed."""
    is_out, keeps_groups = split
    inside = np.flatnonzero(~is_out)
    found = estimated_from(record, inside, seed, threads)
    fit, reason = (record, found) if isinstance(found, str) else (found, None)
    rows = _renumbered(rows, inside)
    is_known = np.all([is_out, *(codes >= 0 for codes in rows.codes if keeps_groups)], axis=0)
    if keeps_groups:
        fit = learnt_afresh(fit, rows.take(inside))
    held = rows.take(np.flatnonzero(is_known))
    predictive = Predictive(fit, held if keeps_groups else replace(held, codes=()))
    return padded(np.vstack([predictive.steps(), predictive.random]), is_known[is_out]), reason


def estimated_from(record: Record, inside: IntArray, seed: int, threads: int) -> Record | str:
    """The record with the parameters that some of its rows give, and its groups' old effects; or why there are none."""
    assert record.source is not None
    problem = record.source.problem
    (fit,) = estimate_again(
        record.source.engine,
        [replace(problem, design=problem.design.with_rows(inside), threads=threads)],
        [record.parameters],
        seed,
    )
    if isinstance(fit, str):
        return fit
    spread = None
    if fit.spread is not None:
        outer = min(problem.design.terms, key=lambda term: term.n_groups)
        blank = SpreadRecord(
            outer.group, fit.spread, np.zeros(outer.n_groups), np.full(outer.n_groups, fit.spread.sd**2)
        )
        spread = replace(record.spread or blank, law=fit.spread.positive)
    return replace(
        record,
        beta=padded(fit.beta, ~np.isnan(record.beta)),
        uncertainty=None,
        terms=tuple(replace(term, Psi=Psi) for term, Psi in zip(record.terms, fit.Psi, strict=True)),
        model=model_at(record.model, problem, fit),
        spread=spread,
        memo=Memo(),
    )


def _renumbered(rows: NewRows, inside: IntArray) -> NewRows:
    """With the codes that a fit to some of them gives their groups."""
    seen = [np.bincount(codes[inside], minlength=codes.max() + 1) > 0 for codes in rows.codes]
    codes = (
        np.where(is_seen, np.cumsum(is_seen) - 1, -1)[each]
        for is_seen, each in zip(seen, rows.codes, strict=True)
    )
    return replace(rows, codes=tuple(codes), group_labels=())


def _restricted(record: Record, inside: IntArray) -> Record:
    """The record as if some of its rows were all that it had, but for its groups' effects."""
    assert record.source is not None and record.labels.weights is not None
    labels, problem = record.labels, record.source.problem
    seen = {term.group: np.unique(term.codes[inside]) for term in problem.design.terms}
    parts = {
        name: tuple(part[seen[name]] for part in each) for name, each in labels.coding.group_parts.items()
    }
    labels = replace(
        labels,
        used=np.isin(np.arange(labels.used.size), np.flatnonzero(labels.used)[inside]),
        nobs=inside.size,
        groups={name: each[seen[name]] for name, each in labels.groups.items()},
        coding=replace(labels.coding, group_parts=parts),
        weights=record.labels.weights[inside],
        row_weights=labels.own_weights[inside],
    )
    source = replace(record.source, problem=replace(problem, design=problem.design.with_rows(inside)))
    return replace(record, labels=labels, source=source)


def cross_validate(
    record: Record, basis: Record, folds: Any, effects: str, seed: int, progress: Progress
) -> pd.Series:
    """The mean loss on rows that are left out in turn. `basis` is the record that makes this prediction."""
    design = require_source(record, "cross-validation").problem.design
    if len(design.clusterings) == 1:
        design = replace(design, clusters=design.clusterings[0])
    codes, rows = independent_units(design), fitted_rows(record)
    splits = _splits(design, codes, folds, effects in ("predictive", "group"), seed)
    assert basis.source is not None
    parts = map_fits(
        partial(_held_out, basis, rows, record.tau, effects, seed),
        splits,
        basis.source.problem,
        lambda done: progress("folds", done, len(splits)),
    )
    predicted = []
    for number, part in enumerate(parts, 1):
        if isinstance(part, str):
            raise MixqrError(
                f"without fold {number} of {len(splits)}, {part}; use more folds or a simpler model"
            )
        predicted.append(part)
    held = np.concatenate([outside for _, outside in splits])
    losses = losses_of(record, rows.take(held), np.concatenate(predicted))
    weights = design.total_weights[held] / design.total_weights[held].sum()
    mean, units = float(weights @ losses), np.unique(codes[held]).size
    sums = np.bincount(codes[held], weights * (losses - mean))
    error = np.sqrt(sums @ sums * units / (units - 1)) if units > 1 else np.nan
    return pd.Series({"loss": mean, "std_error": float(error)}, name=loss_name(record))


def _splits(
    design: Design, units: IntArray, folds: Any, keeps_groups: bool, seed: int
) -> list[tuple[IntArray, IntArray]]:
    """The rows to fit and those to predict. A splitter is given the independent units as its `groups`."""
    if isinstance(folds, Splitter) and not isinstance(folds, str):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            return [
                (np.sort(inside), np.asarray(outside))
                for inside, outside in folds.split(design.X, design.y, units)
            ]
    keeps_groups = keeps_groups and bool(design.terms)
    most = units.size if keeps_groups else int(units.max()) + 1
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= most:
        raise MixqrError(
            f"folds must be a whole number from 2 to {most:,}, or a scikit-learn splitter, not {folds!r}"
        )
    count = int(folds)
    fold = (
        _row_folds(design, count, np.random.default_rng(seed))
        if keeps_groups
        else group_folds(design, seed, count)
    )
    return [(np.flatnonzero(fold != number), np.flatnonzero(fold == number)) for number in range(count)]


def _held_out(
    basis: Record,
    rows: NewRows,
    tau: float | None,
    effects: str,
    seed: int,
    threads: int,
    split: tuple[IntArray, IntArray],
) -> FloatArray | str:
    """The predictions, as a fit to the other rows would make them. Under "group", a new group's are marginal."""
    inside, outside = split
    if isinstance(fit := estimated_from(basis, inside, seed, threads), str):
        return fit
    rows, fit = _renumbered(rows, inside), _restricted(fit, inside)
    held = replace(rows.take(outside), index=pd.RangeIndex(outside.size), used=np.ones(outside.size, bool))
    if fit.terms and (effects in ("predictive", "group") or not basis.labels.used.all()):
        fit = learnt_afresh(fit, rows.take(inside))
    if effects == "predictive":
        assert tau is not None
        return reported_quantiles(fit, quantiles_given(fit, fit, held, [tau])[0], Target())
    unknown = replace(held, codes=())
    if effects != "group":
        return predict(fit, unknown, Target(effects)).to_numpy()
    found = predict(fit, held, Target()).to_numpy()
    if fit.terms and (is_new := np.all([codes < 0 for codes in held.codes], axis=0)).any():
        return np.where(is_new, predict(fit, unknown, Target("marginal")), found)
    return found
