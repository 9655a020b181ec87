"""What the framework needs to know of the random effects at an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mixqr.model._parameters import Parameters
from mixqr.numerics._arrays import FloatArray

Clusters = Callable[[], tuple[FloatArray, FloatArray]]
"""Computes the scores (g, k) and curvatures (g, k, k) of some of the independent groups."""


@dataclass(frozen=True, eq=False)
class Effects:
    """One term's effects given the data: means (groups, q) and covariances (groups, q, q)."""

    mean: FloatArray
    cov: FloatArray


@dataclass(frozen=True, eq=False)
class Information:
    """The ingredients of a covariance, in coordinates whose first entries are beta.

    Independent groups come as `clusters`, a chunk at a time, since all their curvatures need not fit in
    memory. Where there are none, `score_variance` is the variance of the total score. `expected` stands
    in for `curvature` when the model is taken at its word, if the two differ.
    """

    curvature: FloatArray
    clusters: Sequence[Clusters] = ()
    score_variance: FloatArray | None = None
    expected: FloatArray | None = None


class Integrator(Protocol):
    """Integrates the effects out of one problem."""

    def loglik(self, parameters: Parameters) -> float:
        """The marginal log-likelihood."""

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        """The effects given the data, term by term."""

    def information(self, parameters: Parameters) -> Information:
        """Scores and curvature, for standard errors at an estimate."""
