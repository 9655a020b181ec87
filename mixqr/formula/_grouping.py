"""Bar terms turned into group codes and matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError, FormulaError
from mixqr.formula._columns import as_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._matrices import build_matrix
from mixqr.formula._parse import Bar, Term, term_name
from mixqr.formula._structured import build_structure
from mixqr.model._design import RandomTerm
from mixqr.numerics._arrays import IntArray

MOST_EFFECTS, MOST_CORRELATED = 400, 100


@dataclass(frozen=True, eq=False)
class Grouping:
    """Row j belongs to the group `labels[codes[j]]`. `parts` holds each group's label in each factor."""

    codes: IntArray
    labels: pd.Index
    parts: tuple[pd.Index, ...]


def build_groupings(bars: Sequence[Bar], evaluator: Evaluator) -> dict[str, Grouping]:
    groupings = {}
    for term in dict.fromkeys(bar.grouping for bar in bars):
        grouping = groupings[term_name(term)] = _grouping(term, evaluator)
        if len(grouping.labels) < 2:
            raise DataError(
                f"'{term_name(term)}' has only one group ({grouping.labels[0]}) among the rows in use, and a "
                "variance needs at least two; remove its bar term"
            )
    return groupings


def _grouping(term: Term, evaluator: Evaluator) -> Grouping:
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
        is_free = bar.correlated and (free_correlations or bool(bar.structure))
        matrix = build_matrix(bar.effects, evaluator, partial(_check_effects, group, is_free))
        codes, n_groups = groupings[group].codes, len(groupings[group].labels)
        structure = build_structure(bar, matrix, evaluator)
        term = RandomTerm(group, matrix.columns, matrix.values, codes, n_groups, bar.correlated, structure)
        earlier = {name for other in terms if other.group == group for name in other.names}
        if twice := [name for name in term.names if name in earlier]:
            raise FormulaError(
                f"'{group}' has the random effect {listing(twice)} twice; a bar term has an intercept "
                f"unless it says otherwise, as in (0 + x|{group})"
            )
        if empty := [name for name, z in zip(term.names, term.Z.T, strict=True) if not z.any()]:
            raise DataError(
                f"{listing(empty)} is zero in every row, so it can have no random effect by '{group}'"
            )
        terms.append(term)
    return tuple(terms)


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
