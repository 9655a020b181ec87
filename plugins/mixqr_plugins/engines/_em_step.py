"""The M-step: the maximum of a quadratic, less the penalty, within the parameters' bounds."""

from dataclasses import dataclass

import numpy as np

from mixqr.model import Coordinates, Problem
from mixqr.numerics import Evaluation, FloatArray


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`score' d - d' curvature d / 2` for a step d from `theta`: the sufficient statistics of an M-step."""

    theta: FloatArray
    score: FloatArray
    curvature: FloatArray

    def toward(self, other: "Quadratic", gamma: float) -> "Quadratic":
        """The weighted mean with another at the same theta."""
        return Quadratic(
            self.theta,
            self.score + gamma * (other.score - self.score),
            self.curvature + gamma * (other.curvature - self.curvature),
        )

    def stiffened(self, factor: float) -> "Quadratic":
        return Quadratic(self.theta, self.score, factor * self.curvature)


class Maximizer:
    """Solves the M-steps of one problem. A skewed law is mirrored by a negative L, so there L stays positive."""

    def __init__(self, problem: Problem, where: Coordinates, is_skewed: bool) -> None:
        self._problem, self._where = problem, where
        self._lower = where.lower_bounds()
        for entries, structure in zip(where.terms, where.structures, strict=True):
            if is_skewed and not structure.correlated:
                self._lower[entries] = 0

    def step(self, model: Quadratic, zeros: np.ndarray | None = None) -> FloatArray:
        """The step to the maximum, among those that take the entries `zeros` of theta to zero."""
        less = self._problem.less_scale_penalty(model.theta, Evaluation(0.0, model.score, model.curvature))
        model = Quadratic(model.theta, less.score, less.curvature)
        held = np.zeros(model.theta.size, bool) if zeros is None else zeros.copy()
        step = np.where(held, -model.theta, 0.0)
        while True:
            step[~held] = self._free_step(model, step, held)
            if not (beyond := ~held & (model.theta + step < self._lower)).any():
                return step
            step[beyond], held = (self._lower - model.theta)[beyond], held | beyond

    def _free_step(self, model: Quadratic, step: FloatArray, held: np.ndarray) -> FloatArray:
        H = model.curvature[np.ix_(~held, ~held)]
        H = H + np.diag(1e-9 * np.diag(H) + 1e-100)
        score = (model.score - model.curvature[:, held] @ step[held])[~held]
        if (shrinkage := self._problem.shrinkage) is None:
            return np.linalg.solve(H, score)
        # The penalty is on beta alone, so the other parameters are maximised out first.
        p, here = self._where.beta.stop, self._where.unpack(model.theta)
        rest, response = np.linalg.solve(H[p:, p:], score[p:]), np.linalg.solve(H[p:, p:], H[p:, :p])
        profiled = H[:p, :p] - H[:p, p:] @ response + np.diag(1e-4 * np.diag(H)[:p])
        weight = 1 / self._problem.rows.dispersion(here.family)
        change = shrinkage.solve(profiled, score[:p] - H[:p, p:] @ rest, here.beta, weight) - here.beta
        return np.concatenate([change, rest - response @ change])
