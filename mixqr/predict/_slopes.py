"""How the coded columns of each row change with one covariate: their derivatives, and where they jump.

A formula may call any function, so both are found from differences. Each row gets a step of its own, which shrinks
until the columns are straight across it.
"""

from collections.abc import Callable

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError, MixqrError
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray

Columns = Callable[[IntArray, FloatArray], FloatArray]
"""The columns (rows, k) of the rows at some positions, with the covariate set to some values."""

_FIRST_STEP, _SHRINK, _FINEST, _ROUNDS = 1e-5, 50.0, 1e-14, 30
_FAR = 2.618  # the second point, in steps; not whole, so that a fine staircase does not look straight
_STRAIGHT, _ROUNDING = 1e-3, 1e-15
_CELLS, _PARTS, _ZOOMS, _PROBED = 48, 16, 7, 8


class Slopes:
    """The derivatives `values` of the columns `at` x, which is moved only between `low` and `high`.

    A row at a jump takes the side that it belongs to, and one at a kink the mean of both sides.
    """

    def __init__(self, columns: Columns, x: FloatArray, low: float, high: float, name: str) -> None:
        self._columns, self._x, self._name = columns, x, name
        self.width = high - low or abs(high) or 1.0
        self._ends = (low, high) if high > low else (-np.inf, np.inf)
        self.at = columns(np.arange(x.size), x)
        self.values, self._is_isolated = self._differentiate()

    def _differentiate(self) -> tuple[FloatArray, BoolArray]:
        """Also which rows differ from both sides of them, as under `x == 4`. Those take the slope beside them."""
        values, is_isolated = np.zeros(self.at.shape), np.zeros(self._x.size, bool)
        rows = np.arange(self._x.size)
        step = float(np.clip(1e-9 * np.abs(self._x).max(), _FIRST_STEP * self.width, 0.01 * self.width))
        negligible = 1e-7 * np.fmax.reduce(np.abs(self._sides(rows, 0.01 * self.width)[0]), initial=0)
        before = np.full((2, *self.at.shape), np.nan)
        for _ in range(_ROUNDS):
            near, far, noise = self._sides(rows, step)
            allowed = _STRAIGHT * np.abs(far) + noise + negligible[rows]
            is_straight = np.all(np.abs(near - far) <= allowed, axis=2)
            is_done = is_straight.any(axis=0)
            is_steady = np.all(np.abs(before - far) <= allowed, axis=2) & ~is_isolated[rows]
            values[rows[is_steady.any(axis=0)]] = _mean(before, is_steady)
            values[rows[is_done]] = _mean(near + (near - far) / _FAR, is_straight)
            is_isolated[rows] = (is_isolated[rows] | is_steady.any(axis=0)) & ~is_done
            rows, before, step = rows[~is_done], far[:, ~is_done], step / _SHRINK
            if np.all(step < _FINEST * np.abs(self._x[rows])):
                break
        if (lost := rows[~is_isolated[rows]]).size:
            raise MixqrError(
                f"the slope in '{self._name}' is infinite or undefined in {count(lost.size, 'row')}, such as where it "
                f"is {self._x[lost[0]]:g}; choose values with at, or compare estimates() at two of them"
            )
        return values, is_isolated

    def _sides(self, rows: IntArray, step: float) -> FloatArray:
        """The slopes over the step and over the stretch beyond it, and their rounding error.

        Each is (2, rows, k), for down and up, with NaN where x cannot go.
        """
        x, found = self._x[rows], np.full((3, 2, rows.size, self.at.shape[1]), np.nan)
        for side, move in enumerate((-step, step)):
            first, second = x + move, x + _FAR * move
            can = (self._ends[0] <= second) & (second <= self._ends[1]) & (step >= _FINEST * np.abs(x))
            if not can.any():
                continue
            try:
                near, far = (self._columns(rows[can], where[can]) for where in (first, second))
            except DataError:  # a function's domain ends within the step
                continue
            found[0, side, can] = (near - self.at[rows[can]]) / (first - x)[can, None]
            found[1, side, can] = slopes = (far - near) / (second - first)[can, None]
            found[2, side, can] = _ROUNDING * (np.abs(near) + np.abs(slopes * x[can, None])) / step
        return found

    def jumps(self) -> list[float]:
        """Values of the covariate at which a column jumps, found by closing in on the least even part of each cell."""
        found = np.unique(self._x[self._is_isolated])
        if np.isinf(self._ends[0]):
            return found.tolist()
        probed = np.unique(np.linspace(0, self._x.size - 1, _PROBED).astype(np.intp))
        edges = np.linspace(*self._ends, _CELLS + 1)
        rows, low, high = (
            np.repeat(probed, _CELLS),
            np.tile(edges[:-1], probed.size),
            np.tile(edges[1:], probed.size),
        )
        cells = np.arange(rows.size)
        for zoom in range(_ZOOMS):
            points = np.linspace(low, high, _PARTS + 1, axis=1)
            try:
                coded = self._columns(np.repeat(rows, _PARTS + 1), points.ravel())
            except DataError:  # the formula is undefined between the rows' values
                return found.tolist()
            rises = np.diff(coded.reshape(*points.shape, -1), axis=1)
            if zoom == 0:
                sizes = np.median(np.abs(rises), axis=(0, 1)) * _CELLS * _PARTS + 1e-6 * np.abs(coded).max(
                    axis=0
                )
            usual = np.median(rises, axis=1, keepdims=True)
            excess = np.nan_to_num(np.abs(rises - usual) / (sizes + 1e-300))
            part = excess.max(axis=2).argmax(axis=1)
            low, high = points[cells, part], points[cells, part + 1]
        is_jump = ((excess[cells, part] > 1e-4) & (np.abs(usual[:, 0]) <= 1e-8 * sizes)).any(axis=1)
        digits = 7 - int(np.floor(np.log10(self.width)))
        return (np.unique(np.round([*found, *high[is_jump]], digits)) + 0.0).tolist()


def _mean(slopes: FloatArray, counts: BoolArray) -> FloatArray:
    """Over the sides that count, for the rows that have one."""
    rows = counts.any(axis=0)
    return np.where(counts[:, rows, None], slopes[:, rows], 0).sum(axis=0) / counts[:, rows, None].sum(axis=0)
