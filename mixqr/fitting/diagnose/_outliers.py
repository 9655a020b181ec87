"""Outliers that set the scale, and rows whose own scale has collapsed."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from mixqr._wording import count, listing
from mixqr.errors import MixqrWarning
from mixqr.fitting.diagnose._censoring import check_majority
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import has_bounded_loss, has_location_scale, normal_form
from mixqr.numerics._arrays import FloatArray, IntArray

_BULK = 0.7  # the share of the values from which their spread is taken
_FAR, _GROSS = 8.0, 30.0  # in such spreads
_LEAST_SHARE = 0.1  # of the scale, for gross values
_FEWEST, _NAMED = 10, 5


def check_wild_rows(record: Record, design: Design) -> list[Note]:
    """A row's part in the scale is its residual times its score, which stays small if the family resists it."""
    family, params = record.model.family, record.model.family_params
    if not has_location_scale(family) or has_bounded_loss(family) or design.y.ndim > 1:
        return []
    residuals = record.residuals - np.median(record.residuals)
    distances = _distances(
        residuals, int(np.count_nonzero(np.nan_to_num(record.beta))), 1e-3 * record.model.scale
    )
    if not (far := np.flatnonzero(distances > _FAR)).size:
        return []

    def parts(rows: IntArray | slice) -> FloatArray:
        """Both ways, so that every tau names the same rows."""
        both, weights = np.append(residuals[rows], -residuals[rows]), np.tile(design.total_weights[rows], 2)
        with np.errstate(all="ignore"):
            likelihood = RowLikelihood(family, both, weights, 0.01 * record.model.scale)
            return (likelihood.derivatives(np.zeros(both.size), params)[0] * both).reshape(2, -1).sum(axis=0)

    if parts(far).sum() <= _LEAST_SHARE * parts(slice(None, None, 10)).sum():
        return []  # a tenth of the rows already outweighs them
    # Either share makes the scale half as large again.
    if not (
        outliers := _setting(distances, parts(slice(None)), 5 / 9 if normal_form(family) else 1 / 3)
    ).size:
        return []
    outliers = _culprits(outliers, record, design)
    names = record.labels.index[record.labels.used]
    worst = ", ".join(f"{names[at]} ({design.y[at]:.6g})" for at in outliers[:_NAMED])
    harm = "the variances between groups and the intervals" if design.terms else "the log-likelihood"
    text = (
        f"Outliers: much of the scale is set by {count(outliers.size, 'row')} far from the fit, so do not rely on it, "
        f"or on {harm}. The furthest, by index: {worst}. If these are mistakes or codes, set them to missing; "
        "if the tails are real, use family='flexible'."
    )
    return [Note(text, MixqrWarning)]


def _culprits(outliers: IntArray, record: Record, design: Design) -> IntArray:
    """An effect may follow an outlier and leave the rest of its group far off. Then that row is the one to name."""
    residuals = design.y - design.offset - design.X @ record.beta[~np.isnan(record.beta)]
    distances = _distances(residuals - np.median(residuals), 0, 1e-3 * record.model.scale)
    is_far, is_named = distances > _FAR, np.isin(np.arange(distances.size), outliers)
    for term in design.terms:
        is_affected = np.isin(term.codes, np.intersect1d(term.codes[outliers], term.codes[is_far]))
        is_named[is_affected] = is_far[is_affected]
    named = np.flatnonzero(is_named)
    return named[np.argsort(-distances[named], kind="stable")]


def check_wild_groups(record: Record) -> list[Note]:
    """A group whose rows are all outliers leaves no residuals: its effect takes them up."""
    notes = []
    for term in record.terms if normal_form(record.model.law) else ():
        if term.pattern in ("ar1", "flat"):  # neither has an sd for each effect
            continue
        for at, name in enumerate(term.names):
            effects = term.means[:, at] - np.median(term.means[:, at])
            distances = _distances(effects, 0, 0.5 * np.sqrt(max(np.median(term.covs[:, at, at]), 0)))
            if (outliers := _setting(distances / 2, effects**2, 5 / 9)).size:
                text = (
                    f"Outlying groups: sd({term.group}:{name}) is set by {count(outliers.size, 'group')} far from "
                    "the rest: "
                    f"{listing(record.labels.groups[term.group][outliers], _NAMED)}. Check those rows for mistakes or "
                    "codes for missing; if they are real, try law='laplace'."
                )
                notes.append(Note(text, MixqrWarning))
    return notes


def _distances(centred: FloatArray, fitted: int, least: float) -> FloatArray:
    """In normal standard deviations of the bulk. A fit may pass through `fitted` values, so they do not count."""
    if (free := centred.size - fitted) < _FEWEST:
        return np.zeros(centred.size)
    rank = fitted + int(_BULK * free)
    spread = np.partition(np.abs(centred), rank)[rank] / ndtri((1 + _BULK) / 2)
    return np.abs(centred) / (max(spread, least) or np.inf)


def _setting(distances: FloatArray, parts: FloatArray, share: float) -> IntArray:
    """The far values, furthest first, if they make up that share of the parts; gross ones need only a tenth."""
    for least, enough in ((_GROSS, _LEAST_SHARE), (_FAR, share)):
        far = np.flatnonzero(distances > least)
        if far.size and parts[far].sum() > enough * parts.sum():
            return far[np.argsort(-distances[far], kind="stable")]
    return np.zeros(0, np.intp)


_COLLAPSED = 1e-5  # of the rows' mean scale


def check_row_scales(record: Record, design: Design, factors: FloatArray) -> list[Note]:
    """The record and the design are those of the plain family, and `factors` are proportional to the rows' scales."""
    factors = factors / np.average(factors, weights=design.total_weights)
    if (lost := factors < _COLLAPSED).any():
        first = record.labels.index[record.labels.used][int(lost.argmax())]
        text = (
            f"The scale is nearly zero in {count(int(lost.sum()), 'row')}, the first at index {first}. The model "
            "may pass through them, as when a level in the scale's formula has one row or one value; then the "
            "log-likelihood and the standard errors mean little. Merge such levels, or simplify that formula."
        )
        return [Note(text, MixqrWarning)]
    if design.bounds is not None:
        return []
    evened = replace(record, residuals=record.residuals / factors)
    return check_majority(design, record.model.family) or check_wild_rows(evened, design)
