"""The search for the maximum of the exact likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixqr.effects import ExactIntegrator, fit_without_effects
from mixqr.model import SMALLEST_SCALE, Estimate, Parameters, Problem, Progress
from mixqr.numerics import Evaluation, FloatArray, Maximum, maximize

# Values of the sd, as multiples of the standard error with which a group's rows locate its effect.
_AS_GOOD_AS_ZERO = 1e-3
_RESTARTS = (0.15, 0.6, 2.5)


class ExactSearch:
    """Newton's method in the interior, set against the linear program at variance zero.

    Variance zero is always a local maximum, since any spread lifts the rows that the linear program
    passes through off their kinks. Near it the likelihood is rough and may have others. So unless the
    first climb ends far from there, the search climbs again from starts that depend on the data alone.
    """

    def __init__(self, problem: Problem, max_iter: int, tol: float, progress: Progress) -> None:
        self._problem, self._max_iter, self._tol, self._progress = problem, max_iter, tol, progress
        self._integrator = ExactIntegrator(problem)
        self._log_resolution = np.log(self._integrator.resolution())
        self._passes = 0

    def run(self, start: Parameters) -> Estimate:
        variance = max(
            start.Psi[0][0, 0], (_RESTARTS[0] * start.family[0] * np.exp(self._log_resolution)) ** 2
        )
        best = self._climb(self._integrator.pack(replace(start, Psi=(np.array([[variance]]),))))
        if best.converged and _is_sharp(best):
            return self._estimate(best)

        self._progress("solving the linear program at variance zero")
        edge = fit_without_effects(self._problem)
        assert edge.integrator is not None
        edge_loglik = edge.integrator.loglik(edge.parameters)
        if not (best.converged and best.evaluation.value > edge_loglik + 8):
            log_sigma = np.log(edge.parameters.family[0])
            for size in _RESTARTS:
                log_sd = log_sigma + self._log_resolution + np.log(size)
                other = self._climb(np.append(edge.parameters.beta, [log_sigma, log_sd]))
                if other.evaluation.value > best.evaluation.value + (1e-7 if best.converged else 0):
                    best = other
        if self._has_vanished(best.theta) or edge_loglik >= best.evaluation.value:
            cut_short = best.iterations >= self._max_iter and not best.converged
            return replace(
                edge, loss=None, iterations=self._passes, converged=edge.converged and not cut_short
            )
        return self._estimate(best)

    def _climb(self, theta: FloatArray) -> Maximum:
        """Maximise. Rows without an effect keep their kinks, which are rounded less and less."""
        lower = np.full(theta.size, -np.inf)
        lower[-2] = np.log(SMALLEST_SCALE)
        for rounding in 10.0 ** -np.arange(11) if self._integrator.has_kinks else [0.0]:
            evaluate = partial(self._evaluate, rounding=rounding * np.exp(max(theta[-2], lower[-2])))
            tol = max(self._tol, 1e-2 * rounding)
            found = maximize(
                evaluate, theta, max_iter=self._max_iter, tol=tol, lower=lower, stop=self._has_vanished
            )
            theta = found.theta
            if not found.converged:
                break
        return replace(
            found, evaluation=replace(found.evaluation, value=self._integrator.evaluate(theta).value)
        )

    def _evaluate(self, theta: FloatArray, rounding: float) -> Evaluation:
        self._passes += 1
        self._progress("maximising the likelihood", self._passes)
        return self._integrator.evaluate(theta, rounding)

    def _has_vanished(self, theta: FloatArray) -> bool:
        return bool(theta[-1] - theta[-2] < self._log_resolution + np.log(_AS_GOOD_AS_ZERO))

    def _estimate(self, found: Maximum) -> Estimate:
        parameters = self._integrator.unpack(found.theta)
        return Estimate(parameters, found.converged, self._passes, integrator=self._integrator)


def _is_sharp(found: Maximum) -> bool:
    """Whether the likelihood pins the sd to within a fifth of itself, which leaves zero far away."""
    return bool(0 < np.linalg.pinv(found.evaluation.curvature, rcond=1e-15, hermitian=True)[-1, -1] < 0.2**2)
