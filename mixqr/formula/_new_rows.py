"""A fit's formula and smooths applied to other rows, and their responses coded as the fit's were."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._absorbed import as_fitted, with_indicator_columns
from mixqr.formula._bounds import build_bounds
from mixqr.formula._by_group import BY_GROUP
from mixqr.formula._columns import as_numbers, is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression, Vocabulary, column_expression, inner_expression
from mixqr.formula._factors import ON_FACTORS, WITH_MEMORY
from mixqr.formula._functions import BUILT_IN
from mixqr.formula._matching import known_labels, match_combinations
from mixqr.formula._matrices import build_matrix, build_offset
from mixqr.formula._parse import ParsedFormula, Term, parse_formula, term_name
from mixqr.formula._smooths import Curve, curves_of
from mixqr.formula._table import Rows, Table
from mixqr.model._bounds import Bounds
from mixqr.model._coding import Coding
from mixqr.model._design import SCALE_PREFIX
from mixqr.model._indicators import indicated_factors
from mixqr.model._note import Note
from mixqr.model._record import Labels
from mixqr.model._response import level_values
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray

_ON_LABELS = {*ON_FACTORS, *WITH_MEMORY, *BY_GROUP} - {"cut", "as.logical"}


@dataclass(frozen=True, eq=False)
class NewRows:
    """Arrays for the `used` rows of a table. `X` follows the fit's coefficients; `Z` and `codes` its random terms.

    A code of -1 is a group that the fit has not seen, and `unseen` names these for each grouping. `W` has the
    scale's columns, if it has a formula and they were asked for; so it is with the response `y`, its `bounds`
    and its `weights`. `group_labels` has each random term's grouping factors as they were written. `states` are the
    coding's, with what functions such as `group_mean` found for new groups.
    """

    index: pd.Index
    used: BoolArray
    X: FloatArray
    offset: FloatArray
    Z: tuple[FloatArray, ...]
    codes: tuple[IntArray, ...]
    unseen: dict[str, list[str]]
    notes: tuple[Note, ...]
    W: FloatArray | None = None
    group_labels: tuple[Sequence[pd.Series], ...] = ()
    y: FloatArray | None = None
    bounds: Bounds | None = None
    weights: FloatArray | None = None
    states: Mapping[str, dict[str, Any]] | None = None

    def take(self, rows: IntArray | slice) -> "NewRows":
        """Some of the used rows. They no longer match `index` and `used`."""
        return replace(
            self,
            X=self.X[rows],
            offset=self.offset[rows],
            Z=tuple(each[rows] for each in self.Z),
            codes=tuple(each[rows] for each in self.codes),
            W=None if self.W is None else self.W[rows],
            group_labels=tuple([values.iloc[rows] for values in each] for each in self.group_labels),
            y=None if self.y is None else self.y[rows],
            bounds=self.bounds and self.bounds.with_rows(rows),
            weights=None if self.weights is None else self.weights[rows],
        )


def parsed_again(labels: Labels) -> ParsedFormula:
    coding = labels.coding
    parsed = parse_formula(
        labels.formula,
        Vocabulary(dict.fromkeys(coding.names), known_functions(coding)),
        coding.reserved,
        labels.scale,
    )
    return as_fitted(parsed, coding)


def needed_columns(parsed: ParsedFormula, *, slopes: bool, groups: bool, scale: bool = False) -> list[str]:
    """The columns that the fixed part reads, those of the random terms' `slopes` and `groups`, and the `scale`'s."""
    terms = [*parsed.fixed, parsed.offsets, *(parsed.scale_terms if scale else ())]
    terms += [term for bar in parsed.bars for term in bar.effects if slopes]
    terms += [*(bar.grouping for bar in parsed.bars), *parsed.indicated] if groups else []
    return list(dict.fromkeys(column for term in terms for factor in term for column in factor.columns))


def read_as_labels(expression: Expression) -> set[str]:
    """The columns whose values a function takes as the levels of a factor, as in `C(dose)`."""
    return {
        argument.id
        for call in ast.walk(expression.tree)
        if isinstance(call, ast.Call) and ast.unparse(call.func) in _ON_LABELS
        for argument in (
            *call.args[ast.unparse(call.func) in BY_GROUP :],
            *(each.value for each in call.keywords),
        )
        if isinstance(argument, ast.Name)
    }


def training_table(labels: Labels, purpose: str) -> pd.DataFrame:
    """The formula's columns in the rows that were fitted."""
    labels.require_rows(purpose)
    return pd.DataFrame(labels.variables, copy=False)[labels.used].set_axis(labels.index[labels.used])


