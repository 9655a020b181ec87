"""Factors compared by the order of their levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.formula._columns import as_numbers, has_numerals, is_factor, numerals
from mixqr.formula._factors import level_named
from mixqr.formula._matching import known_labels
from mixqr.numerics._arrays import FloatArray


def positions(values: pd.Series, levels: pd.Index, described: str) -> FloatArray:
    """Each value's place among the levels, from 0, with NaN for a blank."""
    codes = known_labels(values, levels, described)
    return np.where(codes < 0, np.nan, codes)


def ranks_to_compare(
    sides: Sequence[Any], orders: Sequence[pd.Index | None], names: Sequence[str]
) -> tuple[FloatArray, FloatArray] | None:
    """The two sides of `<` or the like, of which some may have an order of levels. None to compare them as numbers."""
    known = [order for order in orders if order is not None]
    if not known:
        for side, other, name in zip(sides, reversed(sides), names, strict=True):
            is_word = isinstance(other, str) and not has_numerals(pd.Index([other]))
            if is_word and isinstance(side, pd.Series) and is_factor(side):
                raise ValueError(
                    f"the levels of {name} have no order; write ordered({name}, levels=c(...)) to give one"
                )
        return None
    levels, ranks = known[0], []
    is_shared = levels.equals(known[-1])
    for side, order, name in zip(sides, orders, names, strict=True):
        if order is not None and is_shared:
            ranks.append(positions(pd.Series(side), levels, f"'{name}'"))
        elif np.ndim(side) == 0 and (level := level_named(np.asarray(side).item(), levels)) in levels:
            ranks.append(np.asarray(levels.get_loc(level), float))
        elif all(map(_is_numerical, known)) and not isinstance(side, str):
            first, second = (
                as_numbers(each, f"'{text}'") if isinstance(each, pd.Series) else np.asarray(each, float)
                for each, text in zip(sides, names, strict=True)
            )
            return first, second
        elif is_shared:
            raise ValueError(f"{name} is not one of the ordered levels, which are {listing(levels)}")
        else:
            raise ValueError("the two factors do not have the same levels in the same order")
    return ranks[0], ranks[1]


def _is_numerical(levels: pd.Index) -> bool:
    """Whether the levels are numbers in rising order, so that any number has its place among them."""
    return pd.Index(numerals(levels)).is_monotonic_increasing
