"""Predictions and effects averaged over rows, at each point of a grid of covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._columns import as_factor, as_numbers
from mixqr.formula._new_rows import needed_columns, parsed_again, training_table
from mixqr.formula._table import Table
from mixqr.inference._wald import wald_table
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray
from mixqr.prediction._predict import Predictor, Target, rows_for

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


@dataclass(frozen=True, eq=False)
class _Average:
    """A mean prediction, and its gradient in beta."""

    value: float
    gradient: FloatArray

    def minus(self, other: "_Average", over: float = 1.0) -> "_Average":
        return _Average((self.value - other.value) / over, (self.gradient - other.gradient) / over)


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
        self._names = needed_columns(self._parsed, slopes=target.effects == "marginal", groups=False)
        self._size = prod(len(values) if _is_list(values) else 1 for values in (at or {}).values())
        _check_size(self._size, 1)
        self._at = {
            self._covariate(name): list(values) if _is_list(values) else [values]
            for name, values in (at or {}).items()
        }
        if empty := [name for name, values in self._at.items() if not values or pd.isna(values).any()]:
            raise MixqrError(f"at must give {listing(empty)} at least one value, and no blank")
        self.notes: list[Note] = []

    def estimates(self, level: float) -> pd.DataFrame:
        self._read_rows([name for name in self._names if name not in self._at])
        _check_size(self._size, len(self._rows))
        points = list(self._points())
        table = self._table(points, [self._average(point) for point in points], level)
        return (
            table.drop(columns=["statistic", "p_value"])
            if {"statistic", "p_value"}.isdisjoint(self._at)
            else table
        )

    def effects(self, variable: str, level: float) -> pd.DataFrame:
        """For a factor or a covariate with two values, the change from the first level; otherwise the slope."""
        self._read_rows([name for name in self._names if name not in self._at or name == variable])
        values, coding = self._rows[self._covariate(variable)], self._record.labels.coding
        factors = [factor for term in self._parsed.fixed for factor in term if factor.columns == (variable,)]
        coded = [f.label for f in factors if f.label in coding.levels]
        levels = coding.levels.get(variable, as_factor(values).cat.categories)
        is_factor = variable not in coding.numeric or len(levels) == 2 or bool(coded)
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
                averages.append(self._slope(point, variable, point.get(variable, x), x))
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
            self._rows = rows.dropna()
            if self._rows.empty:
                raise DataError(f"every row of the data has a blank among {listing(names)}")
            if blank := len(rows) - len(self._rows):
                self.notes.append(
                    Note(f"The average leaves out {count(blank, 'row')} with blanks.", MixqrWarning)
                )

    def _points(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._at, values, strict=True)) for values in product(*self._at.values()))

    def _slope(self, point: dict[str, Any], variable: str, where: Any, values: FloatArray) -> _Average:
        """A central difference, which stays within the rows' range: a spline or a root may end there."""
        low, high = min(values.min(), np.min(where)), max(values.max(), np.max(where))
        step = 1e-6 * (high - low or abs(high) or 1.0)
        centre = np.clip(where, low + step, high - step) if high > low else where
        up = np.minimum(centre + step, high) if high > low else centre + step
        down = np.maximum(centre - step, low) if high > low else centre - step
        return self._average({**point, variable: up}).minus(
            self._average({**point, variable: down}), 2 * step
        )

    def _average(self, point: Mapping[str, Any]) -> _Average:
        data = self._rows.copy()
        for name, value in point.items():
            data[name] = value
        rows, notes = rows_for(self._record, data, self._target)
        self.notes += notes
        predictor = Predictor(self._record, rows, self._target)
        eta = predictor.eta
        if self._target == Target("population", "link") or has_location_scale(self._record.model.family):
            slopes = np.ones(eta.size)
        else:
            slopes = (predictor(eta + 1e-3) - predictor(eta - 1e-3)) / 2e-3
        shares = np.ones(eta.size) if self._weights is None else self._weights
        return _Average(
            float(shares @ predictor(eta) / shares.sum()), (shares * slopes) @ rows.X / shares.sum()
        )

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
            variances[np.isnan(estimates)] = np.nan
            if known.samples is not None:
                samples = estimates + np.nan_to_num(known.samples - self._record.beta) @ gradients.T
        table = wald_table([""] * len(points), estimates, variances, samples, known, level).reset_index(
            drop=True
        )
        return pd.concat([pd.DataFrame(points), table], axis=1)
