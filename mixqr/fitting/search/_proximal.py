"""Newton's method for a log-likelihood less a penalty over the dispersion."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixqr.model._parameter import bounded
from mixqr.model._problem import Problem
from mixqr.model._shrinkage import Shrinkage
from mixqr.model._smooth import Roughness
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation, Maximum, ascend, maximize

_JOINT_STEPS = 12


def climb(
    problem: Problem,
    evaluate: Callable[[FloatArray], Evaluation],
    theta: FloatArray,
    *,
    max_iter: int,
    tol: float,
    lower: FloatArray,
    stop: Callable[[FloatArray], bool] | None = None,
    rough: float = 0.0,
) -> Maximum:
    """`maximize`, with proximal steps if the problem has a penalty. theta begins with beta and the family's part.

    beta maximises `loglik - penalty / dispersion`, while the other parameters maximise the likelihood alone.
    So a step is judged by the likelihood's gain less the penalty's change over the new dispersion. The penalty of
    the scale's smooths counts as part of the likelihood, in the result too.
    """
    likelihood = evaluate

    def evaluate(theta: FloatArray) -> Evaluation:  # type: ignore[no-redef]
        return problem.less_scale_penalty(theta, likelihood(theta))

    if problem.shrinkage is None:
        return maximize(evaluate, theta, max_iter=max_iter, tol=tol, lower=lower, stop=stop, rough=rough)
    if (roughness := _plain_quadratic(problem, theta)) is not None:
        p, curvature = (
            problem.design.X.shape[1],
            np.pad(roughness.curvature, (0, theta.size - len(roughness.curvature))),
        )

        def less(times: float, theta: FloatArray, found: Evaluation) -> Evaluation:
            slope = np.pad(roughness.gradient(theta[:p]), (0, theta.size - p))
            value = found.value - times * roughness.value(theta[:p])
            return Evaluation(value, found.score - times * slope, found.curvature + times * curvature)

        found = maximize(
            lambda theta: less(1, theta, evaluate(theta)),
            theta,
            max_iter=max_iter,
            tol=tol,
            lower=lower,
            stop=stop,
            rough=rough,
        )
        return replace(found, evaluation=less(-1, found.theta, found.evaluation))
    steps = _ProximalSteps(problem, problem.shrinkage, lower, tol, rough)
    return ascend(
        evaluate, np.maximum(theta, lower), steps, max_iter=max_iter, tol=tol, stop=stop, rough=rough
    )


def _plain_quadratic(problem: Problem, theta: FloatArray) -> Roughness | None:
    """The penalty over the dispersion, if that is one quadratic whatever theta is, and so needs no proximal step."""
    shrinkage, roughness, rows = problem.shrinkage, problem.roughness, problem.rows
    if shrinkage is None or roughness is None or shrinkage.penalized.any() or len(roughness.walls):
        return None
    free = theta[problem.design.X.shape[1] :][: len(rows.parameters)]
    here, there = (rows.dispersion(bounded(rows.parameters, each)) for each in (free, free + 0.1))
    return roughness.scaled(1 / here) if here == there else None


class _ProximalSteps:
    """The best step of the quadratic less the penalty, damped while the quadratic fails."""

    def __init__(
        self, problem: Problem, shrinkage: Shrinkage, lower: FloatArray, tol: float, rough: float
    ) -> None:
        self._problem, self._shrinkage, self._lower, self._tol, self._rough = (
            problem,
            shrinkage,
            lower,
            tol,
            rough,
        )
        self._p, self._damping, self._steps = problem.design.X.shape[1], 0.0, 0
        self._family = slice(self._p, self._p + len(problem.rows.parameters))

    def remaining(self, theta: FloatArray, here: Evaluation) -> tuple[float, bool]:
        self._theta, self._here, self._H, p = theta, here, here.curvature.copy(), self._p
        self._weight = 1 / self._dispersion(theta)
        # beta's score and the penalty fall together as the dispersion grows.
        for at in range(p, self._family.stop):
            slope = np.log(self._dispersion(theta + 1e-4 * np.eye(theta.size)[at]) * self._weight) / 1e-4
            self._H[at, :p] = self._H[:p, at] = self._H[at, :p] - slope * here.score[:p]
        # A heavy penalty makes these equations lopsided. With a shape beside the scale, joint steps can circle.
        self._steps += 1
        if self._steps > _JOINT_STEPS and (self._family.stop > p + 1 or self._problem.design.has_own_spread):
            self._H[p:, :p], self._H[:p, p:] = 0, 0
        self._proposal, damping = self._damped(0.0), self._damping
        if (promised := self._proposal.promised) < self._tol or not damping:
            return promised, False
        return promised, damping > 1e8 or self._damped(damping).promised < self._tol / 100

    def propose(self) -> FloatArray:
        while self._damping > 0 or self._is_long():
            self._damping = self._damping or 0.1
            self._proposal = self._damped(self._damping)
            if not self._is_long():
                break
            self._damping *= 4
        return self._proposal.trial

    def gain(self, there: Evaluation) -> float:
        (trial, change, promised), here, damping = self._proposal, self._here, self._damping
        gain, by_scores = (
            there.value - here.value,
            float((here.score + there.score) @ (trial - self._theta)) / 2,
        )
        is_noisy = self._rough and promised < 1
        noise = self._rough * (0.5 + 4 * np.sqrt(abs(promised))) if is_noisy else 1e-12 * abs(here.value)
        if abs(gain - by_scores) < noise:
            gain = by_scores
        gain = np.nan_to_num(gain - change / self._dispersion(trial), nan=-np.inf)
        self._damping = (
            max(4 * damping, 0.1) if gain < 0.2 * promised else 0.0 if damping < 1e-3 else damping / 6
        )
        return gain

    def _dispersion(self, theta: FloatArray) -> float:
        rows = self._problem.rows
        return rows.dispersion(bounded(rows.parameters, theta[self._family]))

    def _is_long(self) -> bool:
        return bool(np.abs(self._proposal.trial - self._theta)[self._p :].max(initial=0) > 1)

    def _damped(self, damping: float) -> "_Proposal":
        theta, score, p = self._theta, self._here.score, self._p
        free = np.flatnonzero((theta > self._lower) | (score > 0))[p:]
        trial, quadratic_gain = _step(self._problem, self._H, score, theta, free, self._weight, damping)
        change = self._shrinkage.value(trial[:p]) - self._shrinkage.value(theta[:p])
        return _Proposal(np.maximum(trial, self._lower), change, quadratic_gain - self._weight * change)


class _Proposal(NamedTuple):
    """The next theta, the penalty's change, and the gain that is promised."""

    trial: FloatArray
    change: float
    promised: float


