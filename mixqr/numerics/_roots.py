"""The roots of many rising functions at once."""

from collections.abc import Callable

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
