"""The shape of a working model's errors, and the signs that the caller's own model should change."""

from typing import NamedTuple

import numpy as np

from mixqr._wording import listing
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray

_MOST_ROWS = 50_000  # that are looked at
_SLOPES = 1.4  # the least variance ratio that counts
_SKEWED, _LIGHT = 1.5, 0.8  # one tail over the other; both over a normal distribution's
_FACTOR, _LINKED = 0.6, 0.7  # the sd of the groups' log scales, and its correlation with their level


class ErrorSummary(NamedTuple):
    """The errors' sd in a narrow row and a wide one; and a typical row's skew and tails, over the normal's."""

    low: float
    high: float
    skew: float
    tails: float


def judge_working_model(first: FirstStage, design: Design) -> list[Note]:
    """`design` has the first stage's columns, in the caller's units."""
    if not design.terms:
        return []
    (rows, residuals), notes = _residuals(first), []
    term = design.factors[0][0]
    codes = np.unique(term.codes[rows], return_inverse=True)[1]
    # In a panel with absorbed effects, serial correlation would pass for slopes on whatever follows time.
    if not term.is_flat and (is_used := np.bincount(codes)[codes] >= 3).any():
        is_absorbed = np.array([name.startswith("absorbed(") for name in design.columns], bool)
        X = design.X[rows[is_used]] * ~(design.is_bent | is_absorbed)
        if names := [design.columns[at] for at in _varying_slopes(residuals[is_used], codes[is_used], X)[:2]]:
            text = (
                f"The groups of '{term.group}' differ in their slope on {listing(names)}, which these quantiles count "
                "among the errors. For quantiles about each group's own line, add a random slope."
            )
            notes.append(Note(text))
    return notes + _wants_log(first, design)


def _wants_log(first: FirstStage, design: Design) -> list[Note]:
    parameters = first.estimate.parameters
    if parameters.spread is None or abs(parameters.spread.sd) < _FACTOR or design.y.min() <= 0:
        return []
    pairs = zip(parameters.spread.positive.links, parameters.Psi, strict=True)
    if not any(link[0] > _LINKED * np.sqrt(Psi[0, 0]) for link, Psi in pairs):
        return []
    text = (
        "Groups with higher responses vary more by a large factor, which suggests that effects multiply. "
        "The log of the response is likely to be described better."
    )
    return [Note(text)]


def _residuals(first: FirstStage) -> tuple[IntArray, FloatArray]:
    """The rows of the first blocks, and their expected errors in units of their widths, clipped."""
    ends = np.cumsum([block.rows.size for block in first.blocks])
    blocks, design = first.blocks[: np.searchsorted(ends, _MOST_ROWS) + 1], first.problem.design
    fit, rows = first.standard_fit(first.estimate.parameters), first.order[: ends[len(blocks) - 1]]
    errors, means = fit.errors(design.spread_columns[rows]), np.concatenate([b.errors.mean for b in blocks])
    residuals = (means - design.X[rows] @ fit.beta - errors.mean) / errors.width
    if first.estimate.parameters.spread is not None and design.outermost is not None:
        residuals /= np.exp(first.posterior.log_scales.mean[design.outermost.codes[rows], 0])
    return rows, np.clip(residuals - np.median(residuals), -2, 2)


def _varying_slopes(residuals: FloatArray, codes: IntArray, X: FloatArray) -> list[int]:
    """The columns along which the groups' residuals slope clearly more than by chance, the most first."""
    sizes, found = np.maximum(np.bincount(codes), 1), {}
    residuals = residuals - (np.bincount(codes, residuals) / sizes)[codes]
    for at, x in enumerate(X.T):
        within = x - (np.bincount(codes, x) / sizes)[codes]
        if np.abs(within).max() > 1e-9 * np.abs(x).max():
            squares = np.bincount(codes, within * residuals) ** 2
            chance = np.bincount(codes, (within * residuals) ** 2) * sizes / np.maximum(sizes - 1, 1)
            if squares.sum() > _SLOPES * chance.sum() and np.sum(squares - chance) > 2 * np.linalg.norm(
                squares - chance
            ):
                found[at] = squares.sum() / chance.sum()
    return sorted(found, key=lambda at: -found[at])


def error_shape(first: FirstStage) -> ErrorSummary:
    fit, X = first.standard_fit(first.estimate.parameters), first.problem.design.spread_columns
    widths = X @ fit.table[0, 1:]
    order = np.argpartition(widths, ranks := (np.array([0.05, 0.5, 0.95]) * widths.size).astype(int))
    errors = fit.errors(X[order[ranks]])
    far_left, left, middle, right, far_right = (
        errors.quantile(tau)[1] for tau in (0.025, 0.25, 0.5, 0.75, 0.975)
    )
    skew, tails = (far_right - middle) / (middle - far_left), (far_right - far_left) / (right - left) / 2.906
    low, _, high = np.sqrt(errors.variance) * first.problem.units.spread
    return ErrorSummary(low, high, skew, tails)


def describe_errors(shape: ErrorSummary) -> str:
    """The errors' spread over the rows, and their skew and tails in a typical row."""
    low, high, skew, tails = shape
    spread = (
        f"about {(low + high) / 2:.3g} in all rows"
        if high < 1.15 * low
        else f"from {low:.3g} to {high:.3g} in 90% of the rows"
    )
    lean = (
        "skewed to the right"
        if skew > _SKEWED
        else "skewed to the left"
        if skew < 1 / _SKEWED
        else "nearly symmetric"
    )
    weight = "heavier than" if tails > 1.2 else "lighter than" if tails < _LIGHT else "like"
    return f"their sd is {spread}; they are {lean}, with tails {weight} a normal distribution's."