def _step(
    problem: Problem,
    H: FloatArray,
    score: FloatArray,
    theta: FloatArray,
    free: np.ndarray,
    weight: float,
    damping: float,
) -> tuple[FloatArray, float]:
    """The end of the step, and the quadratic's gain along it. The `free` entries beyond beta are eliminated first."""
    assert problem.shrinkage is not None
    p = problem.design.X.shape[1]
    typical = max(float(np.abs(np.diag(H)[:p]).mean()) if p else 1.0, 1e-100)
    A = _positive(H[:p, :p], 1e-11 * typical) + damping * typical * np.eye(p)
    cross = H[:p, free]
    through_beta = cross.T @ np.linalg.solve(A, cross)
    # With more columns than the data can hold, beta could seem to explain all of the others' curvature.
    others = _positive(H[np.ix_(free, free)], 1e-3)
    if np.linalg.eigvalsh(others - 1.1 * through_beta).min(initial=1) < 0:
        cross = np.zeros_like(cross)
    C = others + damping * np.diag(np.diag(others) + 1)
    passed = np.linalg.solve(C, cross.T)
    trial = theta.copy()
    trial[:p] = problem.shrinkage.solve(
        A - cross @ passed, score[:p] - passed.T @ score[free], theta[:p], weight
    )
    s = trial[:p] - theta[:p]
    t = np.linalg.solve(C, score[free]) - passed @ s
    trial[free] += t
    return trial, float(score[:p] @ s + score[free] @ t - (s @ A @ s + t @ C @ t) / 2 - s @ cross @ t)


def _positive(H: FloatArray, least: float) -> FloatArray:
    """H, with each eigenvalue replaced by its size or by `least`."""
    try:
        np.linalg.cholesky(H - least * np.eye(len(H)))
        return H
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(H)
        return (vectors * np.maximum(np.abs(values), least)) @ vectors.T
