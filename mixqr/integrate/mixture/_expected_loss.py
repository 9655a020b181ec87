"""The second stage as a problem of its own: the check loss that is expected of rows whose errors are not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from mixqr.integrate.mixture._error_laws import ErrorLaws
from mixqr.integrate.mixture._integrator import Block
from mixqr.model._integrator import Effects, Information
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._newton import Evaluation


@dataclass(frozen=True, eq=False)
class ExpectedLoss:
    """A family whose response is a row's place among the `blocks`, in rising order.

    Its log density is minus the row's expected check loss over `temper`, which makes a likelihood ratio of a
    difference in the loss. `spread` is the caller's unit of that loss. No law is narrower than `blur` widths.
    """

    blocks: Sequence[Block]
    tau: float
    blur: float
    temper: float
    spread: float
    parameters: ClassVar[Sequence[Parameter]] = ()

    @cached_property
    def _firsts(self) -> FloatArray:
        return np.cumsum([0.0, *(block.widths.size for block in self.blocks)])

    def laws(self, y: FloatArray) -> list[tuple[slice, ErrorLaws, FloatArray]]:
        """For each block that has some of these rows: where they are in y, their laws, and their widths."""
        found = []
        for block, first, ends in zip(
            self.blocks, self._firsts, pairwise(np.searchsorted(y, self._firsts)), strict=False
        ):
            rows, laws, widths = slice(*ends), block.laws, block.widths
            if ends[1] - ends[0] < widths.size:
                some = (y[rows] - first).astype(np.intp)
                laws, widths = laws.take(some), widths[some]
            found.append((rows, laws, widths))
        return found

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return np.clip(np.concatenate([laws.means for _, laws, _ in self.laws(y)]), -30, 30)

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        losses = [
            self.losses(laws, eta[rows], laws.at(eta[rows], self.blur * widths).shortfall)
            for rows, laws, widths in self.laws(y)
        ]
        return -np.concatenate(losses) / self.temper

    def losses(self, laws: ErrorLaws, q: FloatArray, shortfall: FloatArray) -> FloatArray:
        return shortfall + self.tau * (laws.means - q)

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
        self._problem, self._family, self._laws = (
            problem,
            problem.family,
            problem.family.laws(problem.design.y),
        )
        self._last: tuple[FloatArray, Evaluation] | None = None

    def evaluate(self, beta: FloatArray) -> Evaluation:
        if self._last is not None and np.array_equal(beta, self._last[0]):
            return self._last[1]
        design, family = self._problem.design, self._family

        def summed(block: tuple[slice, ErrorLaws, FloatArray]) -> tuple[float, FloatArray, FloatArray]:
            rows, laws, widths = block
            X, weights = design.X[rows], design.weights[rows]
            below, density, shortfall = laws.at(q := X @ beta + design.offset[rows], family.blur * widths)
            loss = float(weights @ family.losses(laws, q, shortfall))
            return -loss, (weights * (family.tau - below)) @ X, (X.T * (weights * density)) @ X

        by_block = zip(*map_threads(summed, self._laws, self._problem.threads), strict=True)
        self._last = beta.copy(), Evaluation(*(np.sum(parts, axis=0) / family.temper for parts in by_block))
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