def used_columns(labels: Labels, data: Any, names: Sequence[str], rows: NewRows) -> pd.DataFrame:
    """These columns of `data`, or of the fitted table, in the rows that `code_rows` used."""
    table = _conformed(
        Table(pd.DataFrame(labels.variables) if data is None else data), names, labels.coding.numeric
    )
    columns = pd.DataFrame({name: table.column(name) for name in names}, pd.RangeIndex(rows.used.size))
    return columns[rows.used].reset_index(drop=True)


def labels_in(labels: Labels, data: Any, factor: Expression) -> pd.Series:
    """A factor's labels in those rows of `data` that have its columns."""
    table = _conformed(Table(data), factor.columns, labels.coding.numeric)
    is_filled = np.all([table.column(name).notna() for name in factor.columns], axis=0)
    if not is_filled.any():
        return pd.Series([], dtype=str)
    return Evaluator(Rows(table, is_filled), known_functions(labels.coding), labels.coding).labels(factor)


def has_group_columns(labels: Labels, data: Any) -> bool:
    """Whether `data`, or the fitted rows if it is None, have any column that only the groupings read."""
    if data is None:
        return True
    parsed, vocabulary = parsed_again(labels), Vocabulary(Table(data).names, {})
    others = needed_columns(parsed, slopes=True, groups=False, scale=True)
    own = [name for name in needed_columns(parsed, slopes=True, groups=True) if name not in others]
    return not own or any(vocabulary.column(name) for name in own)


def fitted_bounds(labels: Labels) -> Bounds:
    """Those of the fitted rows, for a response that has a form."""
    censoring, table = parsed_again(labels).censoring, Table(training_table(labels, "this"))
    assert censoring is not None
    rows = Rows(table, np.ones(labels.nobs, bool))
    return build_bounds(censoring, Evaluator(rows, known_functions(labels.coding), labels.coding))


def code_rows(
    labels: Labels,
    data: Any,
    *,
    slopes: bool,
    groups: bool,
    widths: Sequence[int],
    scale: bool = False,
    response: str | None = None,
    any_labels: bool = False,
) -> NewRows:
    """Code `data`, or the fitted rows if it is None. `widths` are the numbers of effects in the random-effects terms.

    Of the `response` it reads only any `"trials"`; or all that was `"observed"`; or that, `"weighted"` as in the fit.
    With that, or with `any_labels`, a new group may have a name though the fit's had numbers.
    """
    coding, parsed = labels.coding, parsed_again(labels)
    if data is not None and coding.pooled:
        raise MixqrError(
            f"the value of {listing(coding.pooled)} for one row depends on the other rows, so new rows cannot be "
            "coded as the fitted ones were; compute it as a column, or use scale(), center() or mean()"
        )
    names = needed_columns(parsed, slopes=slopes, groups=groups, scale=scale)
    table = Table(training_table(labels, "without data, this") if data is None else data)
    reader = ResponseReader(
        parsed, coding, response, response == "weighted" and coding.weights in table.names
    )
    ids = {factor.column for bar in parsed.bars for factor in bar.grouping if response or any_labels}
    ids -= {*needed_columns(parsed, slopes=slopes, groups=False, scale=scale), *reader.columns}
    numeric = [name for name in coding.numeric if name not in ids]
    table = _conformed(table, list(dict.fromkeys([*names, *reader.columns])), numeric)
    used = reader.complete_rows(table)
    for name in names:
        used &= table.column(name).notna().to_numpy()
    index, everywhere = (labels.index, labels.used.copy()) if data is None else (table.index, used)
    if not used.any():
        Z = tuple(np.zeros((0, width)) for width in widths if slopes)
        codes = tuple(np.zeros(0, np.intp) for _ in widths if groups)
        W = np.zeros((0, len(labels.scale_columns))) if scale and parsed.scale else None
        return NewRows(
            index, everywhere, np.zeros((0, len(labels.columns))), np.zeros(0), Z, codes, {}, (), W
        )

    weights = reader.weights(Rows(table, used)) if response == "weighted" else None
    evaluator = Evaluator(Rows(table, used), known_functions(coding), coding, weights=weights)
    groupings = [*(bar.grouping for bar in parsed.bars), *parsed.indicated] if groups else []
    found = {grouping: _group_codes(grouping, labels, evaluator) for grouping in groupings}
    by_name = {term_name(grouping): codes for grouping, (codes, _, _) in found.items()}
    fixed = with_indicator_columns(build_matrix(parsed.fixed, evaluator), coding, by_name)
    Z = tuple(build_matrix(bar.effects, evaluator).values for bar in parsed.bars if slopes)
    spread = build_matrix(parsed.scale.terms, evaluator) if scale and parsed.scale else None
    if (
        fixed.columns != tuple(coding.terms)
        or (slopes and [z.shape[1] for z in Z] != list(widths))
        or (spread and set(labels.scale_columns) - set(spread.columns))
    ):
        raise DataError(
            "these rows do not give the columns that the fit has; check the types of their columns"
        )
    offset = build_offset(parsed.offsets, evaluator)
    y, bounds = reader.read(evaluator)
    if y is not None and coding.has_trials:  # a row without trials has no proportion
        offset = np.where(y.any(axis=1), offset, np.nan)
    notes = list(dict.fromkeys(evaluator.new_notes))
    limit = 1 + 1e-8 * np.abs(fixed.values) @ np.abs(coding.aliases) if coding.aliases.size else 1
    if (lost := (np.abs(fixed.values @ coding.aliases) > limit).any(axis=1)).any():
        offset = np.where(lost, np.nan, offset)
        text = f"No prediction for {count(int(lost.sum()), 'row')}: it would need a coefficient that is not estimable."
        notes.append(Note(text, MixqrWarning))
    return NewRows(
        index,
        everywhere,
        fixed.values
        if fixed.columns == labels.columns
        else fixed.values[:, [fixed.columns.index(name) for name in labels.columns]],
        offset,
        Z,
        tuple(found[bar.grouping][0] for bar in parsed.bars if groups),
        {term_name(term): unseen for term, (_, unseen, _) in found.items() if unseen},
        tuple(notes),
        None
        if spread is None
        else spread.values[:, [spread.columns.index(name) for name in labels.scale_columns]],
        tuple(found[bar.grouping][2] for bar in parsed.bars if groups),
        y,
        bounds,
        labels.own_weights if data is None else weights,
        evaluator.states,
    )


