"""Bar terms turned into group codes and matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError, FormulaError
from mixqr.formula._columns import as_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._matrices import build_matrix
from mixqr.formula._parse import FLAT, Bar, Term, term_name
from mixqr.formula._structured import build_series, build_structure, order_times
from mixqr.model._design import RandomTerm
from mixqr.numerics._arrays import IntArray
from mixqr.numerics._structures import MOST_CORRELATED, Structure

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
                    else "a variance needs at least two; remove its bar term"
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
                f"'{group}' has the random effect {listing(twice)} twice; a bar term has an intercept "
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
