"""What the integrators for a normal mixture have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.integrate.mixture._error_laws import ErrorLaws
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed
from mixqr.model._problem import Problem
from mixqr.model._ridge import ridge_precisions
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._newton import Evaluation


@dataclass(frozen=True, eq=False)
class Block:
    """Some whole clusters: their `rows` in the design, in the order of the `laws`, and where each cluster `starts`.

    `weights` are the rows' times their groups'. `widths` are those of the rows' errors under the model.
    """

    rows: IntArray | slice
    starts: IntArray
    laws: ErrorLaws
    weights: FloatArray
    widths: FloatArray


@dataclass(frozen=True, eq=False)
class Plane:
    """The equation `sum_j w_j x_j (tau - P(e_j < x_j' beta)) = 0`, at its root. A law's least sd is `blur` widths."""

    tau: float
    beta: FloatArray
    blur: float


@dataclass(frozen=True, eq=False)
class Linearization:
    """How the working model's estimate moves with the data, and how each plane's equation moves with it.

    `scores` (units, k) and `curvature` are the model's; `slopes` (planes, p, k) are the equations' in theta.
    The units are the blocks' clusters. Where factors cross there are none, and the units are independent pieces
    that stand in for them; `parts` (planes, units, p) then has each equation's share in those.
    """

    curvature: FloatArray
    scores: FloatArray
    slopes: FloatArray
    parts: FloatArray | None = None


class MixtureIntegrator(ABC):
    """The log-likelihood of a standardised problem whose family is a `Regressed` mixture, plus that family's prior."""

    approximation: str | None = None

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        assert isinstance(problem.family, Regressed)
        self.problem, self.coordinates = problem, Coordinates(problem, reference)
        self._centre, self._precisions = np.zeros((2, self.coordinates.size))
        family, size = self.coordinates.family, reference.family.size
        self._centre[family] = starting_values(problem.family.parameters)
        self._precisions[family] = ridge_precisions([problem.family.prior], size)

    @property
    def is_settled(self) -> bool:
        return True

    def refine(self, theta: FloatArray) -> None:  # noqa: B027
        """Become as accurate as theta calls for."""

    def soften_kinks(self) -> None:  # noqa: B027
        """Take more care, since the search has not converged."""

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try a wild theta, and is told by the result
            return self._evaluate(theta, fully)

    def loglik(self, parameters: Parameters) -> float:
        """Without the prior."""
        theta = self.coordinates.pack(parameters)
        return self._value(theta)

    def score(self, parameters: Parameters) -> FloatArray:
        return self.evaluate(self.coordinates.pack(parameters), True).score[self.coordinates.beta]

    def information(self, parameters: Parameters) -> Information:
        found = self.linearize(parameters, ())
        theta, scores = self.coordinates.pack(parameters), found.scores
        return Information(found.curvature, theta, self.coordinates.unpack, score_variance=scores.T @ scores)

    def _with_prior(
        self, theta: FloatArray, value: float, score: FloatArray, curvature: FloatArray | float
    ) -> Evaluation:
        pull = self._precisions * (theta - self._centre)
        return Evaluation(
            float(value - pull @ (theta - self._centre) / 2),
            score - pull,
            curvature + np.diag(self._precisions),
        )

    @abstractmethod
    def _evaluate(self, theta: FloatArray, fully: bool) -> Evaluation: ...

    @abstractmethod
    def _value(self, theta: FloatArray) -> float: ...

    @abstractmethod
    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        """The effects given the data, term by term."""

    @abstractmethod
    def blocks(self, parameters: Parameters) -> list[Block]:
        """The laws of all the rows' errors."""

    @abstractmethod
    def linearize(self, parameters: Parameters, planes: Sequence[Plane]) -> Linearization:
        """For planes in the problem's own columns."""
