"""What censored rows leave unknown: a coefficient, the scale, or a quantile that the other rows do not reach."""

import numpy as np

from mixqr._wording import listing
from mixqr.errors import MixqrWarning
from mixqr.model._bounds import Bounds
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record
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
