"""What the framework needs to know of the random effects at an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mixqr.model._parameters import Parameters
from mixqr.model._row_curvatures import Pieces
from mixqr.numerics._arrays import FloatArray

Clusters = Callable[[], tuple[FloatArray, FloatArray]]
"""Computes the scores (g, k) and curvatures (g, k, k) of some of the independent groups."""


@dataclass(frozen=True, eq=False)
class Effects:
    """One term's effects given the data: means (groups, q) and covariances (groups, q, q)."""

    mean: FloatArray
    cov: FloatArray

    def mapped(self, A: FloatArray) -> "Effects":
        """The moments of `A b`."""
        if np.array_equal(A, A[0, 0] * np.eye(len(A))):  # as for a long series, whose `cov` stays deferred
            return Effects(self.mean * A[0, 0], self.cov * A[0, 0] ** 2)
        flat = self.cov.reshape(len(self.cov), -1) @ np.kron(A, A).T
        return Effects(self.mean @ A.T, flat.reshape(self.cov.shape))


@dataclass(frozen=True, eq=False)
class Information:
    """The ingredients of a covariance, at a point `theta` that begins with beta and that `unpack` can read.

    Independent groups come as `clusters`, a chunk at a time, since all their curvatures need not fit in
    memory. Where there are none, `score_variance` is the variance of the total score. `expected` stands
    in for `curvature` when the model is taken at its word, if the two differ; `expected_variance` is then
    the variance of the score, if that differs from both. `pieces` serve clusters that are not made of groups.
    With smooths the curvatures include their penalty, whose
    own score in beta has the variance `smoothing' smoothing` over the curves that its prior allows.
    `scale_smoothing` is the diagonal of the same for the scale's smooths, over all of theta.
    It `is_bridged` if `score_variance` is known without the residuals, as it is for a quantile of independent rows.
    It `is_rough` if the units' curvatures say only roughly how far a fit without one of them would move.
    """

    curvature: FloatArray
    theta: FloatArray
    unpack: Callable[[FloatArray], Parameters]
    clusters: Sequence[Clusters] = ()
    score_variance: FloatArray | None = None
    expected: FloatArray | None = None
    expected_variance: FloatArray | None = None
    pieces: Callable[[], Pieces] | None = None
    smoothing: FloatArray | None = None
    scale_smoothing: FloatArray | None = None
    is_bridged: bool = False
    is_rough: bool = False


class Settled(Protocol):
    """Whether an integrator that has an iteration of its own brought it to an end in the last evaluation."""

    @property
    def is_settled(self) -> bool: ...


class Integrator(Protocol):
    """Integrates the effects out of one problem."""

    @property
    def approximation(self) -> str | None:
        """The method's name, if it is an approximation that the summary should own up to."""

    def loglik(self, parameters: Parameters) -> float:
        """The marginal log-likelihood."""

    def score(self, parameters: Parameters) -> FloatArray:
        """Its gradient in beta."""

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        """The effects given the data, term by term."""

    def information(self, parameters: Parameters) -> Information:
        """Scores and curvature, for standard errors at an estimate."""
