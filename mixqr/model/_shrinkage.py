"""A penalty as an engine sees it: at one `lam`, on the standardised coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.model._capabilities import Tangent, offered
from mixqr.model._components import BoundPenalty
from mixqr.model._smooth import Roughness
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._lasso import by_splitting, weighted_lasso


class NoPenalty:
    """Stands where a penalty would, in a model whose only one is its smooths'."""

    def bind(self, design: object) -> "NoPenalty":
        return self

    def value(self, beta: FloatArray, lam: float) -> float:
        return 0.0

    def proximal(self, beta: FloatArray, lam: float, step: float) -> FloatArray:
        return beta


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """What is added to the standardised problem's summed loss; `-loglik` gains it over the family's dispersion.

    Column j of the problem is entry `places[j]` of the `size` that `bound` knows, or -1 if it goes free, and
    is multiplied by `factors[j]` on the way. `loss_unit` is the caller's loss over the standardised one.
    The smooths' `roughness` is added whatever `lam` is. It acts on the problem's own columns, among those that go free.
    """

    bound: BoundPenalty
    lam: float
    size: int
    places: IntArray
    factors: FloatArray
    loss_unit: float
    roughness: Roughness | None = None

    @staticmethod
    def none(columns: int) -> "Shrinkage":
        return Shrinkage(NoPenalty(), 0.0, 0, np.full(columns, -1), np.ones(columns), 1.0)

    @property
    def sparse(self) -> "Shrinkage":
        """Without the smooths' part."""
        return replace(self, roughness=None)

    @property
    def penalized(self) -> np.ndarray:
        """Which columns the penalty acts on."""
        return self.places >= 0

    def at(self, lam: float) -> "Shrinkage":
        return replace(self, lam=float(lam))

    def on(self, columns: IntArray) -> "Shrinkage":
        """The same for a problem that has only these columns; the others' coefficients are zero."""
        roughness = self.roughness and self.roughness.on(columns)
        return replace(self, places=self.places[columns], factors=self.factors[columns], roughness=roughness)

    def value(self, beta: FloatArray) -> float:
        sparse = float(self.bound.value(self._gathered(beta * self.factors), self.lam)) / self.loss_unit
        return sparse + self.roughness.value(beta) if self.roughness else sparse

    def tangent(self, beta: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Each column's weights in `l1 |b| + l2 b^2 / 2`, which touches the penalty from above at beta.

        For a lasso or an elastic net it is the penalty itself. None if the penalty offers no such thing, as
        a smooth's does not.
        """
        if self.roughness or (bound := offered(self.bound, Tangent)) is None:
            return None
        l1, l2 = (
            np.where(self.penalized, np.broadcast_to(weights, self.size)[self.places], 0.0) / self.loss_unit
            for weights in bound.tangent(self._gathered(beta * self.factors), self.lam)
        )
        return l1 * np.abs(self.factors), l2 * self.factors**2

    def solve(self, H: FloatArray, score: FloatArray, beta: FloatArray, weight: float = 1.0) -> FloatArray:
        """The b that minimises `s' H s / 2 - score' s + weight value(b)`, with `s = b - beta`; zeros are exact.

        H must be positive definite. For a penalty that is not convex, it is the minimum that b slides into.
        """
        if self.roughness:
            return self.roughness.scaled(weight).solve(
                H, score, beta, lambda H, score: self.sparse.solve(H, score, beta, weight)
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

    def _gathered(self, scaled: FloatArray) -> FloatArray:
        gathered = np.zeros(self.size)
        gathered[self.places[self.penalized]] = scaled[self.penalized]
        return gathered

    def _proximal(self, scaled: FloatArray, step: float) -> FloatArray:
        moved = self.bound.proximal(self._gathered(scaled), self.lam, step / self.loss_unit)
        return np.where(self.penalized, moved[self.places], scaled)
