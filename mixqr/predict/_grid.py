"""Predictions and effects averaged over rows, at each point of a grid of covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._columns import as_factor, as_numbers
from mixqr.formula._inverse import inverse_of
from mixqr.formula._new_rows import NewRows, needed_columns, parsed_again, read_as_labels, training_table
from mixqr.formula._table import Table
from mixqr.formula._weights import row_weights
from mixqr.inference._wald import wald_table
from mixqr.model._coding import Coding
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.predict._marginal import reads_scale
from mixqr.predict._predict import Predictor, Target, interval_notes, rows_for
from mixqr.predict._slopes import Slopes
from mixqr.predict._variance_error import added_variance, widening

_MOST_POINTS, _MOST_PREDICTIONS = 10**7, 10**11


def _is_list(values: Any) -> bool:
    return isinstance(values, range) or np.ndim(values) > 0


def _check_size(points: int, rows: int) -> None:
    if points > _MOST_POINTS:
        raise MixqrError(
            f"the grid has {points:,} points, and the limit is {_MOST_POINTS:,}; give at fewer values"
        )
    if points * rows > _MOST_PREDICTIONS:
        raise MixqrError(
            f"a grid of {points:,} points over {rows:,} rows is {points * rows:,} predictions, and the limit is "
            f"{_MOST_PREDICTIONS:,}; give at fewer values, or average over a sample of the rows with data="
        )


def _jump_notes(variable: str, places: list[float]) -> list[Note]:
    if not places:
        return []
    where = ", ".join(f"{place:.6g}" for place in places[:3]) + (" and elsewhere" if places[3:] else "")
    text = (
        f"The formula jumps where '{variable}' is {where}, and a step adds nothing to a slope. For the size of a "
        f"jump, compare estimates(at={{{variable!r}: [a, b]}}) at values on its two sides."
    )
    return [Note(text, MixqrWarning)]


def _weights_in(table: Table, coding: Coding) -> FloatArray:
    """The product of those of the fit's columns of weights that the table has. A proportion's trials are none."""
    names = [*coding.group_weights, *([] if coding.has_trials else [coding.weights])]
    weights = np.ones(len(table.index))
    for name in names:
        if name in table.names:
            weights = weights * row_weights(name, table, "weights")
    return weights


@dataclass(frozen=True, eq=False)
class _Average:
    """A mean prediction, and its gradients in beta and in the variance components."""

    value: float
    gradient: FloatArray
    in_components: FloatArray

    def minus(self, other: "_Average") -> "_Average":
        return _Average(
            self.value - other.value, self.gradient - other.gradient, self.in_components - other.in_components
        )


class Grid:
    """The covariates in `at` take each combination of their values; the others keep those of the rows."""

    def __init__(self, record: Record, at: Mapping[str, Any] | None, data: Any, target: Target) -> None:
        if target.effects == "group" or target.type == "class":
            raise MixqrError(
                "an average takes effects='population' or 'marginal', and type='response' or 'link'"
            )
        if not isinstance(at, Mapping | None):
            raise MixqrError("at must map covariates to their values, as in {'age': [8, 10], 'sex': 'F'}")
        self._record, self._target, self._data = record, target, data
        self._parsed = parsed_again(record.labels)
        self._names = needed_columns(
            self._parsed,
            slopes=target.effects == "marginal",
            groups=False,
            scale=reads_scale(record, target.effects),
        )
        self._size = prod(len(values) if _is_list(values) else 1 for values in (at or {}).values())
        _check_size(self._size, 1)
        self._at = {
            self._covariate(name): list(values) if _is_list(values) else [values]
            for name, values in (at or {}).items()
        }
        if empty := [name for name, values in self._at.items() if not values or pd.isna(values).any()]:
            raise MixqrError(f"at must give {listing(empty)} at least one value, and no blank")
        self.notes = interval_notes(record, target)

    def estimates(self, level: float) -> pd.DataFrame:
        self._read_rows([name for name in self._names if name not in self._at])
        _check_size(self._size, len(self._rows))
        points = list(self._points())
        table = self._table(points, [self._average(point) for point in points], level)
        if self._is_transformed:
            reaches = table[["lower", "upper"]].to_numpy() - table[["estimate"]].to_numpy()
            table["lower"], table["upper"] = np.transpose(list(map(self._transformed_ends, points, reaches)))
        return (
            table.drop(columns=["statistic", "p_value"])
            if {"statistic", "p_value"}.isdisjoint(self._at)
            else table
        )

    def effects(self, variable: str, level: float) -> pd.DataFrame:
        """For a factor or a covariate with two values, the change from the first level; otherwise the slope."""
        self._read_rows([name for name in self._names if name not in self._at or name == variable])
        values, coding = self._rows[self._covariate(variable)], self._record.labels.coding
        effects = [
            term for bar in self._parsed.bars for term in bar.effects if self._target.effects == "marginal"
        ]
        is_label = any(
            variable in read_as_labels(f) for term in (*self._parsed.fixed, *effects) for f in term
        )
        levels = coding.levels.get(variable, as_factor(values).cat.categories)
        is_factor = variable not in coding.numeric or len(levels) == 2 or is_label
        if is_factor and (variable in self._at or len(levels) < 2):
            raise MixqrError(
                f"the effect of '{variable}' compares its levels, so it needs two, and cannot be in at"
            )
        _check_size(self._size * (len(levels) if is_factor else 1), len(self._rows))
        points, averages = [], []
        for point in self._points():
            if is_factor:
                first, *others = (self._average({**point, variable: each}) for each in levels)
                averages += [other.minus(first) for other in others]
                points += [{**point, "effect": f"{variable}: {each} - {levels[0]}"} for each in levels[1:]]
            else:
                x = as_numbers(values, f"column '{variable}'")
                averages.append(self._slope(point, variable, x))
                points.append({**point, "effect": f"{variable}: slope"})
        return self._table(points, averages, level)

    def _covariate(self, name: str) -> str:
        if name not in self._names:
            raise MixqrError(
                f"'{name}' is not a covariate of this prediction; {suggestion(name, self._names)}"
            )
        return name

    def _read_rows(self, names: list[str]) -> None:
        labels, self._weights = self._record.labels, None
        if not names:
            self._rows = pd.DataFrame(index=[0])
        elif self._data is None:
            purpose = f"with {listing(names)} neither in at nor in data, this"
            self._rows, self._weights = training_table(labels, purpose)[names], labels.weights
        else:
            table = Table(self._data)
            if lacking := [name for name in names if name not in table.names]:
                raise DataError(f"the data lack {listing(lacking)}; add the column, or give it a value in at")
            rows = pd.DataFrame({name: table.column(name) for name in names})
            weights = _weights_in(table, labels.coding)
            is_whole = rows.notna().all(axis=1).to_numpy() & ~np.isnan(weights)
            self._rows, self._weights = rows[is_whole], weights[is_whole]
            if self._rows.empty:
                raise DataError(f"every row of the data has a blank among {listing(names)}")
            if not self._weights.any():
                raise DataError("every row of the data has a weight of zero")
            if blank := len(rows) - len(self._rows):
                self.notes.append(
                    Note(f"The average leaves out {count(blank, 'row')} with blanks.", MixqrWarning)
                )

    def _points(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._at, values, strict=True)) for values in product(*self._at.values()))

    def _coded(self, rows: pd.DataFrame, point: Mapping[str, Any]) -> tuple[NewRows, list[Note]]:
        data = rows.copy()
        for name, value in point.items():
            data[name] = value
        return rows_for(self._record, data, self._target)

    def _average(self, point: Mapping[str, Any]) -> _Average:
        rows, notes = self._coded(self._rows, point)
        self.notes += notes
        return self._sum(rows, self._shares[None])

    def _transformed_ends(self, point: Mapping[str, Any], reaches: FloatArray) -> FloatArray:
        """The average after the moves of eta that a straight line would turn into these reaches."""
        predictor = Predictor(self._record, self._coded(self._rows, point)[0], self._target)
        slope = self._shares @ predictor.slopes()
        moves = reaches / slope if slope else 0 * reaches
        return np.array([self._shares @ predictor(predictor.eta + move) for move in moves])

    def _slope(self, point: Mapping[str, Any], variable: str, values: FloatArray) -> _Average:
        """Each row's prediction is differenced along the tangent of its columns, where no step can get in the way."""
        x = np.broadcast_to(as_numbers(pd.Series(point.get(variable, values)), f"'{variable}'"), values.shape)
        rows, notes = self._coded(self._rows, {**point, variable: x})

        def columns(positions: IntArray, where: FloatArray) -> FloatArray:
            moved = self._coded(self._rows.iloc[positions], {**point, variable: where})[0]
            return np.column_stack(
                [moved.X, np.nan_to_num(moved.offset), *moved.Z, *([] if moved.W is None else [moved.W])]
            )

        # A spline or a root may end where the rows do.
        slopes = Slopes(columns, x, min(values.min(), x.min()), max(values.max(), x.max()), variable)
        self.notes += [*notes, *_jump_notes(variable, slopes.jumps())]
        p = rows.X.shape[1]
        Z, dZ = slopes.at[:, p + 1 :], slopes.values[:, p + 1 :]
        speed = np.max(np.abs(dZ) / np.where(Z.any(axis=0), np.abs(Z).max(axis=0), np.inf), axis=1, initial=0)
        if not self._is_linear:
            speed += np.abs(slopes.values[:, : p + 1] @ [*np.nan_to_num(self._record.beta), 1])
        step = 1e-4 / np.maximum(speed, (1 if Z.size else 1e-4) / slopes.width)
        ends = np.vstack([slopes.at + sign * step[:, None] * slopes.values for sign in (1, -1)])
        X, offset, *Zs, W = np.hsplit(ends, np.cumsum([p, 1, *(z.shape[1] for z in rows.Z)]))
        both = replace(
            rows,
            X=X,
            offset=offset[:, 0] + np.tile(0 * rows.offset, 2),
            Z=tuple(Zs),
            W=None if rows.W is None else W,
        )
        return self._sum(both, np.outer([0.5, -0.5], self._shares / step))

    @property
    def _shares(self) -> FloatArray:
        weights = np.ones(len(self._rows)) if self._weights is None else self._weights
        return weights / weights.sum()

    @property
    def _is_linear(self) -> bool:
        is_count = self._record.labels.form == "counts" and self._target.type != "link"
        return self._target == Target("population", "link") or (
            has_location_scale(self._record.model.family) and not is_count and not self._is_transformed
        )

    @cached_property
    def _is_transformed(self) -> bool:
        return self._target.type == "original" and bool(inverse_of(self._record.labels).steps)

    def _sum(self, rows: NewRows, factors: FloatArray) -> _Average:
        """The sum of the rows' predictions times their factors. These have a line for each copy of the rows."""
        predictor = Predictor(self._record, rows, self._target)
        slopes = np.ones(factors.size) if self._is_linear else predictor.slopes()
        parts = np.column_stack(
            [predictor(predictor.eta), slopes[:, None] * rows.X, predictor.component_slopes()]
        )
        # Copies meet first, so that what cancels does so exactly.
        total = (factors[..., None] * parts.reshape(*factors.shape, -1)).sum(axis=0).sum(axis=0)
        return _Average(float(total[0]), *np.split(total[1:], [rows.X.shape[1]]))

    def _table(self, points: list[dict[str, Any]], averages: list[_Average], level: float) -> pd.DataFrame:
        """Intervals by the delta method."""
        known, estimates = self._record.uncertainty, np.array([average.value for average in averages])
        gradients, variances, samples = (
            np.array([each.gradient for each in averages]),
            estimates * np.nan,
            None,
        )
        if known is not None:
            variances = np.einsum("ip,ip->i", gradients @ np.nan_to_num(known.cov), gradients)
            added = added_variance(known, gradients, np.array([each.in_components for each in averages]))
            if known.samples is not None:
                moves = np.nan_to_num(known.samples - self._record.beta) @ gradients.T
                samples = estimates + moves * widening(variances, added)
            variances = np.where(np.isnan(estimates), np.nan, variances + added)
        table = wald_table([""] * len(points), estimates, variances, samples, known, level).reset_index(
            drop=True
        )
        return pd.concat([pd.DataFrame(points), table], axis=1)
