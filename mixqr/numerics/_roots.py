"""Functions of one variable: their roots, and tables that stand in for them."""

from collections.abc import Callable, Hashable

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray

Rising = Callable[[FloatArray, IntArray], FloatArray]
"""The values, at these points, of the functions with these numbers."""

_MOST_STEPS = 200


def _brackets(function: Rising, start: FloatArray, step: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Ends (2, n) with the function negative at the first alone, and its values there. An end may be infinite."""
    ends, values = np.outer([-np.inf, np.inf], np.ones(start.size)), np.full((2, start.size), np.nan)
    which, points = np.arange(start.size), start
    for doublings in range(70):
        found = function(points, which)
        side = (found >= 0).astype(np.intp)
        ends[side, which], values[side, which] = points, found
        if not (is_open := np.isinf(ends[1 - side, which])).any():
            break
        points, which = (points + (1 - 2 * side) * step[which] * 2.0**doublings)[is_open], which[is_open]
    return ends, values


def rising_roots(function: Rising, start: FloatArray, step: FloatArray) -> FloatArray:
    """By false position, in its Illinois form, to 1e-10 in the function's value."""
    ends, values = _brackets(function, start, step)
    roots, which = ends.sum(axis=0) / 2, np.flatnonzero(np.isfinite(ends).all(axis=0))
    last = np.full(start.size, -1)
    for _ in range(_MOST_STEPS):
        if not which.size:
            break
        (low, high), (below, beyond) = ends[:, which], values[:, which]
        roots[which] = points = low + (high - low) * (below / (below - beyond))
        found = function(points, which)
        side = (found >= 0).astype(np.intp)
        values[1 - side, which] /= 1 + (side == last[which])
        ends[side, which], values[side, which], last[which] = points, found, side
        which = which[(np.abs(found) > 1e-10) & (high - low > 1e-11 * step[which] + 1e-15 * np.abs(points))]
    return roots


def first_whole_numbers(function: Rising, start: FloatArray, step: FloatArray) -> FloatArray:
    """The least whole number at which each function is not negative. `start` and `step` are whole."""
    (low, high), _ = _brackets(function, start, step)
    while (which := np.flatnonzero(np.isfinite(high - low) & (high - low > 1 + 1e-12 * high))).size:
        points = np.floor((low[which] + high[which]) / 2)
        is_beyond = function(points, which) >= 0
        high[which[is_beyond]], low[which[~is_beyond]] = points[is_beyond], points[~is_beyond]
    return high


_STEP, _REACH = 1 / 32, 48
_MOST_TABLES = 64

_tables: dict[Hashable, FloatArray] = {}


def differenced(function: Callable[[FloatArray], FloatArray], x: FloatArray, orders: int) -> FloatArray:
    """The value and, up to `orders` in all, two derivatives of a function that changes on a scale near 1."""
    if orders == 1:
        return function(x)[None]
    return _from_five(*(function(x + k * _STEP / 2) for k in (-2, -1, 0, 1, 2)))[:orders]


def _from_five(a: FloatArray, b: FloatArray, c: FloatArray, d: FloatArray, e: FloatArray) -> FloatArray:
    """The value and two derivatives in the middle of five values that are half a step apart."""
    return np.array(
        [c, (a - e + 8 * (d - b)) / (6 * _STEP), (16 * (b + d) - a - e - 30 * c) / (3 * _STEP**2)]
    )


def tabulated(
    function: Callable[[FloatArray], FloatArray], x: FloatArray, orders: int, key: Hashable
) -> FloatArray:
    """The function's value and, up to `orders` in all, its first two derivatives, along a new first axis.

    Between -48 and 48 they come from Hermite's quintic through points 1/32 apart, and beyond from the function.
    The table is made where it is first needed, and kept under `key`.
    """
    flat, size = np.ravel(x), round(2 * _REACH / _STEP)
    inside = np.abs(flat) < _REACH - _STEP
    place = (np.where(inside, flat, 0) + _REACH) / _STEP
    cell, table = place.astype(np.intp), _table(key, size)
    low, high = cell.min(), cell.max() + 1
    if np.isnan(table[:, low:high]).any():
        values = function(np.arange(2 * low - 2, 2 * high + 3) * _STEP / 2 - _REACH)
        table[:, low:high] = _quintics(_from_five(*(values[k : values.size - 4 + k : 2] for k in range(5))))
    t, coefficients, out = place - cell, table.take(cell, axis=1), np.empty((orders, flat.size))
    for order in range(orders):
        out[order] = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            out[order] *= t
            out[order] += coefficient
        if order + 1 < orders:
            coefficients = coefficients[1:] * (np.arange(1, len(coefficients)) / _STEP)[:, None]
    for at in range(0, (beyond := np.flatnonzero(~inside)).size, 5000):
        out[:, beyond[at : at + 5000]] = differenced(function, flat[beyond[at : at + 5000]], orders)
    return out.reshape(orders, *np.shape(x))


def _table(key: Hashable, size: int) -> FloatArray:
    try:
        table = _tables.get(key)
    except TypeError:  # a key that cannot be hashed
        return np.full((6, size), np.nan)
    if table is None:
        if len(_tables) >= _MOST_TABLES:
            _tables.clear()
        table = _tables[key] = np.full((6, size), np.nan)
    return table


def _quintics(values: FloatArray) -> FloatArray:
    """Each cell's coefficients, from the constant up, in the share t of the way across it."""
    f, d, c = values * np.array([[1], [_STEP], [_STEP**2 / 2]])
    gaps = np.array([np.diff(f) - d[:-1] - c[:-1], np.diff(d) - 2 * c[:-1], np.diff(c)])
    return np.vstack([f[:-1], d[:-1], c[:-1], np.array([[10, -4, 1], [-15, 7, -2], [6, -3, 1]]) @ gaps])
