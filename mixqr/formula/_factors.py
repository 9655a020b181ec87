"""R's functions that make, read or compare factors. Those with a `_memory` code new rows as the fitted ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.formula._columns import as_factor, as_numbers, has_numerals, is_factor, numerals, spelt
from mixqr.formula._contrasts import CONTRASTS, chosen_contrasts
from mixqr.formula._matching import known_labels, match_labels
from mixqr.numerics._arrays import FloatArray

_MOST_INTERVALS = 100_000
_TRUTH = {"TRUE": 1, "true": 1, "True": 1, "T": 1, "FALSE": 0, "false": 0, "False": 0, "F": 0}


@dataclass(frozen=True)
class Categorised:
    """Values marked as categorical, with the contrasts to code them by. Some of their levels may be unused.

    If `is_arranged`, the formula itself gave the order of the levels.
    """

    values: pd.Series
    contrasts: object = None
    is_arranged: bool = False


@dataclass(frozen=True)
class Memory:
    """What one call learnt from the fitted rows, and its way to warn about new ones.

    Only rows to learn from have `weights`: the fitted ones, and a history.
    """

    state: dict[str, Any]
    warn: Callable[[str], None]
    weights: FloatArray | None = None


def plain(values: Any) -> pd.Series:
    return values.values if isinstance(values, Categorised) else pd.Series(values)


def listed(items: Any) -> list[Any]:
    """To R, one value is a list of one."""
    if isinstance(items, pd.Series | Categorised):
        raise TypeError("a column stands where a list such as c(1, 2) belongs")
    return list(items) if isinstance(items, list) else np.ravel(items).tolist()


def level_named(written: object, levels: pd.Index) -> object:
    """The level as the data hold it, if they do. To R, the levels 2 and '2' are one."""
    if written in levels:
        return levels[levels.get_indexer(pd.Index([written]))[0]] if isinstance(written, float) else written
    return next((level for level in levels if spelt(level) == spelt(written)), written)


def _from_codes(codes: Any, levels: Any, ordered: bool | None = False) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), ordered))


def _arranged(values: Any, levels: Any = None) -> Categorised:
    factor = as_factor(plain(values))
    if levels is None:
        return Categorised(factor, is_arranged=isinstance(values, Categorised) and values.is_arranged)
    levels = [level_named(level, factor.cat.categories) for level in listed(levels)]
    if unlisted := [level for level in factor.cat.categories if level not in levels]:
        raise ValueError(f"levels leaves out {listing(unlisted)}")
    if len(places := {level: at for at, level in enumerate(levels)}) < len(levels):
        raise ValueError("levels names a level twice")
    codes = np.array([*(places[level] for level in factor.cat.categories), -1])[factor.cat.codes]
    return Categorised(_from_codes(codes, levels, factor.cat.ordered), is_arranged=True)


def _with_contrasts(
    values: Any, contrasts: object = None, *, levels: Any = None, base: Any = None
) -> Categorised:
    return replace(_arranged(values, levels), contrasts=chosen_contrasts(contrasts, base))


def _factor(
    values: Any, levels: Any = None, labels: Any = None, *, ordered: bool | None = None, _memory: Memory
) -> Categorised:
    factor = _arranged(values, levels)
    if labels is not None:
        known = _memory.state.setdefault("levels", factor.values.cat.categories)
        if len(labels := listed(labels)) != len(known):
            raise ValueError(f"it has {count(len(labels), 'label')} for the levels {listing(known)}")
        merged, names = pd.factorize(pd.Index(list(map(spelt, labels))))
        codes = np.append(merged, -1)[known_labels(factor.values, known, "the factor")]
        factor = Categorised(_from_codes(codes, names, factor.values.cat.ordered), is_arranged=True)
    if ordered is None:
        return factor
    return _as_ordered(factor) if ordered else replace(factor, values=factor.values.cat.as_unordered())


def _as_ordered(factor: Categorised) -> Categorised:
    return replace(factor, values=factor.values.cat.as_ordered(), contrasts=CONTRASTS["Poly"]())


def _ordered(values: Any, levels: Any = None, labels: Any = None, *, _memory: Memory) -> Categorised:
    return _factor(values, levels, labels, ordered=True, _memory=_memory)


def _as_factor(values: Any, levels: Any = None) -> Categorised:
    """Unlike `factor`, it keeps the levels that are not in use."""
    factor = _arranged(values, levels)
    is_declared = levels is None and isinstance(plain(values).dtype, pd.CategoricalDtype)
    return replace(factor, values=plain(values)) if is_declared else factor


def _relevel(values: Any, ref: object) -> Categorised:
    levels = _arranged(values).values.cat.categories
    if isinstance(ref, int) and not isinstance(ref, bool) and 1 <= ref <= len(levels):  # to R, a position
        named, placed = level_named(ref, levels), levels[ref - 1]
        if named in levels and named != placed:
            raise ValueError(f"{ref} may be a label or, as in R, a position; write '{named}' or '{placed}'")
        ref = placed
    if (ref := level_named(ref, levels)) not in levels:
        raise ValueError(f"{ref!r} is not among the levels, which are {listing(levels)}")
    factor = _arranged(values, [ref, *(level for level in levels if level != ref)])
    return replace(factor, values=factor.values.cat.as_unordered())


def _cut(
    x: Any, breaks: Any, labels: Any = None, *, right: bool = True, _memory: Memory, **options: Any
) -> Categorised | FloatArray:
    if unknown := set(options) - {"include.lowest", "dig.lab", "ordered_result"}:
        raise TypeError(f"it has no option {listing(sorted(unknown))}")
    x, is_closed = as_numbers(plain(x), "what it cuts"), bool(options.get("include.lowest"))
    if "breaks" not in _memory.state:
        _memory.state["breaks"] = _breaks(x, np.array(listed(breaks), float))
    edges = _memory.state["breaks"]
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if is_closed:
        codes[x == edges[0 if right else -1]] = 0 if right else edges.size - 2
    names = _interval_names(edges, right, is_closed, int(options.get("dig.lab", 3)))
    if (outside := (codes < 0) | (codes >= len(names))).any():
        advice = (
            "set include.lowest=TRUE"
            if np.isin(x[outside], edges).all()
            else "give wider breaks, such as Inf"
        )
        raise ValueError(
            f"its intervals, from {names[0]} to {names[-1]}, leave out {count(int(outside.sum()), 'value')}, "
            f"such as {x[outside][0]:g}; {advice}"
        )
    if labels is False:
        return codes + 1.0
    if labels is not None and len(labels := list(map(spelt, listed(labels)))) != len(names):
        raise ValueError(f"it has {count(len(labels), 'label')} for {count(len(names), 'interval')}")
    merged, levels = pd.factorize(pd.Index(labels or names))
    factor = Categorised(_from_codes(merged[codes], levels), is_arranged=True)
    return _as_ordered(factor) if options.get("ordered_result") else factor


def _breaks(x: FloatArray, given: FloatArray) -> FloatArray:
    """One number is that of equal intervals, whose ends R moves out by a thousandth of the range."""
    if given.size != 1:
        if not (np.diff(edges := np.sort(given)) > 0).all() or not given.size:
            raise ValueError("its breaks must all differ")
        return edges
    if not 2 <= given[0] <= _MOST_INTERVALS:
        raise ValueError(
            f"breaks is a number of intervals from 2 to {_MOST_INTERVALS:,}, or a list such as c(0, 5, 10)"
        )
    if not np.isfinite(x).all() or x.min() == x.max():
        raise ValueError("what it cuts must be finite in every row, and must vary")
    edges = np.linspace(x.min(), x.max(), int(given[0]) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    return edges


def _interval_names(edges: FloatArray, right: bool, is_closed: bool, fewest: int) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    for digits in range(min(fewest, 17), 18):
        ends = [f"{edge + 0:.{digits}g}".replace("-inf", "-Inf").replace("inf", " Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    last = len(ends) - 2
    return [
        f"{'(' if right and not (is_closed and at == 0) else '['}{ends[at]},{ends[at + 1]}"
        f"{']' if right or (is_closed and at == last) else ')'}"
        for at in range(last + 1)
    ]


def _interaction(
    *factors: Any, sep: str = ".", drop: bool = False, _memory: Memory, **options: Any
) -> Categorised:
    """The levels that occur, with the first factor varying fastest unless `lex.order`."""
    if unknown := set(options) - {"lex.order"}:
        raise TypeError(f"it has no option {listing(sorted(unknown))}")
    given = [as_factor(plain(factor)) for factor in factors]
    if not given or any(len(factor) != len(given[0]) or factor.isna().any() for factor in given):
        raise ValueError("each of its arguments must give every row a label")
    codes, names = [], []
    for factor, known in zip(
        given, _memory.state.setdefault("levels", [factor.cat.categories for factor in given]), strict=True
    ):
        levels = factor.cat.categories
        places = match_labels(pd.Series(levels), known, "its argument")
        codes.append(factor.cat.codes.to_numpy(np.intp))
        names.append(
            [spelt(level if at < 0 else known[at]) for level, at in zip(levels, places, strict=True)]
        )
    slowest_first = slice(None, None, 1 if options.get("lex.order") else -1)
    cells, inverse = np.unique(np.column_stack(codes)[:, slowest_first], axis=0, return_inverse=True)
    labels = pd.Index(
        [sep.join(part[at] for part, at in zip(names, cell[slowest_first], strict=True)) for cell in cells]
    )
    if not labels.is_unique:
        raise ValueError(
            f"two of its levels are both spelt '{labels[labels.duplicated()][0]}'; give another sep="
        )
    return Categorised(_from_codes(inverse.ravel(), labels), is_arranged=True)


def _dummy(values: Any, levelsToKeep: Any = None, *, _memory: Memory) -> FloatArray | pd.DataFrame:
    """lme4's indicators: of the levels given, or else of all but the first."""
    factor = as_factor(plain(values))
    levels = _memory.state.setdefault("levels", factor.cat.categories)
    kept = (
        list(levels[1:])
        if levelsToKeep is None
        else [level_named(each, levels) for each in listed(levelsToKeep)]
    )
    if not kept or any(level not in levels for level in kept):
        raise ValueError(f"it takes one or more of the levels, which are {listing(levels)}")
    codes = known_labels(factor, levels, "the factor")
    columns = {level: np.where(codes < 0, np.nan, codes == levels.get_loc(level)) for level in kept}
    return columns[kept[0]] if len(columns) == 1 else pd.DataFrame(columns)


def _as_character(values: Any) -> pd.Series:
    factor = as_factor(plain(values))
    return pd.Series(np.array([*map(spelt, factor.cat.categories), None], object)[factor.cat.codes])


def _as_logical(values: Any) -> Any:
    if is_factor(values := plain(values)):
        values = _as_character(values).map(lambda word: _TRUTH.get(word, word))
    numbers = as_numbers(values, "its argument")
    return numbers if np.isnan(numbers).any() else numbers != 0


ON_FACTORS: dict[str, Callable[..., Any]] = {
    "C": _with_contrasts,
    "as.factor": _as_factor,
    "droplevels": lambda values: _arranged(values),
    "relevel": _relevel,
    "as.character": _as_character,
    "as.logical": _as_logical,
}
WITH_MEMORY: dict[str, Callable[..., Any]] = {
    "factor": _factor,
    "ordered": _ordered,
    "as.ordered": _ordered,
    "cut": _cut,
    "interaction": _interaction,
    "dummy": _dummy,
}


def positions(values: pd.Series, levels: pd.Index, described: str) -> FloatArray:
    """Each value's place among the levels, from 0, with NaN for a missing value."""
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
