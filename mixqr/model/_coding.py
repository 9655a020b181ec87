"""What a formula learnt from the rows that it was fitted to: all that is needed to code new ones alike."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mixqr.errors import MixqrError
from mixqr.numerics._arrays import FloatArray

if TYPE_CHECKING:
    import pandas as pd


class OwnFunctions(dict[str, Callable[..., Any] | None]):
    """The caller's functions that a formula calls. One that cannot be pickled, such as a lambda, becomes None."""

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFunctions, ({name: _if_picklable(function) for name, function in self.items()},)


def _if_picklable(function: Callable[..., Any] | None) -> Callable[..., Any] | None:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return function


@dataclass(frozen=True, eq=False)
class Coding:
    """`names` are the table's columns, of which `.` leaves out the `reserved`; `numeric` ones held numbers.

    `states` belong to calls such as `scale(x)` and `levels` to factors, each under its text. `group_parts` gives,
    for a grouping such as `a:b`, each group's label in each factor. `terms` maps the columns of X to their terms.
    A row x is estimable if no entry of `x @ aliases` exceeds 1. `pooled` are those of the caller's `functions`
    whose value for a row depends on the other rows.

    `weights` is the column of the rows' weights, and `group_weights` are those of the groups'.
    If the response `has_trials`, they are its second column or the rows' weights.
    One with two levels has the `response_levels` that count as 0 and 1. A transform of one column has that
    column's least and greatest values as `response_ends`.

    Only a loaded fit may have `group_fits`, the regression of the groups' fits of X on a row's X, or lack its groups.
    """

    names: tuple[str, ...]
    reserved: tuple[str, ...]
    numeric: tuple[str, ...]
    states: Mapping[str, dict[str, Any]]
    levels: Mapping[str, pd.Index]
    group_parts: Mapping[str, tuple[pd.Index, ...]]
    terms: Mapping[str, str]
    aliases: FloatArray
    functions: OwnFunctions = field(default_factory=OwnFunctions)
    pooled: tuple[str, ...] = ()
    group_fits: FloatArray | None = None
    has_groups: bool = True
    weights: str | None = None
    has_trials: bool = False
    response_levels: pd.Index | None = None
    response_ends: FloatArray | None = None
    group_weights: tuple[str, ...] = ()

    def require_groups(self, purpose: str) -> None:
        if not self.has_groups:
            raise MixqrError(
                f"{purpose} needs the fitted groups, and this fit was saved with groups=False, "
                "or made from a Dask frame that was too large to collect"
            )

    @property
    def text_columns(self) -> list[str]:
        """The columns in which a file's `007` is to stay a label."""
        return [name for name in self.names if name not in self.numeric]
