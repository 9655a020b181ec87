"""Predictions and their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._inverse import Inverse, inverse_of
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.inference._wald import check_level, critical_values, require_uncertainty
from mixqr.model._bounds import whole_counts
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale, has_thresholds, has_two_levels, stand_in_of
from mixqr.numerics._arrays import FloatArray, padded
from mixqr.predict._corrections import as_marginal, own_correction
from mixqr.predict._history import check_history, read_history
from mixqr.predict._later_times import with_times_of
from mixqr.predict._marginal import marginal_predictions, predicts_quantile, reads_scale
from mixqr.predict._predictive import Predictive
from mixqr.predict._responses import by_category
from mixqr.predict._variance_error import (
    added_variance,
    component_slopes,
    effect_moves,
    lacking_component_errors,
    widening,
)

_CHOICES = {
    "effects": ("predictive", "group", "population", "marginal"),
    "new_groups": ("warn", "population", "raise"),
    "type": ("response", "link", "class", "original"),
}


@dataclass(frozen=True)
class Target:
    """What to predict."""

    effects: str = "group"
    type: str = "response"
    new_groups: str = "warn"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise MixqrError(f"{name}={value!r} is not known; {suggestion(value, choices)}")

    @property
    def reads_groups(self) -> bool:
        return self.effects in ("predictive", "group")


def target_of(record: Record, effects: str, type: str, new_groups: str) -> Target:
    """Without effects, or of a mean, the prediction of a new response is the group's own.

    So is the default of a fit that was saved without its corrections, which predicts as it did.
    """
    if effects in ("auto", "predictive") and not (record.terms and predicts_quantile(record)):
        effects = "group"
    elif effects == "auto":
        is_corrected = record.source is not None or (record.memo.stand_in or record).memo.corrections.maps
        effects = "predictive" if is_corrected else "group"
    return Target(effects, type, new_groups)


def rows_for(record: Record, data: Any, target: Target) -> tuple[NewRows, list[Note]]:
    """The coded rows, and what to warn of."""
    rows = _coded(record, data, target)
    return rows, _doubts(record, rows, target, "The fit has not")


def with_history(
    records: Sequence[Record], data: Any, target: Target, history: Any
) -> tuple[Sequence[Record], NewRows, list[Note]]:
    """`rows_for`, and the records with the groups of any `history`."""
    check_history(history, data, "group" if target.reads_groups else target.effects)
    records = [with_times_of(record, data, history) for record in records]
    if history is None:
        return records, *rows_for(records[0], data, target)
    if (found := read_history(first := records[0], history)) is None:
        rows = _coded(first, data, target, any_labels=True)
        return records, rows, _doubts(first, rows, target, "Neither the fit nor the history has")
    rows = found.matched(first, _coded(replace(first, labels=found.labels), data, target, any_labels=True))
    notes = [*found.notes, *_doubts(first, rows, target, "Neither the fit nor the history has")]
    learnt: dict[int, dict[str, Any]] = {}  # the quantiles of one working model share their effects
    for record in records:
        if id(record.terms) not in learnt:
            after = found.added_to(record, stand_in_of(record.model.family) is None)
            learnt[id(record.terms)] = {"terms": after.terms, "spread": after.spread, "memo": after.memo}
    return [replace(record, **learnt[id(record.terms)]) for record in records], rows, notes


def _coded(record: Record, data: Any, target: Target, any_labels: bool = False) -> NewRows:
    if target.type == "class" and not has_two_levels(record.model.family):
        raise MixqrError(
            f"type='class' needs a family with two levels, and '{record.components['family']}' is not one"
        )
    return code_rows(
        record.labels,
        data,
        slopes=target.effects != "population",
        groups=target.reads_groups,
        widths=[len(term.names) for term in record.terms],
        any_labels=any_labels,
        scale=reads_scale(record, target.effects),
    )


def _doubts(record: Record, rows: NewRows, target: Target, subject: str) -> list[Note]:
    notes = list(rows.notes)
    if target.type == "original" and predicts_quantile(record) and not inverse_of(record.labels).is_rising:
        text = (
            f"'{record.labels.response}' reverses the order, so in the original units tau stands for 1 - tau."
        )
        notes.append(Note(text, MixqrWarning))
    for group, unseen in rows.unseen.items():
        text = f"{subject} seen {count(len(unseen), 'group')} of '{group}': {listing(unseen, 5)}"
        if target.new_groups == "raise":
            raise DataError(
                f"{text[0].lower()}{text[1:]}; remove those rows, or let new_groups be 'population'"
            )
        if target.new_groups == "warn":
            is_predictive = target.effects == "predictive"
            value = (
                "quantile of a new group" if is_predictive else "population value, with those effects at zero"
            )
            notes.append(Note(f"{text}. They get the {value}.", MixqrWarning))
    return notes


class RowPredictor:
    """One fit on coded rows. `eta` is their linear predictor, and calling maps any such to the target's scale."""

    def __init__(self, record: Record, rows: NewRows, target: Target) -> None:
        self._model, self._type = record.model, target.type
        self._record, self._rows, self._target = record, rows, target
        self.eta = rows.X @ np.nan_to_num(record.beta) + rows.offset
        for term, Z, codes in zip(record.terms, rows.Z, rows.codes, strict=False):  # no codes, no effects
            self.eta += np.einsum("jk,jk->j", Z, term.means[codes]) * (codes >= 0)
        is_marginal = target.effects == "marginal" and record.terms and self.eta.size
        self._inverse = inverse_of(record.labels) if target.type == "original" else Inverse("")
        self._marginal = marginal_predictions(record, rows) if is_marginal else None
        self._scales = record.model.row_scales(rows.W)
        self._is_count = record.labels.form == "counts" and target.type in ("response", "original")

    def __call__(self, eta: FloatArray) -> FloatArray:
        """A count is not yet rounded down, so that it has slopes."""
        with np.errstate(over="ignore"):
            return self._inverse(np.exp(self._of_family(eta)) if self._is_count else self._of_family(eta))

    def reported(self, eta: FloatArray) -> FloatArray:
        """The same with whole counts."""
        return self._inverse(whole_counts(self._of_family(eta))) if self._is_count else self(eta)

    def _of_family(self, eta: FloatArray) -> FloatArray:
        if self._marginal is not None:
            response = self._marginal(eta)
            if self._type in ("response", "original"):
                return response
            eta = self._link(response)
        if self._type == "class":
            return np.where(np.isnan(eta), np.nan, eta > 0)
        return eta if self._type == "link" else self._response(eta)

    def slopes(self) -> FloatArray:
        """The derivatives of the predictions in eta."""
        step = 1e-3
        if has_location_scale(self._model.family):
            if not self._inverse.steps:
                return self(self.eta) if self._is_count else np.ones(self.eta.size)
            step *= self._model.scale
        return (self(self.eta + step) - self(self.eta - step)) / (2 * step)

    def component_slopes(self) -> FloatArray:
        """Those in the variance components, (rows, k). Only a marginal prediction has any, or one with thresholds."""
        if self._marginal is None and not has_thresholds(self._model.family):
            return np.zeros((self.eta.size, 0))
        return component_slopes(
            self._record, lambda moved: RowPredictor(moved, self._rows, self._target)(self.eta), self.eta.size
        )

    def _response(self, eta: FloatArray) -> FloatArray:
        values, known = np.full(eta.size, np.nan), ~np.isnan(eta)
        with np.errstate(over="ignore"):
            if self._scales is not None:
                values[known] = self._scales.with_rows(known).predict(eta[known])
            else:
                values[known] = self._model.family.predict(eta[known], self._model.family_params)
        return values

    def _link(self, response: FloatArray) -> FloatArray:
        """The eta at which the family predicts this, by bisection."""
        if has_location_scale(self._model.family):
            return response - self._response(np.zeros(response.size))
        low, high = np.full(response.size, -40.0), np.full(response.size, 40.0)
        sign = np.sign(np.diff(self._model.family.predict(np.array([0.5, 1.0]), self._model.family_params)))
        for _ in range(60):
            middle = (low + high) / 2
            is_below = sign * (self._response(np.sinh(middle)) - response) < 0
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.where(np.isnan(response), np.nan, np.sinh(low))


