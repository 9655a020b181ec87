"""What kind of weights a design has: survey weights are rewritten here, once, for every family and engine."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mixqr.errors import DataError, MixqrWarning
from mixqr.model._design import Design, RandomTerm
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray

WEIGHT_TYPES = ("auto", "frequency", "sampling")
_LEAST_COUNT = 3  # a table of counts has some row that is this rare

SAMPLED = Note(
    "With sampling weights the log-likelihood is a pseudo-likelihood: compare models by wald, not by AIC or BIC."
)


def are_sampled(weight_type: str, given: Sequence[FloatArray]) -> bool:
    """Whether these weights of rows and groups are a survey's. With "auto" their values decide, if they can."""
    if weight_type != "auto":
        return weight_type == "sampling"
    if not all(map(_are_whole, given)):
        return True
    if (least := max((each.min() for each in given), default=1)) > _LEAST_COUNT:
        raise DataError(
            f"the weights are whole numbers from {least:,.0f} up, so they may be counts or a survey's weights, and the "
            "standard errors depend on which. Set weight_type='frequency' if each row stands for that many observed "
            "rows, or weight_type='sampling' if they are inverse probabilities of selection"
        )
    return False


def doubts_on_counts(weights: FloatArray) -> list[Note]:
    """A warning, if row weights that are to count rows are not whole. Near a mean of 1, only a note."""
    if _are_whole(weights):
        return []
    size = f"{mean:,.0f}" if 100 <= (mean := float(weights.mean())) < 1e15 else f"{mean:.3g}"
    text = (
        f"The weights are not whole numbers, and average {size}. "
        "Each is taken as a number of equal rows, so their size moves the variances and the log-likelihood. "
        "If they are survey or inverse-probability weights, set weight_type to 'sampling'."
    )
    return [Note(text, None if 0.5 <= mean <= 3 else MixqrWarning)]


def _are_whole(weights: FloatArray) -> bool:
    return np.allclose(weights, np.rint(weights), rtol=1e-12, atol=0)


def as_sampled(design: Design, given: Mapping[str, FloatArray]) -> Design:
    """The design with weights of mean 1 among the rows of each group, and among the groups at each level.

    A group's own weight is the one `given` for its factor, or else the mean of the weights just inside it.
    """
    outer = design.outermost
    inner = [terms[0] for terms in design.factors if outer is None or terms[0].group != outer.group]
    chain = [] if outer is None else [*inner, outer] if design.is_nested else [outer]

    # Outward: each unit's share beside the others in its group, by row.
    weights, codes, shares = design.weights, np.arange(design.weights.size), []
    for term in chain:
        parents = np.empty(weights.size, np.intp)
        parents[codes] = term.codes
        weights = weights / weights.max()
        means = _means(weights, parents)
        shares.append((weights / means[parents])[codes])
        weights, codes = given.get(term.group, means), term.codes
    top = _with_mean_one(weights)
    if outer is None:
        return _weighted(design, top, None, {t.group: _with_mean_one(_means(top, t.codes)) for t in inner})

    # Inward: a unit counts by its own share and by those of the inner groups around it.
    by_row, *by_level = np.cumprod(shares[::-1], axis=0)[::-1]
    if design.is_nested:
        of_groups = {term.group: _means(each, term.codes) for term, each in zip(inner, by_level, strict=True)}
    else:
        of_groups = {term.group: _with_mean_one(_means(by_row, term.codes)) for term in inner}
    return _weighted(design, by_row, top, of_groups)


def _weighted(
    design: Design, rows: FloatArray, outer: FloatArray | None, inner: Mapping[str, FloatArray]
) -> Design:
    def weighted(term: RandomTerm) -> RandomTerm:
        return replace(term, weights=_unless_ones(inner.get(term.group)))

    terms = tuple(map(weighted, design.terms))
    return replace(design, weights=rows, terms=terms, group_weights=_unless_ones(outer), is_sampled=True)


def _means(values: FloatArray, codes: IntArray) -> FloatArray:
    return np.bincount(codes, values) / np.bincount(codes)


def _with_mean_one(weights: FloatArray) -> FloatArray:
    weights = weights / weights.max()  # their sum may overflow
    return weights / weights.mean()


def _unless_ones(weights: FloatArray | None) -> FloatArray | None:
    return None if weights is None or np.allclose(weights, 1, rtol=1e-12, atol=0) else weights