def known_functions(coding: Coding) -> dict[str, Any]:
    if lost := [name for name, function in coding.functions.items() if function is None]:
        raise MixqrError(
            f"the formula calls {listing(lost)}, which could not be pickled with the result; "
            "define it with def at the top of a module, and fit again"
        )
    return {**BUILT_IN, **coding.functions}


def _conformed(table: Table, names: Sequence[str], numeric: Sequence[str]) -> Table:
    """The columns under the fit's own names, with numbers wherever the fit had numbers."""
    vocabulary = Vocabulary(table.names, {})
    found = {name: vocabulary.column(name) for name in names}
    if lacking := [name for name in names if found[name] is None]:
        raise DataError(
            f"the new data lack {listing(lacking)}; this prediction reads {listing(names)}, "
            f"and they have {listing(table.names) or 'no columns'}"
        )
    columns = {name: table.column(str(found[name])) for name in names}
    for name, values in columns.items():
        if name in numeric and is_factor(values):
            columns[name] = pd.Series(as_numbers(values, f"column '{name}'"))
    return Table(pd.DataFrame(columns, pd.RangeIndex(len(table.index)), copy=False).set_axis(table.index))


def _group_codes(
    term: Term, labels: Labels, evaluator: Evaluator
) -> tuple[IntArray, list[str], list[pd.Series]]:
    name = term_name(term)
    known = {
        **labels.coding.group_parts,
        **{each.group: each.parts for each in indicated_factors(labels.coding)},
    }
    parts = known.get(name) or (labels.groups[name],)
    values = list(map(evaluator.labels, term))
    codes = match_combinations(values, parts, [f"'{factor.label}'" for factor in term])
    strangers = zip(*(given[codes < 0] for given in values), strict=True)
    return codes, [":".join(map(str, label)) for label in dict.fromkeys(strangers)], values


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


def fitted_curves(labels: Labels) -> dict[str, Curve]:
    """By the names that their degrees of freedom have."""
    parsed = parsed_again(labels)
    return {
        prefix + curve.smooth.name: curve
        for prefix, terms in (("", parsed.fixed), (SCALE_PREFIX, parsed.scale_terms))
        for curve in curves_of(terms, labels.coding.states)
    }


def curve_rows(labels: Labels, curve: Curve) -> tuple[FloatArray, FloatArray]:
    """For each fitted row, the curve's variable, and what the curve is multiplied by there."""
    table, coding = Table(training_table(labels, "a smooth's rows")), labels.coding
    evaluator = Evaluator(Rows(table, np.ones(labels.nobs, bool)), known_functions(coding), coding)
    x = evaluator.numbers(curve.variable)
    if curve.by is None:
        return x, np.ones(x.size)
    if "levels" not in curve.state:
        return x, evaluator.numbers(curve.by)
    levels = curve.state["levels"]
    return x, (known_labels(evaluator.labels(curve.by), levels, "by") == levels.get_loc(curve.level)).astype(
        float
    )
