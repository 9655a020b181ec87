"""Functions of a row's group. A fitted group keeps its value, whichever other new rows come with it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from mixqr._wording import count, listing
from mixqr.formula._columns import as_factor, as_numbers, is_factor, spelt
from mixqr.formula._factors import Categorised, Memory, plain
from mixqr.formula._matching import known_labels, match_combinations
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import weighted_means

_SUMMARIES: dict[str, Any] = {"length": "size"} | {
    name: {"sd": "std"}.get(name, name) for name in ("mean", "median", "min", "max", "sum", "sd", "var")
}


def _ave(x: Any, *groups: Any, FUN: str = "mean", _memory: Memory) -> FloatArray:
    if FUN not in _SUMMARIES:
        raise ValueError(f"FUN is one of {listing(_SUMMARIES)}")
    x = as_numbers(plain(x), "what it averages")
    factors, codes = _grouped(x, groups or [np.zeros(x.size)])
    values = pd.Series(x).groupby(codes).transform(_SUMMARIES[FUN]).to_numpy(float, copy=True)
    return _remembered(values, factors, codes, _memory)


def _group_mean(x: Any, g: Any, *further: Any, _memory: Memory) -> FloatArray | pd.DataFrame:
    columns, names = _columns(x, _memory)
    return _shaped(_means(columns, (g, *further), _memory), names)


def _within(x: Any, g: Any, *further: Any, _memory: Memory) -> FloatArray | pd.DataFrame:
    columns, names = _columns(x, _memory)
    return _shaped(columns - _means(columns, (g, *further), _memory), names)


def _columns(x: Any, memory: Memory) -> tuple[FloatArray, list[str] | None]:
    """One column without a name; or a basis's columns, or the indicators of a factor's levels but the first."""
    x = x.__wrapped__ if isinstance(x, FactorValues) else x
    if isinstance(x, dict | pd.DataFrame):
        return np.column_stack([x[name] for name in x]).astype(float), list(map(str, x))
    if not isinstance(x, Categorised) and np.ndim(x) == 2:
        return np.asarray(x, float), [str(at + 1) for at in range(np.shape(x)[1])]
    values = plain(x)
    if not memory.state and (isinstance(x, Categorised) or is_factor(values)):
        factor = as_factor(values)
        if len(factor.cat.categories) < 2:
            raise ValueError("the factor that it averages has only one level")
        memory.state["levels"] = factor.cat.categories
    if (levels := memory.state.get("levels")) is None:
        return as_numbers(values, "what it averages")[:, None], None
    codes = known_labels(values, levels, "the factor that it averages")[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels))), list(map(spelt, levels[1:]))


def _shaped(columns: FloatArray, names: list[str] | None) -> FloatArray | pd.DataFrame:
    return columns[:, 0] if names is None else pd.DataFrame(columns, columns=names)


def _means(columns: FloatArray, groups: Sequence[Any], memory: Memory) -> FloatArray:
    factors, codes = _grouped(columns, groups)
    weights = np.ones(codes.size) if memory.weights is None else memory.weights
    return _remembered(weighted_means(columns, codes, weights)[codes], factors, codes, memory)


def _grouped(x: FloatArray, groups: Sequence[Any]) -> tuple[list[pd.Series], IntArray]:
    """The grouping factors, and each row's cell among their combinations."""
    factors = [as_factor(plain(group)) for group in groups]
    if not np.isfinite(x).all() or any(len(factor) != len(x) or factor.isna().any() for factor in factors):
        raise ValueError("every row must have a finite value and a group")
    cells = factors[0].groupby([factor.cat.codes for factor in factors]).ngroup()
    return factors, np.asarray(cells, np.intp)


def _remembered(
    values: FloatArray, factors: Sequence[pd.Series], codes: IntArray, memory: Memory
) -> FloatArray:
    """The rows' values, with those that the state has for its own groups. The others join it."""
    first = np.unique(codes, return_index=True)[1]
    labels = [each.cat.categories[each.cat.codes.to_numpy()[first]] for each in factors]
    if "values" not in (state := memory.state):
        state.update(groups=labels, values=values[first])
        return values
    known = match_combinations(factors, state["groups"], ["its group"] * len(factors))
    values[known >= 0] = state["values"][known[known >= 0]]
    if (unseen := int(np.count_nonzero(known < 0))) and memory.weights is not None:  # a history
        is_new = known[first] < 0
        state["groups"] = [old.append(new[is_new]) for old, new in zip(state["groups"], labels, strict=True)]
        state["values"] = np.concatenate([state["values"], values[first[is_new]]])
    elif unseen:
        memory.warn(
            f"was computed from the new rows alone for {count(unseen, 'row')} of groups that the fit has not seen"
        )
    return values


BY_GROUP: dict[str, Callable[..., Any]] = {"ave": _ave, "group_mean": _group_mean, "within": _within}
