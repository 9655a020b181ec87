"""`s(x)`: cubic B-splines on evenly spaced knots, with a penalty on their coefficients' second differences.

The basis is turned so that the penalty is a plain sum of squares. A straight line comes first, and then columns that
are orthogonal over the fitted rows, the smoothest first (Demmler and Reinsch, 1975).
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.formula._columns import as_factor, as_numbers, is_factor
from mixqr.formula._factors import Categorised, Memory, plain
from mixqr.formula._matching import known_labels
from mixqr.numerics._arrays import FloatArray

FEWEST_VALUES = 4
_USUAL_SIZE, _LARGEST_SIZE, _MOST_COLUMNS = 20, 200, 1000
_MARGIN = 1e-3  # of the range, by which the knots reach past it, as in mgcv
_SLACK = 0.05  # of the range, by which a row may lie past its own level's without a warning
_OPTIONS = "k, by, bs, period, increasing and decreasing"
_OTHER_BASES = {
    "re": "for a random effect, write a random-effects term such as (1|id) or (0 + x|id)",
    "fs sz": "for a curve in each of a few groups write f + s(x, by=f), and in each of many s(x) + (ns(x, df=2)|id)",
    "mpi": "write s(x, increasing=TRUE)",
    "mpd": "write s(x, decreasing=TRUE)",
    "cs ts": "write s(x), which can shrink to a straight line but not to nothing",
}
_OTHER_OPTIONS = {
    "fx sp df": "the smoothness is estimated; for a curve with fixed degrees of freedom, write ns(x, df=4)",
    "m": "the splines are cubic and the penalty is on second differences; leave m out",
    "id": "each smooth has its own smoothness; leave id out",
    "pc": "a smooth is centred on the fitted rows; leave pc out, and compare values with estimates(at=...)",
    "knots": "the knots are evenly spaced; write k= for their number, period= for a cycle, or ns(x, knots=...)",
}


def smooth(*variables: Any, _memory: Memory, **options: Any) -> dict[str, FloatArray]:
    """The columns. Before the first call, the memory may say what other terms already hold (see `_smooths`)."""
    state, by = _memory.state, options.pop("by", None)
    if is_new := "map" not in state:
        state |= _read(variables, options)
    x = _numbers(variables[0], "its variable")
    if is_new:
        _learn(state, x, by, "k" in options)
    elif not state["cyclic"]:
        _warn_outside(_memory, x, state["low"], state["high"], " in a straight line")
    columns = curve_columns(state, x)
    if "levels" not in state:
        columns = columns if by is None else columns * (_numbers(by, "by") / state["unit"])[:, None]
        return {str(at): column for at, column in enumerate(columns.T, 1)}
    codes = known_labels(plain(by), state["levels"], "the by of s()")
    if is_new:
        ends = pd.Series(x).groupby(codes).agg(["min", "max"])
        state["level_ends"] = ends.reindex(range(len(state["levels"]))).to_numpy()
    elif not state["cyclic"]:
        is_inside, slack = (state["low"] <= x) & (x <= state["high"]), _SLACK * (state["high"] - state["low"])
        for code, (low, high) in enumerate(state.get("level_ends", ())):
            is_far = is_inside & (codes == code) & ((x < low - slack) | (x > high + slack))
            _warn_outside(_memory, x[is_far], low, high, f" at the level '{state['levels'][code]}'")
    return {
        f"{level}][{at}": np.where(codes < 0, np.nan, column * (codes == code))
        for code, level in list(enumerate(state["levels"]))[state["skipped"] :]
        for at, column in enumerate(columns.T, 1)
    }


def _warn_outside(memory: Memory, x: FloatArray, low: float, high: float, how: str) -> None:
    if outside := int(np.count_nonzero((x < low) | (x > high))):
        memory.warn(
            f"was fitted from {low:g} to {high:g}, and is extrapolated{how} for {count(outside, 'row')}"
        )


def curve_columns(state: Mapping[str, Any], x: FloatArray) -> FloatArray:
    return _splines(state, x) @ state["map"]


def _read(variables: tuple[Any, ...], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked."""
    for name in options:
        if name not in _OPTIONS.replace(" and", ",").split(", "):
            raise TypeError(
                f"s() has no option '{name}'; {_hint(name, _OTHER_OPTIONS, f'it has {_OPTIONS}')}"
            )
    if not isinstance(basis := options.get("bs", "ps"), str) or basis not in ("ps", "cc", "cp"):
        usual = "leave bs out for a penalised cubic spline, or write bs='cc' for a cyclic one"
        raise ValueError(f"s() has no such basis; {_hint(str(basis), _OTHER_BASES, usual)}")
    if len(variables) != 1 or np.ndim(variables[0]) > 1:
        if len(variables) == 2 and isinstance(variables[1], Real):
            raise TypeError(f"the size of the basis needs its name, as in s(x, k={variables[1]})")
        raise TypeError(
            "s() takes one variable; write s(x) + s(z), or s(x, by=z) for an effect of z that varies with x"
        )
    if _is_factor(variables[0]):
        raise TypeError(
            "s() needs numbers, and this is a factor; write f for a coefficient for each level, (1|f) for a random "
            "effect, f + s(x, by=f) for a curve in each level, or s(as.numeric(f)) if its labels are numbers"
        )
    size, period = options.get("k", _USUAL_SIZE), options.get("period")
    if np.ndim(size) or size not in range(FEWEST_VALUES, _LARGEST_SIZE + 1):
        raise ValueError(
            f"k is a whole number from {FEWEST_VALUES} to {_LARGEST_SIZE}; left out, it is {_USUAL_SIZE}"
        )
    signs = [options.get(name, False) for name in ("increasing", "decreasing")]
    if any(np.ndim(sign) or sign not in (0, 1) for sign in signs) or all(signs):
        raise ValueError("write increasing=TRUE or decreasing=TRUE, or neither")
    if (cyclic := basis != "ps") and any(signs):
        raise ValueError(
            "a cyclic curve comes back to its start, so it cannot be monotone; leave one option out"
        )
    if period is not None and not (cyclic and not np.ndim(period) and _is_positive(period)):
        raise ValueError("period is the length of a cycle, as in s(hour, bs='cc', period=24)")
    direction = int(signs[0]) - int(signs[1])
    return {"size": int(size), "cyclic": cyclic, "period": period and float(period), "direction": direction}


