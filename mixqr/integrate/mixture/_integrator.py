"""What the integrators for a normal mixture have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from mixqr.numerics._newton import Evaluation, secant_update

_MANY_ROWS, _UNITS_PER_ENTRY, _RESOLUTION = 15_000, 20, 0.3
_RIDGE = 100.0  # the most information that a direction along a ridge has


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
    """The log-likelihood of a standardised problem whose family is a `Regressed` mixture, plus that family's prior.

    A mixture has more coefficients than most errors call for, so its likelihood has long, flat, winding ridges. With
    many groups they are so narrow that following one to its top takes dozens of steps, for a gain near 1. Such a
    problem is searched `coarsely`: by the groups' squared scores, with a damping that keeps steps off the ridges,
    and only down to a gain of `resolution`.
    """

    approximation: str | None = None

    def __init__(
        self,
        problem: Problem,
        reference: Parameters,
        coarsely: bool | None = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        assert isinstance(problem.family, Regressed)
        self.problem, self.coordinates = problem, coordinates or Coordinates(problem, reference)
        self._centre, self._precisions, self._damping = np.zeros((3, self.coordinates.size))
        family, size, design = self.coordinates.family, reference.family.size, problem.design
        self._centre[family] = starting_values(problem.family.parameters)
        self._precisions[family] = ridge_precisions([problem.family.prior], size)
        rows = len(design.y)
        units = design.clustering.n_groups if design.clustering else 0 if design.terms else rows
        if coarsely is None:
            coarsely = rows >= _MANY_ROWS and units >= _UNITS_PER_ENTRY * self.coordinates.size
        self._damping[family], self.resolution = coarsely * np.sqrt(rows) / 15, coarsely * _RESOLUTION
        self._before: tuple[FloatArray, Evaluation] | None = None

    @property
    def is_settled(self) -> bool:
        return True

    @property
    def prior_curvature(self) -> FloatArray:
        """The family's prior's and the smooths'. The search adds the latter itself."""
        if (roughness := self.problem.roughness) is None:
            return np.diag(self._precisions)
        return np.diag(self._precisions) + np.pad(
            roughness.curvature, (0, self._centre.size - len(roughness.curvature))
        )

    def reweigh(self, problem: Problem) -> None:
        """Go on with a problem that differs only in its smooths' weights."""
        assert isinstance(problem.family, Regressed)
        family, old = self.coordinates.family, self._precisions.copy()
        self.problem = problem
        self._precisions[family] = ridge_precisions([problem.family.prior], family.stop - family.start)
        if self._before is not None:
            self._before = self._before[0], self._pulled(*self._before, self._precisions - old)

    def without_prior(self, theta: FloatArray) -> tuple[Evaluation, FloatArray | None]:
        """With a curvature that owes nothing to the steps of a search; and the squared scores, unless it is those."""
        if is_squares := bool(self.resolution or self.approximation):
            self._before = None
        found = self._pulled(theta, self.evaluate(theta, True), -self._precisions)
        with np.errstate(all="ignore"):
            return found, None if is_squares else self._squared_scores(theta, True)[2]

    def refine(self, theta: FloatArray) -> None:  # noqa: B027
        """Become as accurate as theta calls for."""

    def soften_kinks(self) -> None:  # noqa: B027
        """Take more care, since the search has not converged."""

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        if not np.abs(theta).max() < 1e100:
            return Evaluation(-np.inf, np.zeros(theta.size), np.eye(theta.size))
        with np.errstate(all="ignore"):  # a search may try a wild theta, and is told by the result
            return self._coarse(theta, fully) if self.resolution else self._evaluate(theta, fully)

    def _coarse(self, theta: FloatArray, fully: bool) -> Evaluation:
        """The squared scores overstate the curvature where the model is wrong, which the last step shows."""
        before = self._before
        if before is not None and np.array_equal(theta, before[0]) and self.is_settled:
            return before[1]
        value, score, squares, units = self._squared_scores(theta, fully)
        found = self._with_prior(
            theta, value, score, squares - np.outer(score, score) / units + np.diag(self._damping)
        )
        if before is not None and np.isfinite(value):
            curvature = secant_update(found.curvature, theta - before[0], before[1].score - found.score)
            found = replace(found, curvature=curvature)
        if before is None or found.value > before[1].value:
            self._before = theta.copy(), found
        return found

    def _linearization(
        self, curvature: FloatArray, scores: FloatArray, slopes: FloatArray, parts: FloatArray | None = None
    ) -> Linearization:
        """From the likelihood's own curvature.

        Along a ridge that is erratic, and its inverse far too large now and then. So it is kept above the weakest
        prior's and above half of what the scores imply, and gains any damping of the search.
        """
        family, curvature = self.coordinates.family, curvature + self.prior_curvature
        H, rest = (curvature + curvature.T) / 2, np.delete(np.arange(len(curvature)), family)
        response = np.linalg.pinv(H[np.ix_(rest, rest)], hermitian=True) @ H[rest, family]
        values, vectors = np.linalg.eigh(H[family, family] - H[family, rest] @ response)
        directions = np.empty((len(H), values.size))
        directions[family], directions[rest] = vectors, -response @ vectors
        implied = np.minimum(np.sum(directions * (scores.T @ scores @ directions), axis=0), _RIDGE)
        wanted = (
            np.maximum(np.abs(values), self._precisions[family].min() + implied / 2) + self._damping[family]
        )
        curvature[family, family] += (vectors * (wanted - values)) @ vectors.T
        return Linearization(curvature, scores, slopes, parts)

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
        return self._pulled(theta, Evaluation(value, score, np.asarray(curvature)), self._precisions)

    def _pulled(self, theta: FloatArray, found: Evaluation, precisions: FloatArray) -> Evaluation:
        pull = precisions * (theta - self._centre)
        value = float(found.value - pull @ (theta - self._centre) / 2)
        return Evaluation(value, found.score - pull, found.curvature + np.diag(precisions))

    @abstractmethod
    def _evaluate(self, theta: FloatArray, fully: bool) -> Evaluation: ...

    @abstractmethod
    def _squared_scores(self, theta: FloatArray, fully: bool) -> tuple[float, FloatArray, FloatArray, int]:
        """Without the prior: the value, the score, the sum of the units' squared scores, and the number of units."""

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