def for_target(record: Record, target: Target) -> Record:
    """The record whose coefficients and covariance this prediction has."""
    return as_marginal(record) if target.effects == "marginal" else record


def predictive_quantiles(
    basis: Record, taus: Sequence[float], data: Any, target: Target, history: Any
) -> tuple[FloatArray, NewRows, list[Note]]:
    """The quantiles of new responses, (taus, rows in use), from the record that has their distribution."""
    (learnt,), rows, notes = with_history([basis], data, target, history)
    return reported_quantiles(basis, quantiles_given(basis, learnt, rows, taus), target), rows, notes


def quantiles_given(basis: Record, learnt: Record, rows: NewRows, taus: Sequence[float]) -> FloatArray:
    """On the family's scale. `learnt` is the basis with any history."""
    return Predictive(learnt, rows, partial(own_correction, basis)).quantiles(ndtri(taus))


def reported_quantiles(record: Record, values: FloatArray, target: Target) -> FloatArray:
    if record.labels.form == "counts" and target.type != "link":
        values = whole_counts(values)
    return inverse_of(record.labels)(values) if target.type == "original" else values


def predict(record: Record, rows: NewRows, target: Target) -> pd.Series:
    record = for_target(record, target)
    predictor = RowPredictor(record, rows, target)
    return pd.Series(padded(predictor.reported(predictor.eta), rows.used), rows.index, name="prediction")


def category_probabilities(
    record: Record, data: Any, target: Target, history: Any
) -> tuple[pd.DataFrame, list[Note]]:
    """A column for each ordered category."""
    target = replace(target, type="response")
    (learnt,), rows, notes = with_history([record], data, target, history)
    columns = np.column_stack([predict(each, rows, target) for each in by_category(learnt)])
    return pd.DataFrame(np.maximum(columns, 0), rows.index, record.labels.coding.response_levels), notes


