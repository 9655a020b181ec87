"""Terms turned into a matrix, for the linear predictor or for the scale.

formulaic says which factors lose a column in each term, and gives their contrasts. It sees only stand-ins, so no name
or level can be taken for one of its own marks. The columns are written straight into their places.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.utils.cast import as_columns

from mixqr._wording import count, listing
from mixqr.errors import DataError, FormulaError, MixqrWarning
from mixqr.formula._contrasts import coding_of
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._factors import Categorised
from mixqr.formula._parse import ScaleFormula, Term, term_name
from mixqr.formula._smooths import curves_of, smooth_notes
from mixqr.model._design import ScaleTerms
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._columns import independent_columns

MOST_COLUMNS = 5000
MOST_SCALE_COLUMNS = 200
MOST_CELLS = 2_000_000_000

_Block = tuple[tuple[int, bool], ...]
"""Factors whose columns multiply, by number, each with whether it is reduced so as not to hold the constant."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """Values, with each column's name and the name of its term."""

    values: FloatArray
    columns: tuple[str, ...]
    terms: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Column:
    """One column of a factor. With `codes`, its `values` are by level."""

    name: str
    values: FloatArray
    codes: IntArray | None = None


def build_matrix(
    terms: Sequence[Term], evaluator: Evaluator, check: Callable[[dict[str, int]], None] | None = None
) -> Matrix:
    """`check` may refuse the most columns that each term can take, before the memory is spent."""
    if not any(terms):
        names = ("Intercept",) * len(terms)
        return Matrix(np.ones((evaluator.size, len(terms))), names, names)
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    values, widths = {}, {}
    for factor in factors:
        if factor.label in values:
            raise FormulaError(
                f"'{factor.label}' is both a column's name and an expression; rename the column"
            )
        values[factor.label], widths[factor.label] = evaluator.covariate(factor)
    sizes = {term_name(term): prod(widths[factor.label] for factor in term) for term in terms}
    if check is not None:
        check(sizes)
    _check_size(sizes, evaluator.size)

    @cache
    def columns_of(number: int, reduced: bool) -> list[_Column]:
        label = factors[number].label
        try:
            return _columns(values[label], label, reduced)
        except (ValueError, TypeError, LookupError) as error:
            raise FormulaError(f"cannot code the term '{label}': {error}") from error

    numbers = {factor: at for at, factor in enumerate(factors)}
    numbered = tuple(tuple(numbers[factor] for factor in term) for term in terms)
    products = [
        (term_name(term), parts[::-1])  # the first factor varies fastest
        for term, blocks in zip(
            terms, _blocks(numbered, tuple(map(_spans_constant, values.values()))), strict=True
        )
        for block in blocks
        for parts in product(*(columns_of(*part) for part in reversed(block)))
    ]
    names = tuple(":".join(part.name for part in parts) or "Intercept" for _, parts in products)
    sources = tuple(source for source, _ in products)
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise FormulaError(f"two columns would have the same name, '{twice[0]}'; rename a column or a level")
    if single := sorted(set(sizes).difference(sources), key=list(sizes).index):
        evaluator.notes.append(
            Note(f"{listing(single)} gives no column: a factor in it has one level.", MixqrWarning)
        )
    matrix = np.ones((evaluator.size, len(products)), order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for column, (_, parts) in zip(matrix.T, products, strict=True):
            for part in parts:
                column *= part.values if part.codes is None else part.values[part.codes]
    return Matrix(matrix, names, sources)


def _spans_constant(value: Any) -> bool:
    if isinstance(value, FactorValues):
        return bool(value.__formulaic_metadata__.spans_intercept)
    return isinstance(value, Categorised)


def _columns(value: Any, label: str, reduced: bool) -> list[_Column]:
    if isinstance(value, Categorised):
        names, coding = coding_of(value.contrasts, list(value.values.cat.categories), label, reduced)
        codes = np.asarray(value.values.cat.codes, np.intp)
        return [_Column(name, by_level, codes) for name, by_level in zip(names, coding.T, strict=True)]
    if not isinstance(columns := as_columns(value), dict):
        return [_Column(label, value)]
    dropped = [value.__formulaic_metadata__.drop_field] if reduced else []
    return [
        _Column(f"{label}[{key}]", np.asarray(each, float))
        for key, each in columns.items()
        if key not in dropped
    ]


@lru_cache(maxsize=128)
def _blocks(terms: tuple[tuple[int, ...], ...], spans: tuple[bool, ...]) -> list[list[_Block]]:
    """Each term's blocks in a matrix of full rank, where `spans` says which factors hold the constant."""
    if not any(spans):
        return [[tuple((number, False) for number in term)] for term in terms]
    intercept = [FormulaicFactor("1", eval_method="literal")]
    formula = Formula(
        [
            FormulaicTerm([FormulaicFactor(f"v{at}", eval_method="lookup") for at in term] or intercept)
            for term in terms
        ]
    )
    stand_ins = pd.DataFrame(
        {f"v{at}": pd.Categorical([0]) if each else [0.0] for at, each in enumerate(spans)}
    )
    return [
        [
            tuple((int(part.factor.expr[1:]), part.reduced) for part in block.factors)
            for block in term.scoped_terms
        ]
        for term in formula.get_model_matrix(stand_ins, context={}, na_action="ignore").model_spec.structure
    ]


def build_offset(offsets: Sequence[Expression], evaluator: Evaluator) -> FloatArray:
    total = np.zeros(evaluator.size)
    for expression in offsets:
        if (values := evaluator.numbers(expression)).ndim != 1:
            raise FormulaError(f"'{expression.label}' must be a single column")
        total += values
    return total


def _check_size(widths: dict[str, int], rows: int) -> None:
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    if total > MOST_COLUMNS or total * rows > MOST_CELLS:
        raise DataError(
            f"the design would have {count(total, 'column')} of {count(rows, 'row')}, "
            f"{widths[widest]:,} of them from '{widest}'; "
            f"the limits are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. "
            f"If '{widest}' is an id, it belongs in a random-effects term: (1|{widest})"
        )


def build_scale(parsed: ScaleFormula, evaluator: Evaluator) -> tuple[ScaleTerms, list[Note]]:
    """Columns that earlier ones determine are left out."""
    matrix = build_matrix(parsed.terms, evaluator)
    rows, width = matrix.values.shape
    curves = list(curves_of(parsed.terms, evaluator.states))
    smooths = tuple(curve.smooth for curve in curves)
    if any(smooth.rises is not None for smooth in smooths):
        raise FormulaError("a smooth in the scale's formula cannot be held monotone; leave that option out")
    is_bent = np.isin(matrix.columns, [name for smooth in smooths for name in smooth.bent])
    free = np.flatnonzero(~is_bent)
    if width > MOST_SCALE_COLUMNS or 2 * free.size > rows:
        raise DataError(
            f"the scale's formula has {count(width, 'column')} for {count(rows, 'row')}; the limit is "
            f"{MOST_SCALE_COLUMNS}, or half the rows. For a random scale, write (1|id) in it"
        )
    try:
        kept = free[independent_columns(matrix.values[:, free])] if free.size else free
        kept = np.union1d(kept, np.flatnonzero(is_bent))
        has_constant = free.size not in independent_columns(
            np.column_stack([matrix.values[:, free], np.ones(rows)])
        )
    except FloatingPointError:
        largest = matrix.columns[np.abs(matrix.values).max(axis=0).argmax()]
        raise DataError(f"'{largest}' is too large for the scale's formula; give it smaller units") from None
    if not has_constant:
        raise FormulaError(
            "the scale's formula needs an intercept, or the model would change with the response's units"
        )
    lost = [name for at, name in enumerate(matrix.columns) if at not in kept]
    text = f"Not estimable, and left out of the scale's formula: {listing(lost)}."
    columns, group = tuple(matrix.columns[at] for at in kept), parsed.grouping and term_name(parsed.grouping)
    notes = smooth_notes(parsed.terms, curves) + [Note(text, MixqrWarning)] * bool(lost)
    return ScaleTerms(matrix.values[:, kept], columns, group or None, smooths), notes
