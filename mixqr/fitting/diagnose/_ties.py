"""A response that a continuous family describes badly: one with a floor, a ceiling or few distinct values."""

import numpy as np

from mixqr.errors import MixqrWarning
from mixqr.model._bounds import grid_step
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._traits import has_location_scale, linear_form, working_model
from mixqr.numerics._arrays import FloatArray

_FEWEST_ROWS = 20
_AT_AN_END, _ON_ONE_VALUE = 0.02, 0.2  # shares of the rows
_TIED_PAIRS = 0.075  # the chance that two rows tie; for a normal response, steps of about a quarter of its sd
_MOST_STEPS = 200  # on a finer grid, rounding does not explain the ties


def check_ties(design: Design, family: Family, response: str = "y") -> list[Note]:
    """Two values are left to the family, which may have a better one to point to."""
    if not _is_continuous(design, family) or (n := len(design.y)) < _FEWEST_ROWS:
        return []
    values, counts = np.unique(design.y, return_counts=True)
    if values.size <= 2:
        return []
    remedy = ", with family='flexible'" if linear_form(family) and not working_model(family) else ""
    ends = {
        f"{limit}={values[at]:.10g}": f"a {name} at {values[at]:g} ({counts[at] / n:.0%} of the rows)"
        for name, limit, at, inner in (
            ("floor", "lower", 0, counts[1:4]),
            ("ceiling", "upper", -1, counts[-4:-1]),
        )
        if counts[at] >= max(_AT_AN_END * n, 2 * inner.max() + 5)
    }
    if ends:
        text = f"The response has {' and '.join(ends.values())}. Effects near there are drawn toward zero."
        return [
            Note(f"{text} To allow for that, write it as censored({response}, {', '.join(ends)}){remedy}.")
        ]
    top = int(counts.argmax())
    if counts @ (counts - 1.0) > _TIED_PAIRS * n * (n - 1) or counts[top] >= max(_ON_ONE_VALUE * n, 10):
        text = (
            f"The response has heavy ties: {values.size:,} distinct values, with {counts[top] / n:.0%} of the rows at "
            f"{values[top]:g}. Its quantiles move in steps, so their intervals are rough."
        )
        if (step := grid_step(design.y)) is None or np.ptp(values) > _MOST_STEPS * step:
            return [Note(f"{text} If that value is a code for missing, make those rows missing.")]
        as_count = f", or a count as counts({response})" if values[0] >= 0 and not (values % 1).any() else ""
        return [Note(f"{text} Write a score as rounded({response}, step={step:g}){as_count}{remedy}.")]
    return []


def check_majority(design: Design, family: Family) -> list[Note]:
    """A warning if most rows have one value, so that the others set the scale."""
    if not _is_continuous(design, family) or len(design.y) < _FEWEST_ROWS:
        return []
    middle = np.partition(design.y, len(design.y) // 2)[len(design.y) // 2]
    if (share := np.mean(design.y == middle)) <= 0.5 or _has_two_values(design.y):
        return []
    text = (
        f"Ties: {share:.0%} of the rows have the value {middle:g}, so the rest alone set the scale, and variances "
        "between groups can collapse to zero. For errors of any shape, use family='flexible'."
    )
    return [Note(text, MixqrWarning)]


def _is_continuous(design: Design, family: Family) -> bool:
    return has_location_scale(family) and design.y.ndim == 1 and design.bounds is None


def _has_two_values(y: FloatArray) -> bool:
    return bool(np.all((y == y.min()) | (y == y.max())))