def predict_quantiles(
    records: Sequence[Record], rows: NewRows, target: Target, noncrossing: bool
) -> pd.DataFrame:
    """A column for each tau."""
    values = np.column_stack([predict(record, rows, target) for record in records])
    return quantile_table(records, values, rows, target, noncrossing)


def quantile_table(
    records: Sequence[Record], values: FloatArray, rows: NewRows, target: Target, noncrossing: bool
) -> pd.DataFrame:
    """Quantiles are rearranged by sorting each row; probabilities have no order to restore."""
    taus, name = np.array([record.setting.value for record in records]), records[0].setting.name
    if noncrossing and name == "tau" and (predicts_quantile(records[0]) or target.type != "response"):
        is_reversed = target.type == "original" and not inverse_of(records[0].labels).is_rising
        values[:, np.argsort(-taus if is_reversed else taus)] = np.sort(values, axis=1)
    return pd.DataFrame(values, rows.index, pd.Index(taus, name=name))


def response_interval(record: Record, table: pd.DataFrame, level: float | None) -> pd.DataFrame:
    """The predicted quantiles that leave `1 - level` outside, around the median."""
    if not predicts_quantile(record):
        raise MixqrError(
            "a response with two levels has no range to predict; ask the fit at one tau for an interval"
        )
    taus = table.columns.to_numpy(float)
    if level is None:
        low, high = min(taus), max(taus)
    else:
        check_level(level)
        low, high = (1 - level) / 2, (1 + level) / 2
    wanted = {"estimate": 0.5, "lower": low, "upper": high}
    found = {name: tau for name, value in wanted.items() for tau in taus if abs(tau - value) < 1e-9}
    if len(found) < len(wanted) or not low < 0.5 < high:
        needed = f"{low:g}, 0.5 and {high:g}" if low < 0.5 < high else "0.5 and on both sides of it"
        raise MixqrError(
            f"this prediction interval needs fits at tau = {needed}, and these are at "
            f"{', '.join(f'{tau:g}' for tau in table)}"
        )
    lower, upper = np.sort(table[[found["lower"], found["upper"]]], axis=1).T  # a transform may reverse them
    return pd.DataFrame(
        {"estimate": table[found["estimate"]].to_numpy(), "lower": lower, "upper": upper}, table.index
    )


def interval_notes(record: Record, target: Target) -> list[Note]:
    """What to warn of in an interval for this target."""
    return lacking_component_errors(record) if target.effects == "marginal" else []


def confidence_interval(record: Record, rows: NewRows, target: Target, level: float) -> pd.DataFrame:
    """An interval for what is predicted, made on the scale of eta."""
    if target.effects == "predictive":
        raise MixqrError(
            "a predictive quantile has no confidence interval, since it already includes what is not known; choose "
            "effects='group' or 'marginal', or use predict_range"
        )
    record = for_target(record, target)
    known = require_uncertainty(record, "an interval")
    if target.type == "class":
        raise MixqrError("a class has no interval; ask for type='response', the probability")
    check_level(level)
    predictor = RowPredictor(record, rows, target)
    X, variance = rows.X, np.zeros(len(rows.X))
    for term, Z, codes in zip(record.terms, rows.Z, rows.codes, strict=False):
        covs = np.where((codes >= 0)[:, None, None], term.covs[codes], term.Psi)
        variance += np.einsum("ja,jab,jb->j", Z, covs, Z)
    if rows.codes:
        X = X + effect_moves(record, X, rows.Z[0], rows.codes[0])
    in_beta = np.einsum("jp,jp->j", X @ np.nan_to_num(known.cov), X)
    if (in_components := predictor.component_slopes()).size:  # as the moves of eta that would do as much
        in_components /= np.where((slopes := predictor.slopes()) == 0, np.inf, slopes)[:, None]
    added = added_variance(known, X, in_components)
    if known.samples is not None and not rows.codes:
        moves = np.nan_to_num(known.samples - record.beta).T
        parts = np.array_split(X, 1 + len(X) * moves.shape[1] // 2_000_000)
        reach = np.hstack(
            [np.quantile(part @ moves, [(1 - level) / 2, (1 + level) / 2], axis=1) for part in parts]
        ) * widening(in_beta, added)
    else:
        # Satterthwaite's rule, in which the effects' own variance counts as known.
        share = in_beta / np.maximum(in_beta + variance, 1e-300)
        df = np.minimum(known.df_of(X) / np.maximum(share, 1e-6) ** 2, known.df)
        variance += in_beta + added
        reach = np.outer([-1, 1], critical_values(df, level) * np.sqrt(np.maximum(variance, 0)))
    lower, upper = np.sort([predictor.reported(predictor.eta + side) for side in reach], axis=0)
    columns = {"estimate": predictor.reported(predictor.eta), "lower": lower, "upper": upper}
    return pd.DataFrame({name: padded(values, rows.used) for name, values in columns.items()}, rows.index)
