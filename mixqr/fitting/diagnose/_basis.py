"""A smooth whose basis is too small for the curve."""

import numpy as np
from scipy.special import chdtrc

from mixqr.formula._new_rows import curve_rows, fitted_curves
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale

_FULL = 0.9  # the share of its columns that a curve may use
_BY_CHANCE, _NOTABLE = 1e-4, 1.5  # a test's level, and a mean square
_CROWDED = 0.5  # the share of the distinct values in one cell
_FEWEST = 6  # distinct values in a stretch


def check_bases(record: Record) -> list[Note]:
    """A curve that uses nearly all its columns may want more. One far too coarse uses few, and leaves a pattern."""
    if not (record.smooths or record.scale_smooths):
        return []
    notes, scores = [], record.residuals
    if record.tau is not None and has_location_scale(record.model.family):
        scores = np.sign(scores)
    for name, curve in fitted_curves(record.labels).items():
        size, most = curve.state["size"], len(curve.smooth.columns)
        x, factors = curve_rows(record.labels, curve)
        rows = factors != 0
        values, codes = np.unique(x[rows], return_inverse=True)
        if values.size <= size:
            continue
        crowd = (
            np.histogram(values, size - 3, (curve.state["low"], curve.state["high"]))[0].max() / values.size
        )
        if crowd > max(_CROWDED, 4 / (size - 3)) and not curve.state["cyclic"]:
            text = (
                f"k may be too small for '{name}': {crowd:.0%} of the values of {curve.variable.label} lie between two "
                "neighbouring knots. Look for an outlier, or spread them more evenly, as s(log(x)) may."
            )
            notes.append(Note(text))
            continue
        advice = f"Try k={min(2 * size, values.size)}"
        if record.edf[name] > _FULL * most:
            notes.append(
                Note(f"k may be too small for '{name}': it uses nearly all of its {most} columns. {advice}.")
            )
            continue
        sums = np.bincount(codes, (scores[rows] - scores[rows].mean()) * factors[rows])
        if name in record.smooths and _has_pattern(sums, np.bincount(codes, np.abs(factors[rows])), size):
            text = f"k may be too small for '{name}': the residuals still follow {curve.variable.label}."
            notes.append(Note(f"{text} {advice}, or a transform that spreads its values more evenly."))
    return notes


def _has_pattern(sums: np.ndarray, sizes: np.ndarray, knots: int) -> bool:
    """Whether the two halves of short stretches differ in their mean residual. `sums` go by value, in order."""
    for stretches in knots * np.array([1, 2, 4, 8]):
        if _FEWEST * stretches > sums.size:
            break
        halves = np.arange(sums.size) * 2 * stretches // sums.size
        parts = sums * (halves % 2 - 0.5) / np.bincount(halves, sizes)[halves]
        squares = np.bincount(halves // 2, parts) ** 2 / np.maximum(
            np.bincount(halves // 2, parts**2), 1e-300
        )
        if squares.mean() > _NOTABLE and chdtrc(stretches, squares.sum()) < _BY_CHANCE:
            return True
    return False
