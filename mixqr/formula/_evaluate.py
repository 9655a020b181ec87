"""The value of an expression on the rows in use."""

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from mixqr._wording import count
from mixqr.errors import DataError, FormulaError, MixqrError, MixqrWarning
from mixqr.formula._by_group import BY_GROUP
from mixqr.formula._columns import (
    as_factor,
    as_numbers,
    check_text_is_factor,
    has_numerals,
    is_factor,
    natural_order,
)
from mixqr.formula._expressions import OPERATORS, Expression, inner_expression
from mixqr.formula._factors import WITH_MEMORY, Categorised, Memory, plain, positions, ranks_to_compare
from mixqr.formula._functions import BUILT_IN, CONVERSIONS, ON_NUMBERS, sequence
from mixqr.formula._matching import known_labels
from mixqr.formula._splines import SMOOTHS
from mixqr.formula._table import Rows
from mixqr.model._coding import Coding, OwnFunctions
from mixqr.model._note import Note
from mixqr.numerics._arrays import BoolArray, FloatArray


class Evaluator:
    """Walks checked syntax trees. A transform such as `scale` learns its state from the rows in use.

    Given the `coding` of a fit, it takes the states and the factors' levels from there; `new_notes` is then what
    needs care in these rows. True and false are 1 and 0, but in `without_margin` a factor, which gives R's model.
    """

    def __init__(
        self,
        rows: Rows,
        functions: Mapping[str, Callable[..., Any]],
        coding: Coding | None = None,
        without_margin: Collection[Expression] = (),
        weights: FloatArray | None = None,
    ) -> None:
        self._without_margin, self._weights = without_margin, weights
        self.size, self._rows, self._functions = rows.size, rows, functions
        self.notes: list[Note] = []
        self.new_notes: list[Note] = []
        self.is_fitted = coding is not None
        self.states = {} if coding is None else deepcopy(dict(coding.states))
        self.levels = {} if coding is None else dict(coding.levels)
        self.own_functions = OwnFunctions()
        self.pooled: set[str] = set()
        self.in_natural_order: set[Expression] = set()

    def numbers(self, expression: Expression) -> FloatArray:
        """Finite floats, for a response or an offset."""
        value = self._value(expression)
        if isinstance(value, pd.Series):
            value = as_numbers(value, _described(expression))
        elif isinstance(value, Categorised) or isinstance(_unwrapped(value), dict):
            raise DataError(f"{_described(expression)} must be a single column of numbers")
        return self._finite(np.asarray(value, dtype=float), expression)

    def any_numbers(self, expression: Expression) -> FloatArray:
        """One float for each row, which may be infinite or missing. A single number stands for every row."""
        value = self._value(expression, is_single_allowed=True)
        if not isinstance(value, pd.Series):
            raise DataError(f"{_described(expression)} must be a single column of numbers")
        return as_numbers(value, _described(expression))

    def missing(self, expression: Expression) -> BoolArray:
        """The rows with a missing value in a column that it uses."""
        found = (self._rows.column(name).isna().to_numpy() for name in expression.columns)
        return reduce(np.logical_or, found, np.zeros(self.size, bool))

    def column(self, name: str) -> pd.Series:
        return self._rows.column(name)

    def row_label(self, position: int) -> object:
        return self._rows.label(position)

    def is_matrix(self, expression: Expression) -> bool:
        return not isinstance(self._value(expression), pd.Series | Categorised)

    def labels(self, expression: Expression) -> pd.Series:
        """One label for each row, for a grouping factor or a response with two levels."""
        value = self._value(expression)
        if isinstance(value, Categorised):
            value = value.values
        if not isinstance(value, pd.Series) or value.isna().any():
            raise DataError(f"{_described(expression)} must give every row one label")
        return value

    def is_arranged(self, expression: Expression) -> bool:
        """Whether the caller chose the order of the labels, in the formula or in the table."""
        value = self._value(expression)
        if isinstance(value, Categorised) and value.is_arranged:
            return True
        is_categorical = isinstance(plain(value).dtype, pd.CategoricalDtype)
        return is_categorical and any(map(self._rows.is_arranged, expression.columns))

    def covariate(self, expression: Expression) -> tuple[Any, int]:
        """A Categorised, one column of floats, or a matrix in one of formulaic's forms; and its most columns."""
        value = self._value(expression)
        if self.is_fitted:
            value = self._as_fitted(value, expression)
        elif isinstance(value, pd.Series) and is_factor(value):
            if expression.column is not None:
                self._check_text(expression.column)
            value = Categorised(as_factor(value))
        elif expression in self._without_margin and _is_logical(value, expression):
            value = Categorised(as_factor(pd.Series(self._finite(value.to_numpy(float), expression) != 0)))
        if isinstance(value, Categorised):
            if value.values.isna().any():
                raise DataError(
                    f"{_described(expression)} is missing in {count(value.values.isna().sum(), 'row')}"
                )
            if not self.is_fitted:
                factor = as_factor(value.values)
                if expression in self.in_natural_order and not self.is_arranged(expression):
                    factor = factor.cat.reorder_categories(natural_order(factor.cat.categories))
                value = Categorised(factor, value.contrasts)
            self.levels[expression.label] = value.values.cat.categories
            return value, len(value.values.cat.categories)
        if isinstance(value, pd.Series):
            return self._finite(as_numbers(value, _described(expression)), expression), 1
        inner = _unwrapped(value)
        matrix = (
            np.column_stack(list(inner.values()))
            if isinstance(inner, dict)
            else np.asarray(inner, dtype=float)
        )
        return value, self._finite(matrix, expression).shape[1]

    def _check_text(self, column: str) -> None:
        if (
            not self.is_fitted
            and is_factor(values := self._rows.column(column))
            and self._rows.is_text(column)
        ):
            self.notes += check_text_is_factor(values, column)

    def _as_fitted(self, value: Any, expression: Expression) -> Any:
        """A factor with all the levels that it had in the fit, if it was one there."""
        if (levels := self.levels.get(expression.label)) is None:
            return value
        factor = value if isinstance(value, Categorised) else Categorised(value)
        if factor.values.isna().any():
            return factor
        codes = known_labels(factor.values, levels, _described(expression))
        return Categorised(pd.Series(pd.Categorical.from_codes(codes, levels)), factor.contrasts)

    def _finite(self, values: FloatArray, expression: Expression) -> FloatArray:
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
            raise DataError(
                f"{_described(expression)} is infinite or undefined in {count(int(bad.sum()), 'row')}, "
                f"the first at index {self._rows.label(int(bad.argmax()))}; "
                "correct or remove those rows, or change the term"
            )
        return values

    def _value(self, expression: Expression, is_single_allowed: bool = False) -> Any:
        """A Series, a Categorised, or a matrix in one of formulaic's forms."""
        try:
            with np.errstate(all="ignore"):
                value = self._walk(expression.tree)
        except MixqrError:
            raise
        except Exception as error:
            why = re.sub(r"^[\w.<>]+\(\) ", "the call ", str(error))  # Python gives the function's inner name
            raise FormulaError(f"cannot compute '{expression.label}': {why}") from error
        inner = _unwrapped(value)
        if is_single_allowed and not isinstance(inner, dict | list | Categorised) and np.ndim(inner) == 0:
            return pd.Series(np.full(self.size, inner))
        if isinstance(inner, dict) or (isinstance(inner, Categorised) and len(inner.values) == self.size):
            return value
        if isinstance(inner, list) or np.ndim(inner) not in (1, 2) or len(inner) != self.size:
            raise FormulaError(f"'{expression.label}' does not give one value for each row")
        if np.ndim(inner) == 1:
            return pd.Series(inner, copy=False).reset_index(drop=True)
        if np.asarray(inner).dtype.kind not in "biuf":
            raise FormulaError(f"'{expression.label}' gives several columns, so they must all be numbers")
        return value

    def _walk(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._rows.column(name)
            case ast.List(items):
                return [self._walk(item) for item in items]
            case ast.BinOp(left, ast.MatMult(), right):
                return self._colon(node, self._walk(left), self._walk(right))
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self._floats(left), self._floats(right))
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self._floats(operand))
            case ast.BoolOp(op, values):
                return reduce(OPERATORS[type(op)], map(self._floats, values))
            case ast.Compare(left, [op], [right]):
                return self._compare(left, op, right)
            case ast.Call(ast.Name(name), args, keywords):
                function = self._functions[name]
                is_callers = function is not BUILT_IN.get(name)
                read = self._widened if is_callers else self._reader(name)
                options = {str(keyword.arg): read(keyword.value) for keyword in keywords}
                if is_callers:
                    self.own_functions[name] = function
                elif name in ("group_mean", "within") and args and isinstance(args[0], ast.Name):
                    self._check_text(args[0].id)
                return self._call(node, name, list(map(read, args)), options)
        raise AssertionError(f"unchecked node {node!r}")

    def _colon(self, node: ast.expr, left: Any, right: Any) -> Any:
        """As in R, `a:b` is a range between two numbers, or the interaction of two factors."""
        sides = (left, right)
        if not all(isinstance(side, pd.Series | Categorised) for side in sides):
            return sequence(*sides)
        if not (self.is_fitted or all(isinstance(side, Categorised) or is_factor(side) for side in sides)):
            raise TypeError("inside a call, a:b joins two factors; write factor() around a column of numbers")
        return self._remembering(node, WITH_MEMORY["interaction"], sides, {"sep": ":", "lex.order": True})

    def _remembering(
        self, node: ast.expr, function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        text = ast.unparse(node)
        memory = Memory(
            self.states.get(text, {}),
            lambda what: self.new_notes.append(
                Note(f"'{inner_expression(node).label}' {what}.", MixqrWarning)
            ),
            self._weights,
        )
        value = function(*args, **options, _memory=memory)
        self.states |= {text: memory.state} if memory.state else {}
        return value

    def _reader(self, function: str) -> Callable[[ast.expr], Any]:
        if function in CONVERSIONS:
            return self._positions
        return self._number_argument if function in ON_NUMBERS else self._walk

    def _call(self, node: ast.expr, name: str, args: list[Any], options: dict[str, Any]) -> Any:
        function, is_callers = self._functions[name], name in self.own_functions
        if getattr(function, "__is_stateful_transform__", False):
            text = ast.unparse(node)
            state = self.states[text] if self.is_fitted else self.states.setdefault(text, {})
            if self.is_fitted and name == "bs" and not is_callers and "extrapolation" not in options:
                low, high = state["lower_bound"], state["upper_bound"]
                options["extrapolation"] = "extend"
                if outside := np.count_nonzero((args[0] < low) | (args[0] > high)):
                    text = f"'{text}' was fitted from {low:g} to {high:g}, and is extrapolated for "
                    self.new_notes.append(Note(f"{text}{count(int(outside), 'row')}.", MixqrWarning))
            return function(*args, **options, _state=state)
        if name in WITH_MEMORY | BY_GROUP | SMOOTHS and not is_callers:
            return self._remembering(node, function, args, options)
        if self.is_fitted and name == "relevel" and not is_callers:  # the fit has settled the order
            return BUILT_IN["droplevels"](args[0] if args else options["values"])
        if is_callers and not self.is_fitted:
            return self._call_own(name, args, options)
        return function(*args, **options)

    def _call_own(self, name: str, args: list[Any], options: dict[str, Any]) -> Any:
        """Also finds out whether the function treats each row on its own, as prediction needs."""

        def part(value: Any, rows: slice) -> Any:
            is_by_row = isinstance(value, pd.Series | np.ndarray) and value.shape[:1] == (self.size,)
            return value[rows].copy() if is_by_row else value

        def on(rows: slice) -> Any:
            return self._functions[name](
                *(part(value, rows) for value in args),
                **{key: part(value, rows) for key, value in options.items()},
            )

        whole = on(slice(None))
        for rows in (slice(1), slice(self.size // 2 + 1)):
            try:
                alone, together = np.asarray(on(rows)), np.asarray(whole)[rows]
                is_same = np.array_equal(alone, together) or np.allclose(
                    alone, together, 1e-9, 0, equal_nan=True
                )
            except Exception:  # it needs more rows than these
                is_same = False
            if not is_same:
                self.pooled.add(name)
        return whole

    def _fitted_levels(self, use: str, node: ast.expr, value: Any, applies: bool) -> pd.Index | None:
        """The factor's levels, if this use of them `applies`. New rows get the fit's answer, whatever their type."""
        key = f"{use} of {ast.unparse(node)}"
        if applies and not self.is_fitted:
            self.states[key] = {"levels": value.cat.categories}
        return self.states.get(key, {}).get("levels")

    def _positions(self, node: ast.expr) -> FloatArray:
        """A column whose labels spell numbers gives those, since R's positions are rarely what is meant there."""
        value = self._walk(node)
        labels = value.values if isinstance(value, Categorised) else value
        is_declared = isinstance(node, ast.Name) and is_factor(labels) and not self._rows.is_text(node.id)
        applies = isinstance(value, Categorised) or (is_declared and not has_numerals(labels.cat.categories))
        if (levels := self._fitted_levels("positions", node, labels, applies)) is None:
            return self._as_floats(value, node)
        return positions(plain(value), levels, f"'{ast.unparse(node)}'") + 1

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        given = self._walk(left), self._walk(right)
        a, b = (value.values if isinstance(value, Categorised) else value for value in given)
        if type(op) in OPERATORS:
            orders = [
                self._fitted_levels("order", node, side, _is_ordered(side))
                for node, side in ((left, a), (right, b))
            ]
            if (sides := ranks_to_compare((a, b), orders, [ast.unparse(left), ast.unparse(right)])) is None:
                sides = self._as_floats(given[0], left), self._as_floats(given[1], right)
            return np.where(np.isnan(sides[0]) | np.isnan(sides[1]), np.nan, OPERATORS[type(op)](*sides))
        if _is_wordy(a) != _is_wordy(b):  # a stray word among numbers must not just compare as unequal
            a, b = self._as_floats(given[0], left), self._as_floats(given[1], right)
        if isinstance(op, ast.In):
            return np.where(pd.isna(a), np.nan, pd.Series(a).isin(np.atleast_1d(b)))
        a, b = np.asarray(a), np.asarray(b)
        return np.where(pd.isna(a) | pd.isna(b), np.nan, (a == b) == isinstance(op, ast.Eq))

    def _floats(self, node: ast.expr) -> FloatArray:
        return self._as_floats(self._walk(node), node)

    def _as_floats(self, value: Any, node: ast.expr) -> FloatArray:
        if isinstance(value, Categorised):
            raise TypeError(
                "a factor is not a number; for its levels' positions, write as.numeric() around it, and for the "
                "numbers that its labels spell, leave out factor()"
            )
        if isinstance(value, pd.Series):
            return as_numbers(
                value, f"column '{node.id}'" if isinstance(node, ast.Name) else ast.unparse(node)
            )
        return np.asarray(value, dtype=float)

    def _number_argument(self, node: ast.expr) -> Any:
        """Floats for anything computed; options such as `df=4` stay as they were written."""
        return self._walk(node) if isinstance(node, ast.Constant | ast.List) else self._floats(node)

    def _widened(self, node: ast.expr) -> Any:
        """For the caller's own functions: a copy, in which integers cannot overflow."""
        value = self._walk(node)
        if not isinstance(value, pd.Series):
            return value
        if isinstance(value.dtype, pd.CategoricalDtype):
            return as_factor(value)
        return value.astype(float) if value.dtype.kind in "iu" else value.copy()


def _unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _is_logical(value: Any, expression: Expression) -> bool:
    return isinstance(value, pd.Series) and (value.dtype.kind == "b" or expression.is_condition)


def _is_ordered(value: Any) -> bool:
    return (
        isinstance(value, pd.Series)
        and isinstance(value.dtype, pd.CategoricalDtype)
        and bool(value.cat.ordered)
    )


def _is_wordy(value: Any) -> bool:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        value = value.cat.categories
    return np.asarray(value).dtype.kind in "OU"


def _described(expression: Expression) -> str:
    return f"'{expression.label}'" if expression.column is None else f"column '{expression.column}'"
