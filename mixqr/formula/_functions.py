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
class Factor:
    """Values marked as categorical, with the contrasts to code them by."""

    values: pd.Series
    contrasts: object = None


def _factor(values: Any, contrasts: object = None, *, levels: Sequence[object] | None = None) -> Factor:
    values = as_factor(values.values if isinstance(values, Factor) else pd.Series(values))
    if levels is not None:
        if unlisted := [level for level in values.cat.categories if level not in levels]:
            raise ValueError(f"levels leaves out {listing(unlisted)}")
        values = values.cat.reorder_categories([level for level in levels if level in values.cat.categories])
    return Factor(values, contrasts)


def _r_factor(values: Any, levels: Sequence[object] | None = None) -> Factor:
    return _factor(values, levels=levels)


def _relevel(values: Any, ref: object) -> Factor:
    levels = list(_factor(values).values.cat.categories)
    if ref not in levels:
        raise ValueError(f"{ref!r} is not among the levels, which are {listing(levels)}")
    return _factor(values, levels=[ref, *(level for level in levels if level != ref)])


def _log(x: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _basis(name: str, **defaults: object) -> Callable[..., Any]:
    """One of formulaic's bases, with a limit on its size."""

    def basis(x: FloatArray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        for size in (*args[:1], options.get("df"), options.get("degree")):
            if size is not None and not 1 <= size <= _MOST_BASIS_COLUMNS:
                raise ValueError(f"a basis has from 1 to {_MOST_BASIS_COLUMNS} columns, not {size}")
        return TRANSFORMS[name](x, *args, _state=_state, **(defaults | options))

    return stateful_transform(basis)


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
    "poly": _basis("poly"),
    "bs": _basis("bs"),
    # These bases hold the constant unless they are centred.
    "ns": _basis("cr", constraints="center"),
    "cr": _basis("cr", constraints="center"),
    "cc": _basis("cc", constraints="center"),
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
    "ifelse": lambda test, yes, no: np.where(as_numbers(pd.Series(test), "the test of ifelse") != 0, yes, no),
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