def _is_positive(number: Any) -> bool:
    return not isinstance(number, str) and bool(0 < number < np.inf)


def _hint(name: str, hints: Mapping[str, str], otherwise: str) -> str:
    return next((hint for names, hint in hints.items() if name in names.split()), otherwise)


def _is_factor(values: Any) -> bool:
    return isinstance(values, Categorised) or is_factor(pd.Series(values))


def _numbers(values: Any, described: str) -> FloatArray:
    if np.ndim(values) != 1:
        raise TypeError(f"{described} must be one column")
    if not np.isfinite(numbers := as_numbers(pd.Series(values), f"in s(), {described}")).all():
        raise ValueError(
            f"{described} is infinite or undefined in {count(int(np.sum(~np.isfinite(numbers))), 'row')}"
        )
    return numbers


def _learn(state: dict[str, Any], x: FloatArray, by: Any, is_sized: bool) -> None:
    """The knots, the levels, and the map from the B-splines to the columns."""
    has_common_curve, has_own_term = state.pop("has_common_curve", False), state.pop("has_own_term", False)
    state |= {"low": float(x.min()), "high": float(x.max()), "distinct": _distinct(x, "its variable has")}
    if is_sized and state["size"] > state["distinct"]:
        raise ValueError(
            f"k is {state['size']}, and its variable has only {state['distinct']} distinct values; "
            f"write k={state['distinct']} or less, or leave k out"
        )
    is_centred = True
    if by is not None and _is_factor(by):
        state |= _levels(x, as_factor(plain(by)), state["size"]) | {"skipped": int(has_common_curve)}
    elif by is not None:
        z = _numbers(by, "by")
        _distinct(x[z != 0], "where by is not zero, its variable has")
        state["unit"], is_centred = float(np.sqrt(np.mean(z**2))), has_own_term
    state["map"], state["straight"] = _turned(_splines(state, x), state["cyclic"], is_centred)


