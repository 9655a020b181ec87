"""The scale's formula turned into columns."""

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import DataError, FormulaError, MixqrWarning
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._matrices import build_matrix
from mixqr.formula._parse import ScaleFormula, term_name
from mixqr.formula._smooths import curves_of, smooth_notes
from mixqr.model._design import ScaleTerms
from mixqr.model._note import Note
from mixqr.numerics._columns import independent_columns

MOST_SCALE_COLUMNS = 200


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
            f"{MOST_SCALE_COLUMNS}, or half the rows. For each group's own spread, write (1|id) in it"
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
