"""Terms turned into a matrix by formulaic."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from mixqr._wording import count, listing
from mixqr.errors import DataError, FormulaError, MixqrWarning
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._parse import Term, term_name
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray

MOST_COLUMNS = 5000
MOST_CELLS = 2_000_000_000


@dataclass(frozen=True, eq=False)
class Matrix:
    """Values, with each column's name and the name of its term."""

    values: FloatArray
    columns: tuple[str, ...]
    terms: tuple[str, ...]


def build_matrix(terms: Sequence[Term], evaluator: Evaluator) -> Matrix:
    if not any(terms):
        names = ("Intercept",) * len(terms)
        return Matrix(np.ones((evaluator.size, len(terms))), names, names)
    factors = dict.fromkeys(factor for term in terms for factor in term)
    values, widths = {}, {}
    for factor in factors:
        if factor.label in values:
            raise FormulaError(
                f"'{factor.label}' is both a column's name and an expression; rename the column"
            )
        values[factor.label], widths[factor.label] = evaluator.covariate(factor)
    _check_size(
        {term_name(term): prod(widths[factor.label] for factor in term) for term in terms}, evaluator.size
    )

    intercept = [FormulaicFactor("1", eval_method="literal")]
    formula = Formula(
        [
            FormulaicTerm([FormulaicFactor(f.label, eval_method="lookup") for f in term] or intercept)
            for term in terms
        ]
    )
    nothing = pd.DataFrame(index=pd.RangeIndex(evaluator.size))
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            frame = formula.get_model_matrix(nothing, context=values, na_action="ignore")
    except (ValueError, TypeError, LookupError, AttributeError, FormulaicError) as error:
        raise FormulaError(f"cannot code the terms {listing(map(term_name, terms))}: {error}") from error
    sources = [
        term_name(term)
        for term, part in zip(terms, frame.model_spec.structure, strict=True)
        for _ in part.columns
    ]
    if len(sources) != frame.shape[1]:
        raise FormulaError("two terms give a column of the same name; rename a column or a level")
    if single := [name for term in terms if (name := term_name(term)) not in sources]:
        evaluator.notes.append(
            Note(f"{listing(single)} gives no column: a factor in it has one level.", MixqrWarning)
        )
    return Matrix(frame.to_numpy(dtype=float), tuple(frame.columns), tuple(sources))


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
            f"If '{widest}' is an id, it belongs in a bar term: (1|{widest})"
        )
