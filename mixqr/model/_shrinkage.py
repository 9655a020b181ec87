"""A penalty as an engine sees it: at one `lam`, on the standardised coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.model._capabilities import Tangent, offered
from mixqr.model._components import BoundPenalty
from mixqr.model._ridge import Ridge, ridge_precisions
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._lasso import by_splitting, weighted_lasso


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """What is added to the standardised problem's summed loss; `-loglik` gains it over the family's dispersion.

    Column j of the problem is entry `places[j]` of the `size` that `bound` knows, or -1 if it goes free, and
    is multiplied by `factors[j]` on the way. `loss_unit` is the caller's loss over the standardised one.
    `ridges` are added whatever `lam` is. They act on the problem's own columns, among those that go free.
    """

    bound: BoundPenalty
    lam: float
    size: int
    places: IntArray
    factors: FloatArray
    loss_unit: float
    ridges: tuple[Ridge, ...] = ()

    @property
    def penalized(self) -> np.ndarray:
        """Which columns the penalty acts on."""
        return self.places >= 0

    def at(self, lam: float) -> "Shrinkage":
        return replace(self, lam=float(lam))

    def on(self, columns: IntArray) -> "Shrinkage":
        """The same for a problem that has only these columns; the others' coefficients are zero."""
        ridges = (Ridge(np.arange(columns.size), 1.0, self._precisions[columns]),) if self.ridges else ()
        return replace(self, places=self.places[columns], factors=self.factors[columns], ridges=ridges)

    def value(self, beta: FloatArray) -> float:
        sparse = float(self.bound.value(self._gathered(beta * self.factors), self.lam)) / self.loss_unit
        return sparse + float(self._precisions @ beta**2) / 2 if self.ridges else sparse

    def tangent(self, beta: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Each column's weights in `l1 |b| + l2 b^2 / 2`, which touches the penalty from above at beta.

        For a lasso or an elastic net it is the penalty itself. None if the penalty offers no such thing.
        """
        if (bound := offered(self.bound, Tangent)) is None:
            return None
        l1, l2 = (
            np.where(self.penalized, np.broadcast_to(weights, self.size)[self.places], 0.0) / self.loss_unit
            for weights in bound.tangent(self._gathered(beta * self.factors), self.lam)
        )
        return l1 * np.abs(self.factors), l2 * self.factors**2 + self._precisions

    def solve(self, H: FloatArray, score: FloatArray, beta: FloatArray, weight: float = 1.0) -> FloatArray:
        """The b that minimises `s' H s / 2 - score' s + weight value(b)`, with `s = b - beta`; zeros are exact.

        H must be positive definite. For a penalty that is not convex, it is the minimum that b slides into.
        """
        if self.ridges:
            precisions = weight * self._precisions
            return replace(self, ridges=()).solve(
                H + np.diag(precisions), score - precisions * beta, beta, weight
            )
        if not self.penalized.any():
            return beta + np.linalg.solve(H, score)
        if (tangent := self.tangent(beta)) is None:
            scaled = H / np.outer(self.factors, self.factors), score / self.factors, beta * self.factors
            return by_splitting(*scaled, lambda x, step: self._proximal(x, step * weight)) / self.factors
        b = beta
        for _ in range(100):
            l1, l2 = weight * tangent[0], weight * tangent[1]
            b = weighted_lasso(H + np.diag(l2), score - H @ (b - beta) - l2 * b, b, l1)
            before, tangent = tangent, self.tangent(b) or tangent
            if np.abs(np.subtract(tangent, before)).max() <= 1e-8 * np.abs(before).max():
                break
        return b

    def would_enter(self, beta: FloatArray, score: FloatArray) -> np.ndarray:
        """The columns that are not zero after a short proximal step along `score`, the loss's way down."""
        step = 1e-9 * np.abs(self.factors).min() / max(np.abs(score / self.factors).max(), 1e-300)
        return self._proximal(beta * self.factors + step * score / self.factors, step) != 0

    @property
    def _precisions(self) -> FloatArray:
        return ridge_precisions(self.ridges, self.places.size)

    def _gathered(self, scaled: FloatArray) -> FloatArray:
        gathered = np.zeros(self.size)
        gathered[self.places[self.penalized]] = scaled[self.penalized]
        return gathered

    def _proximal(self, scaled: FloatArray, step: float) -> FloatArray:
        moved = self.bound.proximal(self._gathered(scaled), self.lam, step / self.loss_unit)
        return np.where(self.penalized, moved[self.places], scaled)
