"""What EM's iterations add up to: how much Monte Carlo error is left, and the estimate."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.effects import fit_without_effects
from mixqr.model import Coordinates, Estimate, Note, Problem, Trace
from mixqr.numerics import FloatArray
from mixqr_plugins.engines._em_step import Maximizer, Quadratic

_SHORTEST_WINDOW = 12
_NEGLIGIBLE, _SMALL = 0.02, 0.25  # in complete-data log-likelihood, which overstates a loss


@dataclass(frozen=True, eq=False)
class Iteration:
    """What the draws said, and the `step` taken, which was `gamma / stiffness` times as long as Newton's."""

    found: Quadratic
    step: FloatArray
    gamma: float
    stiffness: float
    draws: int


class Path(list[Iteration]):
    """The iterations so far. The estimate comes from a window of the later ones."""

    def __init__(self, problem: Problem, where: Coordinates) -> None:
        self._problem, self._where, self._averaged = problem, where, 1

    def relative_error(self, settled: int, curvature: FloatArray) -> float:
        """The root mean square Monte Carlo error, in standard errors, over the later half or the last `settled`.

        Near its fixed point the path is an autoregression. The information then cancels from the log-likelihood that
        its average loses, which leaves `trace(curvature Cov(theta)) / sum(rates)`. A drift counts by what it gains.
        """
        self._averaged = max(1, min(len(self) // 2, settled))
        if len(window := self[-self._averaged :]) < _SHORTEST_WINDOW:
            return np.inf
        thetas = np.array([each.found.theta + each.step for each in window])
        deviations, drift = thetas - thetas.mean(axis=0), thetas[-1] - thetas[0]
        spread = np.sum((deviations @ curvature) * deviations) / (len(window) - 1)
        loss = max(spread, drift @ curvature @ drift / 2) / sum(
            each.gamma / each.stiffness for each in window
        )
        return float(np.sqrt(2 * loss / np.count_nonzero(thetas.any(axis=0))))

    def has_collapsed(self) -> bool:
        """Whether every variance has been negligible for a while."""
        recent = self[-_SHORTEST_WINDOW:]
        return len(recent) == _SHORTEST_WINDOW and all(
            _costs(each.found)[self._where.effects].max() < _NEGLIGIBLE for each in recent
        )

    def conclude(self, maximizer: Maximizer, error: float, tol: float) -> Estimate:
        """One M-step on the window's pooled statistics, so that what is zero is exactly so."""
        window, where, converged = self[-self._averaged :], self._where, error < tol
        thetas = np.array([each.found.theta for each in window])
        pooled = Quadratic(
            thetas.mean(axis=0),
            np.mean([each.found.score for each in window], axis=0),
            np.mean([each.found.curvature for each in window], axis=0),
        )
        zeros = self._vanished(pooled, thetas.std(axis=0)) & converged
        stiffness = sum(each.stiffness for each in window) / len(window)
        parameters = where.unpack(pooled.theta + maximizer.step(pooled.stiffened(stiffness), zeros))
        if zeros[where.effects].all() and self._problem.rows.linear:
            return self.at_edge(fit_without_effects(self._problem, parameters))
        text = (
            f"The Monte Carlo error is still {error:.2g} standard errors, above tol; more draws lower it too."
        )
        notes = (Note(text),) if tol <= error < np.inf else ()
        return Estimate(parameters, converged, len(self), notes=notes, trace=self._trace(len(window)))

    def at_edge(self, edge: Estimate) -> Estimate:
        """The linear program's answer at variance zero, which has no Monte Carlo error."""
        return replace(edge, iterations=len(self), loss=None, trace=self._trace(0))

    def _trace(self, averaged: int) -> Trace:
        steps = [self._where.unpack(each.found.theta + each.step) for each in self]
        return Trace(steps, [each.draws for each in self], averaged, self._problem.design)

    def _vanished(self, pooled: Quadratic, jitter: FloatArray) -> np.ndarray:
        """The entries of L, in whole columns, that cost next to nothing or that the path cannot tell from zero."""
        costs, zeros = _costs(pooled), np.zeros(self._where.size, bool)
        idle = (costs < _NEGLIGIBLE) | ((np.abs(pooled.theta) < 1.5 * jitter) & (costs < _SMALL))
        for entries, structure in zip(self._where.terms, self._where.structures, strict=True):
            columns = np.abs(structure.basis).sum(axis=1) > 0
            in_use = columns[~idle[entries]].any(axis=0)
            is_apart = structure.shares_variance or not structure.is_linear
            zeros[entries] = idle[entries] & (is_apart | ~(columns & in_use).any(axis=1))
        return zeros


def _costs(model: Quadratic) -> FloatArray:
    """What it would lose to set each entry of theta to zero."""
    return np.diag(model.curvature) * model.theta**2 / 2
