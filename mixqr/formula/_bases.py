"""Polynomials and splines: formulaic's, with R's options and knots."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from mixqr._wording import listing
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
