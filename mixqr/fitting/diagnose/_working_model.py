"""The shape of a working model's errors, and the ways in which real tables depart from that model.

Where they do, its likelihood has several peaks, and an expansion about one of them misjudges the standard errors.
"""

from typing import NamedTuple

import numpy as np

from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.integrate.mixture._grid import MixtureGridIntegrator
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray

_MOST_ROWS = 50_000  # that are looked at
_FEW_GROUPS = 30  # the fewest with which the intervals' coverage has been measured
# The least that counts: a correlation, a variance ratio, a share of rows.
_LIKENESS, _SLOPES, _TIED = 0.07, 1.4, 0.1
_SKEWED, _LIGHT = 1.5, 0.8  # one tail over the other; both over a normal law's
_MANY_ROWS, _LARGE_GROUP, _FINE = 5000, 50, 6  # rows in all, rows in a group, components


class ErrorShape(NamedTuple):
    """The errors' sd in a narrow row and a wide one; and a typical row's skew and tails, over a normal law's."""

    low: float
    high: float
    skew: float
    tails: float


def judge_working_model(
    first: FirstStage, shape: ErrorShape, design: Design, has_sandwich: bool
) -> list[Note]:
    """`design` has the first stage's columns, in the caller's units."""
    rows, residuals = _residuals(first)
    faults = _ties(design.y[rows]) if design.bounds is None else []
    if design.terms:
        term = design.factors[0][0]
        codes = np.unique(term.codes[rows], return_inverse=True)[1]
        if (is_used := np.bincount(codes)[codes] >= 3).any():
            rows, residuals, codes = rows[is_used], residuals[is_used], codes[is_used]
            if first.estimate.parameters.spread is None and _spreads_differ(residuals, codes):
                faults.append(
                    f"the groups of '{term.group}' differ in their spread, which (1|{term.group}) in scale= allows"
                )
            faults += [
                f"the groups of '{term.group}' differ in their slope on '{design.columns[at]}'"
                for at in _varying_slopes(residuals, codes, design.X[rows] * ~design.is_bent)[:2]
            ]
    crossed = design.terms and design.outermost is None
    advice = "se=\"bootstrap(kind='residual')\"" if crossed else "se='bootstrap'"
    notes = []
    if faults:
        text = (
            f"The working model fits badly: {'; '.join(faults)}. In small groups that can bias the quantiles"
        )
        notes.append(
            Note(
                text + (f", and these standard errors may be far off; use {advice}." if has_sandwich else ".")
            )
        )
    elif has_sandwich and design.terms and max(term.n_groups for term in design.terms) < _FEW_GROUPS:
        text = f"With under {_FEW_GROUPS} groups the errors' shape is unsure, so standard errors may be too small"
        notes.append(Note(f"{text}; check them with {advice}."))
    return notes + _too_coarse(first, shape, design)


def _too_coarse(first: FirstStage, shape: ErrorShape, design: Design) -> list[Note]:
    """A few normal laws cannot follow a sharp edge. That leaves a small bias, which more groups do not shrink."""
    rows, size = len(design.y), first.standard_fit(first.estimate.parameters).form.size
    groups = max((term.n_groups for term in design.terms), default=0)
    if size >= _FINE or not _MANY_ROWS <= rows < _LARGE_GROUP * groups:
        return []
    if 1 / _SKEWED <= shape.skew <= _SKEWED and shape.tails >= _LIGHT:
        return []
    text = (
        "With this many rows in small groups, errors that are skewed or end sharply can bias a tail quantile by more "
        "than its standard error."
    )
    if MixtureGridIntegrator.fits(first.problem):
        text += f" family='flexible(components={_FINE})' follows them more closely."
    return [Note(text)]


def _residuals(first: FirstStage) -> tuple[IntArray, FloatArray]:
    """The rows of the first blocks, and their expected errors in units of their widths, clipped."""
    ends = np.cumsum([block.widths.size for block in first.blocks])
    blocks, everyone = first.blocks[: np.searchsorted(ends, _MOST_ROWS) + 1], np.arange(ends[-1])
    fit, some = first.standard_fit(first.estimate.parameters), slice(ends[len(blocks) - 1])
    errors, means = (
        fit.errors(first.spread_columns[some]),
        np.concatenate([block.laws.means for block in blocks]),
    )
    residuals = (means - first.design.X[some] @ fit.beta - errors.mean) / errors.width
    return np.concatenate([everyone[block.rows] for block in blocks]), np.clip(
        residuals - np.median(residuals), -2, 2
    )


def _ties(y: FloatArray) -> list[str]:
    values, counts = np.unique(y, return_counts=True)
    if (most := counts.max()) < max(_TIED * y.size, 5):
        return []
    return [f"{most / y.size:.0%} of the rows are tied at {values[counts.argmax()]:g}"]


def _spreads_differ(residuals: FloatArray, codes: IntArray) -> bool:
    """Whether the sizes of a group's residuals are correlated, by more than sharing an effect makes them."""
    sizes = np.bincount(codes)
    others = np.maximum(sizes - 1, 1)

    def pair_products(values: FloatArray) -> FloatArray:
        values = (values - values.mean()) / (values.std() or 1)
        return (np.bincount(codes, values) ** 2 - np.bincount(codes, values**2)) / others

    # Two of a group's residuals have the correlation `absorbed / others`, and their sizes 0.88 times its square.
    absorbed = pair_products(residuals).sum() / np.sum(sizes / others)
    excess = pair_products(np.abs(residuals)) - 0.88 * sizes * (absorbed / others) ** 2
    return bool(excess.sum() > max(_LIKENESS * codes.size, 2 * np.linalg.norm(excess)))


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


def error_shape(first: FirstStage) -> ErrorShape:
    fit, X = first.standard_fit(first.estimate.parameters), first.spread_columns
    widths = np.concatenate([block.widths for block in first.blocks])
    order = np.argpartition(widths, ranks := (np.array([0.05, 0.5, 0.95]) * widths.size).astype(int))
    errors = fit.errors(X[order[ranks]])
    far_left, left, middle, right, far_right = (
        errors.quantile(tau)[1] for tau in (0.025, 0.25, 0.5, 0.75, 0.975)
    )
    skew, tails = (far_right - middle) / (middle - far_left), (far_right - far_left) / (right - left) / 2.906
    low, _, high = np.sqrt(errors.variance) * first.problem.units.spread
    return ErrorShape(low, high, skew, tails)


def describe_errors(shape: ErrorShape) -> str:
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
    return f"their sd is {spread}; they are {lean}, with tails {weight} a normal law's."
