"""The rows that an average is taken over, at each point of a grid of covariates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, product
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
from mixqr.model._coding import Coding
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.predict._marginal import reads_scale
from mixqr.predict._posteriors import coded
from mixqr.predict._predict import Target, rows_for
from mixqr.predict._sample import Sample, absorbs
from mixqr.predict._slopes import Slopes

_MOST_POINTS, _MOST_PREDICTIONS = 10**7, 10**11
_COMPARISONS: dict[str, Callable[[list[Any]], list[tuple[Any, Any]]]] = {
    "reference": lambda levels: [(levels[0], each) for each in levels[1:]],
    "pairwise": lambda levels: list(combinations(levels, 2)),
    "sequential": lambda levels: list(pairwise(levels)),
}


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


def weights_in(table: Table, coding: Coding) -> FloatArray:
    """The product of those of the fit's columns of weights that the table has. A proportion's trials are none."""
    names = [*coding.group_weights, *([] if coding.has_trials else [coding.weights])]
    weights = np.ones(len(table.index))
    for name in names:
        if name in table.names:
            weights = weights * row_weights(name, table, "weights")
    return weights


@dataclass(frozen=True)
class Effect:
    """At a `point` of the grid, the slope in a `variable`, or the first of two of its `levels` against the other."""

    point: Mapping[str, Any]
    variable: str
    levels: tuple[Any, Any] | None
    sign: str = "-"

    @property
    def points(self) -> list[dict[str, Any]]:
        return [{**self.point, self.variable: level} for level in self.levels or ()]

    @property
    def labels(self) -> dict[str, Any]:
        what = "slope" if self.levels is None else f" {self.sign} ".join(map(str, self.levels))
        return {**self.point, "effect": f"{self.variable}: {what}"}


class Grid:
    """The covariates in `at` take each combination of their values; the others keep those of the rows.

    Those are the rows of `data`, or else of a `sample`, or else the fitted ones. With a sample, the rows are coded for
    their whole distribution, with any absorbed groups. Effects that are to be exponentiated are differences of logs.
    """

    def __init__(
        self,
        record: Record,
        at: Mapping[str, Any] | None,
        data: Any,
        target: Target,
        exponentiate: bool = False,
        sample: Sample | None = None,
    ) -> None:
        if target.reads_groups or target.type == "class":
            raise MixqrError(
                "an average takes effects='population' or 'marginal', and type='response' or 'link'"
            )
        if not isinstance(at, Mapping | None):
            raise MixqrError("at must map covariates to their values, as in {'age': [8, 10], 'sex': 'F'}")
        self._record, self.target, self._data, self._sample = record, target, data, sample
        self._parsed = parsed_again(record.labels)
        self._names = needed_columns(
            self._parsed,
            slopes=target.effects == "marginal",
            groups=sample is not None and absorbs(record),
            scale=sample is not None or reads_scale(record, target.effects),
        )
        self._size = prod(len(values) if _is_list(values) else 1 for values in (at or {}).values())
        _check_size(self._size, 1)
        self._at = {
            self._covariate(name): list(values) if _is_list(values) else [values]
            for name, values in (at or {}).items()
        }
        if empty := [name for name, values in self._at.items() if not values or pd.isna(values).any()]:
            raise MixqrError(f"at must give {listing(empty)} at least one value, and no missing one")
        self.is_transformed = target.type == "original" and bool(inverse_of(record.labels).steps)
        is_count = record.labels.form == "counts" and target.type != "link"
        is_straight = has_location_scale(record.model.family) and not is_count and not self.is_transformed
        self.is_linear = is_straight or target == Target("population", "link")
        self.takes_ratios = bool(exponentiate) and not is_straight and target.type != "link"
        self.is_of_sample = sample is not None and data is None
        self.notes: list[Note] = []

    def points(self) -> list[dict[str, Any]]:
        self._read_rows([name for name in self._names if name not in self._at])
        _check_size(self._size, len(self._rows))
        return list(self._points())

    def effects(self, variable: str, compare: str) -> list[Effect]:
        """For a factor or a covariate with two values, comparisons of its levels; otherwise the slope."""
        if not isinstance(compare, str) or compare not in _COMPARISONS:
            raise MixqrError(f"compare={compare!r} is not known; {suggestion(compare, _COMPARISONS)}")
        self._read_rows([name for name in self._names if name not in self._at or name == variable])
        values, coding = self._rows[self._covariate(variable)], self._record.labels.coding
        effects = [
            term for bar in self._parsed.bars for term in bar.effects if self.target.effects == "marginal"
        ]
        is_label = any(
            variable in read_as_labels(f) for term in (*self._parsed.fixed, *effects) for f in term
        )
        levels = coding.levels.get(variable, as_factor(values).cat.categories)
        if variable in coding.numeric and len(levels) != 2 and not is_label:
            if compare != "reference":
                raise MixqrError(
                    f"compare={compare!r} is for a factor's levels, and '{variable}' has a slope"
                )
            _check_size(self._size, len(self._rows))
            return [Effect(point, variable, None) for point in self._points()]
        if variable in self._at or len(levels) < 2:
            raise MixqrError(
                f"the effect of '{variable}' compares its levels, so it needs two, and cannot be in at"
            )
        _check_size(self._size * len(levels), len(self._rows))
        pairs = _COMPARISONS[compare](list(levels))
        _check_size(self._size * len(pairs), 1)
        sign = "/" if self.takes_ratios else "-"
        return [
            Effect(point, variable, (later, first), sign)
            for point in self._points()
            for first, later in pairs
        ]

    @property
    def shares(self) -> FloatArray:
        weights = np.ones(len(self._rows)) if self._weights is None else self._weights
        return weights / weights.sum()

    def coded(self, point: Mapping[str, Any]) -> NewRows:
        rows, notes = self._coded(self._rows, point)
        self.notes += notes
        return rows

    def tangent(self, effect: Effect, is_short: bool = False) -> tuple[NewRows, FloatArray]:
        """Two copies of the rows, and factors (2, rows) by which the sum of their predictions is the mean slope.

        Each row is moved along the tangent of its columns, where no step can get in the way. Unless it `is_short`,
        the move of a linear prediction is long, which loses no digits.
        """
        point, variable = effect.point, effect.variable
        values = as_numbers(self._rows[variable], f"column '{variable}'")
        x = np.broadcast_to(as_numbers(pd.Series(point.get(variable, values)), f"'{variable}'"), values.shape)
        rows = self.coded({**point, variable: x})

        def columns(positions: IntArray, where: FloatArray) -> FloatArray:
            moved = self._coded(self._rows.iloc[positions], {**point, variable: where})[0]
            return np.column_stack(
                [moved.X, np.nan_to_num(moved.offset), *moved.Z, *([] if moved.W is None else [moved.W])]
            )

        # A spline or a root may end where the rows do.
        slopes = Slopes(columns, x, min(values.min(), x.min()), max(values.max(), x.max()), variable)
        self.notes += _jump_notes(variable, slopes.jumps())
        p = rows.X.shape[1]
        Z, dZ = slopes.at[:, p + 1 :], slopes.values[:, p + 1 :]
        speed = np.max(np.abs(dZ) / np.where(Z.any(axis=0), np.abs(Z).max(axis=0), np.inf), axis=1, initial=0)
        if not (self.is_linear or is_short):
            speed += np.abs(slopes.values[:, : p + 1] @ [*np.nan_to_num(self._record.beta), 1])
        step = 1e-4 / np.maximum(speed, (1 if Z.size or is_short else 1e-4) / slopes.width)
        ends = np.vstack([slopes.at + sign * step[:, None] * slopes.values for sign in (1, -1)])
        X, offset, *Zs, W = np.hsplit(ends, np.cumsum([p, 1, *(z.shape[1] for z in rows.Z)]))
        both = replace(
            rows,
            X=X,
            offset=offset[:, 0] + np.tile(0 * rows.offset, 2),
            Z=tuple(Zs),
            codes=tuple(np.tile(codes, 2) for codes in rows.codes),
            W=None if rows.W is None else W,
        )
        return both, np.outer([0.5, -0.5], self.shares / step)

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
        elif self._data is not None:
            self._read_table(Table(self._data), names)
        elif self._sample is not None:
            self._rows = pd.DataFrame(labels.variables)[names].iloc[self._sample.places]
            self._weights = self._sample.weights
        else:
            purpose = f"with {listing(names)} neither in at nor in data, this"
            self._rows, self._weights = training_table(labels, purpose)[names], labels.weights

    def _read_table(self, table: Table, names: list[str]) -> None:
        if lacking := [name for name in names if name not in table.names]:
            raise DataError(f"the data lack {listing(lacking)}; add the column, or give it a value in at")
        rows = pd.DataFrame({name: table.column(name) for name in names})
        weights = weights_in(table, self._record.labels.coding)
        is_whole = rows.notna().all(axis=1).to_numpy() & ~np.isnan(weights)
        self._rows, self._weights = rows[is_whole], weights[is_whole]
        if self._rows.empty:
            raise DataError(f"every row of the data has a missing value among {listing(names)}")
        if not self._weights.any():
            raise DataError("every row of the data has a weight of zero")
        if blank := len(rows) - len(self._rows):
            self.notes.append(
                Note(f"The average leaves out {count(blank, 'row')} with missing values.", MixqrWarning)
            )

    def _points(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._at, values, strict=True)) for values in product(*self._at.values()))

    def _coded(self, rows: pd.DataFrame, point: Mapping[str, Any]) -> tuple[NewRows, list[Note]]:
        data = rows.copy()
        for name, value in point.items():
            data[name] = value
        if self._sample is None:
            return rows_for(self._record, data, self.target)
        found = coded(self._record, data, groups=absorbs(self._record))
        return found, list(found.notes)
