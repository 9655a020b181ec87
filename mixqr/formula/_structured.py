"""The covariance structure that a bar term asks for, as in `ar1(0 + visit|id)`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError, FormulaError
from mixqr.formula._contrasts import coding_of
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._factors import Categorised
from mixqr.formula._parse import FLAT, Bar, term_name
from mixqr.model._note import Note
from mixqr.numerics._deferred import Indicators
from mixqr.numerics._patterns import Autoregressive, Exchangeable
from mixqr.numerics._structures import Diagonal, Flat, Structure, Unstructured

_MOST_TIMES = 5000  # a result holds their covariance as a matrix


def build_structure(bar: Bar, size: int) -> Structure | None:
    """None if the term takes the model's."""
    kinds = {"diag": Diagonal, "us": Unstructured, "cs": Exchangeable if size > 1 else Diagonal, FLAT: Flat}
    return kinds[bar.structure](size) if bar.structure else None


def order_times(bars: Sequence[Bar], evaluator: Evaluator) -> None:
    """Labels of times go in their natural order, "V2" before "V10", in every term that has them."""
    for bar in bars:
        if bar.structure in ("ar1", "us"):
            evaluator.in_natural_order.update(factor for term in bar.effects for factor in term)


def build_series(bar: Bar, evaluator: Evaluator) -> tuple[tuple[str, ...], Indicators, Structure]:
    """The names, the columns and the structure of an autoregression."""
    group, factors = term_name(bar.grouping), [factor for term in bar.effects for factor in term]
    value = evaluator.covariate(factors[0])[0] if len(factors) == 1 else None
    if not isinstance(value, Categorised) or len(bar.effects) > 1:
        name = factors[0].label if len(factors) == 1 else "visit"
        name = name if name in evaluator.levels else f"factor({name})"
        raise FormulaError(f"ar1() takes one factor of times and no intercept; write ar1(0 + {name}|{group})")
    levels = value.values.cat.categories
    if not 2 <= len(levels) <= _MOST_TIMES:
        raise DataError(
            f"ar1() takes from 2 to {_MOST_TIMES:,} times, and '{factors[0].label}' has {len(levels):,}"
        )
    names = coding_of(value.contrasts, list(levels), factors[0].label, False)[0]
    Z = Indicators(np.asarray(value.values.cat.codes, np.intp), np.ones(evaluator.size), len(levels))
    return tuple(names), Z, Autoregressive(len(levels), _times(factors[0], levels, evaluator))


def _times(factor: Expression, levels: pd.Index, evaluator: Evaluator) -> tuple[int, ...]:
    """Each level is one step after the last. A declared level that no row has still takes its step."""
    labels = evaluator.labels(factor)
    declared = labels.cat.categories if isinstance(labels.dtype, pd.CategoricalDtype) else levels
    places = declared.get_indexer(levels)
    if places.min() < 0 or (np.diff(places) < 1).any():
        declared, places = levels, np.arange(len(levels))
    if not _is_even(declared[places[0] : places[-1] + 1], evaluator.is_arranged(factor)):
        evaluator.notes.append(
            Note(
                f"ar1() takes the levels of '{factor.label}' as equal steps in time, in this order: "
                f"{listing(map(str, levels), 12)}. To reorder them or to leave gaps, list every step in "
                "factor(..., levels=)."
            )
        )
    evaluator.states[f"steps of {factor.label}"] = {"declared": declared, "places": places}
    return tuple(map(int, (places - places[0]) // np.gcd.reduce(np.diff(places))))


def _is_even(levels: pd.Index, is_arranged: bool) -> bool:
    """Whether the levels are evenly spaced numbers, alone or in one wording, or else in the caller's order."""
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
    if numbers.isna().any():
        parts = pd.Series(levels).astype(str).str.extract(r"^(\D*?)((?:(?<!\w)-)?\d+)(\D*)$")
        if is_arranged or parts.isna().any(axis=None) or parts[[0, 2]].nunique().max() > 1:
            return is_arranged
        numbers = parts[1]
    steps = np.diff(numbers.to_numpy(float))
    return bool(np.allclose(steps, steps[0], atol=0))
