"""The second stage as a problem of its own: the check loss that is expected of rows whose errors are not seen.

With `e = y - z' b` smoothed by normal noise, a quantile's coefficients solve `sum_j w_j x_j (tau_j - P_j) = 0`. Here
P_j is the chance that e lies below `x_j' beta` given the data, and the target tau_j is that chance under the working
model alone, at its own quantile. If that model is right, the smoothing brings no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from mixqr.integrate.mixture._groups import WorkingPoint, error_widths
from mixqr.integrate.mixture._quantiles import mixture_quantiles
from mixqr.integrate.mixture._rows import chances, stretched
from mixqr.model._forms import NormalMixtures
from mixqr.model._integrator import Effects, Information
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._working import positive_part
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._newton import Evaluation
from mixqr.numerics._rules import hermite, normalize


@dataclass(frozen=True, eq=False)
class Block:
    """Some whole units: their `rows` in the design, where each unit `starts`, and the rows' smoothed `errors`.

    `weights` are the rows' times their groups'.
    """

    rows: IntArray
    starts: IntArray
    errors: NormalMixtures
    weights: FloatArray


def chances_below(errors: NormalMixtures, q: FloatArray) -> FloatArray:
    """`P(e < q)`, the density at q, and the mean of `max(q - e, 0)`."""
    return chances(errors.shares, errors.means, errors.sds, q)


@dataclass(frozen=True, eq=False)
class Equation:
    """One quantile's, at its root."""

    tau: float
    beta: FloatArray

    def residuals(self, X: FloatArray, errors: NormalMixtures, targets: FloatArray) -> FloatArray:
        return targets - chances_below(errors, X @ self.beta)[0]


class Targets:
    """The working model's own errors for rows with the covariates W, over any random scale; sharp and smoothed."""

    def __init__(self, point: WorkingPoint, W: FloatArray) -> None:
        components, form = point.components, point.family.form
        c, log_weights = hermite(1 if not point.omega else 5 if abs(point.omega) < 0.45 else 9)
        stretches = np.repeat(np.exp(np.clip(point.omega * c, -12, 12))[:, None], len(W), axis=1)
        shares = np.outer(form.shares, normalize(log_weights - c * c / 2)[1]).reshape(-1, 1).repeat(len(W), 1)
        slopes = components.shape[:, None] * positive_part(components.profiles.T @ (point.table @ W.T))[0]
        means, inverses = stretched(form.to_means @ slopes, form.width * slopes, components.floor, stretches)
        means, sds = means.reshape(shares.shape), 1 / inverses.reshape(form.size, *stretches.shape)
        smoothed = np.sqrt(sds**2 + (point.family.bandwidth * error_widths(point, slopes) * stretches) ** 2)
        self._sharp, self._smooth = (
            NormalMixtures(shares, means, s.reshape(shares.shape)) for s in (sds, smoothed)
        )

    def at(self, tau: float, near: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
        """The targets and the quantiles. From quantiles that are very `near`, they are exact to first order."""
        q = self._quantiles(tau) if near is None else near
        (sharp, slope, _), (smooth, rise, _) = chances_below(self._sharp, q), chances_below(self._smooth, q)
        return smooth + (tau - sharp) * np.minimum(rise / (slope + 1e-200), 1e3), q

    def _quantiles(self, tau: float) -> FloatArray:
        errors, ones = self._sharp, np.ones((1, self._sharp.means.shape[1]))
        components, no_eta = (
            np.array([errors.shares, errors.means, errors.sds**2]),
            np.array([ones, 0 * ones, 0 * ones, ones]),
        )
        found: FloatArray = mixture_quantiles(
            components, no_eta, ndtri(tau) * ones, min(tau, 1 - tau) * ones
        )[0]
        if (left := np.flatnonzero(np.isnan(found))).size:
            found[left] = errors.take(left).quantile(tau)
        return found


@dataclass(frozen=True, eq=False)
class ExpectedLoss:
    """A family whose response is a row's place among the `blocks`, in rising order.

    Its log density is minus the row's expected check loss at its target, over `temper`, which makes a likelihood ratio
    of a difference in the loss. `spread` is the caller's unit of that loss.
    """

    blocks: Sequence[Block]
    tau: float
    targets: FloatArray
    temper: float
    spread: float

    parameters: ClassVar[Sequence[Parameter]] = ()

    @cached_property
    def _firsts(self) -> FloatArray:
        return np.cumsum([0.0, *(block.rows.size for block in self.blocks)])

    def by_block(self, y: FloatArray) -> list[tuple[slice, NormalMixtures, FloatArray]]:
        """For each block that has some of these rows: where they are in y, their errors, and their targets."""
        found = []
        for block, first, ends in zip(
            self.blocks, self._firsts, pairwise(np.searchsorted(y, self._firsts)), strict=False
        ):
            rows, errors = slice(*ends), block.errors
            if ends[1] - ends[0] < block.rows.size:
                errors = errors.take((y[rows] - first).astype(np.intp))
            found.append((rows, errors, self.targets[y[rows].astype(np.intp)]))
        return found

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return np.clip(np.concatenate([errors.mean for _, errors, _ in self.by_block(y)]), -30, 30)

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        losses = [
            chances_below(errors, eta[rows])[2] + targets * (errors.mean - eta[rows])
            for rows, errors, targets in self.by_block(y)
        ]
        return -np.concatenate(losses) / self.temper

    def check_response(self, y: FloatArray) -> list[Note]:
        return []

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        raise NotImplementedError("responses are drawn from the working model")

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return self.temper * self.spread


class ExpectedLossIntegrator:
    """There is nothing left to integrate, and theta is beta."""

    approximation = None

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.family, ExpectedLoss)
        self._problem, self._temper = problem, problem.family.temper
        self._blocks = [(*block, block[1].mean) for block in problem.family.by_block(problem.design.y)]
        self._last: tuple[FloatArray, Evaluation] | None = None

    def evaluate(self, beta: FloatArray) -> Evaluation:
        if self._last is not None and np.array_equal(beta, self._last[0]):
            return self._last[1]
        design = self._problem.design

        def summed(
            block: tuple[slice, NormalMixtures, FloatArray, FloatArray],
        ) -> tuple[float, FloatArray, FloatArray]:
            rows, errors, targets, means = block
            X, weights = design.X[rows], design.weights[rows]
            below, density, shortfall = chances_below(errors, q := X @ beta + design.offset[rows])
            loss = float(weights @ (shortfall + targets * (means - q)))
            return -loss, (weights * (targets - below)) @ X, (X.T * (weights * density)) @ X

        by_block = zip(*map_threads(summed, self._blocks, self._problem.threads), strict=True)
        self._last = beta.copy(), Evaluation(*(np.sum(parts, axis=0) / self._temper for parts in by_block))
        return self._last[1]

    def loglik(self, parameters: Parameters) -> float:
        return self.evaluate(parameters.beta).value

    def score(self, parameters: Parameters) -> FloatArray:
        return self.evaluate(parameters.beta).score

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        return ()

    def information(self, parameters: Parameters) -> Information:
        """The tempering makes the curvature the score's variance, on average over the columns."""
        curvature = self.evaluate(parameters.beta).curvature
        return Information(
            curvature, parameters.beta, lambda beta: Parameters(beta, np.zeros(0)), score_variance=curvature
        )
