"""The weights of rows and groups: reading them, telling their kind, and rescaling a survey's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, FormulaError, MixqrWarning
from mixqr.formula._columns import as_numbers
from mixqr.formula._grouping import Grouping
from mixqr.formula._table import Table
from mixqr.model._design import Design, RandomTerm
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray, IntArray


def row_weights(given: Any, table: Table, argument: str) -> FloatArray:
    """A column or an array as floats, with NaN for blanks."""
    if isinstance(given, str):
        if given not in table.names:
            raise DataError(f"{argument}: there is no column '{given}'; {suggestion(given, table.names)}")
        return _checked(table.column(given), f"the {argument} column '{given}'")
    if (
        isinstance(given, pd.Series)
        and len(given) >= len(table.index)
        and not given.index.equals(table.index)
    ):
        if not (given.index.is_unique and table.index.isin(given.index).all()):
            raise DataError(
                f"the index of {argument} is not that of the data; to go by position, pass an array"
            )
        given = given.reindex(table.index)
    if np.ndim(given) != 1 or len(given) != len(table.index):
        raise DataError(
            f"{argument} must be a column's name, "
            f"or hold one number for each of the {len(table.index):,} rows"
        )
    return _checked(pd.Series(given), argument)


def weight_columns(weights: Any, group_weights: Any, table: Table) -> list[str]:
    """The columns that hold weights."""
    given = list(group_weights.values()) if isinstance(group_weights, Mapping) else [group_weights]
    return [each for each in (weights, *given) if isinstance(each, str) and each in table.names]


def by_factor(given: Any, factors: Sequence[str], table: Table) -> dict[str | None, Any]:
    """`group_weights` for each grouping factor that has some. None stands for the outermost."""
    if given is None:
        return {}
    if not factors:
        raise FormulaError(
            "group_weights needs a random-effects term such as (1|id) to say what the groups are"
        )
    if not isinstance(given, Mapping) or not any(
        (key in factors or value in table.names) if isinstance(value, str) else is_list_like(value)
        for key, value in given.items()
    ):
        return {None: given}
    found: dict[str | None, Any] = {}
    for key, value in given.items():
        # (1|school/class) makes the factor 'school:class', which its last part may name.
        named = [key] if key in factors else [name for name in factors if name.endswith(f":{key}")]
        if len(named) != 1:
            raise DataError(
                f"group_weights: {key!r} is not a grouping factor; {suggestion(str(key), factors)}"
            )
        if named[0] in found:
            raise DataError(f"group_weights names '{named[0]}' more than once")
        found[named[0]] = value
    return found


def is_by_row(given: Any, table: Table) -> bool:
    """Whether group weights are given for each row, rather than for each group."""
    return isinstance(given, str) or (np.ndim(given) == 1 and len(given) == len(table.index))


def spread_group_weights(given: Any, group: str, grouping: Grouping) -> FloatArray:
    """Weights keyed by group, or listed in the groups' sorted order, for each row in use."""
    labels = grouping.labels
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given)
        if not given.index.is_unique:
            raise DataError(
                f"group_weights names {listing(given.index[given.index.duplicated()])} more than once"
            )
        if len(absent := labels[~labels.isin(given.index)]):
            raise DataError(f"group_weights has no weight for {listing(absent)} of '{group}'")
        given = given.reindex(labels)
    elif np.ndim(given) != 1 or len(given) != len(labels):
        raise DataError(
            f"group_weights must be a column's name, a mapping from '{group}' to weight, or hold one number "
            f"for each row or for each of the {len(labels):,} groups in use"
        )
    return _checked(pd.Series(given), "group_weights")[grouping.codes]


def gather_group_weights(by_row: FloatArray, group: str, grouping: Grouping) -> FloatArray:
    """One weight for each group, from rows that must agree."""
    weights = np.empty(len(grouping.labels))
    weights[grouping.codes] = by_row
    if (differs := weights[grouping.codes] != by_row).any():
        raise DataError(
            f"group_weights must be constant within each '{group}', but varies in "
            f"{listing(grouping.labels[np.unique(grouping.codes[differs])], 3)}; "
            "for weights on rows, use weights"
        )
    return weights


def _checked(values: pd.Series, described: str) -> FloatArray:
    weights = as_numbers(values, described)
    for bad, what in ((weights < 0, "negative"), (np.isinf(weights), "infinite")):
        if bad.any():
            raise DataError(
                f"{described} has {count(int(bad.sum()), f'{what} value')}; a weight is 0 or more, and finite"
            )
    return weights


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
