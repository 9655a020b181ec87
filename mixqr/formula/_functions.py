"""The functions that a formula may call."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from mixqr.errors import MixqrError
from mixqr.formula._bases import BASES
from mixqr.formula._by_group import BY_GROUP
from mixqr.formula._columns import as_numbers
from mixqr.formula._contrasts import CONTRASTS
from mixqr.formula._factors import ON_FACTORS, WITH_MEMORY, Categorised
from mixqr.formula._splines import SMOOTHS
from mixqr.numerics._arrays import FloatArray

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
