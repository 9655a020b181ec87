"""Penalties that level off, so that large coefficients are not shrunk."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixqr.model import Design
from mixqr.numerics import FloatArray
from mixqr_plugins.penalties._options import PenaltyOptions, check_range
from mixqr_plugins.penalties.convex import Lasso


@dataclass(frozen=True, eq=False)
class _Folded:
    """The slope is `lam` up to `first lam / c`, and falls straight to zero at `last lam / c`.

    c is the loss's curvature, without which the knots would lie beyond every coefficient.
    """

    first: float
    last: float
    c: FloatArray

    def with_pilot(self, beta: FloatArray, curvature: FloatArray) -> "_Folded":
        return replace(self, c=curvature)

    def value(self, beta: FloatArray, lam: float) -> float:
        return float(self._values(np.abs(beta), lam).sum())

    def proximal(self, beta: FloatArray, lam: float, step: float) -> FloatArray:
        """The best of the three pieces' own minima."""
        size, (low, high), fall = np.abs(beta), self._knots(lam), self.c / (self.last - self.first)
        middle = (size - step * fall * high) / np.where(step * fall < 1, 1 - step * fall, np.inf)
        trials = np.array(
            [np.clip(size - step * lam, 0, low), np.clip(middle, low, high), np.maximum(size, high)]
        )
        best = np.argmin(self._values(trials, lam) + (trials - size) ** 2 / (2 * step), axis=0)
        return np.sign(beta) * np.choose(best, trials)

    def tangent(self, beta: FloatArray, lam: float) -> tuple[FloatArray, FloatArray]:
        slopes = (self.last * lam - self.c * np.abs(beta)) / (self.last - self.first)
        return np.clip(slopes, 0, lam), np.zeros(beta.size)

    def _knots(self, lam: float) -> tuple[FloatArray, FloatArray]:
        return self.first * lam / self.c, self.last * lam / self.c

    def _values(self, size: FloatArray, lam: float) -> FloatArray:
        low, high = self._knots(lam)
        size = np.minimum(size, high)
        return lam * size - self.c * np.maximum(size - low, 0) ** 2 / (2 * (self.last - self.first))


@dataclass(frozen=True)
class SCAD(PenaltyOptions):
    """Smoothly clipped absolute deviation: a lasso near zero that leaves large coefficients alone."""

    a: float = 3.7
    name: ClassVar = "scad"
    is_prior: ClassVar = False
    _first: ClassVar = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("a", self.a, 1 + self._first)

    @property
    def pilot(self) -> Lasso:
        return Lasso(exclude=self.exclude)

    def bind(self, design: Design) -> _Folded:
        return _Folded(self._first, self.a, np.ones(len(design.columns)))


@dataclass(frozen=True)
class MCP(SCAD):
    """The minimax concave penalty: like SCAD, but it begins to level off at once."""

    a: float = 3.0
    name: ClassVar = "mcp"
    _first: ClassVar = 0.0
