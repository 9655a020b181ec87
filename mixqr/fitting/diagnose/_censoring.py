"""What to say of censored responses, and of ties that suggest rounding or a limit."""

import numpy as np

from mixqr._wording import listing
from mixqr.errors import MixqrWarning
from mixqr.model._bounds import Bounds, grid_step
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale, linear_form, working_model
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import whitening


def check_censored_design(design: Design, is_penalized: bool) -> list[Note]:
    """Warnings on what the bounds cannot identify. A penalty keeps coefficients finite."""
    if (bounds := design.bounds) is None:
        return []
    if bounds.form in ("rounded", "counts") and np.unique(bounds.lower).size == 2:
        text = (
            "The response takes only two values, so its scale cannot be told from its coefficients; "
            "it calls for the 'binary' or the 'binomial' family."
        )
        return [Note(text, MixqrWarning)]
    if is_penalized or not (names := _unbounded_columns(design.without_bends(), bounds)):
        return []
    which = "are all zero" if bounds.form == "counts" else "are all censored on one side"
    text = (
        f"Some rows that the covariates set apart {which}, so the coefficients of {listing(names)} have no finite "
        "estimate. Their values and standard errors mean nothing; merge those levels, or leave those rows out."
    )
    return [Note(text, MixqrWarning)]


def _unbounded_columns(design: Design, bounds: Bounds) -> list[str]:
    """Those of a direction that moves no closed row, and moves open ones only toward their open ends."""
    X, sides = design.X / np.abs(design.X).max(axis=0), 1.0 * np.isinf(bounds.upper) - np.isinf(bounds.lower)
    if not X.size or not sides.any():
        return []
    T = whitening(X)
    closed = X[sides == 0] @ T
    values, vectors = np.linalg.eigh(closed.T @ closed)
    if not (free := T @ vectors[:, values < 1e-9]).size:
        return []
    from scipy.optimize import linprog

    moves = np.unique((sides[:, None] * X)[sides != 0] @ free, axis=0)
    found = linprog(-moves.mean(axis=0), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    if not found.success or (moves @ found.x).max() < 1e-4:
        return []
    sizes = np.abs(free @ found.x)
    return [name for name, size in zip(design.columns, sizes, strict=True) if size > 1e-6 * sizes.max()]


def check_hidden_quantile(record: Record, design: Design) -> list[Note]:
    """Of the rows that should lie beyond the fitted quantile, most are not seen to, and censored rows might."""
    bounds, weights, quantile = design.bounds, design.total_weights, record.fitted
    if bounds is None or record.tau is None:
        return []
    is_unsure = (bounds.lower < quantile) & (quantile < bounds.upper)
    for side, expected, is_seen, open_ends in (
        ("above", 1 - record.tau, bounds.lower >= quantile, bounds.upper),
        ("below", record.tau, bounds.upper <= quantile, bounds.lower),
    ):
        seen, unsure = (
            np.average(rows, weights=weights) for rows in (is_seen, is_unsure & np.isinf(open_ends))
        )
        if seen < min(expected / 2, unsure):
            which = "zeros" if bounds.form == "counts" else "censored rows"
            text = (
                f"This quantile lies mostly among {which}: {expected:.0%} of the rows should be {side} it, and only "
                f"{seen:.1%} are known to be. Its coefficients rest on the assumed distribution of the errors, "
                "not on the data."
            )
            return [Note(text)]
    return []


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
