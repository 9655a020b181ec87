"""The functions that a formula may call."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor, as_numbers
from mixqr.numerics._arrays import FloatArray

_MOST_BASIS_COLUMNS = 500


@dataclass(frozen=True)
class Categorised:
    """Values marked as categorical, with the contrasts to code them by."""

    values: pd.Series
    contrasts: object = None


def _factor(values: Any, contrasts: object = None, *, levels: Sequence[object] | None = None) -> Categorised:
    values = as_factor(values.values if isinstance(values, Categorised) else pd.Series(values))
    if isinstance(contrasts, int | float | str | pd.Series):
        raise TypeError("its second argument is a contrast, such as Sum or Treatment('a')")
    if levels is not None:
        levels = [_level(level, values.cat.categories) for level in levels]
        if unlisted := [level for level in values.cat.categories if level not in levels]:
            raise ValueError(f"levels leaves out {listing(unlisted)}")
        values = values.cat.reorder_categories([level for level in levels if level in values.cat.categories])
    return Categorised(values, contrasts)


def _level(written: object, levels: pd.Index) -> object:
    """To R, the levels 2 and '2' are one."""
    return (
        written
        if written in levels
        else next((level for level in levels if str(level) == str(written)), written)
    )


def _r_factor(values: Any, levels: Sequence[object] | None = None) -> Categorised:
    return _factor(values, levels=levels)


def _relevel(values: Any, ref: object) -> Categorised:
    levels = _factor(values).values.cat.categories
    if isinstance(ref, int) and not isinstance(ref, bool) and 1 <= ref <= len(levels):  # to R, a position
        named, placed = _level(ref, levels), levels[ref - 1]
        if named in levels and named != placed:
            raise ValueError(f"{ref} may be a label or, as in R, a position; write '{named}' or '{placed}'")
        ref = placed
    if (ref := _level(ref, levels)) not in levels:
        raise ValueError(f"{ref!r} is not among the levels, which are {listing(levels)}")
    return _factor(values, levels=[ref, *(level for level in levels if level != ref)])


def _log(x: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = as_numbers(pd.Series(test), "the test of ifelse")
    yes, no = (value.values if isinstance(value, Categorised) else value for value in (yes, no))
    return pd.Series(np.where(test != 0, yes, no)).mask(np.isnan(test))


def _summary(function: Callable[[FloatArray], Any]) -> Callable[..., Any]:
    """One number for a column, which is part of the fitted state like the centre of `scale`."""

    def summary(x: FloatArray, *others: object, _state: dict[str, Any], **options: object) -> float:
        if others or set(options) - {"na.rm"}:
            raise TypeError("it sums up one column; for the larger or smaller in each row, use pmax or pmin")
        return _state.setdefault("value", float(function(x)))

    return stateful_transform(summary)


def _basis(transform: Callable[..., Any], **defaults: object) -> Callable[..., Any]:
    """A basis in formulaic's manner, with a limit on its size."""

    def basis(x: FloatArray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if np.ndim(x) != 1 or not np.isfinite(x).all():
            raise ValueError("its first argument must be one column, finite in every row")
        for size in (*args[:1], options.get("df"), options.get("degree")):
            if size is not None and not (isinstance(size, int) and 1 <= size <= _MOST_BASIS_COLUMNS):
                raise ValueError(f"its degree or df is a whole number from 1 to {_MOST_BASIS_COLUMNS}")
        return transform(x, *args, _state=_state, **(defaults | options))

    return stateful_transform(basis)


def _poly(x: FloatArray, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    """Past the number of distinct values, orthogonal polynomials are rounding noise."""
    if not _state and not raw and degree >= (distinct := len(pd.unique(x))):
        raise ValueError(f"the degree must be less than the number of distinct values, which is {distinct}")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _natural_spline(x: FloatArray, df: int = 1, knots: Any = None, *, _state: dict[str, Any]) -> Any:
    """With R's knots, at quantiles of all the values; formulaic's are at those of the distinct ones."""
    if "inner" not in _state:
        inner = np.unique(np.quantile(x, np.arange(1, df) / df) if knots is None else knots)
        if knots is None and np.count_nonzero((x.min() < inner) & (inner < x.max())) < df - 1:
            raise ValueError("ties make its knots coincide; lower df, or give knots=c(...)")
        _state.update(inner=inner.tolist(), basis={})
    if not _state["inner"]:
        return TRANSFORMS["center"](x, _state=_state["basis"])
    return TRANSFORMS["cr"](x, knots=_state["inner"], constraints="center", _state=_state["basis"])


def _elementwise(function: np.ufunc) -> Callable[..., Any]:
    """Keep a further argument from being taken as the place to write the result."""

    def call(*args: FloatArray) -> FloatArray:
        if len(args) != function.nin:
            raise TypeError(f"it takes {function.nin} argument(s), not {len(args)}")
        return function(*args)

    return call


_NUMPY = (
    "abs ceil cos exp exp2 expm1 floor log10 log1p log2 maximum minimum power sign sin sqrt square tan tanh"
)
_PLAIN: dict[str, Callable[..., Any]] = {name: _elementwise(getattr(np, name)) for name in _NUMPY.split()}
_PLAIN |= {"log": _log, "round": lambda x, digits=0: np.round(x, digits)}

ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **_PLAIN,
    **{f"np.{name}": function for name, function in _PLAIN.items()},
    "ceiling": _PLAIN["ceil"],
    "pmax": _PLAIN["maximum"],
    "pmin": _PLAIN["minimum"],
    "exp10": lambda x: np.float_power(10, x),
    "offset": lambda x: x,
    "as.numeric": lambda x: x,
    "cbind": lambda *columns: np.column_stack(np.broadcast_arrays(*columns)),
    "center": TRANSFORMS["center"],
    "scale": TRANSFORMS["scale"],
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "poly": _basis(_poly),
    "bs": _basis(TRANSFORMS["bs"]),
    "ns": _basis(_natural_spline),
    # These bases hold the constant unless they are centred.
    "cr": _basis(TRANSFORMS["cr"], constraints="center"),
    "cc": _basis(TRANSFORMS["cc"], constraints="center"),
}
"""Functions whose columns are turned into floats first."""

_CONTRASTS = {
    name: getattr(TRANSFORMS["contr"], name) for name in ("treatment", "sum", "helmert", "diff", "poly")
}

_ON_ANYTHING: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": _factor,
    "factor": _r_factor,
    "as.factor": _r_factor,
    "relevel": _relevel,
    "c": lambda *items: list(items),
    "ifelse": _ifelse,
    **{f"contr.{name}": contrast for name, contrast in _CONTRASTS.items()},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}

BUILT_IN = ON_NUMBERS | _ON_ANYTHING


def with_functions(functions: object) -> Mapping[str, Callable[..., Any]]:
    """The built-in functions and the caller's own."""
    if functions is None:
        return BUILT_IN
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise MixqrError("functions must map names to functions, as in {'logit': scipy.special.logit}")
    return {**BUILT_IN, **functions}
