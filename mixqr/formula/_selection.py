"""The rows that a model uses, with their weights, and notes on those that it leaves out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError, MixqrError
from mixqr.formula._absorbed import informative_rows
from mixqr.formula._bounds import build_bounds
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._grouping import build_groupings
from mixqr.formula._parse import ParsedFormula, term_name
from mixqr.formula._response import rows_without_trials
from mixqr.formula._table import Rows, Table
from mixqr.formula._weights import by_factor, is_by_row, row_weights, spread_group_weights
from mixqr.model._note import Note
from mixqr.numerics._arrays import BoolArray, FloatArray


class Selection:
    """The one mask for the whole model. `weights`, and `group_weights` by factor, cover every row of the table."""

    def __init__(
        self,
        parsed: ParsedFormula,
        table: Table,
        functions: Mapping[str, Callable[..., Any]],
        clusters: Sequence[str],
        weights: Any,
        group_weights: Any,
    ) -> None:
        self._parsed = parsed
        self._table = table
        self._functions = functions
        self._missing = self._missing_values(clusters)
        self.used = np.ones(len(table.index), bool)
        self.notes: list[Note] = []
        self.weights = np.ones(self.used.size)
        self.group_weights: dict[str | None, FloatArray] = {}
        if weights is not None:
            self.weights = row_weights(weights, table, "weights")
            self._add_missing(weights, "weights", self.weights)
        factors = list(dict.fromkeys(term_name(bar.grouping) for bar in parsed.bars))
        for factor, given in by_factor(group_weights, factors, table).items():
            self.group_weights[factor] = self._group_weights_by_row(given, factor)
            self._add_missing(given, "group_weights", self.group_weights[factor])

    @property
    def rows(self) -> Rows:
        return Rows(self._table, self.used)

    def drop_incomplete(self, missing: str) -> None:
        """Rows with a missing value, unless `missing` refuses them, and rows with a weight of zero."""
        if missing not in ("drop", "raise"):
            raise MixqrError(f"missing must be 'drop' or 'raise', not {missing!r}")
        counted = [f"'{name}' ({int(mask.sum()):,})" for name, mask in self._missing.items() if mask.any()]
        where = ", ".join(counted)
        if missing == "raise" and where:
            raise DataError(f"there are missing values in {where}; fill them in, or set missing to 'drop'")
        self._drop(np.logical_or.reduce(list(self._missing.values())), f"for missing values in {where}")
        is_zero = np.logical_or.reduce([each == 0 for each in (self.weights, *self.group_weights.values())])
        self._drop(is_zero[self.used], "with a weight of zero")
        if not self.used.any():
            raise DataError(" ".join(["no rows are left to fit.", *(note.text for note in self.notes)]))

    def drop_uninformative(self, takes_trials: bool, has_counts: bool) -> None:
        """Rows without a bound or without trials, and absorbed groups that their own effects fit."""
        if (censoring := self._parsed.censoring) is not None:
            bounds = build_bounds(censoring, self._evaluator())
            is_open = np.isinf(bounds.lower) & np.isinf(bounds.upper)
            if not is_open.all():  # which `check_bounds` explains
                self._drop(is_open, "with no bound at all")
        elif takes_trials:
            self._drop(rows_without_trials(self._parsed.response, self._evaluator()), "with no trials")
            if not self.used.any():
                raise DataError(f"the response '{self._parsed.response.label}' has no trials in any row")
        self.used, notes = informative_rows(self._parsed, self._evaluator(), self.used, has_counts)
        self.notes += notes

    def _drop(self, among_used: BoolArray, reason: str) -> None:
        if dropped := int(among_used.sum()):
            self.used = self.used.copy()
            self.used[self.used] = ~among_used
            self.notes.append(Note(f"Dropped {count(dropped, 'row')} of {self.used.size:,} {reason}."))

    def _evaluator(self) -> Evaluator:
        return Evaluator(self.rows, self._functions)

    def _missing_values(self, clusters: Sequence[str]) -> dict[str, BoolArray]:
        """The rows that each column lacks. An interval may do without one of its ends."""
        parsed, found = self._parsed, {}
        names = parsed.columns
        if parsed.censoring is not None and parsed.censoring.form == "interval":
            found[parsed.response.label] = parsed.censoring.lacking_rows(self._table)
            names = parsed.covariates
        return found | {name: self._table.column(name).isna().to_numpy() for name in (*names, *clusters)}

    def _add_missing(self, given: Any, argument: str, weights: FloatArray) -> None:
        name = given if isinstance(given, str) else argument
        self._missing[name] = self._missing.get(name, False) | np.isnan(weights)

    def _group_weights_by_row(self, given: Any, factor: str | None) -> FloatArray:
        if is_by_row(given, self._table):
            return row_weights(given, self._table, "group_weights")
        bars = self._parsed.bars
        ids = {column for bar in bars for each in bar.grouping for column in each.columns}
        known = ~np.logical_or.reduce([self._missing[name] for name in ids])
        weights = np.ones(known.size)
        if known.any():
            groupings = build_groupings(bars, Evaluator(Rows(self._table, known), self._functions))
            group = factor or min(groupings, key=lambda name: len(groupings[name].labels))
            weights[known] = spread_group_weights(given, group, groupings[group])
        return weights
