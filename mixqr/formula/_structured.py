"""The covariance structure that a bar term asks for, as in `ar1(0 + visit|id)`."""

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError, FormulaError
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._matrices import Matrix
from mixqr.formula._parse import Bar, term_name
from mixqr.model._note import Note
from mixqr.numerics._patterns import Autoregressive, Exchangeable
from mixqr.numerics._structures import Diagonal, Structure


def build_structure(bar: Bar, matrix: Matrix, evaluator: Evaluator) -> Structure | None:
    """None if the term takes the model's."""
    size = len(matrix.columns)
    if bar.structure == "ar1":
        return Autoregressive(size, _times(bar, matrix, evaluator))
    if bar.structure == "cs" and size > 1:
        return Exchangeable(size)
    return Diagonal(size) if bar.structure else None


def _times(bar: Bar, matrix: Matrix, evaluator: Evaluator) -> tuple[int, ...]:
    """Each level is one step after the last. A declared level that no row has still takes its step."""
    group, factors = term_name(bar.grouping), [factor for term in bar.effects for factor in term]
    levels = evaluator.levels.get(factors[0].label) if len(factors) == len(bar.effects) == 1 else None
    if levels is None:
        name = factors[0].label if len(factors) == 1 else "visit"
        name = name if name in evaluator.levels else f"factor({name})"
        raise FormulaError(f"ar1() takes one factor of times and no intercept; write ar1(0 + {name}|{group})")
    if len(matrix.columns) < 2:
        raise DataError(f"ar1() needs at least two times, and '{factors[0].label}' has one")
    labels = evaluator.labels(factors[0])
    declared = labels.cat.categories if isinstance(labels.dtype, pd.CategoricalDtype) else levels
    places = declared.get_indexer(levels)
    if places.min() < 0 or (np.diff(places) < 1).any():
        declared, places = levels, np.arange(len(levels))
    if not _is_even(declared[places[0] : places[-1] + 1], evaluator.is_arranged(factors[0])):
        evaluator.notes.append(
            Note(
                f"ar1() takes the levels of '{factors[0].label}' as equal steps in time, in this order: "
                f"{listing(map(str, levels), 12)}. To reorder them or to leave gaps, list every step in "
                "factor(..., levels=)."
            )
        )
    evaluator.states[f"steps of {factors[0].label}"] = {"declared": declared, "places": places}
    return tuple(map(int, (places - places[0]) // np.gcd.reduce(np.diff(places))))


def _is_even(levels: pd.Index, is_arranged: bool) -> bool:
    """Whether the levels are evenly spaced numbers, or else labels that the caller put in order."""
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
    if numbers.isna().any():
        return is_arranged
    steps = np.diff(numbers.to_numpy(float))
    return bool(np.allclose(steps, steps[0], atol=0))
