"""A fit's smooths, found again from its labels."""

import numpy as np

from mixqr.formula._evaluate import Evaluator
from mixqr.formula._matching import known_labels
from mixqr.formula._new_rows import known_functions, parsed_again, training_table
from mixqr.formula._smooths import Curve, curves_of
from mixqr.formula._table import Rows, Table
from mixqr.model._design import SCALE_PREFIX
from mixqr.model._record import Labels
from mixqr.numerics._arrays import FloatArray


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
