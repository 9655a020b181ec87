"""What follows from the groups' leverages: degrees of freedom, and the variance that a jackknife cannot see.

Everything is in coordinates in which the curvature in beta is the identity. `loadings` (p, p) lead from those to the
caller's coefficients.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import MixqrWarning
from mixqr.inference._one_step import Jackknife, Leverages
from mixqr.model._design import Clustering
from mixqr.model._freedom import Freedom
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_products, group_starts, group_sums

_MOST_KEPT, _MOST_FORMED = 20_000, 300_000  # floats in a `Freedom`'s parts, after and before they are reduced
_FEW_DF = 2


def satterthwaite(
    ways: Sequence[tuple[Jackknife, FloatArray]],
    total: FloatArray,
    loadings: FloatArray,
    with_lone: bool = False,
) -> Freedom:
    """Bell and McCaffrey's degrees of freedom, for a covariance `total` that is estimated from each way's groups.

    A way's own part in it is `S S`, for the symmetric S that comes with it. A group with the share a of a variance
    adds `a^2 / (1 - a)` to the variance of its estimate: that is Welch's formula for the means of cells.
    `with_lone` says that the total includes the `lone_steps`, which all the groups estimate.
    """
    p, parts = len(loadings), []
    squares = np.zeros(p)
    is_small = sum(np.unique(found.heavy.groups).size + 1 for found, _ in ways) * p**2 <= _MOST_FORMED
    for found, S in ways:
        groups, shares, directions = found.heavy
        counts, starts = found.counts[groups], _starts(groups)
        light = np.eye(p) - _summed(found.lone, not with_lone) - _summed(found.heavy, counts)
        light = S @ light @ S / np.sqrt(max(found.groups - 1, 1))
        weights = shares * np.sqrt(counts / (1 - np.minimum(shares, 0.5)))
        squares += np.sum(loadings @ light * loadings, axis=1) ** 2
        squares += np.sum(group_sums(starts, (directions @ (loadings @ S).T) ** 2, weights) ** 2, axis=0)
        if is_small:
            turned = directions @ S
            parts += [group_products(starts, turned, turned, weights), light[None]]
    total = loadings @ total @ loadings.T
    df = np.divide(np.diag(total) ** 2, squares, out=np.full(p, np.inf), where=squares > 0)
    return reduced_freedom(df, total, np.concatenate(parts), loadings) if is_small else Freedom(df)


def reduced_freedom(df: FloatArray, total: FloatArray, parts: FloatArray, loadings: FloatArray) -> Freedom:
    """`df` and `total` are of the caller's coefficients, and the `parts` are not yet."""
    if (reduced := _principal(parts)).size > _MOST_KEPT:
        return Freedom(df)
    return Freedom(df, total, loadings @ reduced @ loadings.T)


def _starts(groups: IntArray) -> IntArray:
    seen, codes = np.unique(groups, return_inverse=True)
    return group_starts(codes, seen.size)


def _summed(leverages: Leverages, counts: FloatArray | float) -> FloatArray:
    return (leverages.directions.T * (counts * leverages.shares)) @ leverages.directions


def _principal(parts: FloatArray) -> FloatArray:
    """The fewest matrices with the same sum of squared quadratic forms."""
    flat = parts.reshape(len(parts), -1)
    if len(flat) > flat.shape[1]:
        values, vectors = np.linalg.eigh(flat.T @ flat)
        kept = (vectors * np.sqrt(np.abs(values))).T
    else:
        values, vectors = np.linalg.eigh(flat @ flat.T)
        kept = vectors.T @ flat
    kept = kept[values > 1e-9 * values.max(initial=0)]
    return kept.reshape(len(kept), *parts.shape[1:])


def seen_information(found: Jackknife) -> FloatArray:
    """The information that does not rest on single groups. A trace of the rest keeps rounding out of the ratios."""
    return (1 + 1e-8) * np.eye(found.lone.directions.shape[1]) - _summed(found.lone, 1.0)


def lone_steps(found: Jackknife, steps: FloatArray, loadings: FloatArray) -> FloatArray:
    """Rows whose products are the variance in the directions that rest on one group. `steps` are the jackknife's.

    It is the model's, times the ratio of sandwich to model in what the other groups add to the same coefficients. So
    one treated group is taken to vary as much as its controls do, as by Conley and Taber (2011).
    """
    groups, held, directions = found.lone
    if not groups.size:
        return directions
    units = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    shares = group_sums(_starts(groups), (directions @ units.T) ** 2, held)
    seen, variances = 1 - shares.sum(axis=0), np.sum((steps @ units.T) ** 2, axis=0)
    usual = np.sum(steps**2) / (len(units) - groups.size) if len(units) > groups.size else 1.0
    ratios = np.divide(variances, seen, out=np.full(seen.size, usual), where=seen > 1e-6)
    by_group = shares**2 @ ratios / np.sum(shares**2, axis=1)
    return directions * np.sqrt(held * np.repeat(by_group, np.diff(_starts(groups))))[:, None]


def leverage_notes(
    found: Jackknife,
    way: Clustering,
    df: FloatArray,
    loadings: FloatArray,
    columns: Sequence[str],
    labels: Mapping[str, Sequence[object]],
) -> list[Note]:
    """On coefficients that rest on very few of this way's groups. `df` are theirs, and `labels` name the groups."""
    units = (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)).T
    names, notes = np.array(columns, object), []

    moves = np.abs(found.lone.directions @ units)
    if (is_lone := (moves > 0.5 * moves.max(axis=1, keepdims=True, initial=0)).any(axis=0)).any():
        text = (
            f"One group of '{way.name}' alone determines {listing(names[is_lone])}, so the standard error assumes "
            "that this group varies as much as the others do."
        )
        notes.append(Note(text, MixqrWarning))

    groups, shares, directions = found.heavy
    if not (is_ruled := (df < min(_FEW_DF, found.groups / 3)) & ~is_lone).any() or not groups.size:
        return notes
    shares = group_sums(_starts(groups), (directions @ units) ** 2, shares)
    if (is_ruled := is_ruled & (shares.max(axis=0) > 1 / (_FEW_DF + 1))).any():
        ruling = np.unique(groups)[(shares[:, is_ruled] > shares[:, is_ruled].max(axis=0) / 2).any(axis=1)]
        rows = f"with {count(int(np.isin(way.codes, ruling).sum()), 'row')} of {way.codes.size:,}"
        known = labels.get(way.name)
        which = rows if known is None else f"{listing((known[at] for at in ruling), 3)}, {rows}"
        text = (
            f"Most of what is known of {listing(names[is_ruled])} comes from "
            f"{'one group' if ruling.size == 1 else count(ruling.size, 'group')} of '{way.name}' ({which}), "
            f"so the interval has fewer than {_FEW_DF} degrees of freedom and is wide. "
            "If all groups vary alike, se='model' gives a shorter one."
        )
        notes.append(Note(text))
    return notes
