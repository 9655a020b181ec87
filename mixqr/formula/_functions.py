"""The functions that a formula may call."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.formula._by_group import BY_GROUP
from mixqr.formula._columns import as_numbers
from mixqr.formula._contrasts import CONTRASTS
from mixqr.formula._factors import ON_FACTORS, WITH_MEMORY, Categorised
from mixqr.formula._splines import SMOOTHS
from mixqr.numerics._arrays import FloatArray

_MOST_COLUMNS = 500


def _basis(transform: Callable[..., Any], positional: str, **defaults: object) -> Callable[..., Any]:
    """A basis in formulaic's manner, with a limit on its size. `positional` names its arguments after x."""

    def basis(x: FloatArray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if np.ndim(x) != 1 or not np.isfinite(x).all():
            raise ValueError("its first argument must be one column, finite in every row")
        if len(args) > len(names := positional.split()) or set(names[: len(args)]) & set(options):
            raise TypeError(f"after the column it takes {listing(names)}, each once")
        options |= zip(names, args, strict=False)
        for name, read in (("df", _size), ("degree", _size), ("knots", _knots)):
            if name in options:
                options[name] = read(options[name])
        return transform(x, _state=_state, **(defaults | options))

    return stateful_transform(basis)


def _size(given: Any) -> int | None:
    if given is not None and (np.size(given) != 1 or np.ravel(given)[0] not in range(1, _MOST_COLUMNS + 1)):
        raise ValueError(f"its degree or df is a whole number from 1 to {_MOST_COLUMNS}")
    return None if given is None else int(np.ravel(given)[0])


def _knots(given: Any) -> list[float] | None:
    """To R, one number is a list of one, and their order does not matter."""
    if given is None:
        return None
    knots = np.sort(np.asarray(given, float).ravel())
    if knots.size > _MOST_COLUMNS or not np.isfinite(knots).all():
        raise ValueError(f"its knots are up to {_MOST_COLUMNS} finite numbers")
    return knots.tolist()


def _bounds(x: FloatArray, options: dict[str, Any]) -> tuple[dict[str, float], FloatArray]:
    """Takes R's `Boundary.knots` out of the options. Returns formulaic's form of it, and the values within."""
    if (ends := _knots(options.pop("Boundary.knots", None))) is None:
        return {}, x
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError("Boundary.knots is two different numbers, as in c(0, 10)")
    return {"lower_bound": ends[0], "upper_bound": ends[1]}, x[(ends[0] <= x) & (x <= ends[1])]


def _quantiles(x: FloatArray, number: int) -> FloatArray:
    if number and not x.size:
        raise ValueError("no value lies between its Boundary.knots")
    return np.quantile(x, np.arange(1, number + 1) / (number + 1)) if number else np.zeros(0)


def _poly(x: FloatArray, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    """Past the number of distinct values, orthogonal polynomials are rounding noise."""
    if not _state and not raw and degree >= (distinct := np.unique(x).size):
        raise ValueError(f"the degree must be less than the number of distinct values, which is {distinct}")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _b_spline(
    x: FloatArray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    bounds, within = _bounds(x, options)
    if bounds:
        options = {"extrapolation": "extend"} | bounds | options
        inner = (df or 0) - degree - bool(options.get("include_intercept"))
        if knots is None and inner > 0 and not _state:
            df, knots = None, _quantiles(within, inner).tolist()
    if knots and not _state:
        low, high = options.get("lower_bound", x.min()), options.get("upper_bound", x.max())
        if knots[0] < low or high < knots[-1]:
            raise ValueError(f"its knots must lie from {low:g} to {high:g}; or give wider Boundary.knots")
    return TRANSFORMS["bs"](x, df, knots, degree, _state=_state, **options)


def _natural_spline(
    x: FloatArray, df: int = 1, knots: Any = None, *, _state: dict[str, Any], **options: Any
) -> Any:
    """With R's knots, at quantiles of all the values; formulaic's are at those of the distinct ones."""
    bounds, within = _bounds(x, options)
    if options.pop("intercept", False) or options:
        raise TypeError("its options are df, knots and Boundary.knots")
    if "inner" not in _state:
        inner = np.unique(_quantiles(within, (df or 1) - 1) if knots is None else knots)
        low, high = bounds.values() or (x.min(), x.max())
        if knots is None and np.count_nonzero((low < inner) & (inner < high)) < (df or 1) - 1:
            raise ValueError("ties make its knots coincide; lower df, or give knots=c(...)")
        _state.update(inner=inner.tolist(), basis={})
    if not _state["inner"]:
        return TRANSFORMS["center"](x, _state=_state["basis"])
    return TRANSFORMS["cr"](x, knots=_state["inner"], constraints="center", _state=_state["basis"], **bounds)


BASES = {
    "poly": _basis(_poly, "degree raw"),
    "bs": _basis(_b_spline, "df knots degree include_intercept lower_bound upper_bound extrapolation"),
    "ns": _basis(_natural_spline, "df knots"),
    # These bases hold the constant unless they are centred.
    "cr": _basis(TRANSFORMS["cr"], "df knots lower_bound upper_bound", constraints="center"),
    "cc": _basis(TRANSFORMS["cc"], "df knots lower_bound upper_bound", constraints="center"),
}


_LONGEST_SEQUENCE = 100_000


def sequence(*args: Any, **options: Any) -> FloatArray:
    """R's `seq(from, to, by, length.out)`, and so `from:to`."""
    given = dict(zip(("from", "to", "by", "length.out"), args, strict=False))
    given |= {"length.out" if name == "length" else name: value for name, value in options.items()}
    if any(np.ndim(value) for value in given.values()):
        raise TypeError(
            "a range runs between single numbers, as in 0:9; between two columns, a:b joins factors"
        )
    if not {"from", "to"} <= set(given) or set(given) - {"from", "to"} not in (set(), {"by"}, {"length.out"}):
        raise TypeError("it takes from and to, and either by or length.out")
    start, stop = float(given["from"]), float(given["to"])
    step = float(given.get("by", 1 if start <= stop else -1))
    size = given.get("length.out", np.floor(np.divide(stop - start, step) + 1e-10) + 1)
    if not 1 <= size <= _LONGEST_SEQUENCE:
        raise ValueError(f"a range holds from 1 to {_LONGEST_SEQUENCE:,} numbers")
    if "length.out" in given:
        return np.linspace(start, stop, int(np.ceil(size)))
    return np.clip(start + step * np.arange(int(size)), min(start, stop), max(start, stop))


def _joined(*items: Any) -> list[Any]:
    parts = (np.ravel(item).tolist() if isinstance(item, np.ndarray | np.generic) else item for item in items)
    return [each for part in parts for each in (part if isinstance(part, list) else [part])]


def _log(x: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = as_numbers(pd.Series(test), "the test of ifelse")
    yes, no = (value.values if isinstance(value, Categorised) else value for value in (yes, no))
    return pd.Series(np.where(test != 0, yes, no)).mask(np.isnan(test))


def _signif(x: FloatArray, digits: int = 6) -> FloatArray:
    scale = np.float_power(10, max(digits, 1) - 1 - np.floor(np.log10(np.where(x == 0, 1, np.abs(x)))))
    return np.where(scale < 1, np.rint(x * scale) * np.rint(1 / scale), np.rint(x * scale) / scale)


def _same(x: Any) -> Any:
    return x


def _special(name: str, *args: FloatArray) -> FloatArray:
    return _elementwise(getattr(import_module("scipy.special"), name))(*args)


def _summary(function: Callable[[FloatArray], Any]) -> Callable[..., Any]:
    """One number for a column, which is part of the fitted state like the centre of `scale`."""

    def summary(x: FloatArray, *others: object, _state: dict[str, Any], **options: object) -> Any:
        if others or set(options) - {"na.rm"}:
            raise TypeError("it sums up one column; for the larger or smaller in each row, use pmax or pmin")
        if "value" not in _state:
            _state["value"] = np.asarray(function(x), float).tolist()
        return _state["value"]

    return stateful_transform(summary)


def _quantile(
    x: FloatArray, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, _state: dict[str, Any], **options: object
) -> Any:
    if set(options) - {"na.rm", "names"}:
        raise TypeError("it takes a column and probs")
    return _state.setdefault("value", np.quantile(x, probs).tolist())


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
_PLAIN |= {"log": _log, "round": lambda x, digits=0: np.round(x, digits), "trunc": _elementwise(np.trunc)}
_PLAIN |= {name: _elementwise(getattr(np, name)) for name in ("sinh", "cosh", "arcsin", "arccos", "arctan")}
_SPECIAL = {
    "logit": "logit", "qlogis": "logit", "expit": "expit", "plogis": "expit", "qnorm": "ndtri", "pnorm": "ndtr",
    "gamma": "gamma", "lgamma": "gammaln",
}  # fmt: skip

CONVERSIONS: dict[str, Callable[..., Any]] = {
    "as.numeric": _same,
    "as.double": _same,
    "as.integer": _PLAIN["trunc"],
}
"""These take a factor's values as the positions of its levels."""

ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **_PLAIN,
    **{f"np.{name}": function for name, function in _PLAIN.items()},
    **{
        f"a{name}": _elementwise(getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
    },
    **{name: partial(_special, scipys) for name, scipys in _SPECIAL.items()},
    "ceiling": _PLAIN["ceil"],
    "signif": _signif,
    "pmax": _PLAIN["maximum"],
    "pmin": _PLAIN["minimum"],
    "exp10": lambda x: np.float_power(10, x),
    "offset": _same,
    "seq": sequence,
    "cbind": lambda *columns: np.column_stack(np.broadcast_arrays(*columns)),
    "center": TRANSFORMS["center"],
    "scale": TRANSFORMS["scale"],
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "var": _summary(lambda x: np.var(x, ddof=1)),
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "mad": _summary(lambda x: 1.4826 * np.median(np.abs(x - np.median(x)))),
    "range": _summary(lambda x: [np.min(x), np.max(x)]),
    "quantile": stateful_transform(_quantile),
    **BASES,
}
"""Functions whose columns are turned into floats first."""

BUILT_IN: dict[str, Callable[..., Any]] = {
    **ON_NUMBERS,
    **CONVERSIONS,
    **ON_FACTORS,
    **WITH_MEMORY,
    **BY_GROUP,
    **CONTRASTS,
    **SMOOTHS,
    "I": _same,
    "c": _joined,
    "ifelse": _ifelse,
}


def with_functions(functions: object) -> Mapping[str, Callable[..., Any]]:
    """The built-in functions and the caller's own."""
    if functions is None:
        return BUILT_IN
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise MixqrError("functions must map names to functions, as in {'cbrt': numpy.cbrt}")
    return {**BUILT_IN, **functions}