def _distinct(x: FloatArray, whose: str) -> int:
    if (distinct := np.unique(x).size) < FEWEST_VALUES:
        raise ValueError(
            f"{whose} only {count(distinct, 'distinct value')}, and a smooth needs {FEWEST_VALUES}; "
            "write x for a straight line, or factor(x) for a coefficient for each value"
        )
    return distinct


def _levels(x: FloatArray, by: pd.Series, size: int) -> dict[str, pd.Index]:
    levels, codes = by.cat.categories, by.cat.codes.to_numpy()
    if len(levels) * size > _MOST_COLUMNS:
        raise ValueError(
            f"{count(len(levels), 'level')} times k is {len(levels) * size:,}, and the limit is {_MOST_COLUMNS:,}; "
            "lower k, or for many groups write s(x) + (ns(x, df=2)|id)"
        )
    if len(levels) < 2:
        raise ValueError(f"by has the one level {listing(levels)}; leave it out")
    for code, level in enumerate(levels):
        _distinct(x[codes == code], f"where by is '{level}', its variable has")
    return {"levels": levels}


def _splines(state: Mapping[str, Any], x: FloatArray) -> FloatArray:
    """The B-splines (rows, size). Past the ends they go on straight, unless they are cyclic."""
    size, low, width = state["size"], state["low"], state["high"] - state["low"]
    if state["cyclic"]:
        cells = size
        place = inside = (x - low) / (state["period"] or width) % 1 * cells
    else:
        cells = size - 3
        place = ((x - low) / width + _MARGIN) / (1 + 2 * _MARGIN) * cells
        inside = np.clip(place, 0, cells)
    cell = np.minimum(inside.astype(np.intp), cells - 1)
    t, beyond, splines, rows = inside - cell, place - inside, np.zeros((x.size, size)), np.arange(x.size)
    for u, outer, inner, away in ((t, 3, 1, beyond), (1 - t, 0, 2, -beyond)):
        splines[rows, (cell + outer) % size] = u * u * (u / 6 + away / 2)
        splines[rows, (cell + inner) % size] = 2 / 3 + u * (u * (u / 2 - 1) + away * (1.5 * u - 2))
    return splines


def _turned(splines: FloatArray, cyclic: bool, is_centred: bool) -> tuple[FloatArray, int]:
    """The map from the columns' coefficients to the B-splines', and the number of columns that go free."""
    n, size = splines.shape
    gram, identity = splines.T @ splines / n, np.eye(size)
    differences = np.diff(np.vstack([identity, identity[:2]]) if cyclic else identity, 2, axis=0)
    free = np.vander(np.linspace(-1, 1, size), 1 if cyclic else 2, increasing=True)
    free = free @ np.linalg.inv(np.linalg.cholesky(free.T @ gram @ free).T)
    bent = np.linalg.svd(differences)
    bent = bent.Vh[: size - free.shape[1]].T / bent.S[: size - free.shape[1]]
    bent -= free @ (free.T @ gram @ bent)
    squares, vectors = np.linalg.eigh(bent.T @ gram @ bent)
    bent = bent @ vectors[:, ::-1] / np.sqrt(squares[-1] if squares[-1] > 1e-12 else 1)
    bent *= np.where(np.cos(np.arange(size) ** 1.5) @ bent < 0, -1, 1)  # whatever signs LAPACK chose
    free = free[:, int(is_centred) :]
    return np.hstack([free, bent]), free.shape[1]


SMOOTHS: dict[str, Callable[..., Any]] = {"s": smooth}
