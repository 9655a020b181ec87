"""Row and group weights, however they were given, as one number for each row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, FormulaError
from mixqr.formula._columns import as_numbers
from mixqr.formula._grouping import Grouping
from mixqr.formula._table import Table
from mixqr.numerics._arrays import FloatArray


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
