"""Random-effects terms turned into group codes, columns and covariance structures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError, FormulaError
from mixqr.formula._columns import as_factor
from mixqr.formula._contrasts import coding_of
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._factors import Categorised
from mixqr.formula._matrices import build_matrix
from mixqr.formula._parse import FLAT, Bar, Term, term_name
from mixqr.model._design import RandomTerm
from mixqr.model._note import Note
from mixqr.numerics._arrays import IntArray
from mixqr.numerics._deferred import Indicators
from mixqr.numerics._structures import (
    MOST_CORRELATED,
    Autoregressive,
    Diagonal,
    Exchangeable,
    Flat,
    Structure,
    Unstructured,
)

MOST_EFFECTS = 400


@dataclass(frozen=True, eq=False)
class Grouping:
    """Row j belongs to the group `labels[codes[j]]`. `parts` holds each group's label in each factor."""

    codes: IntArray
    labels: pd.Index
    parts: tuple[pd.Index, ...]


def build_groupings(bars: Sequence[Bar], evaluator: Evaluator) -> dict[str, Grouping]:
    order_times(bars, evaluator)
    groupings = {}
    for term in dict.fromkeys(bar.grouping for bar in bars):
        grouping = groupings[term_name(term)] = build_grouping(term, evaluator)
        kinds = {bar.structure for bar in bars if bar.grouping == term}
        if len(grouping.labels) < 2 and kinds != {"ar1"}:  # one series has many effects
            raise DataError(
                f"'{term_name(term)}' has only one group ({grouping.labels[0]}) among the rows in use, and "
                + (
                    "the intercept is its effect; remove it"
                    if FLAT in kinds
                    else "a variance needs at least two; remove its random-effects term"
                )
            )
    return groupings


def build_grouping(term: Term, evaluator: Evaluator) -> Grouping:
    first, *others = (factorize(evaluator.labels(factor)) for factor in term)
    codes, labels = first
    parts = [labels]
    for inner_codes, inner in others:
        codes, pairs = factorize(pd.Series(codes * len(inner) + inner_codes))
        outer_at, inner_at = np.divmod(pairs.to_numpy(), len(inner))
        labels = labels.astype(str)[outer_at] + ":" + inner.astype(str)[inner_at]
        parts = [*(part[outer_at] for part in parts), inner[inner_at]]
    return Grouping(codes, labels.rename(term_name(term)), tuple(parts))


def factorize(values: pd.Series) -> tuple[IntArray, pd.Index]:
    if values.dtype.kind == "i":
        ids = values.to_numpy(np.intp)
        low, high = int(ids.min()), int(ids.max())
        if high - low < 2 * ids.size:  # counting is several times as fast as hashing
            seen = np.bincount(ids := ids - low) > 0
            return ids if seen.all() else (np.cumsum(seen) - 1)[ids], pd.Index(np.flatnonzero(seen) + low)
    factor = as_factor(values)
    return np.asarray(factor.cat.codes, np.intp), factor.cat.categories


def build_terms(
    bars: Sequence[Bar], groupings: dict[str, Grouping], evaluator: Evaluator, free_correlations: bool
) -> tuple[RandomTerm, ...]:
    terms: list[RandomTerm] = []
    for bar in bars:
        group = term_name(bar.grouping)
        names, Z, structure = _effects(bar, evaluator, free_correlations)
        codes, n_groups = groupings[group].codes, len(groupings[group].labels)
        term = RandomTerm(group, names, Z, codes, n_groups, bar.correlated, structure)
        earlier = {name for other in terms if other.group == group for name in other.names}
        if twice := [name for name in term.names if name in earlier]:
            if term.is_flat and twice == ["Intercept"]:
                raise FormulaError(
                    f"the intercepts of '{group}' cannot be both random and absorbed; for a random slope beside "
                    f"absorbed ones, write (0 + x|{group})"
                )
            raise FormulaError(
                f"'{group}' has the random effect {listing(twice)} twice; a random-effects term has an intercept "
                f"unless it says otherwise, as in (0 + x|{group})"
            )
        terms.append(term)
    return tuple(terms)


def _effects(
    bar: Bar, evaluator: Evaluator, free_correlations: bool
) -> tuple[tuple[str, ...], Any, Structure | None]:
    """A term's names, columns and structure."""
    if bar.structure == "ar1":
        return build_series(bar, evaluator)
    group, is_free = term_name(bar.grouping), bar.correlated and (free_correlations or bool(bar.structure))
    matrix = build_matrix(bar.effects, evaluator, partial(_check_effects, group, is_free))
    if empty := [name for name, z in zip(matrix.columns, matrix.values.T, strict=True) if not z.any()]:
        raise DataError(
            f"{listing(empty)} is zero in every row, so it can have no random effect by '{group}'"
        )
    return matrix.columns, matrix.values, build_structure(bar, len(matrix.columns))


def _check_effects(group: str, is_free: bool, widths: dict[str, int]) -> None:
    """The memory that a fit takes grows with the fourth power of a group's effects."""
    widest, most = max(widths, key=widths.__getitem__), MOST_CORRELATED if is_free else MOST_EFFECTS
    # Beside the intercept a factor loses a level, so only what is sure to be there counts.
    if (total := max(widths[widest], sum(widths.values()) - len(widths))) > most:
        raise DataError(
            f"each group of '{group}' would have {total:,} random effects or more, {widths[widest]:,} of them from "
            f"'{widest}'; the limits are {MOST_CORRELATED} correlated effects, and {MOST_EFFECTS} with ||. "
            f"A measurement takes one slope, without C() or factor(), as in (x|{group}); "
            f"for an effect of each level of a factor f, write (1|{group}:f)"
        )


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
