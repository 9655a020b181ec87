"""The response of new rows, coded as the fit's was."""

import ast

import numpy as np

from mixqr.errors import DataError
from mixqr.formula._bounds import build_bounds
from mixqr.formula._columns import as_numbers
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression, column_expression, inner_expression
from mixqr.formula._matching import known_labels
from mixqr.formula._parse import ParsedFormula
from mixqr.formula._table import Rows, Table
from mixqr.model._bounds import Bounds
from mixqr.model._coding import Coding
from mixqr.model._response import level_values
from mixqr.numerics._arrays import BoolArray, FloatArray


class ResponseReader:
    """`wanted` is as the `response` of `code_rows`. If the rows `are_weighted`, the fit's column of weights is read."""

    def __init__(self, parsed: ParsedFormula, coding: Coding, wanted: str | None, are_weighted: bool) -> None:
        self._parsed, self._coding, self._is_observed = parsed, coding, wanted in ("observed", "weighted")
        self._trials = _trials(parsed.response, coding) if wanted and coding.has_trials else None
        self._weights = column_expression(coding.weights) if are_weighted and coding.weights else None
        if self._weights == self._trials:
            self._weights = None
        read = (parsed.response if self._is_observed else None, self._trials, self._weights)
        self.columns = [name for each in read if each for name in each.columns]

    def complete_rows(self, table: Table) -> BoolArray:
        """A blank bound of an interval is an open end, unless the other is blank too."""

        def filled(names: list[str] | tuple[str, ...]) -> BoolArray:
            found = np.ones(len(table.index), bool)
            for name in names:
                found &= table.column(name).notna().to_numpy()
            return found

        censoring = self._parsed.censoring
        if not (self._is_observed and censoring and censoring.form == "interval"):
            return filled(self.columns)
        return ~censoring.lacking_rows(table) & filled(self._weights.columns if self._weights else ())

    def weights(self, rows: Rows) -> FloatArray:
        if self._weights is None:
            return np.ones(rows.size)
        described = f"the weights column '{self._coding.weights}'"
        weights = as_numbers(rows.column(str(self._coding.weights)), described)
        if (is_bad := ~np.isfinite(weights) | (weights < 0)).any():
            raise DataError(f"{described} must be finite and not negative, and has {weights[is_bad][0]:g}")
        return weights

    def read(self, evaluator: Evaluator) -> tuple[FloatArray | None, Bounds | None]:
        """The response and its bounds. Where only the trials are wanted, they are all failures."""
        totals = None if self._trials is None else _totals(self._trials, evaluator)
        if not self._is_observed:
            return None if totals is None else np.column_stack([0 * totals, totals]), None
        response, levels = self._parsed.response, self._coding.response_levels
        if self._parsed.censoring:
            bounds = build_bounds(self._parsed.censoring, evaluator)
            return np.nan_to_num(bounds.stand_ins, posinf=0, neginf=0), bounds
        if levels is not None:
            described = f"the response '{response.label}'"
            return level_values(levels)[known_labels(evaluator.labels(response), levels, described)], None
        y = evaluator.numbers(response)
        if totals is not None and y.ndim == 1:
            y = np.column_stack([np.rint(y * totals), totals - np.rint(y * totals)])
        return y, None


def _trials(response: Expression, coding: Coding) -> Expression:
    """What sums to the numbers of trials: the n of `cbind(k, n - k)`, or a proportion's weights, or the response."""
    match response.tree:
        case ast.Call(ast.Name("cbind"), [first, ast.BinOp(total, ast.Sub(), second)]):
            return inner_expression(total) if ast.dump(first) == ast.dump(second) else response
        case ast.Call(ast.Name("cbind")):
            return response
    return column_expression(coding.weights) if coding.weights else response


def _totals(trials: Expression, evaluator: Evaluator) -> FloatArray:
    totals = evaluator.any_numbers(trials) if not trials.columns else evaluator.numbers(trials)
    totals = totals.reshape(evaluator.size, -1).sum(axis=1)
    if (is_bad := (totals < 0) | (np.abs(totals - np.rint(totals)) > 1e-6 * totals)).any():
        raise DataError(
            f"'{trials.label}' gives the numbers of trials, which cannot be {totals[is_bad][0]:g}"
        )
    return np.rint(totals)
